"""How well an embedding of any method keeps the rows it was made from."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from annsvc.reduce import measures
from annsvc.reduce.blocks import RowSource, spans
from annsvc.reduce.fitter import comparable
from annsvc.types import Metric

Given = Literal["vectors", "distances", "kernel"]
_PAIR_VALUES = 1 << 31  # Very long rows get fewer pairs, so that measuring costs no more than fitting.
_LEAST_PAIRS = 2000


@dataclass(frozen=True)
class Quality:
    stress: float
    m1: float
    pairs: int
    k: int
    recall: float  # Of each sampled row's k nearest others, with no rerank.
    queries: int


@dataclass(frozen=True, eq=False)
class _KernelDistances:
    """The distances √(Kᵢᵢ - 2Kᵢⱼ + Kⱼⱼ) in a kernel's feature space, row by row."""

    kernel: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kernel.shape

    def __getitem__(self, rows: Any) -> np.ndarray:
        own = self.kernel.diagonal().astype(np.float64)
        return np.sqrt(np.maximum(own[rows, None] - 2.0 * self.kernel[rows] + own, 0))


def measure(
    X: np.ndarray,
    embedding: np.ndarray,
    k: int = 10,
    seed: int = 0,
    given: Given = "vectors",
    metric: Metric | None = None,
) -> Quality:
    """Stress on sampled pairs, M1 of the centred rows, and neighbour recall. X needs at least two rows.

    Recall is under the metric. Stress and M1 are of Euclidean distances: under cosine, those between unit vectors.
    """
    X = comparable(X, metric)
    count, dim = X.shape
    wanted = measures.PAIRS if given != "vectors" else min(measures.PAIRS, max(_LEAST_PAIRS, _PAIR_VALUES // dim))
    pairs = measures.sample_pairs(count, wanted, seed)
    source: RowSource = _KernelDistances(X) if given == "kernel" else X
    if given == "vectors":
        before, m1 = measures.squared_distances(X, pairs), measures.m1(X, embedding)
    else:
        before, total = _read_off(source, pairs)
        # Σᵢⱼδᵢⱼ² is 2n times the centred energy.
        m1 = abs(1 - 2 * count * measures.energy(embedding) / total) if total else 0.0
    stress = measures.stress(before, measures.squared_distances(embedding, pairs))
    if metric == "ip":
        recalls = measures.inner_product_recall(X, embedding, k, seed=seed)
    else:
        recalls = measures.neighbor_recall(source, embedding, k, seed=seed, precomputed=given != "vectors")
    return Quality(stress, m1, len(pairs), min(k, count - 1), float(recalls.mean()), len(recalls))


def _read_off(distances: RowSource, pairs: np.ndarray) -> tuple[np.ndarray, float]:
    """The squared distances of the pairs, and the sum of all squared distances."""
    chosen, total = np.empty(len(pairs)), 0.0
    for span in spans(*distances.shape):
        squares = np.square(distances[span], dtype=np.float64)
        here = (span.start <= pairs[:, 0]) & (pairs[:, 0] < span.stop)
        chosen[here] = squares[pairs[here, 0] - span.start, pairs[here, 1]]
        total += float(squares.sum())
    return chosen, total
