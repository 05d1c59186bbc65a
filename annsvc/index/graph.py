"""The default segment: FAISS's HNSW graph over the rows' codes, walked by our own kernel."""

from collections.abc import Mapping
from typing import Self

import faiss
import numpy as np

from annsvc import progress
from annsvc.index import faiss_calls
from annsvc.index.codes import CodedRows, bias_of, code_bytes
from annsvc.index.encoder import Encoder, Reduced
from annsvc.index.order import entry_order
from annsvc.kernels.graph import walk
from annsvc.types import IndexKind

_M = 16
DEGREE = 2 * _M
_EF_CONSTRUCTION = 100
_CODES_A_STEP = 100  # A scan scores about this many codes in the time that a walk expands one node.
_BYTES, _HALF_BYTES = faiss.ScalarQuantizer.QT_8bit_direct_signed, faiss.ScalarQuantizer.QT_4bit_uniform


def bytes_per_row(dim: int, bits: int = 8) -> int:
    """The code, the links, FAISS's level and offset, and the row's number, shape and bias."""
    return code_bytes(dim, bits) + 4 * DEGREE + 12 + 20


def estimated_bytes(count: int, dim: int, bits: int) -> int:
    return count * bytes_per_row(dim, bits) + 4 * _entry_count(count) + 1024


def _entry_count(count: int) -> int:
    return max(16, round(count**0.5))


class GraphSegment:
    """The links and codes exist once, in serialised FAISS indexes that both FAISS and the kernel view in place."""

    kind: IndexKind = "graph"
    widening = 4

    def __init__(self, arrays: Mapping[str, np.ndarray], encoder: Encoder, residual_weight: float) -> None:
        self.rows, self._entries = arrays["rows"], arrays["entries"]
        self.faiss_index, graph, links = faiss_calls.in_place(arrays["graph"], lambda index: index.hnsw.neighbors)
        storage, stored_codes, codes = faiss_calls.in_place(arrays["codes"], lambda index: index.codes)
        faiss.add_to_referenced_objects(self.faiss_index, storage)
        self.faiss_index.storage = storage.this  # Passing the wrapper itself would hand over its ownership.
        self._arrays = {**arrays, "graph": graph, "codes": stored_codes}
        self._links = links.view(np.int32).reshape(len(self.rows), -1)
        shapes, step = arrays["shapes"], float(arrays["step"])
        bias = bias_of(shapes, encoder, residual_weight)
        self.coded: CodedRows = CodedRows(self.rows, codes.reshape(len(self.rows), -1), step, shapes, bias)

    @classmethod
    def build(cls, coded: CodedRows, encoder: Encoder, residual_weight: float, like: Self | None = None) -> Self:
        """With `like`, a segment of the same rows under another projection, its links are taken over."""
        order = entry_order(coded.rows)
        # The first rows to enter hold the longest links, and stand in for the upper levels.
        entries = np.sort(order[: _entry_count(len(order))])
        arrays = {
            "rows": coded.rows,
            "entries": entries,
            "graph": _serialised_graph(like._links if like else _link(coded, encoder, order), entries[0], encoder),
            "codes": _serialised_codes(coded.codes, encoder),
            "step": np.array(coded.step),
            "shapes": coded.shapes,
        }
        return cls(arrays, encoder, residual_weight)

    @property
    def nbytes(self) -> int:
        return self._arrays["graph"].nbytes + self._entries.nbytes + self.coded.nbytes

    def explore(self, queries: Reduced, skip: np.ndarray, cutoffs: np.ndarray, width: int) -> np.ndarray:
        coded = self.coded
        table = coded.codes, coded.step, coded.bias, self.rows
        return walk(*table, self._links, self._entries, queries.vectors, skip, cutoffs, width)

    def scan(
        self, nodes: np.ndarray, queries: Reduced, skip: np.ndarray, pending: np.ndarray, found: np.ndarray
    ) -> None:
        self.coded.scan(nodes, queries, skip, pending, found)

    def scan_is_cheaper(self, nodes: int, width: int) -> bool:
        return nodes <= _CODES_A_STEP * width or width >= len(self.rows)

    def arrays(self) -> dict[str, np.ndarray]:
        return self._arrays


def _empty_graph(encoder: Encoder) -> "faiss.IndexHNSWSQ":
    dim = code_bytes(encoder.dim, encoder.bits) * 8 // encoder.bits
    return faiss.IndexHNSWSQ(dim, _BYTES, _M, faiss_calls.metric_of(encoder.metric))


def _link(coded: CodedRows, encoder: Encoder, order: np.ndarray) -> np.ndarray:
    """The bottom level of FAISS's graph of the nodes, entered in this order."""
    count, index = len(order), _empty_graph(encoder)
    index.hnsw.efConstruction = _EF_CONSTRUCTION
    # Under inner product a few long rows make nearly every other link look redundant, so none is dropped.
    index.keep_max_size_level0 = encoder.metric == "ip"
    # FAISS shuffles each batch, so small ones keep the order. They also let a job be cancelled soon.
    batch = min(max(count // 64, 32), 8192)
    with faiss_calls.limited():
        for first in range(0, count, batch):
            progress.advance(first / count)
            index.add(coded.whole_numbers(order[first : first + batch], encoder.bits))
    offsets = faiss.vector_to_array(index.hnsw.offsets)[:-1].astype(np.int64)
    neighbours = faiss.rev_swig_ptr(index.hnsw.neighbors.data(), index.hnsw.neighbors.size())
    links, renamed = np.empty((count, DEGREE), np.int32), np.append(order, np.int32(-1))
    for column in range(DEGREE):
        links[order, column] = renamed[neighbours[offsets + column]]
    return links


def _serialised_graph(links: np.ndarray, entry: int, encoder: Encoder) -> np.ndarray:
    """An HNSW of one level, so that a node's links lie at a fixed stride."""
    index = _empty_graph(encoder)
    index.ntotal, index.hnsw.entry_point, index.hnsw.max_level = len(links), int(entry), 0
    faiss.copy_array_to_vector(np.ones(len(links), np.int32), index.hnsw.levels)
    faiss.copy_array_to_vector(np.arange(len(links) + 1, dtype=np.uint64) * DEGREE, index.hnsw.offsets)
    faiss.copy_array_to_vector(links.ravel(), index.hnsw.neighbors)
    return faiss.serialize_index(index, faiss.IO_FLAG_SKIP_STORAGE)


def _serialised_codes(codes: np.ndarray, encoder: Encoder) -> np.ndarray:
    """FAISS decodes them in units of the step."""
    kind, dim = _BYTES if encoder.bits == 8 else _HALF_BYTES, codes.shape[1] * 8 // encoder.bits
    index = faiss.IndexScalarQuantizer(dim, kind, faiss_calls.metric_of(encoder.metric))
    if encoder.bits == 4:
        index.train(np.array([[-8] * dim, [7] * dim], np.float32))
    index.add_sa_codes(codes)
    return faiss.serialize_index(index)
