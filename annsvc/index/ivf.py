"""The low-memory segment: FAISS's inverted lists, fast-scanned at four bits a coordinate."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from annsvc import progress
from annsvc.index import faiss_calls
from annsvc.index.codes import CodedRows, Nodes
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder, Reduced
from annsvc.index.space import Space
from annsvc.kernels import beam
from annsvc.types import IndexKind

MIN_ROWS = 1000  # Fewer cannot train the quantisers.
_TRAINING_ROWS_A_LIST = 64
_WIDTH_A_LIST = 4  # A search probes one list for each this much width.
_ADD_ROWS = 16_384
_CODES_A_ROW = 50  # The lists scan all their codes or none, and so many in the time that one row is compared.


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
        self.rows, self._nodes = arrays["rows"], Nodes(arrays["rows"])
        self._index = faiss_calls.library().deserialize_index(arrays["ivf"])
        self.nbytes = arrays["ivf"].nbytes + self.rows.nbytes

    @classmethod
    def build(cls, space: Space, encoder: Encoder, rows: np.ndarray) -> Self:
        def reduce(some: np.ndarray) -> np.ndarray:
            vectors = np.empty((len(some), encoder.dim), np.float32)
            encoder.for_each_block(space, some, lambda at, part: np.copyto(vectors[at], part.vectors[:, : encoder.dim]))
            return vectors

        faiss, lists = faiss_calls.library(), _lists(len(rows))
        index = faiss.index_factory(encoder.dim, f"IVF{lists},PQ{encoder.dim}x4fs", faiss_calls.metric_of(space.metric))
        sample = np.random.default_rng(len(rows)).choice(rows, lists * _TRAINING_ROWS_A_LIST, replace=False)
        with faiss_calls.limited():
            index.train(reduce(np.sort(sample)))
            for first in range(0, len(rows), _ADD_ROWS):
                progress.advance(first / len(rows))
                index.add(reduce(rows[first : first + _ADD_ROWS]))
        return cls({"rows": rows, "ivf": faiss.serialize_index(index)})

    def _search(self, vectors: np.ndarray, size: int, **parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        faiss, vectors = faiss_calls.library(), np.ascontiguousarray(vectors[:, : self._index.d])
        with faiss_calls.limited(1):
            scores, nodes = self._index.search(vectors, size, params=faiss.SearchParametersIVF(**parameters))
        rows = np.where(nodes < 0, -1, self.rows[nodes])
        return rows, -scores if self._index.metric_type == faiss.METRIC_INNER_PRODUCT else scores

    def explore(
        self, queries: Reduced, skip: np.ndarray, cutoffs: np.ndarray, width: int, hardness: float = 0, ranks: int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # One more than asked, since a skipped row takes a place.
        rows, scores = self._search(queries.vectors, width + 1, nprobe=-(-width // _WIDTH_A_LIST))
        return beam.pack(rows, scores), np.full(len(rows), width, np.int32), rows[rows >= 0].astype(np.int32)

    def scan(
        self,
        wanted: np.ndarray,
        queries: Reduced,
        skip: np.ndarray,
        pending: np.ndarray,
        effort: Effort,
        widths: np.ndarray,
        found: np.ndarray,
    ) -> np.ndarray:
        nodes, _, others = self._nodes.split(wanted)
        widths[pending] = np.maximum(widths[pending], effort.width)
        if len(nodes):  # A sample can suggest matches where there are none.
            allowed = np.zeros(len(self.rows), bool)
            allowed[nodes] = True
            bitmap = np.packbits(allowed, bitorder="little")
            selector = faiss_calls.library().IDSelectorBitmap(bitmap) if len(nodes) < len(self.rows) else None
            size = max(int(widths[pending].max()), effort.depth) + 1
            rows, scores = self._search(queries.vectors[pending], size, nprobe=self._index.nlist, sel=selector)
            keys = beam.pack(np.where(rows == skip[pending, None], -1, rows), scores)
            found[pending] = np.sort(np.hstack([found[pending], keys]))[:, : found.shape[1]]
        return others

    def scan_is_cheaper(self, nodes: float, width: int) -> bool:
        return width >= _WIDTH_A_LIST * self._index.nlist

    def scan_pays(self, nodes: float) -> bool:
        return nodes * _CODES_A_ROW > len(self.rows)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"rows": self.rows, "ivf": faiss_calls.library().serialize_index(self._index)}
