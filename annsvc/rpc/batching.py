"""Single queries that wait together are searched as one batch.

A query that finds no search of its kind under way starts at once. Those that arrive during that search are the next
batch. So nothing ever waits for company, and batches grow just as the load does. Queries are of one kind if they
differ only in their vector, so a slow filter holds up no query but its own kind.
"""

import queue
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from annsvc import progress, threads
from annsvc.errors import Error, InvalidArgument, ResourceExhausted
from annsvc.types import Neighbors

Search = Callable[[Any], Neighbors]  # From one vector or a matrix of them to their hits.
Done = Callable[[Neighbors | BaseException], object]
_MOST = 64
_SLOW_SECONDS = 0.01  # A search that has run for so long gains nothing from company: another core starts the next.


class _Query(NamedTuple):
    vector: Any
    watcher: progress.Watcher
    done: Done


@dataclass(slots=True)
class _Line:
    """The queries of one kind."""

    search: Search
    started: float  # When its latest search did.
    searches: int = 1
    waiting: list[_Query] = field(default_factory=list)


class _Everyone:
    """The watcher of a batch, which goes on while any of its callers waits."""

    def __init__(self, batch: list[_Query]) -> None:
        self._batch = batch

    def checkpoint(self) -> None:
        for query in self._batch[:-1]:
            try:
                return query.watcher.checkpoint()
            except Error:
                continue
        return self._batch[-1].watcher.checkpoint()

    def report(self, stage: str, fraction: float) -> None:
        """A query has nowhere to show progress."""


class Batcher:
    def __init__(self, max_searches: int) -> None:
        self._lines: dict[Hashable, _Line] = {}
        self._lock = threading.Lock()
        self._pool = ThreadPoolExecutor(max_searches, "annsvc-batch")
        self._cores = threads.count()

    def ask(self, kind: Hashable, search: Search, vector: Any, watcher: progress.Watcher) -> Neighbors:
        """The hits of `vector`. A lone query is searched on this thread."""
        with self._lock:
            if line := self._lines.get(kind):
                outcome: queue.SimpleQueue[Neighbors | BaseException] = queue.SimpleQueue()
                self._join(kind, line, _Query(vector, watcher, outcome.put))
            else:
                self._lines[kind] = own = _Line(search, monotonic())
        if line:
            if isinstance(hits := outcome.get(), BaseException):
                raise hits
            return hits
        try:
            return search(vector)
        finally:
            with self._lock:
                if own.waiting:
                    self._pool.submit(self._drain, kind, own)
                else:
                    self._leave(kind, own)

    def submit(self, kind: Hashable, search: Search, vector: Any, watcher: progress.Watcher, done: Done) -> None:
        """As `ask`, without waiting: `done` gets the hits or the error, on another thread, and must not raise."""
        with self._lock:
            if not (line := self._lines.get(kind)):
                self._lines[kind] = line = _Line(search, monotonic())
                self._pool.submit(self._drain, kind, line)
            self._join(kind, line, _Query(vector, watcher, done))

    def close(self) -> None:
        self._pool.shutdown()

    def _join(self, kind: Hashable, line: _Line, query: _Query) -> None:
        line.waiting.append(query)
        if line.searches < self._cores and (now := monotonic()) - line.started > _SLOW_SECONDS:
            line.searches, line.started = line.searches + 1, now
            self._pool.submit(self._drain, kind, line)

    def _leave(self, kind: Hashable, line: _Line) -> None:
        line.searches -= 1
        if not line.searches:
            del self._lines[kind]

    def _drain(self, kind: Hashable, line: _Line) -> None:
        while True:
            with self._lock:
                batch, line.waiting, line.started = line.waiting[:_MOST], line.waiting[_MOST:], monotonic()
                if not batch:
                    return self._leave(kind, line)
            for query, outcome in zip(batch, _outcomes(line.search, batch), strict=True):
                query.done(outcome)


def _outcomes(search: Search, batch: list[_Query]) -> list[Neighbors | BaseException]:
    try:
        with progress.watched_by(_Everyone(batch)):
            if len(batch) == 1:
                return [search(batch[0].vector)]
            hits = search(np.array([query.vector for query in batch]).reshape(len(batch), -1))
        if batch[0].vector.ndim == 1:
            return [hits.of(number) for number in range(len(batch))]
        return [hits.of(slice(number, number + 1)) for number in range(len(batch))]
    except BaseException as error:
        if len(batch) > 1 and isinstance(error, InvalidArgument | ResourceExhausted):
            # One caller's bad vector, or the size of the whole, must not fail the others.
            return [outcome for query in batch for outcome in _outcomes(search, [query])]
        return [error] * len(batch)
