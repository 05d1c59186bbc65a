"""Recall against exact search, and how sure of it a sample lets us be."""

import math
import time
from dataclasses import dataclass

import numpy as np

from annsvc import threads
from annsvc.index.layout import rows_in
from annsvc.index.order import last_to_enter
from annsvc.index.search import Effort, Scope
from annsvc.types import QuerySource

Z_95 = 1.96
_TIE = 1e-6
_TIMED_QUERIES = 384
_FEWEST_HELD_OUT = 400


def recalls(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each query, the share of the found distances within the k-th true one. So ties cost nothing."""
    if not truth.shape[1]:
        return np.ones(len(truth))
    kth = truth[:, -1:]
    return (found <= kth + _TIE * np.abs(kth)).sum(axis=1) / truth.shape[1]


def interval(each: np.ndarray, z: float = Z_95) -> tuple[float, float]:
    """Wilson's interval for the mean of per-query recalls.

    A query's neighbours are missed together, so the query is the sampling unit, and the spread between
    queries says how many independent trials they are worth. One imagined query of recall ½ keeps a
    sample with no misses from claiming certainty.
    """
    padded = np.append(each, 0.5)
    trials = len(each) * max(1.0, padded.mean() * (1 - padded.mean()) / max(padded.var(), 1e-3 * (1 - padded.mean())))
    mean, pull = float(each.mean()), z * z / trials
    centre, half = mean + pull / 2, math.sqrt(pull * mean * (1 - mean) + pull * pull / 4)
    return max(0.0, (centre - half) / (1 + pull)), min(1.0, (centre + half) / (1 + pull))


def held_out_count(wanted: int, rows: int) -> int:
    """The earlier a row entered its graph, the more it understates recall, so only the last fifth is drawn on."""
    return min(wanted, max(rows // 5, _FEWEST_HELD_OUT))


def held_out_rows(allowed: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` rows to use as queries, among those that no graph is built around. The most honest come last."""
    rows = rows_in(allowed)
    pool = last_to_enter(rows, max(count, min(2 * count, len(rows) // 16)))
    return pool[np.sort(np.random.default_rng(seed).permutation(len(pool))[:count])[::-1]]


@dataclass(frozen=True, eq=False)
class Sample:
    """Queries with their true distances. A held-out query is a row, and `skip` hides that row from its search."""

    queries: np.ndarray
    skip: np.ndarray | None
    truth: np.ndarray
    k: int

    @classmethod
    def draw(cls, scope: Scope, k: int, given: np.ndarray | None, count: int, seed: int) -> "Sample":
        """All the given queries, or else `count` held-out rows."""
        if given is not None:
            queries, skip = np.random.default_rng(seed).permutation(given), None
        else:
            skip = held_out_rows(scope.allowed, count, seed)
            queries = scope.space.originals[skip]
        return cls(queries, skip, scope.search(queries, k, None, skip).distances, k)

    def __len__(self) -> int:
        return len(self.queries)

    def __getitem__(self, part: slice) -> "Sample":
        return Sample(self.queries[part], None if self.skip is None else self.skip[part], self.truth[part], self.k)

    @property
    def source(self) -> QuerySource:
        return "given" if self.skip is None else "held-out"

    @property
    def skipped(self) -> np.ndarray:
        """`skip` as kernels take it."""
        return np.full(len(self), -1, np.int32) if self.skip is None else self.skip

    def recalls(self, scope: Scope, effort: Effort | None) -> np.ndarray:
        return recalls(scope.search(self.queries, self.k, effort, self.skip).distances, self.truth)

    def seconds(self, scope: Scope, effort: Effort | None) -> float:
        """The CPU time that one query of a batch takes. Unlike the clock, that ignores other work."""
        warming, timed = self[-_TIMED_QUERIES // 2 :], self[:_TIMED_QUERIES]
        with threads.kernel_budget(1):
            scope.search(warming.queries, self.k, effort, warming.skip)
            start = time.thread_time()
            scope.search(timed.queries, self.k, effort, timed.skip)
        return (time.thread_time() - start) / len(timed)
