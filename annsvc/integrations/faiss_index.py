"""Some rows as one plain FAISS index, made only of FAISS's own parts:

ids( unit length( rerank( projection( graph or lists ), originals ) ) )
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from annsvc.index import faiss_calls, ivf
from annsvc.index.linking import FAR
from annsvc.reduce import Projection
from annsvc.reduce.blocks import spans
from annsvc.runtime import progress
from annsvc.types import IndexKind, Metric


@dataclass(frozen=True)
class FaissEffort:
    width: int  # A graph's efSearch, or the nprobe of inverted lists.
    depth: int  # The candidates that are reranked.


class FaissIndex:
    """A whole index, and the parts within it that hold the search parameters. FAISS stores those in its file."""

    def __init__(self, whole: Any) -> None:
        faiss = faiss_calls.library()
        self.whole = part = whole
        self.rerank: Any = None
        while isinstance(part, faiss.IndexIDMap | faiss.IndexPreTransform | faiss.IndexRefine):
            if isinstance(part, faiss.IndexRefine):
                self.rerank = part
            part = faiss.downcast_index(part.base_index if part is self.rerank else part.index)
        self._core = part
        self.lists: int = getattr(part, "nlist", 0)

    @classmethod
    def exact(cls, vectors: np.ndarray, labels: np.ndarray, metric: Metric) -> "FaissIndex":
        flat = faiss_calls.library().IndexFlat(vectors.shape[1], faiss_calls.metric_of(metric))
        return cls._filled(flat, vectors, labels, metric)

    @classmethod
    def build(
        cls, vectors: np.ndarray, labels: np.ndarray, model: Projection, kind: IndexKind, originals: bool
    ) -> "FaissIndex":
        faiss, metric = faiss_calls.library(), model.input_metric or "l2"
        index = _projecting(model, _trained(kind, model.transform(vectors), metric))
        return cls._filled(faiss.IndexRefineFlat(index) if originals else index, vectors, labels, metric)

    @classmethod
    def _filled(cls, index: Any, vectors: np.ndarray, labels: np.ndarray, metric: Metric) -> "FaissIndex":
        faiss = faiss_calls.library()
        if metric == "cosine":
            index = faiss.IndexPreTransform(faiss.NormalizationTransform(index.d), index)
        whole = faiss.IndexIDMap(index)
        # FAISS links a batch in a random order, but the batches in ours. Sorted rows would make a poor graph.
        order = np.random.default_rng(0).permutation(len(vectors))
        for span in spans(*vectors.shape):
            progress.advance(span.start / len(vectors))
            whole.add_with_ids(vectors[order[span]], labels[order[span]])
        return cls(whole)

    def set_effort(self, effort: FaissEffort, k: int) -> None:
        if self.lists:
            self._core.nprobe = effort.width
        else:
            self._core.hnsw.efSearch = effort.width
        if self.rerank is not None:
            self.rerank.k_factor = _factor(effort.depth, k)

    @property
    def parameters(self) -> dict[str, float]:
        """Under FAISS's names."""
        found = {"nprobe": self._core.nprobe} if self.lists else {}
        if hasattr(self._core, "hnsw"):
            found["efSearch"] = self._core.hnsw.efSearch
        return found if self.rerank is None else {**found, "k_factor": round(self.rerank.k_factor, 3)}

    def search(self, queries: np.ndarray, k: int, spare: int = 0) -> np.ndarray:
        """The labels of k hits, and of `spare` more, which add no more than themselves to the rerank."""
        if self.rerank is None or not spare:
            return self.whole.search(queries, k + spare)[1]
        factor = self.rerank.k_factor
        self.rerank.k_factor = _factor(int(factor * k) + spare, k + spare)
        try:
            return self.whole.search(queries, k + spare)[1]
        finally:
            self.rerank.k_factor = factor


def _factor(depth: int, k: int) -> float:
    """FAISS rounds k × k_factor down, in float32."""
    return (depth + 0.01) / k


def _trained(kind: IndexKind, reduced: np.ndarray, metric: Metric) -> Any:
    faiss, (count, dim) = faiss_calls.library(), reduced.shape
    if kind == "ivf":
        index = ivf.untrained(count, dim, metric)
    else:  # Linked as for hard queries, since nothing will relink it if they come.
        index = faiss.IndexHNSWSQ(dim, faiss.ScalarQuantizer.QT_8bit, FAR.degree // 2, faiss_calls.metric_of(metric))
        index.hnsw.efConstruction = FAR.width
    index.train(reduced)
    return index


def _projecting(model: Projection, index: Any) -> Any:
    faiss = faiss_calls.library()
    # Two steps, since far from the origin one step with a bias would cancel most digits.
    centring, linear = faiss.CenteringTransform(model.input_dim), faiss.LinearTransform(*model.matrix.shape, False)
    faiss.copy_array_to_vector(model.mean, centring.mean)
    faiss.copy_array_to_vector(model.matrix.T.ravel(), linear.A)
    centring.is_trained = linear.is_trained = True
    chain = faiss.IndexPreTransform(linear, index)
    chain.prepend_transform(centring)
    return chain
