"""Live recall: a bounded sample of real queries, searched again exactly in the background."""

import time
from collections import deque

import numpy as np

from annsvc.audit.recall import interval, recalls
from annsvc.index.search import Scope

_AT_ONCE = 32
_WINDOW = 1000
_WINDOW_VALUES = 1 << 22
_ENOUGH = 300  # Queries before a shortfall counts.
_DUTY = 0.03  # The share of one core that rechecking may take.


class Monitor:
    def __init__(self, dim: int) -> None:
        self._pending: list[tuple[int, Scope, np.ndarray, np.ndarray]] = []
        self._room, self._resume_at = _AT_ONCE, 0.0
        self._generation = 0
        self._recalls: deque[float] = deque(maxlen=_WINDOW)
        self._queries: deque[np.ndarray] = deque(maxlen=min(_WINDOW, _WINDOW_VALUES // dim))
        self._rng = np.random.default_rng()

    def offer(self, generation: int, scope: Scope, queries: np.ndarray, distances: np.ndarray) -> None:
        """On the query path, and nearly always a no-op. A race here only changes how many are sampled."""
        if self._room > 0 and len(queries):
            chosen = self._rng.choice(len(queries), min(max(self._room, 1), len(queries)), replace=False)
            self._room -= len(chosen)
            self._pending.append((generation, scope, queries[chosen], distances[chosen]))

    def recheck(self) -> None:
        pending, self._pending, start = self._pending, [], time.thread_time()
        for generation, scope, queries, distances in pending:
            each = recalls(distances, scope.search(queries, distances.shape[1], None).distances)
            if generation != self._generation:
                self.forget()
                self._generation = generation
            self._recalls.extend(each.tolist())
            self._queries.extend(queries)
        now = time.monotonic()
        self._resume_at = max(self._resume_at, now + (time.thread_time() - start) / _DUTY if pending else 0.0)
        self._room = _AT_ONCE if now >= self._resume_at else 0

    def forget(self) -> None:
        self._recalls.clear()
        self._queries.clear()

    def recalls(self, generation: int) -> np.ndarray:
        return np.array(list(self._recalls) if generation == self._generation else [])

    def falls_short(self, generation: int, target: float) -> bool:
        each = self.recalls(generation)
        return len(each) >= _ENOUGH and interval(each, z=3)[1] < target  # Strict, since it is asked again and again.

    def queries(self) -> np.ndarray:
        return np.array(list(self._queries))
