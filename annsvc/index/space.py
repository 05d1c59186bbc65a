"""The originals under their metric: where true distances are measured, and the only way that search reads them."""

from collections.abc import Iterator
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from annsvc.index.reads import disk
from annsvc.kernels import beam, rerank
from annsvc.kernels.packed import PackedOriginals
from annsvc.runtime import progress
from annsvc.storage.rows import RowSet, Soundness
from annsvc.types import Metric

_KERNEL_METRIC = {"l2": rerank.L2, "cosine": rerank.COSINE, "ip": rerank.IP}
_VALUES_A_CALL = 1 << 22  # Keeps each kernel call short, so that a deadline or a cancel is noticed soon.
_QUERIES_A_CALL = 96  # They stay in the cache while the rows pass.
QUERIES_A_READ = 24  # Enough candidates to keep a disk busy, and too few to push one another out of a small memory.
_MANY_ROWS, _PROBES = 2048, 8  # Before reading so many, it pays to ask whether some of them are cached.

_ALL_SOUND = Soundness(np.empty(0, bool), np.empty(0, np.uint32))
_GIL_TAKEN_AT = np.zeros(1, np.int64)  # Shared by every search in the process: see `kernels/system.py`.
gil_taken_at = _GIL_TAKEN_AT.data


class Space:
    """Cosine is L2 between unit vectors, so whatever is fitted, encoded or asked is first made `comparable`."""

    def __init__(self, originals: np.ndarray, metric: Metric, source: RowSet | None = None) -> None:
        """`source` holds the `originals`, if they are mapped from a file."""
        self.originals, self.metric, self._source = originals, metric, source
        self.dim: int = originals.shape[1]
        self.kernel_metric = _KERNEL_METRIC[metric]
        soundness = _ALL_SOUND if source is None else source.soundness
        self.packed = PackedOriginals(
            vectors=originals,
            metric=self.kernel_metric,
            words=originals.view(np.uint32),
            checksums=soundness.checksums,
            verified=soundness.verified,
            all_verified=soundness.all_verified,
            gil_taken_at=_GIL_TAKEN_AT,
        )

    def comparable(self, vectors: np.ndarray) -> np.ndarray:
        return rerank.unit_length(vectors) if self.metric == "cosine" else vectors

    def cached(self) -> float:
        """The share of the originals that can be read without the disk."""
        return 1.0 if self._source is None else self._source.cached()

    def verify(self, rows: np.ndarray) -> None:
        if self._source is not None:
            self._source.verify(rows)

    def refuse(self, row: int) -> None:
        """Raise for a row that a kernel has found damaged."""
        assert self._source is not None
        self._source.refuse(np.array([row]))

    def _prepare(self, rows: np.ndarray) -> None:
        """These rows are about to be used. A map would read them from the disk one page at a time."""
        if (source := self._source) is not None:
            if disk.busy or (len(rows) >= _MANY_ROWS and source.cached(rows[:: len(rows) // _PROBES]) < 1):
                source.prefetch(rows)
            source.verify(rows)

    def stored(self, rows: np.ndarray) -> np.ndarray:
        """Copies of the vectors as they were given."""
        started = perf_counter()
        self._prepare(rows)
        vectors = self.originals[rows]
        disk.note(started)
        return vectors

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.comparable(self.stored(rows))

    def distances(self, separations: np.ndarray) -> np.ndarray:
        """What users see: Euclidean distance, 1 - cosine, or the negated inner product."""
        if self.metric == "l2":
            return np.sqrt(separations)
        return separations / 2 if self.metric == "cosine" else separations

    def rerank(
        self,
        queries: np.ndarray,
        found: np.ndarray,
        depth: int,
        k: int,
        hits: np.ndarray,
        true: np.ndarray | None = None,
    ) -> np.ndarray:
        """Merge each query's first candidates into its hits. `kernels/rerank.py` says what else this gives."""
        last, true = np.zeros(len(queries), np.int32), np.empty((len(queries), 0), np.float32) if true is None else true
        for first in range(0, len(queries), QUERIES_A_READ):
            part, started = slice(first, first + QUERIES_A_READ), perf_counter()
            self._prepare(beam.first_rows(found[part], depth))
            asked = queries[part], found[part], depth, k, hits[part], true[part]
            last[part] = rerank.rerank(self.originals, self.kernel_metric, *asked)
            disk.note(started)
        return last

    def compare_all(self, rows: np.ndarray, queries: np.ndarray, skip: np.ndarray, k: int, hits: np.ndarray) -> None:
        if len(queries) == 1 and len(rows) * self.dim <= _VALUES_A_CALL:
            self._compare(rows, queries, skip, k, hits)
        else:
            for part, some in self.tiles(rows, len(queries)):
                self._compare(part, queries[some], skip[some], k, hits[some])

    def _compare(self, rows: np.ndarray, queries: np.ndarray, skip: np.ndarray, k: int, hits: np.ndarray) -> None:
        compare, started = rerank.compare_one if len(queries) == 1 else rerank.compare_all, perf_counter()
        self._prepare(rows)
        compare(self.originals, self.kernel_metric, rows, queries, skip, k, hits)
        disk.note(started)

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
