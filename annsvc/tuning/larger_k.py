"""The widths that more neighbours need than an index was tuned for.

They are measured, because no rule holds. Usually they grow more slowly than k. But under inner product the later
neighbours are short rows that few links lead to, and no width may find enough of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from annsvc.audit.recall import Sample, Searchable
from annsvc.tuning.curve import RecallCurve

_KS = (100, 1000)
_STEP = 1.4
_WIDEST = 4000  # Here a walk costs about as much as exact search.
_ENOUGH = 0.99  # A curve ends at this recall, unless the target is higher.


@dataclass(frozen=True)
class WidthCurve:
    """Fixed widths at one k, each with the lower bound of its recall."""

    k: int
    widths: tuple[int, ...]
    recalls: tuple[float, ...]

    def width_for(self, target: float) -> int | None:
        return next((width for width, recall in zip(self.widths, self.recalls, strict=True) if recall >= target), None)


def measure(scope: Searchable, samples: Sequence[Sample], target: float, rerank_share: float) -> tuple[WidthCurve, ...]:
    curves, least = [], samples[0].k
    for most in _KS:
        k = min(most, scope.count // 8)
        if k > 2 * least:
            # With so many neighbours each, a few queries give a tight mean.
            some = [sample[-round(640 / math.sqrt(k)) :] for sample in samples]
            some = [replace(each, k=k, truth=scope.search(each.queries, k, None, each.skip).distances) for each in some]
            curves.append(_widen(RecallCurve(scope, some, rerank_share, 0.0), k, max(target, _ENOUGH)))
            least = k
    return tuple(curves)


def _widen(curve: RecallCurve, k: int, until: float) -> WidthCurve:
    widths, recalls, width = [], [0.0], k
    while recalls[-1] < until and width <= _WIDEST:
        each = [measurement.recalls for measurement in curve.measurements(width)]
        recalls.append(float(min(kind.mean() - 2 * kind.std() / math.sqrt(len(kind)) for kind in each)))
        widths.append(width)
        width = math.ceil(width * _STEP)
    return WidthCurve(k, tuple(widths), tuple(recalls[1:]))


def width_at(curves: Sequence[WidthCurve], tuned_k: int, tuned_width: int, k: int, target: float) -> int | None:
    """Between two measured values of k, a power law. Past the last that reaches the target, None from twice that on."""
    below, width = tuned_k, tuned_width
    for curve in curves:
        wider = curve.width_for(target)
        if wider is None:
            break
        if k <= curve.k:
            return math.ceil(
                np.exp(np.interp(math.log(k), np.log([below, curve.k]), np.log([width, max(width, wider)])))
            )
        below, width = curve.k, max(width, wider)
    return None if curves and k > 2 * below else -(-width * k // below)
