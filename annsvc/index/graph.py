"""The default segment: a graph over the rows' codes, kept as a FAISS HNSW index and walked by our own kernel."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from annsvc.index import faiss_calls
from annsvc.index.codes import CodedRows, bias_of, code_bytes
from annsvc.index.encoder import Encoder
from annsvc.index.hashes import NO_HASHES
from annsvc.index.linking import Graph, entry_count
from annsvc.index.segment import node_table
from annsvc.kernels.packed import PackedSegment
from annsvc.types import IndexKind

_NO_COPIES = np.empty((2, 0), np.int32)


def _bytes_per_row(dim: int, bits: int, degree: int) -> int:
    """The code, the links, FAISS's level and offset, and the row's number, shape, bias and hash."""
    return code_bytes(dim, bits) + 4 * degree + 12 + 29


def estimated_bytes(count: int, dim: int, bits: int, degree: int) -> int:
    """A duplicate takes 8 bytes more, so this allows for all rows being copies."""
    return count * (_bytes_per_row(dim, bits, degree) + 8) + 4 * entry_count(count) + 1024


class GraphSegment:
    """The links and codes exist once, in serialised FAISS indexes that the kernel reads in place."""

    kind: IndexKind = "graph"

    def __init__(self, arrays: Mapping[str, np.ndarray], encoder: Encoder, residual_weight: float) -> None:
        self.rows = arrays["rows"]
        graph, links = faiss_calls.in_place(arrays["graph"], lambda index: index.hnsw.neighbors)
        stored_codes, codes = faiss_calls.in_place(arrays["codes"], lambda index: index.codes)
        self._arrays = {**arrays, "graph": graph, "codes": stored_codes}
        copies = arrays.get("copies", _NO_COPIES)
        self.graph = Graph(links.view(np.int32).reshape(len(self.rows), -1), arrays["entries"], copies)
        has_duplicates = np.zeros(len(self.rows) if copies.size else 0, bool)
        has_duplicates[copies[0]] = True
        codes, shapes = codes.reshape(len(self.rows), -1), arrays["shapes"]
        bias = bias_of(shapes, encoder, residual_weight)
        step, hashes = float(arrays["step"]), arrays.get("marks", NO_HASHES)
        self.coded: CodedRows = CodedRows(self.rows, codes, step, shapes, bias, hashes)
        self.packed = PackedSegment(
            rows=self.rows,
            end=self.rows.item(-1) + 1,
            lists=0,
            node_table=node_table(self.rows),
            codes=codes,
            step=step,
            bias=bias,
            longest=float(shapes[:, 0].max()),
            links=self.graph.links,
            entries=self.graph.entries,
            has_duplicates=has_duplicates,
            copies=np.ascontiguousarray(copies),
            hashes=hashes,
        )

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
            "marks": coded.hashes,
        }
        return cls(arrays, encoder, residual_weight)

    @property
    def nbytes(self) -> int:
        arrays = self._arrays["graph"], self.graph.entries, self.graph.copies, self.packed.has_duplicates
        return sum(array.nbytes for array in arrays) + self.coded.nbytes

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
