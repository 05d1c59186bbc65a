"""Measure an index at any width, on one or more kinds of query."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from annsvc.audit.recall import Sample, Searchable, interval, recalls
from annsvc.index.effort import Effort
from annsvc.kernels.graph import STEEPNESS
from annsvc.runtime import limits

FEWEST = 500  # Queries that a measurement takes, however wide it is, unless it is told another number.
_SMALL_COLLECTION = 2000
_WIDE, _GLIMPSE = 8, 64  # Past so many times k, a width is first tried on so few queries.
_STEPS, _TIMED_STEPS = (
    500_000,
    50_000,
)  # A wide measurement, or timing, takes only as many queries as walk so far in all.
_USUAL_HARDNESS = 10.0
_PROBED_QUERIES, _PROBED_WIDTH = 256, 3  # The width is in units of k.


def effort_at(width: int, k: int, rerank_share: float, hardness: float = 0.0) -> Effort:
    """Rerank k candidates, and a share of the others."""
    width = max(width, k)
    return Effort(width, k + math.ceil(rerank_share * (width - k)), hardness)


def widest(count: int, k: int) -> int:
    """Past this width an index saves little over exact search. A small collection may as well be searched whole."""
    if count <= _SMALL_COLLECTION:
        return max(count, k)
    return min(max(16 * k, min(2048, count // 4), count // 128), limits.MAX_WIDTH)


def affordable(width: int, fewest: int = FEWEST) -> int:
    """How many queries a measurement at this width takes."""
    return max(_STEPS // width, fewest)


def narrowest(passes: Callable[[int], bool], low: int, start: int, high: int) -> int:
    """The least width from `low` to `high` that passes, to within 3%, searching from `start`; else `high`."""
    width, step = min(max(start, low), high), 1.15
    failing, passing = (low - 1, width) if passes(width) else (width, high + 1)
    while passing > high and failing < high:
        width, step = min(high, math.ceil(failing * step)), min(2.0, step * step)
        failing, passing = (failing, width) if passes(width) else (width, passing)
    while passing <= high and passing - failing > max(1, passing // 33):
        width = max((failing + passing) // 2, math.floor(passing / step))
        failing, passing = (failing, width) if passes(width) else (width, passing)
    return min(passing, high)


def hardness_of(scope: Searchable, samples: Sequence[Sample]) -> float:
    """The hardness at which the hardest of these kinds spends the nominal width on average."""
    hardness, k = _USUAL_HARDNESS, samples[0].k
    width, probed = _PROBED_WIDTH * max(k, 10), [sample[:_PROBED_QUERIES] for sample in samples]
    for _ in range(4):
        ratio = (
            max(Measurement.of(scope, sample, Effort(width, k, hardness)).widths.mean() for sample in probed) / width
        )
        if abs(ratio - 1) < 0.03:
            break
        hardness *= ratio ** (1 / STEEPNESS)
    return float(hardness)


@dataclass(frozen=True, eq=False)
class Measurement:
    """The recall of each query of a sample, the width that it spent, and its signs."""

    recalls: np.ndarray
    widths: np.ndarray
    signs: np.ndarray | None

    @classmethod
    def of(cls, scope: Searchable, sample: Sample, effort: Effort) -> "Measurement":
        hits = scope.search(sample.queries, sample.k, effort, sample.skip)
        widths = np.full(len(sample), effort.width) if hits.widths is None else hits.widths.clip(1)
        return cls(recalls(hits.distances, sample.truth), widths, hits.signs)


class RecallCurve:
    """Each kind of query is a sample of its own, so that an easy kind cannot make up for a hard one."""

    def __init__(
        self, scope: Searchable, samples: Sequence[Sample], rerank_share: float, hardness: float, fewest: int = FEWEST
    ) -> None:
        self.scope, self.samples, self.rerank_share, self.hardness = scope, samples, rerank_share, hardness
        self._fewest = fewest
        self._measurements: dict[tuple[int, int], Measurement] = {}

    def effort(self, width: int) -> Effort:
        return effort_at(width, self.samples[0].k, self.rerank_share, self.hardness)

    def measurement(self, kind: int, width: int) -> Measurement:
        if (kind, width) not in self._measurements:
            count = affordable(width, self._fewest)
            self._measurements[kind, width] = Measurement.of(
                self.scope, self.samples[kind][-count:], self.effort(width)
            )
        return self._measurements[kind, width]

    def measurements(self, width: int) -> list[Measurement]:
        return [self.measurement(kind, width) for kind in range(len(self.samples))]

    def recall(self, width: int) -> float:
        """That of the kind that fares worst."""
        return min(float(measurement.recalls.mean()) for measurement in self.measurements(width))

    def narrowest(self, passes: Callable[[Measurement], bool], target: float, low: int, start: int, high: int) -> int:
        """The least width at which every kind passes; else `high`. One that is far below `target` is not asked."""

        def passes_at(kind: int, width: int) -> bool:
            if self.scope.is_exhaustive(effort := self.effort(width)):
                return True
            sample = self.samples[kind]
            if width > _WIDE * sample.k and (kind, width) not in self._measurements and len(sample) > 4 * _GLIMPSE:
                glimpse = Measurement.of(self.scope, sample[-_GLIMPSE:], effort)
                if interval(glimpse.recalls, z=4)[1] < target:
                    return False
            return passes(self.measurement(kind, width))

        for kind in range(len(self.samples)):
            low = start = narrowest(partial(passes_at, kind), low, start, high)
        return start

    def spent(self, width: int) -> float:
        """The mean width of a query, if the kinds are equally common."""
        return float(np.mean([measurement.widths.mean() for measurement in self.measurements(width)]))

    def depth(self, width: int) -> float:
        """The mean depth of its rerank."""
        k = self.samples[0].k
        return k + self.rerank_share * max(self.spent(width) - k, 0)

    def seconds(self, width: int, queries: int) -> float:
        """The CPU time of one query in a batch of about so many."""
        effort, each = self.effort(width), min(queries, _TIMED_STEPS // width + 32) // len(self.samples)
        return float(np.mean([sample.seconds(self.scope, effort, each) for sample in self.samples]))
