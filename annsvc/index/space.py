"""The originals under their metric: where true distances are measured."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from annsvc import progress
from annsvc.kernels import rerank
from annsvc.types import Metric

_KERNEL_METRIC = {"l2": rerank.L2, "cosine": rerank.COSINE, "ip": rerank.IP}
_VALUES_A_CALL = 1 << 24  # Keeps each kernel call short, so that a deadline or a cancel is noticed soon.
_QUERIES_A_CALL = 96  # They stay in the cache while the rows pass.


@dataclass(frozen=True, eq=False)
class Space:
    """Cosine is L2 between unit vectors, so whatever is fitted, encoded or asked is first made `comparable`."""

    originals: np.ndarray
    metric: Metric

    @property
    def dim(self) -> int:
        return self.originals.shape[1]

    @property
    def kernel_metric(self) -> int:
        return _KERNEL_METRIC[self.metric]

    def comparable(self, vectors: np.ndarray) -> np.ndarray:
        return rerank.unit_length(vectors) if self.metric == "cosine" else vectors

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.comparable(self.originals[rows])

    def distances(self, separations: np.ndarray) -> np.ndarray:
        """What users see: Euclidean distance, 1 - cosine, or the negated inner product."""
        if self.metric == "l2":
            return np.sqrt(separations)
        return separations / 2 if self.metric == "cosine" else separations

    def rerank(self, queries: np.ndarray, found: np.ndarray, depth: int, k: int, hits: np.ndarray) -> np.ndarray:
        return rerank.rerank(self.originals, self.kernel_metric, queries, found, depth, k, hits)

    def compare_all(self, rows: np.ndarray, queries: np.ndarray, skip: np.ndarray, k: int, hits: np.ndarray) -> None:
        compare = rerank.compare_one if len(queries) == 1 else rerank.compare_all
        for part, some in self.tiles(rows, len(queries)):
            compare(self.originals, self.kernel_metric, part, queries[some], skip[some], k, hits[some])

    def tiles(self, rows: np.ndarray, queries: int) -> Iterator[tuple[np.ndarray, slice]]:
        """A scan, cut into kernel calls: some of the rows, and some of the queries."""
        step = max(1, _VALUES_A_CALL // self.dim)
        for query in range(0, queries, _QUERIES_A_CALL):
            for first in range(0, len(rows), step):
                if first or query:
                    progress.checkpoint()
                yield rows[first : first + step], slice(query, query + _QUERIES_A_CALL)


@dataclass(frozen=True, eq=False)
class RowView:
    """Some rows of a space as a matrix, read only as it is indexed."""

    space: Space
    rows: np.ndarray
    dtype = np.dtype(np.float32)
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.space.dim

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | np.ndarray) -> np.ndarray:
        return self.space.read(self.rows[which])
