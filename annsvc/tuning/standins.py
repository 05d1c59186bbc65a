"""Queries to calibrate on before any real one has been seen.

A held-out row is an easy query: its own document, its overlapping chunks and its copies lie right beside it. A question
or a title has no such company, and many rows lie at nearly the same distance from it. So does a blend of unrelated
rows. Neither kind is always the harder, since blends are easy under inner product, so an index must serve both.
"""

import math

import numpy as np

from annsvc.audit.recall import Sample, Searchable, held_out_count
from annsvc.kernels.rerank import unit_length

_BLENDED = 4


def sample_size(k: int, target: float, rows: int) -> int:
    """Queries for a tight interval. Recall is noisier at small k, and a high target takes more to show."""
    wanted = held_out_count(max(1500, round(10_000 / math.sqrt(k))), rows)
    return max(wanted, round(min(16_000, 8 / max(1 - target, 1e-9))))


def blends(scope: Searchable, count: int, seed: int) -> np.ndarray:
    """Means of a few random rows."""
    rows = scope.held_out(count, seed)[1]
    rows = unit_length(rows) if scope.metric == "cosine" else rows
    chosen = np.random.default_rng(seed).integers(len(rows), size=(_BLENDED, count))
    means = np.zeros((count, rows.shape[1]), np.float32)
    for each in chosen:
        means += rows[each] / _BLENDED
    if scope.metric == "cosine":  # Rows that cancel leave no direction.
        cancelled = np.linalg.norm(means, axis=1) < 1e-3
        means[cancelled] = rows[chosen[0, cancelled]]
    return means


def stand_ins(scope: Searchable, k: int, count: int, seed: int) -> Sample:
    return Sample.of(scope, blends(scope, count, seed), k, "stand-in")


def tuning_count(queries: int) -> int:
    """Of so many queries, those that choose an index. The others verify it."""
    return min(queries // 4, 2000)


def held_out_rows(scope: Searchable, k: int, target: float, seed: int, *, for_tuning: bool) -> Sample:
    """With one seed, the rows for tuning and those for verifying are different ones."""
    skip, vectors = scope.held_out(sample_size(k, target, scope.count) * 4 // 3, seed)
    tuning = tuning_count(len(skip))
    part = slice(max(tuning, 1)) if for_tuning else slice(tuning, None)
    return Sample.of(scope, vectors[part], k, "held-out", skip[part])
