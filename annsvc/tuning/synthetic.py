"""Synthetic queries: those to calibrate on before any real one has been seen.

A held-out row is an easy query, because its own document, its overlapping chunks and its duplicates lie right beside
it. A question or a title has no such neighbours, and many rows lie at nearly the same distance from it. The same is
true of a sum of unrelated rows, so that is what a synthetic query is. On text, sums of four rows need at least the
width that real queries do.

They are not always the hardest kind. Under inner product, held-out rows are harder. And where rows have many
duplicates, those of a sum's own parts can fill its result, which cannot happen to a diffuse sum of sixteen. So an index
must reach the target on all three kinds.
"""

import math

import numpy as np

from annsvc.audit.recall import Sample, Searchable, held_out_count
from annsvc.kernels.rerank import unit_length
from annsvc.tuning.curve import affordable

_FEW, _MANY = 4, 16  # The rows that a synthetic query is the sum of.
_AS_FOR_ROWS = 5000  # Synthetic queries only stand for real ones, so more than so many rows call for would be no surer.


def enough_for(target: float) -> int:
    """The fewest queries that can show a target to be met with some misses to spare."""
    return round(min(16_000, 8 / max(1 - target, 1e-9)))


def sample_size(k: int, target: float, rows: int) -> int:
    """Queries for a tight interval. Recall is noisier at small k, and a high target takes more to show."""
    wanted = held_out_count(max(1500, round(10_000 / math.sqrt(k))), rows)
    return max(wanted, enough_for(target))


def synthetic_queries(scope: Searchable, count: int, seed: int, parts: int = _FEW) -> np.ndarray:
    """Sums of so many random rows, each with the spread of a mean of a few, and the length of a row."""
    rows = scope.held_out(count, seed)[1]
    rows = unit_length(rows) if scope.metric == "cosine" else rows
    centre, lengths = rows.mean(axis=0, dtype=np.float64), np.linalg.norm(rows.astype(np.float64), axis=1)
    chosen = np.random.default_rng(seed).integers(len(rows), size=(parts, count))
    sums = centre + sum(rows[each] - centre for each in chosen) / math.sqrt(parts * _FEW)
    have, wanted = np.linalg.norm(sums, axis=1), lengths[chosen[:_FEW]].mean(axis=0)
    cancelled = have <= 1e-3 * wanted  # These have no direction left.
    sums[~cancelled] *= (wanted[~cancelled] / have[~cancelled])[:, None]
    sums[cancelled] = rows[chosen[0, cancelled]]
    return sums.astype(np.float32)


def synthetic_sample(scope: Searchable, k: int, count: int, seed: int) -> Sample:
    return Sample.of(scope, synthetic_queries(scope, count, seed), k, "stand-in")


def synthetic_count(k: int, target: float, rows: int, width: int) -> int:
    """For a search of about this width. They only stand for real queries, so a wide one need not try many."""
    return min(sample_size(k, target, min(rows, _AS_FOR_ROWS)), max(affordable(width), enough_for(target)))


def other_kinds(scope: Searchable, sample: Sample, target: float, seed: int) -> list[Sample]:
    """The other kinds that an index must serve, for a sample of synthetic queries to prove anything."""
    diffuse = Sample.of(scope, synthetic_queries(scope, len(sample), seed, _MANY), sample.k, "stand-in")
    return [held_out_rows(scope, sample.k, target, seed, for_tuning=False, most=len(sample)), diffuse]


def tuning_count(queries: int) -> int:
    """Of so many queries, those that choose an index. The others verify it."""
    return min(queries // 4, 2000)


def held_out_rows(
    scope: Searchable, k: int, target: float, seed: int, *, for_tuning: bool, most: int | None = None
) -> Sample:
    """With one seed, the rows for tuning and those for verifying are different ones."""
    skip, vectors = scope.held_out(sample_size(k, target, scope.count) * 4 // 3, seed)
    tuning = tuning_count(len(skip))
    part = slice(max(tuning, 1)) if for_tuning else slice(max(tuning, len(skip) - (most or len(skip))), None)
    return Sample.of(scope, vectors[part], k, "held-out", skip[part])
