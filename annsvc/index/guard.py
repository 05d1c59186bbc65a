"""Hold the recall of queries that the calibration did not foresee, from the first of them.

A doubtful query is searched again with more effort, until that finds nothing new, or else exactly. The second search
also shows what the first one missed. So under an alarm every query is checked, until enough of them prove that the
calibrated effort serves. Their signs then count as usual.
"""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from annsvc.index.effort import Effort
from annsvc.kernels.signs import CENTRE, LIMIT, OUTLIER, SCALE, SIGNS, Watch
from annsvc.runtime import limits, progress

# For each sign its centre, its scale, and the limit for an outlier; or nothing, if it could not be read.
Usual = tuple[tuple[float, ...], ...]
# Gives the rows and distances of some of the queries.
Search = Callable[[np.ndarray, Effort | None], tuple[np.ndarray, np.ndarray]]

# A shift of two scales raises the alarm after 7 queries, and one of a single scale after 30. Without a shift, normally
# distributed signs would raise it once in 400,000.
_SLACK, _ALARM = 0.7, 9.0
_LEAST_SCALE = 0.02  # A sign that never varied in the calibration may still vary by rounding.
_UNWATCHED = 1e30, 1.0, 1e30
_OUTLYING_SCALES = 4.0
_WIDENING = 4
_HOPELESS = 0.3  # Where a search misses so much, a wider one often agrees with it by missing the same.
_FIRST_BLOCK, _BLOCK = 4, 48  # The queries of a batch that are checked before the alarm is thought over.
_FEWEST_TO_TRUST, _ENOUGH_TO_TRUST = 40, 100  # Queries of ten hits or more. One of fewer hits is weaker evidence.
_SEEN = 0.9  # The share of a search's misses that a wider one finds.
_MEMORY = 0.7  # Of the running share of misses, at each query.


def usual_of(kinds: Sequence[np.ndarray]) -> Usual:
    """From the signs of some kinds of query that the effort serves. The riskiest kind sets each sign's range."""
    usual: list[tuple[float, ...]] = []
    for sign in range(SIGNS):
        ranges = [_range_of(values) for kind in kinds if len(values := kind[np.isfinite(kind[:, sign]), sign])]
        riskiest = max(ranges, key=lambda each: each[CENTRE] + each[SCALE], default=None)
        usual.append((*riskiest[:LIMIT], max(each[LIMIT] for each in ranges)) if riskiest else ())
    return tuple(usual) if any(usual) else ()


def _range_of(values: np.ndarray) -> tuple[float, float, float]:
    """The scale is that of the upper side, where the risk lies."""
    centre, high, highest = np.quantile(values, [0.5, 0.975, 0.999]).tolist()
    scale = max((high - centre) / 2, _LEAST_SCALE)
    return centre, scale, max(highest, centre + _OUTLYING_SCALES * scale)


def new_watch(usual: Usual, is_alarmed: bool = False) -> Watch:
    return Watch(
        usual=np.array([each or _UNWATCHED for each in usual], np.float32).reshape(-1, 3),
        slack=_SLACK,
        alarm=_ALARM,
        sums=np.zeros(SIGNS, np.float32),
        is_alarmed=np.array([is_alarmed]),
    )


NO_WATCH = new_watch(())


class Guard:
    """One shard's queries under one calibration. If that says nothing of what is usual, they are checked at first."""

    def __init__(self, usual: Usual, target: float, shards: int = 1, is_alarmed: bool = False) -> None:
        self._usual, self._allowed, self._shards = usual, 1 - target, shards
        self.watch, self._lock = new_watch(usual, is_alarmed or not usual), threading.Lock()
        self._misses: list[float] = []  # Of the first searches of the queries that were checked under this alarm,
        self._signs: list[np.ndarray] = []  # and their signs.
        # The share that the latest first searches missed. It starts high, so that an alarm's first checks are exact.
        self._missing = 1.0

    @property
    def is_alarmed(self) -> bool:
        return bool(self.watch.is_alarmed[0])

    def alarm(self) -> None:
        self.watch.is_alarmed[0] = True

    def check(
        self,
        search: Search,
        effort: Effort,
        rows: np.ndarray,
        distances: np.ndarray,
        widths: np.ndarray,
        signs: np.ndarray,
    ) -> None:
        """Replace the hits of the doubtful queries with surer ones."""
        pending = np.flatnonzero(widths)  # The others were exact.
        while len(pending) and self.is_alarmed:
            block, pending = np.split(pending, [_BLOCK if self._misses else _FIRST_BLOCK])
            self._note(self._improve(search, effort, block, rows, distances), signs[block], self._counted(distances))
        if len(outliers := pending[signs[pending, OUTLIER] > 0]):
            self._improve(search, effort, outliers, rows, distances)

    def _counted(self, distances: np.ndarray) -> int:
        """About so many of a shard's hits survive the merge."""
        return -(-distances.shape[1] // self._shards)

    def _improve(
        self, search: Search, effort: Effort, which: np.ndarray, rows: np.ndarray, distances: np.ndarray
    ) -> np.ndarray:
        """Returns the share of each query's final hits that its first search had missed."""
        first, pending, width = distances[which], which, max(effort.width, effort.depth)
        counted = slice(self._counted(distances))
        is_hopeless = self.is_alarmed and self._missing > _HOPELESS
        while len(pending):
            progress.checkpoint()
            width *= _WIDENING
            wider = None if is_hopeless or width > limits.MAX_WIDTH else Effort(width, width, effort.hardness)
            before, (rows[pending], distances[pending]) = distances[pending], search(pending, wider)
            missed = _missed(before[:, counted], distances[pending, counted])
            is_hopeless = bool(missed.mean() > _HOPELESS)
            pending = pending[missed > 2 * self._allowed + 1e-6] if wider else pending[:0]
        return _missed(first[:, counted], distances[which, counted])

    def _note(self, misses: np.ndarray, signs: np.ndarray, hits: int) -> None:
        with self._lock:
            for missed in misses.tolist():
                self._missing = _MEMORY * self._missing + (1 - _MEMORY) * missed
            self._misses += misses.tolist()
            self._signs.append(signs)
            count, share = len(self._misses) * min(hits / 10, 1) ** 0.5, sum(self._misses) / len(self._misses)
            is_clear = count >= _FEWEST_TO_TRUST and share <= self._allowed / 2
            if is_clear or (count >= _ENOUGH_TO_TRUST and share <= _SEEN * self._allowed):
                if seen := usual_of([np.concatenate(self._signs)]):
                    self._usual = tuple(map(_covering, seen, self._usual or seen))
                self.watch, self._missing = new_watch(self._usual), 1.0
            if is_clear or count >= _ENOUGH_TO_TRUST:
                self._misses, self._signs = [], []


def _covering(one: tuple[float, ...], other: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(max, one, other)) if one and other else one or other


def _missed(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each query, the share of the earlier hits that lie beyond the last of the later ones."""
    last = after[:, -1:]
    return (before > last + 1e-6 * np.abs(last)).mean(axis=1)
