"""Kinds of query that a calibration does not cover, and how much more or less effort each has turned out to need."""

import math
from collections.abc import Mapping
from functools import lru_cache

from annsvc.index.effort import Effort
from annsvc.tuning.calibration import Calibration

Factors = Mapping[str, float]  # By kind. They are stored, so the names of kinds must not change.


@lru_cache(256)
def kind_of(k: int, tuned_k: int, filtered: bool) -> str:
    """Values of k are of one kind if they are about as many doublings from the tuned one."""
    return f"{round(math.log2(k / tuned_k)):+d}{' filtered' * filtered}"


def learned_effort(calibration: Calibration, factors: Factors, k: int, filtered: bool) -> Effort | None:
    """The default effort. None is exact search."""
    effort = calibration.effort(k)
    if effort and factors and (factor := factors.get(kind_of(k, calibration.k, filtered))):
        return effort.scaled(factor)
    return effort
