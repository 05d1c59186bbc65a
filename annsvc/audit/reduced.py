"""What a projection alone does to the rows, with no index and no quantisation in the way."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from annsvc.audit.recall import Sample, recalls
from annsvc.index.space import RowView, Space
from annsvc.kernels import beam
from annsvc.reduce import bounds, measures
from annsvc.runtime import progress, threads
from annsvc.types import Distortion, Metric

Transform = Callable[[np.ndarray], np.ndarray]

_BLOCK_VALUES = 1 << 22
_LEVELS = (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
_BINS = 50
_PAIR_VALUES = 1 << 24


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each query's nearest reduced rows, in no order. Where there are too few, scores and distances are infinite."""

    places: np.ndarray  # Of the rows, among all the rows in the order of their ids.
    scores: np.ndarray  # In the reduced space; less is nearer.
    distances: np.ndarray  # The true ones.

    def nearest(self, by: np.ndarray, count: int) -> "Candidates":
        """The first so many, in the order of `scores` or `distances`. Ties go by id."""
        order = np.lexsort((self.places, by))[:, :count]
        return Candidates(*(np.take_along_axis(each, order, 1) for each in (self.places, self.scores, self.distances)))


def nearest_reduced(
    view: RowView, of_rows: Transform, metric: Metric, queries: np.ndarray, skip: np.ndarray, depth: int
) -> np.ndarray:
    """A beam of each reduced query's `depth` nearest rows in the reduced space, by brute force in bounded memory.

    Of rows at one distance, those that come first in the view are kept.
    """
    found, step = beam.empty(len(queries), depth), max(1, _BLOCK_VALUES // view.space.dim)
    skipped = positions_in(view, skip)
    for first in range(0, len(view), step):
        progress.checkpoint()
        block = Space(of_rows(view[first : first + step]), "ip" if metric == "ip" else "l2")
        own = np.where((first <= skipped) & (skipped < first + step), skipped - first, -1).astype(np.int32)
        positions, scores = beam.unpack(_compare(block, queries, own, depth, found), depth)
        merged = np.hstack([found, beam.pack(np.where(positions < 0, -1, first + positions), scores)])
        found = np.sort(merged)[:, : found.shape[1]].copy()
    positions, scores = beam.unpack(found, found.shape[1])
    return beam.pack(np.where(positions < 0, -1, view.rows[positions]), scores)


def positions_in(view: RowView, rows: np.ndarray) -> np.ndarray:
    """Where the view has each of these rows, or -1."""
    positions = np.full(len(view.space.originals) + 1, -1, np.int32)  # The last is for the row -1.
    positions[view.rows] = np.arange(len(view))
    return positions[rows]


def _compare(block: Space, queries: np.ndarray, skip: np.ndarray, depth: int, earlier: np.ndarray) -> np.ndarray:
    # Filling the beams with the worst key so far keeps out, at no cost, every row that could not matter.
    worst = earlier[:, depth - 1 : depth]
    best, positions = np.repeat(worst, earlier.shape[1], axis=1), np.arange(len(block.originals), dtype=np.int32)
    threads.for_each_slice(
        lambda part: block.compare_all(positions, queries[part], skip[part], depth, best[part]), len(queries), 48
    )
    return np.where(best < worst, best, beam.EMPTY)


def recalls_after_rerank(space: Space, sample: Sample, found: np.ndarray, depth: int) -> np.ndarray:
    hits = beam.empty(len(sample), sample.k)
    space.rerank(space.comparable(sample.queries), found, depth, sample.k, hits)
    return recalls(space.distances(beam.unpack(hits, sample.truth.shape[1])[1]), sample.truth)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Sampled pairs among a sample of the rows, which any number of projections can be measured on."""

    vectors: np.ndarray
    pairs: np.ndarray
    before: np.ndarray  # Their squared distances.

    @classmethod
    def draw(cls, view: RowView, seed: int) -> "Pairs":
        count = min(len(view), max(256, min(8192, _PAIR_VALUES // view.space.dim)))
        vectors = view[np.sort(np.random.default_rng(seed).choice(len(view), count, replace=False))]
        pairs = measures.sample_pairs(count, seed=seed)
        return cls(vectors, pairs, measures.squared_distances(vectors, pairs))

    def measure(self, transform: Transform) -> tuple[float, float, np.ndarray]:
        """Stress, M1, and each pair's ratio of squared distances."""
        reduced = transform(self.vectors)
        after = measures.squared_distances(reduced, self.pairs)
        ratios = measures.ratios(self.before, after)
        return measures.stress(self.before, after), measures.m1(self.vectors, reduced), ratios


def distortion(ratios: np.ndarray, rows: int, dim: int) -> Distortion:
    values = ratios if len(ratios) else np.ones(1)
    quantiles = np.quantile(values, _LEVELS)
    low, high = min(0.95, quantiles[0]), max(1.05, quantiles[-1])
    counts, edges = np.histogram(values.clip(low, high), _BINS, (low, high))
    shape = (tuple(part.tolist()) for part in (quantiles, edges, counts))
    return Distortion(len(ratios), _LEVELS, *shape, bounds.jl_epsilon(max(rows, 2), dim))  # type: ignore[call-arg,arg-type]
