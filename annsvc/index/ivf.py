"""The low-memory segment: FAISS's inverted lists, fast-scanned at four bits a coordinate."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from annsvc import progress
from annsvc.index import faiss_calls
from annsvc.index.codes import CodedRows
from annsvc.index.encoder import Encoder, Reduced
from annsvc.index.faiss_calls import faiss
from annsvc.index.space import Space
from annsvc.kernels import beam
from annsvc.types import IndexKind

MIN_ROWS = 1000  # Fewer cannot train the quantisers.
_TRAINING_ROWS_A_LIST = 64
_WIDTH_A_LIST = 4  # A search probes one list for each this much width.
_ADD_ROWS = 16_384


def _lists(count: int) -> int:
    return min(round(count**0.5), count // _TRAINING_ROWS_A_LIST)


def estimated_bytes(count: int, dim: int) -> int:
    """Codes with FAISS's ids and our row numbers, then each list's centroid and part-filled block."""
    return count * (-(-dim // 2) + 12) + _lists(count) * (dim * 4 + dim * 8 + 8) + dim * 64


class IvfSegment:
    kind: IndexKind = "ivf"
    widening = 0  # Far from the query, the nearest lists no longer hold the nearest rows.
    coded: CodedRows | None = None

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.rows = arrays["rows"]
        self._index = faiss.deserialize_index(arrays["ivf"])
        self.nbytes = arrays["ivf"].nbytes + self.rows.nbytes

    @classmethod
    def build(cls, space: Space, encoder: Encoder, rows: np.ndarray) -> Self:
        def reduce(some: np.ndarray) -> np.ndarray:
            vectors = np.empty((len(some), encoder.dim), np.float32)
            encoder.for_each_block(space, some, lambda at, part: np.copyto(vectors[at], part.vectors[:, : encoder.dim]))
            return vectors

        lists = _lists(len(rows))
        index = faiss.index_factory(encoder.dim, f"IVF{lists},PQ{encoder.dim}x4fs", faiss_calls.metric_of(space.metric))
        sample = np.random.default_rng(len(rows)).choice(rows, lists * _TRAINING_ROWS_A_LIST, replace=False)
        with faiss_calls.limited():
            index.train(reduce(np.sort(sample)))
            for first in range(0, len(rows), _ADD_ROWS):
                progress.advance(first / len(rows))
                index.add(reduce(rows[first : first + _ADD_ROWS]))
        return cls({"rows": rows, "ivf": faiss.serialize_index(index)})

    def _search(self, vectors: np.ndarray, size: int, **parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        vectors = np.ascontiguousarray(vectors[:, : self._index.d])
        with faiss_calls.limited(1):
            scores, nodes = self._index.search(vectors, size, params=faiss.SearchParametersIVF(**parameters))
        return nodes, -scores if self._index.metric_type == faiss.METRIC_INNER_PRODUCT else scores

    def explore(
        self, queries: Reduced, skip: np.ndarray, cutoffs: np.ndarray, width: int, hardness: float = 0, ranks: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        # One more than asked, since a skipped row takes a place.
        found = beam.pack(*self._search(queries.vectors, width + 1, nprobe=-(-width // _WIDTH_A_LIST)))
        return found, np.full(len(found), width, np.int32)

    def scan(
        self,
        nodes: np.ndarray,
        rows: np.ndarray,
        queries: Reduced,
        skip: np.ndarray,
        pending: np.ndarray,
        sizes: np.ndarray,
        found: np.ndarray,
    ) -> None:
        wanted = np.zeros(len(self.rows), bool)
        wanted[nodes] = True
        bitmap = np.packbits(wanted, bitorder="little")
        selector = faiss.IDSelectorBitmap(bitmap) if len(nodes) < len(self.rows) else None
        best, scores = self._search(
            queries.vectors[pending], int(sizes[pending].max()) + 1, nprobe=self._index.nlist, sel=selector
        )
        named = np.where((best < 0) | (self.rows[best] == skip[pending, None]), -1, self.rows[best])
        found[pending] = np.sort(np.hstack([found[pending], beam.pack(named, scores)]))[:, : found.shape[1]]

    def scan_is_cheaper(self, nodes: float, width: int) -> bool:
        return width >= _WIDTH_A_LIST * self._index.nlist

    def arrays(self) -> dict[str, np.ndarray]:
        return {"rows": self.rows, "ivf": faiss.serialize_index(self._index)}
