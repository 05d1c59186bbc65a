"""A collection's jobs among replicas. A job runs where it was started, and its status is a note in the log."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from annsvc.api import Job, Result
from annsvc.bucket import lease, results
from annsvc.bucket.replica import Notes
from annsvc.bucket.shard import ReplicaShard
from annsvc.engine.backoff import RETRY_SECONDS
from annsvc.engine.jobs import REMEMBERED, JobQueue, LocalJob
from annsvc.engine.scheduler import Pool
from annsvc.errors import Cancelled, DeadlineExceeded, Error, NotFound, Unavailable
from annsvc.runtime import consistency, progress
from annsvc.types import JobStatus

_JOB, _CANCEL = "job/", "cancel/"  # Notes, each with a job's id.
_MEASURING = ("audit", "sweep", "check")  # These need no turn.
_REPORT_SECONDS, _POLL_SECONDS = 1.0, 0.1
_STOPPED = "the server that ran this job has stopped, or cannot reach the bucket; start it again"


class SharedJobs(JobQueue):
    def __init__(self, pool: Pool, shard: ReplicaShard) -> None:
        super().__init__(pool)
        self._shard, self._replica = shard, shard.replica
        self._is_reporting, self._retry_at = False, 0.0
        self._shown: set[str] = set()  # The jobs that get a note. An automatic one does once it has the turn.

    @property
    def is_busy(self) -> bool:
        if super().is_busy or lease.is_taken(self._replica) or self._replica.problem:
            return True
        return time.monotonic() < self._retry_at or self._shard.keeper.is_behind

    def submit(self, kind: str, work: Callable[[], Result], *, automatic: bool = False) -> Job[Result]:
        job: LocalJob[Result] = LocalJob(kind, lambda: self._run(job, work), automatic)
        if not automatic:
            try:
                first = self._replica.change_notes(lambda _: _noted(job), kind, job.id)
            except Unavailable:
                if kind not in _MEASURING:
                    raise
                first = job.id
            if first != job.id:
                return _SharedJob(first, self)
            self._show(job)
        try:
            self._enqueue(job)
        except Error:
            job.cancel()
            raise
        self._keep_reporting()
        return _SharedJob(job.id, self)

    def _run(self, job: LocalJob[Result], work: Callable[[], Result]) -> Result:
        if job.status().kind in _MEASURING:
            with suppress(Unavailable):
                self._replica.follow()
                self._shard.keeper.adopt()
            return work()
        if not job.automatic:
            with self._shard.keeper.turn(self._cancel_others_automatic):
                return work()
        try:
            with self._shard.keeper.turn() as is_ours:
                if is_ours:
                    self._show(job)
                    return work()
        except Error as error:
            self._retry_at = time.monotonic() + RETRY_SECONDS / 10 * (not isinstance(error, Cancelled))
            raise
        with self._lock:
            self._known = [known for known in self._known if known is not job]
        raise Cancelled("another server has done this work, or is doing it")

    def _show(self, job: LocalJob[Any]) -> None:
        self._shown.add(job.id)
        job.on_end = partial(self._report_end, job)

    def _keep_reporting(self) -> None:
        with self._lock:
            if not self._is_reporting:
                threading.Thread(target=self._report, name="annsvc-job-notes", daemon=True).start()
                self._is_reporting = True

    def _report(self) -> None:
        """Show that the jobs are alive, and learn whether another server has been asked to cancel one."""
        while True:
            time.sleep(_REPORT_SECONDS)
            with self._lock:
                if not self.active():
                    self._is_reporting = False
                    return
            with suppress(Error):
                self._replica.change_notes(self._progress)
            for job in self.active():
                if _CANCEL + job.id in self._replica.notes:
                    job.cancel()

    def _progress(self, notes: Notes) -> Notes:
        going = [job for job in self.active() if job.id in self._shown and not job.status().ended_at]
        return {key: note for job in going for key, note in _noted(job).items() if _is_news(note, notes.get(key))}

    def _report_end(self, job: LocalJob[Any], outcome: Any) -> None:
        def ended(notes: Notes) -> Notes:
            alike = [key for key, note in _job_notes(notes).items() if note["automatic"] == job.automatic]
            over = [key for key in alike if _status(notes[_JOB + key]).ended_at and key != job.id]
            forgotten = {kind + key: None for key in over[: 1 - REMEMBERED] for kind in (_JOB, _CANCEL)}
            return {**forgotten, **_noted(job, outcome), _CANCEL + job.id: None}

        self._shown.discard(job.id)
        with suppress(Error), progress.watched_by(None):
            self._replica.change_notes(ended)

    def _cancel_others_automatic(self) -> None:
        for job_id, note in _job_notes(self._replica.notes).items():
            if note["automatic"] and not _status(note).ended_at and _CANCEL + job_id not in self._replica.notes:
                self.ask_to_cancel(job_id)

    def ask_to_cancel(self, job_id: str) -> None:
        def asked(notes: Notes) -> Notes:
            note = notes.get(_JOB + job_id)
            return {_CANCEL + job_id: True} if note and not _status(note).ended_at else {}

        self._replica.change_notes(asked)

    def statuses(self) -> tuple[list[JobStatus], list[JobStatus]]:
        noted = {job_id: _status(note) for job_id, note in _job_notes(self._replica.notes).items()}
        going, ended = super().statuses()
        statuses = (noted | {status.id: status for status in (*ended, *going)}).values()
        ended = sorted((each for each in statuses if each.ended_at), key=lambda each: each.ended_at or 0)
        return [each for each in statuses if not each.ended_at], ended

    def find(self, job_id: str) -> Job[Any]:
        if not self.local(job_id):
            self.note(job_id)
        return _SharedJob(job_id, self)

    def local(self, job_id: str) -> Job[Any] | None:
        with suppress(NotFound):
            return super().find(job_id)
        return None

    def note(self, job_id: str) -> Notes:
        """That of another server's job. A wait for it may be long, so its own start is no measure of staleness."""
        note = self._replica.notes.get(_JOB + job_id)
        if not (note and note["status"]["ended_at"]):
            with consistency.demanding(None):
                self._replica.catch_up(2 * _POLL_SECONDS if note else 0)
        if note := self._replica.notes.get(_JOB + job_id):
            return note
        raise NotFound(f"there is no job {job_id!r:.80}; jobs are forgotten after {REMEMBERED} others")

    def show_effects(self) -> None:
        """Make what a job has done visible to its caller, here and on the other replicas."""
        self._replica.tell_position()
        self._shard.await_index()


