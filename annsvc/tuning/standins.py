"""Queries to calibrate on before any real one has been seen."""

import numpy as np

from annsvc.audit.recall import Sample, Searchable
from annsvc.kernels.rerank import unit_length

_BLENDED = 4


def stand_ins(scope: Searchable, k: int, count: int, seed: int) -> Sample:
    """Blends of random rows. Like a real query, a blend has many rows at nearly the same distance."""
    rows = scope.held_out(count, seed)[1]
    rows = unit_length(rows) if scope.metric == "cosine" else rows
    chosen = np.random.default_rng(seed).integers(len(rows), size=(_BLENDED, count))
    return Sample.of(scope, sum(rows[each] / _BLENDED for each in chosen), k, "stand-in")
