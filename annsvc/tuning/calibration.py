"""How much effort gives how much recall, for one index."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from annsvc.audit.recall import Z_95, Sample, Searchable, interval
from annsvc.index.effort import Effort
from annsvc.index.guard import Usual, usual_of
from annsvc.kernels.graph import STEEPNESS
from annsvc.runtime import limits
from annsvc.tuning import larger_k
from annsvc.tuning.curve import Measurement, RecallCurve, effort_at, hardness_of, widest
from annsvc.tuning.larger_k import WidthCurve
from annsvc.tuning.synthetic import enough_for, other_kinds
from annsvc.types import OperatingPoint, QuerySource

DEFAULT_TARGET = 0.95
FEWEST_ROWS = 1000  # Fewer are no evidence for the rows to come, and are quick to search exactly.
# The narrowest width that passes a test tends to be one that was lucky, so a large sample is tested at 99%.
# Live queries need not be: those that follow check the choice.
_Z_CHOOSING = 2.58
_HARDEST_MISSES = 2  # The hardest fifth of the queries may miss this many times what the target allows.
_ADAPTED_K = 4  # Up to this many times the tuned k, hardness means about what it does there.
_RESTATEMENTS = 3  # Tries at making the nominal width equal to the mean width that queries spend.
_RERANK_QUERIES, _AS_FAST = 600, 1.05
_CURVE_STEP = 1.25
_CURVE_END = 0.998
_TIMED = 192  # Queries, at each point of the curve.


@dataclass(frozen=True)
class Calibration:
    """Its widths are nominal ones, which each query adapts. Its recalls are those of the kind that fared worst."""

    k: int
    target: float
    rerank_share: float
    width: int
    recall: float
    recall_low: float
    recall_high: float
    query_source: QuerySource
    query_count: int
    curve: tuple[OperatingPoint, ...]
    rows: int  # In the collection when this was measured.
    hardness: float = 0.0  # The first format has none of these three.
    ladders: tuple[WidthCurve, ...] = ()  # For larger k. The name is stored.
    shards: int = 1  # A width applies to each.
    usual: Usual = ()  # The signs of the queries that it was measured on. Earlier releases have none.

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Calibration":
        curve = tuple(OperatingPoint(**point) for point in fields["curve"])
        ladders = (
            WidthCurve(one["k"], tuple(one["widths"]), tuple(one["recalls"])) for one in fields.get("ladders", ())
        )
        usual = tuple(map(tuple, fields.get("usual", ())))
        return cls(**{**fields, "curve": curve, "ladders": tuple(ladders), "usual": usual})

    @property
    def met(self) -> bool:
        return self.recall_low >= self.target

    @property
    def is_exact(self) -> bool:
        """Whether the index cannot be trusted with the target, so that queries are searched exactly by default."""
        return self.rows < FEWEST_ROWS or self.recall < self.target

    def effort(self, k: int, width: int | None = None) -> Effort | None:
        """At exactly this width for every query; or else the default, where None is exact search."""
        if width:
            return self.fixed(k, width)
        return None if self.is_exact else self._adapted(k, self.width, self.target)

    def fixed(self, k: int, width: int) -> Effort:
        return effort_at(width, max(k, min(width, self.k)), self.rerank_share)

    def effort_for(self, k: int, target: float) -> Effort | None:
        """The effort that the curve gives for a target. None, for exact search, if it never gets there."""
        widths = (point.width for point in self.curve if point.recall_low >= target)
        width = self.width if target == self.target and self.met else next(widths, None)
        return None if width is None or self.rows < FEWEST_ROWS else self._adapted(k, width, target)

    def _adapted(self, k: int, width: int, target: float) -> Effort | None:
        if k <= self.k:
            return effort_at(width, self.k, self.rerank_share, self.hardness)
        wider = larger_k.width_at(self.ladders, self.k, width, k, target)
        hardness = self.hardness if k <= _ADAPTED_K * self.k else 0.0
        return None if wider is None else effort_at(min(wider, limits.MAX_WIDTH), k, self.rerank_share, hardness)


def calibrate(
    scope: Searchable, sample: Sample, target: float, rerank_share: float, start: int, seed: int = 0, shards: int = 1
) -> Calibration:
    """Find the narrowest width whose lower confidence bound meets the target, and the curve around it.

    With a sample of synthetic queries, held-out rows and diffuse synthetic queries must meet it too.
    """
    samples = [sample, *(other_kinds(scope, sample, target, seed) if sample.source == "stand-in" else ())]
    calibration = _at_one_k(scope, samples, target, rerank_share, start, shards)
    if calibration.is_exact:
        return calibration
    return replace(calibration, ladders=larger_k.measure(scope, samples[:2], target, rerank_share))


def recalibrate(scope: Searchable, sample: Sample, previous: Calibration) -> Calibration:
    """The same index, measured again. Live queries may all be easy ones, so they leave the larger k as they were."""
    share, width = previous.rerank_share, previous.width
    if sample.source == "live" and previous.hardness and not previous.is_exact:
        share, width = _fastest_rerank(scope, sample, previous)
    settings = previous.target, share, width
    if sample.source == "live" and previous.ladders and previous.rows * 0.8 < scope.count < previous.rows * 1.25:
        return replace(_at_one_k(scope, [sample], *settings, previous.shards), ladders=previous.ladders)
    return calibrate(scope, sample, *settings, shards=previous.shards)


def _fastest_rerank(scope: Searchable, sample: Sample, previous: Calibration) -> tuple[float, int]:
    """A share and about its width. One that suited the wide searches of synthetic queries may starve narrow ones.

    It never falls, since the widths for larger k were measured with it.
    """
    high = widest(math.ceil(scope.count / previous.shards), sample.k)
    found: list[tuple[RecallCurve, int]] = []
    share, width = previous.rerank_share, previous.width
    while not found or found[-1][0].rerank_share < 1:
        curve = RecallCurve(scope, [sample[-_RERANK_QUERIES:]], share, previous.hardness)
        width = curve.narrowest(
            lambda each: each.recalls.mean() >= previous.target, previous.target, sample.k, width, high
        )
        found.append((curve, width))
        share = min(2 * share, 1.0)
    seconds = np.min([[curve.seconds(width, _TIMED) for curve, width in found] for _ in range(3)], axis=0)
    curve, width = found[int(np.argmax(seconds <= _AS_FAST * seconds.min()))]
    return curve.rerank_share, width


def _serves(measurement: Measurement, target: float, live: bool) -> bool:
    """Whether the mean surely meets the target, and not at the cost of the queries that the walk found hardest."""
    each = measurement.recalls
    if interval(each, _Z_CHOOSING if len(each) >= 1000 and not live else Z_95)[0] < target:
        return False
    hardest = each[np.argsort(measurement.widths, kind="stable")[-max(len(each) // 5, 50) :]]
    return bool(1 - hardest.mean() <= _HARDEST_MISSES * (1 - target))


def _at_one_k(
    scope: Searchable, samples: Sequence[Sample], target: float, share: float, start: int, shards: int
) -> Calibration:
    k, high = samples[0].k, widest(math.ceil(scope.count / shards), samples[0].k)
    fewest = max(map(len, samples))
    curve = RecallCurve(scope, samples, share, hardness_of(scope, samples), fewest)
    low = high if scope.count < FEWEST_ROWS else k
    serves = partial(_serves, target=target, live=samples[0].source == "live")
    width = curve.narrowest(serves, target, low, start, high)
    for _ in range(_RESTATEMENTS):
        # The nominal width should be what is spent. It cannot fall below k, and filters and scans go by it.
        spent = max(measurement.widths.mean() for measurement in curve.measurements(width))
        if width == high or 1 / 1.2 < spent / width < 1.15:
            break
        curve = RecallCurve(scope, samples, share, float(curve.hardness * (spent / width) ** (1 / STEEPNESS)), fewest)
        width = curve.narrowest(serves, target, low, round(spent), high)
    least, most, recall, count = _worst(curve, width)
    usual = usual_of([each.signs for each in curve.measurements(width) if each.signs is not None])
    chosen = OperatingPoint(width, recall, least, curve.seconds(width, _TIMED))
    if width == high:  # These widths are slow to measure, and the curve will hardly be used.
        curve = RecallCurve(scope, [sample[-_TIMED:] for sample in samples], share, curve.hardness)
    else:
        curve = RecallCurve(scope, samples, share, curve.hardness, enough_for(target))
    points = [chosen, *(_point(curve, each) for each in _around(curve, width, high) if each != width)]
    evidence = recall, least, most, samples[0].source, count, tuple(sorted(points, key=lambda point: point.width))
    return Calibration(k, target, share, width, *evidence, scope.count, curve.hardness, shards=shards, usual=usual)


def _worst(curve: RecallCurve, width: int) -> tuple[float, float, float, int]:
    """The bounds, the mean and the size of the kind with the lowest bound."""
    sure, kinds = curve.scope.is_exhaustive(curve.effort(width)), [each.recalls for each in curve.measurements(width)]
    return min((*((1.0, 1.0) if sure else interval(each)), float(each.mean()), len(each)) for each in kinds)


def _point(curve: RecallCurve, width: int) -> OperatingPoint:
    least, _, recall, _ = _worst(curve, width)
    return OperatingPoint(width, recall, least, curve.seconds(width, _TIMED))


def _around(curve: RecallCurve, chosen: int, high: int) -> list[int]:
    """Widths from k up to where next to nothing is missed. Those far from the chosen one lie further apart."""
    k, widths = curve.samples[0].k, [chosen]
    while widths[0] > k:
        widths.insert(0, max(k, math.floor(widths[0] / _CURVE_STEP ** (1 if 2 * widths[0] > chosen else 2))))
    while widths[-1] < min(high, 8 * chosen) and curve.recall(widths[-1]) < _CURVE_END:
        widths.append(min(high, math.ceil(widths[-1] * _CURVE_STEP ** (1.5 if widths[-1] < 2 * chosen else 3))))
    return widths
