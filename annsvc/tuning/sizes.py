"""The sizes of index that a request leaves open, and the memory that each would take."""

from dataclasses import dataclass

from annsvc.index import graph, ivf
from annsvc.index.linking import NEAR, Linking
from annsvc.types import IndexKind, Metric, ReindexRequest

_DIMS = {
    "graph": (64, 128, 192, 256, 320, 384, 512, 768, 1024, 1536, 2048, 3072),  # Codes fill whole cache lines.
    "ivf": (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024),
}
_MAX_WHOLE_DIM = 4096


@dataclass(frozen=True)
class Sizes:
    request: ReindexRequest
    rows: int
    whole_dim: int
    metric: Metric
    fixed_dim: int | None  # By the request, its model, or its epsilon.

    @property
    def kinds(self) -> list[IndexKind]:
        if self.request.kind:
            return [self.request.kind]
        return ["graph", "ivf"] if self.rows >= ivf.MIN_ROWS else ["graph"]

    def _dims(self, kind: IndexKind) -> list[int]:
        if self.fixed_dim:
            return [self.fixed_dim]
        whole, least = self.whole_dim, int(self.request.options.get("k1", 0))
        return [dim for dim in _DIMS[kind] if least <= dim < whole] + [whole] * (whole <= _MAX_WHOLE_DIM)

    @property
    def is_free(self) -> bool:
        """A request for one projection, with no target or bound, gets the plain index of that projection."""
        return bool(len(self._dims("graph")) > 1 or self.request.target_recall or self.request.max_index_bytes)

    def of(self, kind: IndexKind) -> list[tuple[int, int]]:
        """The dimensions and bits to choose from. Four bits halve a code of more than one line."""
        dims = self._dims(kind)
        if kind == "ivf" or self.metric == "ip" or not self.is_free:
            return [(dim, 8) for dim in dims]
        return [(dim, 8) for dim in dims] + [(d, 4) for d in dims if d > 64 and (d % 128 == 0 or d == dims[-1])]

    def nbytes(self, kind: IndexKind, dim: int, bits: int, linking: Linking = NEAR) -> int:
        rows = self.rows
        listed = kind == "ivf" and rows >= ivf.MIN_ROWS
        segment = ivf.estimated_bytes(rows, dim) if listed else graph.estimated_bytes(rows, dim, bits, linking.degree)
        return segment + 4 * self.whole_dim * (dim + 16)

    @property
    def least_bytes(self) -> int:
        return min((self.nbytes(kind, *size) for kind in self.kinds for size in self.of(kind)), default=0)
