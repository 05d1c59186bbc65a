"""The low-memory segment: FAISS's inverted lists, fast-scanned at four bits a coordinate."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from annsvc.index import faiss_calls
from annsvc.index.codes import CodedRows
from annsvc.index.costs import COSTS
from annsvc.index.encoder import Encoder
from annsvc.index.segment import node_table
from annsvc.index.space import Space
from annsvc.kernels import beam
from annsvc.kernels.candidates import split
from annsvc.kernels.packed import PackedSegment
from annsvc.runtime import progress
from annsvc.types import IndexKind, Metric

MIN_ROWS = 1000  # Fewer cannot train the quantisers.
_TRAINING_ROWS_A_LIST = 64
_ADD_ROWS = 16_384


def _lists(count: int) -> int:
    return min(round(count**0.5), count // _TRAINING_ROWS_A_LIST)


def untrained(count: int, dim: int, metric: Metric) -> Any:
    """FAISS's empty lists, as many as suit so many rows."""
    return faiss_calls.library().index_factory(dim, f"IVF{_lists(count)},PQ{dim}x4fs", faiss_calls.metric_of(metric))


def estimated_bytes(count: int, dim: int) -> int:
    """Codes with FAISS's ids and our row numbers, then each list's centroid and part-filled block."""
    return count * (-(-dim // 2) + 12) + _lists(count) * (dim * 4 + dim * 8 + 8) + dim * 64


class IvfSegment:
    kind: IndexKind = "ivf"
    coded: CodedRows | None = None

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.rows = arrays["rows"]
        self._index = faiss_calls.library().deserialize_index(arrays["ivf"])
        self.nbytes = arrays["ivf"].nbytes + self.rows.nbytes
        known = {"rows": self.rows, "end": self.rows.item(-1) + 1, "node_table": node_table(self.rows)}
        unused = dict.fromkeys(PackedSegment.layout) | {"step": 0.0, "longest": 0.0}
        self.packed = PackedSegment(**unused | known | {"lists": self._index.nlist})

    @classmethod
    def build(cls, space: Space, encoder: Encoder, rows: np.ndarray) -> Self:
        def reduce(some: np.ndarray) -> np.ndarray:
            vectors = np.empty((len(some), encoder.dim), np.float32)
            encoder.for_each_block(space, some, lambda at, part: np.copyto(vectors[at], part.vectors[:, : encoder.dim]))
            return vectors

        index = untrained(len(rows), encoder.dim, space.metric)
        sample = np.random.default_rng(len(rows)).choice(rows, index.nlist * _TRAINING_ROWS_A_LIST, replace=False)
        with faiss_calls.limited():
            index.train(reduce(np.sort(sample)))
            for first in range(0, len(rows), _ADD_ROWS):
                progress.advance(first / len(rows))
                index.add(reduce(rows[first : first + _ADD_ROWS]))
        return cls({"rows": rows, "ivf": faiss_calls.library().serialize_index(index)})

    def _search(self, vectors: np.ndarray, size: int, **parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        faiss, vectors = faiss_calls.library(), np.ascontiguousarray(vectors[:, : self._index.d])
        with faiss_calls.limited(1):
            scores, nodes = self._index.search(vectors, size, params=faiss.SearchParametersIVF(**parameters))
        rows = np.where(nodes < 0, -1, self.rows[nodes])
        return rows, -scores if self._index.metric_type == faiss.METRIC_INNER_PRODUCT else scores

    def probe(self, queries: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """A beam of the best rows in each query's nearest lists, selected or not; and those rows in one list."""
        # One more than asked, since a skipped row takes a place.
        rows, scores = self._search(queries, width + 1, nprobe=math.ceil(width / COSTS.width_a_list))
        return beam.pack(rows, scores), rows[rows >= 0].astype(np.int32)

    def scan(self, wanted: np.ndarray, queries: np.ndarray, skip: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The beams `found`, with the best of the `wanted` rows merged in."""
        nodes, _, _ = split(wanted, self.rows, self.packed.node_table)
        if not len(nodes):  # A sample can suggest matches where there are none.
            return found
        allowed = np.zeros(len(self.rows), bool)
        allowed[nodes] = True
        bitmap = np.packbits(allowed, bitorder="little")
        selector = faiss_calls.library().IDSelectorBitmap(bitmap) if len(nodes) < len(self.rows) else None
        rows, scores = self._search(queries, found.shape[1] + 1, nprobe=self._index.nlist, sel=selector)
        keys = beam.pack(np.where(rows == skip[:, None], -1, rows), scores)
        return np.sort(np.hstack([found, keys]))[:, : found.shape[1]]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"rows": self.rows, "ivf": faiss_calls.library().serialize_index(self._index)}
