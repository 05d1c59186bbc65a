"""How much effort gives how much recall, for one index."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np

from annsvc import limits
from annsvc.audit.recall import Z_95, Sample, Searchable, held_out_count, interval, operating_point
from annsvc.index.effort import Effort
from annsvc.types import OperatingPoint, QuerySource

DEFAULT_TARGET = 0.95
# The narrowest width that passes a test tends to be one that was lucky, so a large sample is tested at 99%.
_Z_CHOOSING = 2.58
_SMALL_COLLECTION = 2000
_CURVE_STEP = 1.25
_CURVE_END = 0.999


def effort_at(width: int, k: int, rerank_share: float) -> Effort:
    """Rerank k candidates, and a share of the others."""
    width = max(width, k)
    return Effort(width, k + math.ceil(rerank_share * (width - k)))


@dataclass(frozen=True)
class Calibration:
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

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Calibration":
        """Fields that an earlier format lacks take their defaults."""
        return cls(**{**fields, "curve": tuple(OperatingPoint(**point) for point in fields["curve"])})

    @property
    def met(self) -> bool:
        return self.recall_low >= self.target

    def effort(self, k: int, width: int | None = None) -> Effort:
        """The effort at a given width, or else at the one that meets the target."""
        width = width or self._scaled(self.width, k)
        return effort_at(width, max(k, min(width, self.k)), self.rerank_share)

    def effort_for(self, k: int, target: float) -> Effort | None:
        """The effort that the curve gives for a target. None, for exact search, if it never gets there."""
        widths = (point.width for point in self.curve if point.recall_low >= target)
        width = self.width if target == self.target and self.met else next(widths, None)
        return None if width is None else self.effort(k, self._scaled(width, k))

    def _scaled(self, width: int, k: int) -> int:
        # The width that k neighbours need grows more slowly than k, so this errs towards recall.
        return min(max(width, -(-width * k // self.k)), limits.MAX_WIDTH)


def sample_size(k: int, target: float, rows: int) -> int:
    """Held-out queries for a tight interval. Recall is noisier at small k, and a high target takes more to show."""
    wanted = held_out_count(max(1500, round(10_000 / math.sqrt(k))), rows)
    return max(wanted, round(min(16_000, 8 / max(1 - target, 1e-9))))


def widest(count: int, k: int) -> int:
    """Past this width an index saves little over exact search. A small collection may as well be searched whole."""
    if count <= _SMALL_COLLECTION:
        return max(count, k)
    return min(max(16 * k, min(2048, count // 4)), limits.MAX_WIDTH)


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


def calibrate(scope: Searchable, sample: Sample, target: float, rerank_share: float, start: int) -> Calibration:
    """Find the narrowest width whose lower confidence bound meets the target, and the curve around it."""
    k, high = sample.k, widest(scope.count, sample.k)
    z = _Z_CHOOSING if len(sample) >= 1000 else Z_95

    @cache
    def recalls_at(width: int) -> np.ndarray:
        return sample.recalls(scope, effort_at(width, k, rerank_share))

    def bounds(width: int, z: float = Z_95) -> tuple[float, float]:
        return (1.0, 1.0) if scope.is_exhaustive(effort_at(width, k, rerank_share)) else interval(recalls_at(width), z)

    chosen = narrowest(lambda width: bounds(width, z)[0] >= target, k, start, high)
    widths = [chosen]
    while widths[0] > k:
        widths.insert(0, max(k, math.floor(widths[0] / _CURVE_STEP)))
    while widths[-1] < min(high, 12 * chosen) and recalls_at(widths[-1]).mean() < _CURVE_END:
        step = _CURVE_STEP if widths[-1] < 3 * chosen else _CURVE_STEP**3  # Wide searches are slow to measure.
        widths.append(min(high, math.ceil(widths[-1] * step)))
    curve = [operating_point(scope, sample, effort_at(width, k, rerank_share), recalls_at(width)) for width in widths]
    measured = float(recalls_at(chosen).mean()), *bounds(chosen)
    return Calibration(
        k, target, rerank_share, chosen, *measured, sample.source, len(sample), tuple(curve), scope.count
    )
