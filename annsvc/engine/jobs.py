"""Background jobs: a queue for each collection, with progress and cancel."""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from annsvc.api import Job, Result
from annsvc.engine.scheduler import Pool
from annsvc.errors import Cancelled, DeadlineExceeded, Error, FailedPrecondition, NotFound, ResourceExhausted
from annsvc.runtime import limits, progress, threads
from annsvc.types import JobState, JobStatus

log = logging.getLogger("annsvc")
REMEMBERED = 32  # Of the jobs that users asked for, and as many of the others.


class LocalJob(Job[Result]):
    def __init__(self, kind: str, work: Callable[[], Result], automatic: bool) -> None:
        self.id, self.automatic = secrets.token_hex(8), automatic
        self._work: Callable[[], Result] | None = work
        self._status = JobStatus(self.id, kind, "queued")
        self._cancelled, self._ended, self._claim = threading.Event(), threading.Event(), threading.Lock()
        self._result: Result
        self._error: Error | None = None
        self.on_end: Callable[[Result | Error], None] = lambda outcome: None  # It runs before any wait returns.

    def status(self) -> JobStatus:
        return self._status

    def cancel(self) -> None:
        self._cancelled.set()
        self.run()  # Ends it here and now, unless it has started.

    def wait(self, timeout: float | None = None) -> Result:
        if not self._ended.wait(timeout):
            raise DeadlineExceeded(f"the {self._status.kind} job is still {self._status.state} after {timeout:g} s")
        if self._error:
            raise self._error
        return self._result

    @property
    def ended(self) -> bool:
        return self._ended.is_set()

    def checkpoint(self) -> None:
        if self._cancelled.is_set():
            raise Cancelled(f"the {self._status.kind} job was cancelled")

    def report(self, stage: str, fraction: float) -> None:
        self._status = replace(self._status, stage=stage, progress=max(self._status.progress, fraction))

    def run(self) -> None:
        """Do the work, if nobody has yet."""
        with self._claim:
            work, self._work = self._work, None
        if work is None:
            return
        try:
            self.checkpoint()
            self._status = replace(self._status, state="running")
            with progress.watched_by(self), threads.yielding():
                self._result = work()
            self._status = replace(self._status, state="done", stage="", progress=1.0, ended_at=time.time())
        except Exception as error:
            self._error = _typed(self._status.kind, error)
            state: JobState = "cancelled" if isinstance(error, Cancelled) else "failed"
            self._status = replace(self._status, state=state, error=str(self._error), ended_at=time.time())
        finally:
            try:
                self.on_end(self._error or self._result)
            finally:
                self._ended.set()


def _typed(kind: str, error: Exception) -> Error:
    """A fresh error, because a traceback would keep the job's arrays alive."""
    if isinstance(error, Error):
        return type(error)(*error.args)
    if isinstance(error, MemoryError):
        return ResourceExhausted(f"the {kind} job ran out of memory")
    log.exception("a %s job failed", kind)
    return Error(f"the {kind} job failed: {error!r}")


class JobQueue:
    """Runs one collection's jobs in order, on the database's pool."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self._lock = pool, threading.Lock()
        self._known: list[LocalJob[Any]] = []
        self._in_pool = self._closed = False

    def submit(self, kind: str, work: Callable[[], Result], *, automatic: bool = False) -> Job[Result]:
        return self._enqueue(LocalJob(kind, work, automatic))

    def _enqueue(self, job: LocalJob[Result]) -> LocalJob[Result]:
        with self._lock:
            if self._closed:
                raise FailedPrecondition("the collection was closed or dropped")
            if job.automatic and self.active():  # Someone asked for work meanwhile, which this could undo.
                job.cancel()
                return job
            if len(self.active()) >= limits.MAX_QUEUED_JOBS:
                raise ResourceExhausted(f"{limits.MAX_QUEUED_JOBS} jobs are waiting already; try again when one ends")
            forgotten = [known for known in self._ended() if known.automatic == job.automatic][:-REMEMBERED]
            self._known = [*(known for known in self._known if known not in forgotten), job]
            if not self._in_pool:
                self._in_pool = True
                self.pool.submit(self._run_next)
        return job

    def _run_next(self) -> None:
        """One job, and then to the back of the pool's queue, so that collections take turns."""
        for job in self.active()[:1]:
            job.run()
        with self._lock:
            self._in_pool = bool(self.active())
            if self._in_pool:
                self.pool.submit(self._run_next)

    def active(self) -> list[LocalJob[Any]]:
        return [job for job in self._known if not job.ended]

    @property
    def is_busy(self) -> bool:
        """Whether maintenance should wait."""
        return bool(self.active())

    def _ended(self) -> list[LocalJob[Any]]:
        return [job for job in self._known if job.ended]

    def statuses(self) -> tuple[list[JobStatus], list[JobStatus]]:
        """Of the jobs that are queued or running, and of those that have ended, oldest first. None is in both."""
        statuses = [job.status() for job in self._known]
        ended = sorted((each for each in statuses if each.ended_at), key=lambda each: each.ended_at or 0)
        return [each for each in statuses if not each.ended_at], ended

    def find(self, job_id: str) -> Job[Any]:
        for job in self._known:
            if job.id == job_id:
                return job
        raise NotFound(f"there is no job {job_id!r:.80}; jobs are forgotten after a restart, or {REMEMBERED} others")

    def cancel_automatic(self, kind: str | None = None) -> None:
        for job in self.active():
            if job.automatic and kind in (None, job.status().kind):
                job.cancel()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for job in self.active():
            job.cancel()
        for job in self.active():
            with suppress(Error):
                job.wait()
