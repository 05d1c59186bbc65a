"""Signs that a query is harder than those that the effort was calibrated on. A search sees them at no cost.

Each sign is a number that grows with the risk of a miss, and the calibration says what is usual for it. One query far
above that is an outlier. A run of queries somewhat above it raises an alarm, by Page's cumulative sum.
"""

import math
from typing import Annotated

import numba
import numpy as np

from annsvc.kernels import beam, jit
from annsvc.kernels.jit import Beams, Distances, Flags, Floats, RowList, Vectors, inline, typed_kernel
from annsvc.kernels.rerank import IP
from annsvc.kernels.structs import Struct

# The columns of a query's signs. A sign that could not be read is NaN.
LEFT_OUT = 0  # The share of the query that the projection leaves out.
REMOTENESS = 1  # How far its best candidates lie.
DISAGREEMENT = 2  # How badly their codes predict their true distances.
HARDNESS = 3  # The width that its walk chose, over the nominal one.
SIGNS = OUTLIER = 4  # The last column is 1 for an outlier.
CENTRE, SCALE, LIMIT = range(3)  # The columns of what is usual for a sign.
FIRST_CANDIDATES = 12  # Those that the signs are read from.

Sums = Annotated[np.ndarray, jit._array(numba.float32, 1, written=True)]


class Watch(Struct):
    """Threads update this without a lock. A lost update delays an alarm by one query."""

    usual: Vectors  # A row for each sign, or none to watch nothing.
    slack: float  # In units of the scale: how far above the centre a query may lie and add nothing to the sum,
    alarm: float  # and the sum that raises the alarm.
    sums: Sums
    is_alarmed: Flags  # One flag.


@inline
def _read_candidates(found: np.ndarray, true: np.ndarray, metric: int, energy: float, signs: np.ndarray) -> None:
    count, total, errors, squared_errors, scores, squared_scores = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    first_score = first_error = 0.0  # Sums are taken from these, so that no digits cancel.
    for at in range(1, min(len(true), len(found))):  # The very first may be the query itself.
        score = beam.score_of(found[at])
        if found[at] >= beam.EMPTY:
            break
        if score > -1e38:  # Else it was put first for having the query's vector.
            if not count:
                first_score, first_error = score, true[at] - score
            error, score = true[at] - score - first_error, score - first_score
            count, total, errors, scores = count + 1, total + true[at], errors + error, scores + score
            squared_errors, squared_scores = squared_errors + error * error, squared_scores + score * score
    if count:
        mean, floor = total / count, 1e-10 * total * total / count + 1e-300
        signs[REMOTENESS] = mean / math.sqrt(energy + 1e-30) if metric == IP else math.log(mean + 1e-30)
        noise, spread = squared_errors - errors * errors / count, squared_scores - scores * scores / count
        if count >= 3:
            signs[DISAGREEMENT] = math.log((max(noise, 0.0) + floor) / (max(spread, 0.0) + floor)) / 2


@typed_kernel
def read_signs(
    reduced: Vectors,
    energy: Floats,
    found: Beams,
    true: Vectors,
    widths: RowList,
    width: int,
    metric: int,
    is_filtered: bool,
    signs: Distances,
) -> None:
    """`true` has the separations of each query's first candidates. A filter changes all the signs but the first."""
    for i in range(len(found)):
        kept = np.float32(0)
        for t in range(reduced.shape[1]):
            kept += reduced[i, t] * reduced[i, t]
        signs[i, LEFT_OUT] = math.log(abs(1 - kept / energy[i]) + 0.01) if energy[i] > 0 else np.nan
        if widths[i] and not is_filtered:
            _read_candidates(found[i], true[i], metric, energy[i], signs[i])
            signs[i, HARDNESS] = math.log(widths[i] / width)


@typed_kernel
def note(watch: Watch, signs: Distances) -> int:
    """Mark the outliers, and add to the sums. Returns how many queries there are to doubt: under an alarm, all."""
    usual, sums, outliers = watch.usual, watch.sums, 0
    for i in range(len(signs)):
        signs[i, OUTLIER] = 0
        for sign in range(len(usual)):
            value = signs[i, sign]
            if value > -np.inf:  # Which NaN is not.
                excess = (value - usual[sign, CENTRE]) / usual[sign, SCALE]
                sums[sign] = max(sums[sign] + min(max(excess, -2.0), 3.0) - watch.slack, 0.0)
                if sums[sign] > watch.alarm:
                    watch.is_alarmed[0] = True
                if value > usual[sign, LIMIT]:
                    signs[i, OUTLIER] = 1
        outliers += int(signs[i, OUTLIER])
    return len(signs) if watch.is_alarmed[0] else outliers
