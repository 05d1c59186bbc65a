"""Classes of query that a calibration does not cover, and how much more or less effort each has turned out to need."""

import math
from collections.abc import Mapping
from functools import lru_cache

from annsvc.index.effort import Effort
from annsvc.tuning.calibration import Calibration

Factors = Mapping[str, float]  # By class. They are stored, so the names of classes must not change.


@lru_cache(256)
def class_of(k: int, tuned_k: int, filtered: bool) -> str:
    """Values of k are of one class if they are about as many doublings from the tuned one."""
    return f"{round(math.log2(k / tuned_k)):+d}{' filtered' * filtered}"


def learned_effort(calibration: Calibration, factors: Factors, k: int, filtered: bool) -> Effort | None:
    """The default effort. None is exact search."""
    effort = calibration.effort(k)
    if effort and factors and (factor := factors.get(class_of(k, calibration.k, filtered))):
        return effort.scaled(factor)
    return effort
