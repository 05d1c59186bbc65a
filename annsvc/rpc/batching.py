"""Single queries that wait together are searched as one batch.

Queries are of one kind if they differ only in their vector. Those that arrive during a search of their kind are its
next batch. So nothing ever waits for company, and batches grow just as the load does.

Kinds take turns on one thread for each core, since more threads would only contend for the GIL. A search that turns out
slow no longer counts among those, so a slow filter holds up other kinds for a moment only.

Waking a thread costs about as much as a quick search. So a caller who has the server to itself is answered on the
thread that received its query, if its last one was of the same kind and quick.
"""

import contextlib
import logging
import queue
import threading
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from annsvc.errors import Error, InvalidArgument, ResourceExhausted, Unavailable
from annsvc.rpc import demands
from annsvc.runtime import consistency, progress, threads
from annsvc.runtime.consistency import Consistency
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
    demand: Consistency | None


@dataclass(slots=True)
class _Line:
    """The queries of one kind."""

    kind: Hashable
    search: Search
    searches: int = 0
    started: float = 0.0  # When the latest did.
    waiting: list[_Query] = field(default_factory=list)


_Inbox = queue.SimpleQueue[_Line | None]  # A thread's next line, or None for it to end.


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
    """Its threads are its own: a lone query would feel an executor's futures and locks.

    A search is slow once it has run for `slow_seconds`. After one that took under `quick_seconds`, a lone caller's
    next of that kind is answered on the receiving thread if it comes within `lately_seconds`.
    """

    def __init__(
        self,
        cores: int | None = None,
        slow_seconds: float = _SLOW_SECONDS,
        quick_seconds: float = _QUICK_SECONDS,
        lately_seconds: float = _LATELY_SECONDS,
    ) -> None:
        self._cores, self._slow_seconds = cores or threads.count(), slow_seconds
        self._quick_seconds, self._lately_seconds = quick_seconds, lately_seconds
        self._lock = threading.Lock()
        self._lines: dict[Hashable, _Line] = {}
        self._ready: deque[_Line] = deque()  # The lines that have queries and no thread, oldest first.
        self._threads: list[threading.Thread] = []  # As many as searches ever ran at once, which the gate bounds.
        self._busy: dict[_Inbox, float] = {}  # When each began its search.
        self._idle: list[_Inbox] = []  # The last to work is the first to work again.
        self._watchdog: threading.Thread | None = None
        self._backlog, self._closed = threading.Event(), threading.Event()
        self._quick: tuple[Hashable, float] = None, 0.0  # The last search's kind, and until when it counts as quick.

    def submit(
        self,
        kind: Hashable,
        search: Search,
        vector: Any,
        watcher: progress.Watcher,
        done: Done,
        alone: bool = False,
        demand: Consistency | None = None,
    ) -> None:
        """`done` gets the hits of `vector` or the error: on another thread, unless the caller is `alone`."""
        if alone and (quick := self._quick)[0] == kind and monotonic() < quick[1] and not self._closed.is_set():
            return self._answer(kind, search, [_Query(vector, watcher, done, demand)])
        with self._lock:
            if self._closed.is_set():
                raise Unavailable("the server is stopping")
            if line := self._lines.get(kind):
                if 0 < line.searches < self._cores and monotonic() - line.started > self._slow_seconds:
                    self._start(line)
            else:
                line = _Line(kind, search)
                if self._ready or not self._has_free_core():
                    self._enqueue(line)
                else:
                    self._start(line)
                self._lines[kind] = line
            line.waiting.append(_Query(vector, watcher, done, demand))

    @property
    def is_searching(self) -> bool:
        return bool(self._busy)

    def close(self) -> None:
        """Wait for the searches under way, and for those that wait their turn."""
        with self._lock:
            self._closed.set()
            self._backlog.set()
            for inbox in self._idle:
                inbox.put(None)
        for thread in self._threads:
            thread.join()

    def _has_free_core(self) -> bool:
        if len(self._busy) < self._cores:
            return True
        slow_if_before = monotonic() - self._slow_seconds
        return sum(started > slow_if_before for started in self._busy.values()) < self._cores

    def _spawn(self, name: str, run: Callable[..., None], *arguments: object) -> threading.Thread:
        thread = threading.Thread(target=run, args=arguments, name=name, daemon=True)
        thread.start()
        self._threads.append(thread)
        return thread

    def _enqueue(self, line: _Line) -> None:
        self._watchdog = self._watchdog or self._spawn("annsvc-watchdog", self._watch)
        self._ready.append(line)
        if not self._backlog.is_set():
            self._backlog.set()

    def _start(self, line: _Line) -> None:
        if self._idle:
            inbox = self._idle.pop()
        else:
            self._spawn("annsvc-search", self._work, inbox := _Inbox())
        line.searches += 1
        line.started = self._busy[inbox] = monotonic()
        inbox.put(line)

    def _watch(self) -> None:
        """Start the lines that wait behind slow searches.

        They may be as slow, so the threads double each time. To start all at once would turn a pause of the whole
        process into a crowd at the GIL.
        """
        while self._backlog.wait() and not self._closed.wait(self._slow_seconds):
            # If the system has no thread to give, the lines keep their places.
            with self._lock, contextlib.suppress(RuntimeError):
                if self._closed.is_set():
                    return
                if self._has_free_core():
                    for _ in range(min(len(self._ready), max(len(self._busy), 1))):
                        self._start(self._ready[0])
                        self._ready.popleft()
                if not self._ready:
                    self._backlog.clear()

    def _work(self, inbox: _Inbox) -> None:
        while line := inbox.get():
            while line:
                with self._lock:
                    batch, line.waiting = line.waiting[:_MOST], line.waiting[_MOST:]
                if batch:
                    self._answer(line.kind, line.search, batch)
                with self._lock:
                    line = self._next(inbox, line)

    def _next(self, inbox: _Inbox, line: _Line) -> _Line | None:
        """The line that a thread turns to after a batch of `line`. With none, the thread is idle."""
        del self._busy[inbox]
        if not line.waiting or self._ready:
            line.searches -= 1
            if not line.searches:
                if line.waiting:
                    self._ready.append(line)
                else:
                    del self._lines[line.kind]
            if not (self._ready and self._has_free_core()):
                self._idle.append(inbox)
                if self._closed.is_set():
                    inbox.put(None)
                return None
            line = self._ready.popleft()
            line.searches += 1
        line.started = self._busy[inbox] = monotonic()
        return line

    def _answer(self, kind: Hashable, search: Search, batch: list[_Query]) -> None:
        run = _outcomes if batch[0].demand is None else _outcomes_on_replica
        start, outcomes, end = monotonic(), run(search, batch), monotonic()
        self._quick = kind, end + self._lately_seconds * (end - start < self._quick_seconds)
        for query, outcome in zip(batch, outcomes, strict=True):
            try:
                query.done(outcome)
            except Exception:
                _log.exception("unexpected error")


def _outcomes_on_replica(search: Search, batch: list[_Query]) -> list[Neighbors | BaseException]:
    """The batch runs under the strictest of its demands. If that is out of reach, each position is tried apart."""
    members = [query.demand for query in batch if query.demand]
    together = members[0] if len(members) == 1 else demands.strictest(members)
    token = consistency.current.set(together)  # As `demanding`, which a lone query would feel.
    try:
        outcomes = _outcomes(search, batch)
    finally:
        consistency.current.reset(token)
    if len(members) == 1:
        return outcomes
    if isinstance(outcomes[0], Unavailable) and any(member.position != together.position for member in members):
        groups: dict[frozenset[tuple[str, int]], list[int]] = {}
        for at, member in enumerate(members):
            groups.setdefault(frozenset(member.position.items()), []).append(at)
        for position, places in groups.items():
            if dict(position) != together.position:
                for at, outcome in zip(places, _outcomes_on_replica(search, [batch[at] for at in places]), strict=True):
                    outcomes[at] = outcome
    else:
        demands.share(together, members)
    return outcomes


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
