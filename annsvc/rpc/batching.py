"""Single queries that wait together are searched as one batch.

A query that finds no search of its kind under way starts at once. Those that arrive during that search are the next
batch. So nothing ever waits for company, and batches grow just as the load does. Queries are of one kind if they
differ only in their vector, so a slow filter holds up no query but its own kind.

Waking a thread costs about as much as a quick search. So a caller who has the server to itself is answered on the
thread that received its query, if its last one was of the same kind and quick.
"""

import logging
import queue
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from annsvc import progress, threads
from annsvc.errors import Error, InvalidArgument, ResourceExhausted, Unavailable
from annsvc.types import Neighbors

_log = logging.getLogger("annsvc")
Search = Callable[[Any], Neighbors]  # From one vector or a matrix of them to their hits.
Done = Callable[[Neighbors | BaseException], object]
_MOST = 64
_SLOW_SECONDS = 0.01  # A search that has run for so long gains nothing from company: another core starts the next.
_QUICK_SECONDS, _LATELY_SECONDS = 0.001, 0.1


class _Query(NamedTuple):
    vector: Any
    watcher: progress.Watcher
    done: Done


@dataclass(slots=True)
class _Line:
    """The queries of one kind."""

    kind: Hashable
    search: Search
    searches: int = 0
    started: float = 0.0  # When the latest did.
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
    """Its threads are its own: a lone query would feel an executor's futures and locks."""

    def __init__(self) -> None:
        self._lines: dict[Hashable, _Line] = {}
        self._lock, self._cores = threading.Lock(), threads.count()
        self._threads: list[threading.Thread] = []  # As many as searches ever ran at once, which the gate bounds.
        self._idle: list[queue.SimpleQueue[_Line | None]] = []  # The last to work is the first to work again.
        self._closed = False
        self._quick: tuple[Hashable, float] = None, 0.0  # The last search's kind, and until when it counts as quick.

    def submit(
        self, kind: Hashable, search: Search, vector: Any, watcher: progress.Watcher, done: Done, alone: bool = False
    ) -> None:
        """`done` gets the hits of `vector` or the error: on another thread, unless the caller is `alone`."""
        if alone and (quick := self._quick)[0] == kind and monotonic() < quick[1] and not self._closed:
            return self._answer(kind, search, [_Query(vector, watcher, done)])
        with self._lock:
            if self._closed:
                raise Unavailable("the server is stopping")
            if not (line := self._lines.get(kind)):
                line = _Line(kind, search)
            if not line.searches or (line.searches < self._cores and monotonic() - line.started > _SLOW_SECONDS):
                self._start(line)
            line.waiting.append(_Query(vector, watcher, done))

    def close(self) -> None:
        """Wait for the searches under way."""
        with self._lock:
            self._closed = True
            for inbox in self._idle:
                inbox.put(None)
        for thread in self._threads:
            thread.join()

    def _start(self, line: _Line) -> None:
        if self._idle:
            self._idle.pop().put(line)
        else:
            thread = threading.Thread(target=self._work, args=(line,), name="annsvc-search", daemon=True)
            thread.start()
            self._threads.append(thread)
        self._lines[line.kind], line.searches, line.started = line, line.searches + 1, monotonic()

    def _work(self, line: _Line | None) -> None:
        inbox: queue.SimpleQueue[_Line | None] = queue.SimpleQueue()
        while line:
            with self._lock:
                batch, line.waiting, line.started = line.waiting[:_MOST], line.waiting[_MOST:], monotonic()
                if not batch:
                    line.searches -= 1
                    if not line.searches:
                        del self._lines[line.kind]
                    if self._closed:
                        return
                    self._idle.append(inbox)
            if batch:
                self._answer(line.kind, line.search, batch)
            else:
                line = inbox.get()

    def _answer(self, kind: Hashable, search: Search, batch: list[_Query]) -> None:
        start, outcomes, end = monotonic(), _outcomes(search, batch), monotonic()
        self._quick = kind, end + _LATELY_SECONDS * (end - start < _QUICK_SECONDS)
        for query, outcome in zip(batch, outcomes, strict=True):
            try:
                query.done(outcome)
            except Exception:
                _log.exception("unexpected error")


def _outcomes(search: Search, batch: list[_Query]) -> list[Neighbors | BaseException]:
    try:
        with progress.watched_by(batch[0].watcher if len(batch) == 1 else _Everyone(batch)):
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
