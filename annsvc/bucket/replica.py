"""A follower that threads share. Readers wait for it only if it is further behind than they allow."""

import logging
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from annsvc.bucket.bucket import SILENT_SECONDS
from annsvc.bucket.follower import Follower, Machine, Proposal
from annsvc.bucket.ledger import Call
from annsvc.bucket.log import Log
from annsvc.errors import Error, StaleWarning, Unavailable
from annsvc.runtime import consistency, progress
from annsvc.runtime.consistency import Consistency
from annsvc.storage.forks import Owner

logger = logging.getLogger("annsvc")
Notes = Mapping[str, Any]
_STEP_SECONDS = 0.05
_RETRY_SECONDS = 0.25
_CLIENTS_WAIT_SECONDS = SILENT_SECONDS + 1  # After that, a client does better to ask another server.


class Replica:
    """`has_copy` says that the machine holds something to read, even before the bucket has been reached."""

    def __init__(self, log: Log, machine: Machine | None, max_staleness: float, has_copy: bool = False) -> None:
        self.log, self.follower, self._max_staleness = log, Follower(log, machine), max_staleness
        self.has_copy, self._opened_at = has_copy, time.monotonic()
        self._using, self._refreshed, self._owner = threading.RLock(), threading.Condition(), Owner()
        self._wanted_since, self._is_refreshing = -math.inf, False
        self._failure: tuple[Error, float] | None = None  # Of the last refresh, with its start.
        self._refusal: Error | None = None

    def assume(self, notes: Notes) -> None:
        """Serve these until the bucket is reached."""
        self.follower.ledger.notes, self.has_copy = notes, True

    @property
    def notes(self) -> Notes:
        return self.follower.ledger.notes

    @property
    def lag_seconds(self) -> float:
        """For how long a reader has wanted it to catch up."""
        checked_at = self.follower.checked_at
        return time.monotonic() - max(checked_at, self._opened_at) if self._wanted_since > checked_at else 0.0

    @property
    def problem(self) -> str:
        failure = self._failure
        if problem := self.log.bucket.problem:
            return f"writes fail and reads may be stale, because {problem}"
        return str(failure[0]) if failure and failure[1] > self.follower.checked_at else ""

    @contextmanager
    def exclusively(self) -> Iterator[Follower]:
        self._owner.check()
        with progress.holding(self._using):
            self._check_open()
            yield self.follower

    def _check_open(self) -> None:
        if self._refusal:
            raise type(self._refusal)(*self._refusal.args)

    def follow(self) -> None:
        with self.exclusively() as follower:
            follower.follow()

    def catch_up(self, max_staleness: float | None = None) -> None:
        """Return once this replica is as fresh as the current call demands, or the bucket cannot be reached."""
        demand, follower = consistency.current.get(), self.follower
        now, allowed = (demand.arrived_at, demand.max_staleness) if demand else (time.monotonic(), self._max_staleness)
        allowed = allowed if max_staleness is None else min(allowed, max_staleness)
        position = demand.position.get(self.log.name, 0) if demand else 0
        if follower.checked_at < now - allowed / 2 or follower.ledger.position < position:
            self._wait(demand, now, now - allowed, position)  # Asking early keeps steady readers from ever waiting.

    def _wait(self, demand: Consistency | None, now: float, since: float, position: int) -> None:
        follower, waiting_since = self.follower, time.monotonic()
        self._owner.check()
        with self._refreshed:
            if not self._is_refreshing or follower.checked_at < since or follower.ledger.position < position:
                self._wanted_since = max(self._wanted_since, now)
            self._refresh_in_background()
            # A position that the log does not reach even now is of another bucket, and binds nothing here.
            while follower.checked_at < (now if follower.ledger.position < position else since):
                self._check_open()
                failure = self._failure[0] if self._failure and self._failure[1] >= now else None
                if failure and not isinstance(failure, Unavailable):
                    raise type(failure)(*failure.args)
                may_be_stale = follower.ledger.position >= position and (self.has_copy or follower.is_started)
                if may_be_stale and (failure or self.log.bucket.problem):
                    return self._note_stale(demand)
                if failure or (self.has_copy and self.log.bucket.problem):
                    raise Unavailable(f"this server cannot catch up: {failure or self.log.bucket.problem}")
                if demand and time.monotonic() - waiting_since > _CLIENTS_WAIT_SECONDS:
                    raise Unavailable("this server is still catching up with the bucket; try again")
                self._refreshed.wait(_STEP_SECONDS)
                progress.checkpoint()

    def _note_stale(self, demand: Consistency | None) -> None:
        if demand:
            demand.stale_seconds = max(demand.stale_seconds, self.lag_seconds, 0.001)
        else:
            warnings.warn("the bucket cannot be reached, so this answer may be stale", StaleWarning, stacklevel=2)

    def _refresh_in_background(self) -> None:
        if not self._is_refreshing:
            threading.Thread(target=self._refresh, name="annsvc-follow", daemon=True).start()
            self._is_refreshing = True

    def _refresh(self) -> None:
        while True:
            started, failure = time.monotonic(), None
            try:
                with self.exclusively() as follower:
                    if follower.checked_at < self._wanted_since:
                        follower.follow()
            except Exception as error:
                failure = error if isinstance(error, Error) else Error(f"following the log failed: {error!r}")
                if not self._refusal and not (self._failure and type(self._failure[0]) is type(failure)):
                    logger.warning("%s", failure, exc_info=failure is not error)
            with self._refreshed:
                self._failure = (failure, started) if failure else None
                self.has_copy |= self.follower.is_started
                self._refreshed.notify_all()
                if self._wanted_since <= (started if failure else self.follower.checked_at):
                    self._is_refreshing = False
                    return
            time.sleep(_RETRY_SECONDS * bool(failure))

    def commit(self, calls: Sequence[Call], propose: Callable[[list[Call]], Proposal]) -> dict[Call, Any]:
        with self.exclusively() as follower:
            try:
                return follower.commit(calls, propose)
            except Unavailable as error:
                raise Unavailable(f"{error}. The write is not acknowledged, but may yet be stored") from None

    def change_notes(self, change: Callable[[Notes], Notes], subject: object = None, result: Any = 0) -> Any:
        """Commit what `change` makes of the latest notes, or raise what it does, and return `result`.

        With a `subject`, this is part of the current call, and a repeat of that gets the first one's result.
        """

        def propose(_: list[Call]) -> Proposal:
            try:
                return Proposal({call: result}, change(self.notes))
            except Error as error:
                return Proposal({call: error})

        demand = consistency.current.get()
        call = Call.of(demand.call if demand and subject else "", subject)
        outcome = self.commit([call], propose)[call]
        self.tell_position()
        if isinstance(outcome, Error):
            raise outcome
        return outcome

    def tell_position(self) -> None:
        """Let the caller demand what it has now seen from whichever replica it asks next."""
        if demand := consistency.current.get():
            demand.reached[self.log.name] = self.follower.ledger.position

    def close(self, refusal: Error) -> None:
        self._refusal = refusal
        with self._using:
            pass
