"""How hard a search tries."""

from dataclasses import dataclass

from annsvc import limits


@dataclass(frozen=True)
class Effort:
    width: int  # Candidates that the search of a segment keeps.
    depth: int  # The best of them, which are reranked.

    def scaled(self, factor: float) -> "Effort":
        """More or less of everything. A search never goes below its k."""
        width = min(max(round(self.width * factor), 1), limits.MAX_WIDTH)
        return Effort(width, max(round(self.depth * width / self.width), 1))