class _SharedJob(Job[Result]):
    def __init__(self, job_id: str, jobs: SharedJobs) -> None:
        self.id, self._jobs, self._local = job_id, jobs, jobs.local(job_id)
        self._ended: Notes | None = None  # Kept, because old notes are removed.

    def _note(self) -> Notes:
        if (note := self._ended or self._jobs.note(self.id))["status"]["ended_at"]:
            self._ended = note
        return note

    def status(self) -> JobStatus:
        return self._local.status() if self._local else _status(self._note())

    def cancel(self) -> None:
        self._local.cancel() if self._local else self._jobs.ask_to_cancel(self.id)

    def wait(self, timeout: float | None = None) -> Result:
        try:
            return self._local.wait(timeout) if self._local else self._wait_for_note(timeout)
        finally:
            with suppress(Error):
                self._jobs.show_effects()

    def _wait_for_note(self, timeout: float | None) -> Result:
        started = time.monotonic()
        while not (status := _status(note := self._note())).ended_at:
            if timeout is not None and time.monotonic() - started >= timeout:
                raise DeadlineExceeded(f"the {status.kind} job is still {status.state} after {timeout:g} s")
            time.sleep(_POLL_SECONDS)
        outcome = results.from_json(note["outcome"]) if note["status"]["ended_at"] else Unavailable(_STOPPED)
        if isinstance(outcome, Error):
            raise outcome
        return outcome


def _noted(job: LocalJob[Any], outcome: Any = None) -> Notes:
    status = {**vars(job.status()), "progress": float(job.status().progress)}
    note = {"status": status, "automatic": job.automatic, "at": time.time(), "outcome": results.to_json(outcome)}
    return {_JOB + job.id: note}


def _job_notes(notes: Notes) -> dict[str, Notes]:
    return {key.removeprefix(_JOB): note for key, note in notes.items() if key.startswith(_JOB)}


def _is_news(note: Notes, before: Notes | None) -> bool:
    if before is None or note["at"] - before["at"] >= lease.RENEW_SECONDS:
        return True
    return any(note["status"][name] != before["status"][name] for name in ("state", "stage"))


def _status(note: Notes) -> JobStatus:
    status: JobStatus = results.typed(JobStatus, note["status"])
    if status.ended_at or lease.is_alive(note):
        return status
    return replace(status, state="failed", error=_STOPPED, ended_at=note["at"])
