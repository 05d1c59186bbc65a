"""The recall that FAISS itself gets from an index, and the search parameters that reach a target."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from annsvc.audit.recall import Sample, interval, recalls
from annsvc.index.costs import COSTS
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.integrations.faiss_index import FaissEffort, FaissIndex
from annsvc.kernels import beam
from annsvc.runtime import progress
from annsvc.tuning import synthetic
from annsvc.types import Metric

_MOST_CANDIDATES = 8192  # Or four times k. A search this wide takes milliseconds, and calibrating it minutes.
_STEP = 2**0.25  # Between one effort and the next.
# The share of the misses that the target allows, for queries that are not real. Nothing will adjust the effort later,
# and with them all, inverted lists set for 0.95 gave the Python manual's titles 0.939.
_CAUTION = 0.5
_PLATEAU = 0.002  # Without a rerank, the width stops doubling once that gains less recall than this.


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples of each kind of query. No query that sets the parameters is among those that measure them."""

    calibrating: Sequence[Sample]
    measuring: Sequence[Sample]


class Calibrator:
    """Compares the hits of a FAISS index with exact search over the rows that it was given."""

    def __init__(self, vectors: np.ndarray, labels: np.ndarray, metric: Metric, k: int, target: float) -> None:
        self._scope = Scope(Space(vectors, metric), None, np.ones(len(vectors), bool))
        self._labels, self._by_label, self._k, self._target = labels, np.argsort(labels), k, target

    def queries(self, given: np.ndarray | None, seed: int = 0) -> Samples:
        """Given queries are halved. If they are too few for that they only measure, and generated ones calibrate."""
        scope, k, enough = self._scope, self._k, synthetic.enough_for(self._target)
        real = None if given is None else Sample.draw(scope, k, np.unique(given, axis=0), 0, seed)
        if real is not None and len(real) >= 2 * enough:
            return Samples([real[::2]], [real[1::2]])
        count = 2 * max(enough, 1000, 3000 // k)
        sums = synthetic.synthetic_sample(scope, k, count, seed)
        kinds = [sums, *(kind for kind in synthetic.other_kinds(scope, sums, self._target, seed) if kind.skip is None)]
        if scope.count >= 2 * enough:  # Fewer rows could not show the target to be met.
            kinds.append(Sample.draw(scope, k, None, count, seed))
        return Samples([kind[::2] for kind in kinds], [kind[1::2] for kind in kinds] if real is None else [real])

    def recalls(self, index: FaissIndex, sample: Sample) -> np.ndarray:
        progress.checkpoint()
        labels, space = index.search(sample.queries, sample.k, spare=sample.skip is not None), self._scope.space
        rows = self._by_label[
            np.searchsorted(self._labels, labels, sorter=self._by_label).clip(max=len(self._labels) - 1)
        ]
        rows[(labels == -1) | (rows == sample.skipped[:, None])] = -1
        places = np.broadcast_to(np.arange(rows.shape[1], dtype=np.float32), rows.shape).copy()
        found, hits = np.sort(beam.pack(rows, places)), beam.empty(len(sample), sample.k)
        space.rerank(space.comparable(np.ascontiguousarray(sample.queries)), found, sample.k, sample.k, hits)
        return recalls(space.distances(beam.unpack(hits, sample.truth.shape[1])[1]), sample.truth)

    def calibrate(self, index: FaissIndex, samples: Sequence[Sample]) -> bool:
        """Set the least effort at which each sample's interval is above the target. Returns whether there is one."""
        most = max(self._k, min(self._scope.count, max(_MOST_CANDIDATES, 4 * self._k)))
        depths = _ladder(self._k, most)

        @cache
        def reaches(effort: FaissEffort) -> bool:
            index.set_effort(effort, self._k)
            return all(self._suffices(self.recalls(index, sample), sample) for sample in samples)

        depth = _least(depths, lambda depth: reaches(self._effort(index, depth)))
        if depth is None:
            return False
        # One of the two was the limit, so the other may have room to fall. A graph's width is at least the depth.
        effort = self._effort(index, depth)
        shallower = _least(_ladder(self._k, depth), lambda depth: reaches(replace(effort, depth=depth)))
        effort = replace(effort, depth=shallower or depth)
        if index.lists:
            narrower = _least(_ladder(1, effort.width), lambda width: reaches(replace(effort, width=width)))
            effort = replace(effort, width=narrower or effort.width)
        index.set_effort(effort, self._k)
        return True

    def calibrate_without_rerank(self, index: FaissIndex, samples: Sequence[Sample]) -> None:
        """No effort wins back what the projection and the codes lost, so widen only for as long as that helps."""
        before = np.full(len(samples), -1.0)
        for doublings in range(max(1, (_MOST_CANDIDATES // self._k).bit_length())):
            index.set_effort(self._effort(index, max(self._k, 16) << doublings), self._k)
            each = [self.recalls(index, sample) for sample in samples]
            means = np.array([sample.mean() for sample in each])
            if all(map(self._suffices, each, samples)) or (means - before).max() < _PLATEAU:
                return
            before = means

    def _suffices(self, each: np.ndarray, sample: Sample) -> bool:
        return 1 - interval(each)[0] <= (1 - self._target) * (1 if sample.source == "given" else _CAUTION)

    @staticmethod
    def _effort(index: FaissIndex, depth: int) -> FaissEffort:
        width = min(index.lists, math.ceil(depth / COSTS.width_a_list)) if index.lists else depth
        return FaissEffort(width, depth)


def _ladder(low: int, high: int) -> list[int]:
    return sorted({round(low * _STEP**step) for step in range(math.ceil(math.log(high / low, _STEP)))} | {high})


def _least(ladder: Sequence[int], suffices: Callable[[int], bool]) -> int | None:
    """The first value that suffices. Larger ones cost more to try, so it doubles up to one, and then bisects."""
    failed = -1
    for at in sorted({*range(0, len(ladder), 4), len(ladder) - 1}):
        if suffices(ladder[at]):
            return ladder[bisect_left(ladder, True, failed + 1, at, key=suffices)]
        failed = at
    return None
