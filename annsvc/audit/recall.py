"""Recall against exact search, and how sure of it a sample lets us be."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from annsvc.index.effort import Effort
from annsvc.index.scope import Hits
from annsvc.types import Metric, OperatingPoint, QuerySource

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


class Searchable(Protocol):
    """Rows whose recall can be measured: one `Scope`, or those of all a collection's shards together."""

    @property
    def count(self) -> int: ...

    @property
    def metric(self) -> Metric: ...

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits: ...

    def is_exhaustive(self, effort: Effort) -> bool: ...

    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` rows that no graph is built around: the numbers by which to `skip` them, and their vectors."""

    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float:
        """The CPU time of this search on one thread. Unlike the clock, that ignores other work."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Queries with their true distances. A held-out query is a row, and `skip` hides that row from its search."""

    queries: np.ndarray
    skip: np.ndarray | None
    truth: np.ndarray
    k: int
    source: QuerySource = "given"

    @classmethod
    def of(
        cls, scope: Searchable, queries: np.ndarray, k: int, source: QuerySource, skip: np.ndarray | None = None
    ) -> "Sample":
        return cls(queries, skip, scope.search(queries, k, None, skip).distances, k, source)

    @classmethod
    def draw(cls, scope: Searchable, k: int, given: np.ndarray | None, count: int, seed: int) -> "Sample":
        """All the given queries, or else `count` held-out rows."""
        if given is not None:
            return cls.of(scope, np.random.default_rng(seed).permutation(given), k, "given")
        skip, queries = scope.held_out(count, seed)
        return cls.of(scope, queries, k, "held-out", skip)

    def __len__(self) -> int:
        return len(self.queries)

    def __getitem__(self, part: slice | np.ndarray) -> "Sample":
        skip = None if self.skip is None else self.skip[part]
        return replace(self, queries=self.queries[part], skip=skip, truth=self.truth[part])

    @property
    def skipped(self) -> np.ndarray:
        """`skip` as kernels take it."""
        return np.full(len(self), -1, np.int32) if self.skip is None else self.skip

    def recalls(self, scope: Searchable, effort: Effort | None) -> np.ndarray:
        return recalls(scope.search(self.queries, self.k, effort, self.skip).distances, self.truth)

    def seconds(self, scope: Searchable, effort: Effort | None, count: int = _TIMED_QUERIES) -> float:
        """The CPU time that one query of a batch takes."""
        warming, timed = self[-count // 2 :], self[:count]
        scope.seconds(warming.queries, self.k, effort, warming.skip)
        return scope.seconds(timed.queries, self.k, effort, timed.skip) / len(timed)


def operating_point(scope: Searchable, sample: Sample, effort: Effort, each: np.ndarray) -> OperatingPoint:
    low = 1.0 if scope.is_exhaustive(effort) else interval(each)[0]
    return OperatingPoint(effort.width, float(each.mean()), low, sample.seconds(scope, effort))
