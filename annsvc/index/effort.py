"""How hard a search tries."""

import math
from typing import NamedTuple

from annsvc.kernels.graph import STEEPNESS, WIDEST
from annsvc.runtime import limits


class Effort(NamedTuple):
    """With a `hardness`, each query gets a width of its own: `width` if it is that hard, and more if it is harder.

    `kernels/graph.py` says how a walk measures hardness. Scans and inverted lists cannot, and use `width` for all.
    """

    width: int  # Candidates that the search of a segment keeps.
    depth: int  # The best of them, which are reranked.
    hardness: float = 0.0

    @property
    def widest(self) -> int:
        """The most that any query gets."""
        return WIDEST * self.width if self.hardness else self.width

    def scaled(self, factor: float) -> "Effort":
        """More or less of everything. The hardness makes up for the rounding of the width."""
        exact = min(max(self.width * factor, 1), limits.MAX_WIDTH)
        width = round(exact)
        depth = math.ceil(self.depth * width / self.width)
        return Effort(width, depth, self.hardness * (width / exact) ** (1 / STEEPNESS))
