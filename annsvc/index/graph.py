"""The default segment: a graph over the rows' codes, kept as a FAISS HNSW index and walked by our own kernel."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from annsvc.index import faiss_calls
from annsvc.index.codes import CodedRows, bias_of, code_bytes
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder, Reduced
from annsvc.index.linking import NEAR, Graph, entry_count, seen_bits
from annsvc.index.marks import NO_MARKS
from annsvc.kernels.candidates import explore
from annsvc.types import IndexKind

_CODES_A_STEP = 100  # A scan scores about this many codes in the time that a walk expands one node.
_CODES_A_FREE_STEP = 40  # A walk that few rows are excluded from has none to test, and seldom has to be repeated.
_FEWEST_SCANNED = 64  # So few rows are compared sooner than another segment is turned to.
_NO_COPIES = np.empty((2, 0), np.int32)


def bytes_per_row(dim: int, bits: int = 8, degree: int = NEAR.degree) -> int:
    """The code, the links, FAISS's level and offset, and the row's number, shape, bias and mark."""
    return code_bytes(dim, bits) + 4 * degree + 12 + 29


def estimated_bytes(count: int, dim: int, bits: int, degree: int) -> int:
    """A follower takes 8 bytes more, so this allows for all rows being copies."""
    return count * (bytes_per_row(dim, bits, degree) + 8) + 4 * entry_count(count) + 1024


class GraphSegment:
    """The links and codes exist once, in serialised FAISS indexes that the kernel reads in place."""

    kind: IndexKind = "graph"
    widening = 4

    def __init__(self, arrays: Mapping[str, np.ndarray], encoder: Encoder, residual_weight: float) -> None:
        self.rows, self._encoder = arrays["rows"], encoder
        graph, links = faiss_calls.in_place(arrays["graph"], lambda index: index.hnsw.neighbors)
        stored_codes, codes = faiss_calls.in_place(arrays["codes"], lambda index: index.codes)
        self._arrays = {**arrays, "graph": graph, "codes": stored_codes}
        copies = arrays.get("copies", _NO_COPIES)
        self.graph = Graph(links.view(np.int32).reshape(len(self.rows), -1), arrays["entries"], copies)
        self._leads = np.zeros(len(self.rows) if copies.size else 0, bool)
        self._leads[copies[0]] = True
        codes, shapes = codes.reshape(len(self.rows), -1), arrays["shapes"]
        bias = bias_of(shapes, encoder, residual_weight)
        step, marks = float(arrays["step"]), arrays.get("marks", NO_MARKS)
        self.coded: CodedRows = CodedRows(self.rows, codes, step, shapes, bias, marks)
        self._walked = codes, step, bias, self.rows, self.graph.links, self.graph.entries, self._leads, copies, marks
        self._longest = shapes[:, 0].max()

    @classmethod
    def build(cls, coded: CodedRows, graph: Graph, encoder: Encoder, residual_weight: float) -> Self:
        """The graph may have been linked on other codes of the same rows."""
        arrays = {
            "rows": coded.rows,
            "entries": graph.entries,
            "copies": graph.copies,
            "graph": _serialised_graph(graph.links, graph.entries[0], encoder),
            "codes": _serialised_codes(coded.codes, encoder),
            "step": np.array(coded.step),
            "shapes": coded.shapes,
            "marks": coded.marks,
        }
        return cls(arrays, encoder, residual_weight)

    @property
    def nbytes(self) -> int:
        arrays = self._arrays["graph"], self.graph.entries, self.graph.copies, self._leads
        return sum(array.nbytes for array in arrays) + self.coded.nbytes

    def explore(
        self, queries: Reduced, skip: np.ndarray, cutoffs: np.ndarray, width: int, hardness: float = 0, ranks: int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        asked = queries.vectors, queries.marks, self._offsets(queries), skip, cutoffs, width, hardness, ranks
        return explore(*self._walked, seen_bits(len(self.rows)), *asked)

    def _offsets(self, queries: Reduced) -> np.ndarray:
        """What makes each query's scores squared distances.

        Under inner product they are those from a query as long as the longest row, to rows padded to that length.
        """
        if self._encoder.metric != "ip" and self._encoder.orthonormal:
            return queries.energy
        squares = np.einsum("ij,ij->i", queries.vectors, queries.vectors)
        return 2 * self._longest * np.sqrt(squares) if self._encoder.metric == "ip" else squares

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
        return self.coded.scan(wanted, queries, skip, pending, effort, widths, found)

    def scan_is_cheaper(self, nodes: float, width: int) -> bool:
        a_step = _CODES_A_STEP if 2 * nodes < len(self.rows) else _CODES_A_FREE_STEP
        return nodes <= a_step * width or width >= len(self.rows)

    def scan_pays(self, nodes: float) -> bool:
        return nodes > _FEWEST_SCANNED

    def arrays(self) -> dict[str, np.ndarray]:
        return self._arrays


def _serialised_graph(links: np.ndarray, entry: int, encoder: Encoder) -> np.ndarray:
    """An HNSW of one level, so that a node's links lie at a fixed stride."""
    faiss, degree = faiss_calls.library(), links.shape[1]
    dim, kind = code_bytes(encoder.dim, encoder.bits) * 8 // encoder.bits, faiss.ScalarQuantizer.QT_8bit_direct_signed
    index = faiss.IndexHNSWSQ(dim, kind, degree // 2, faiss_calls.metric_of(encoder.metric))
    index.ntotal, index.hnsw.entry_point, index.hnsw.max_level = len(links), int(entry), 0
    faiss.copy_array_to_vector(np.ones(len(links), np.int32), index.hnsw.levels)
    faiss.copy_array_to_vector(np.arange(len(links) + 1, dtype=np.uint64) * degree, index.hnsw.offsets)
    faiss.copy_array_to_vector(links.ravel(), index.hnsw.neighbors)
    return faiss.serialize_index(index, faiss.IO_FLAG_SKIP_STORAGE)


def _serialised_codes(codes: np.ndarray, encoder: Encoder) -> np.ndarray:
    """FAISS decodes them in units of the step."""
    faiss, dim = faiss_calls.library(), codes.shape[1] * 8 // encoder.bits
    kind = faiss.ScalarQuantizer.QT_8bit_direct_signed if encoder.bits == 8 else faiss.ScalarQuantizer.QT_4bit_uniform
    index = faiss.IndexScalarQuantizer(dim, kind, faiss_calls.metric_of(encoder.metric))
    if encoder.bits == 4:  # The least value and the range. Training would find the same, but start OpenMP.
        faiss.copy_array_to_vector(np.array([-8, 15], np.float32), index.sq.trained)
        index.is_trained = True
    index.add_sa_codes(codes)
    return faiss.serialize_index(index)
