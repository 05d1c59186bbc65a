"""What concerns a collection as a whole: its jobs, its settings, its maintenance and its live recall.

Locks are taken in this order, and each is private to its owner: the database's, the coordinator's, the monitor's or
the settings', and then a shard's own, which `shard/state.py` lists. The locks of the job queue, the pools and the
scheduler guard only their own lists, and nothing is called while they are held.
"""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, assert_never

from annsvc.api import Job
from annsvc.engine import indexing, measuring, merging, tasks
from annsvc.engine.goal import Goal, aimed_at, goal_of, named_in
from annsvc.engine.indexing import Demands
from annsvc.engine.info import collection_info
from annsvc.engine.jobs import JobQueue
from annsvc.engine.maintenance import Maintenance
from annsvc.engine.monitor import Monitor
from annsvc.engine.scheduler import Pool
from annsvc.engine.settings import CollectionSettings, given_in
from annsvc.engine.shards import Group
from annsvc.engine.tasks import Situation, Task
from annsvc.engine.traffic import LiveQuery, Sampler
from annsvc.inputs.queries import QueryRequest
from annsvc.kernels.warmup import compile_in_background
from annsvc.reduce.fitter import check_options
from annsvc.runtime import threads
from annsvc.shard.protocol import Shard, Status
from annsvc.storage.forks import Owner
from annsvc.types import (
    AuditRequest,
    CheckReport,
    CheckRequest,
    CollectionInfo,
    CompactRequest,
    IndexInfo,
    JobRequest,
    Neighbors,
    ReindexRequest,
    RollbackRequest,
    Schema,
    Settings,
    SweepRequest,
)

_AUDITED_LIVE = 100  # The fewest live queries that an audit prefers to held-out rows.


class Coordination(Protocol):
    """What a collection's handle asks of its coordinator, which may be in another process."""

    def observe(self, request: QueryRequest, hits: Neighbors, seconds: float) -> None:
        """Hear of a query that was answered. This is on its path."""

    def start(self, request: JobRequest) -> Job[Any]: ...
    def job(self, job_id: str) -> Job[Any]: ...
    def configure(self, settings: Settings) -> None: ...
    def info(self) -> CollectionInfo: ...


class Coordinator:
    """Shard 0's generation is the collection's, and that shard stores the settings and the live queries."""

    def __init__(self, schema: Schema, shards: Group[Shard], jobs: JobQueue, step_pool: Pool) -> None:
        self.schema, self.shards, self._step_pool = schema, shards, step_pool
        self.jobs, self._settings, self._sampler = jobs, CollectionSettings(shards), Sampler()
        self.monitor = Monitor(schema, shards, self._settings)
        self.maintenance = Maintenance(schema, shards, self._settings, self.monitor)
        self.observe = self._sampler.offer
        self._owner, self._closed = Owner(), False
        self.wake_at = math.inf  # When a row next expires, and so calls for a tick though nobody uses the collection.
        self._turn = threading.Lock()  # Held from the start of a tick until its short tasks are done.

    def offer(self, queries: Iterable[LiveQuery]) -> None:
        """Take queries that were sampled in another process."""
        self.monitor.offer(queries)

    def start(self, request: JobRequest) -> Job[Any]:
        self._owner.check()
        self.shards.first.design()  # Refuses a collection that was dropped.
        kind, work = self._work_for(request)
        job = self.jobs.submit(kind, work)
        self.jobs.cancel_automatic(None if kind in ("reindex", "rollback", "compact") else "calibrate")
        return job

    def job(self, job_id: str) -> Job[Any]:
        return self.jobs.find(job_id)

    def configure(self, settings: Settings) -> None:
        goal = self._goal()
        self._settings.change(settings)
        if self._goal() != goal:
            self.jobs.cancel_automatic("reindex")
            self.maintenance.forget_failures()
        if settings.keep_queries is False:
            self.monitor.erase()

    def info(self) -> CollectionInfo:
        reports, (jobs, ended) = self.shards.each(lambda shard: shard.report()), self.jobs.statuses()
        statuses = [report.status for report in reports]
        settings, live = self._settings.of(statuses[0]), self.monitor.summary(statuses)
        problems = self.maintenance.problems(statuses)
        return collection_info(self.schema, reports, settings, live, jobs, ended, problems)

    def _work_for(self, request: JobRequest) -> tuple[str, Callable[[], object]]:
        match request:
            case ReindexRequest():
                if request.method:
                    check_options(request.method, request.options)
                return "reindex", partial(self._reindex, request)
            case RollbackRequest():
                return "rollback", self._rollback
            case AuditRequest():
                return "audit", lambda: measuring.audit(
                    self.schema, self.shards, request, self.monitor.queries(_AUDITED_LIVE)
                )
            case SweepRequest():
                return "sweep", partial(measuring.sweep, self.schema, self.shards, request)
            case CompactRequest():
                return "compact", self._compact
            case CheckRequest():
                return "check", self._check
            case _:
                assert_never(request)

    def _goal(self) -> Goal:
        status = self.shards.first.status()
        return goal_of(self._settings.of(status), status.record)

    def _reindex(self, request: ReindexRequest) -> IndexInfo | None:
        status, named = self.shards.first.status(), named_in(request)
        before = self._settings.of(status)
        goal = goal_of(replace(before, **given_in(named)), status.record)
        self._build(aimed_at(request, goal), Demands(bool(request.target_recall), bool(request.max_index_bytes)))
        self._settings.follow(named, before)
        return self._index()

    def _build(self, request: ReindexRequest, demands: Demands) -> None:
        indexing.reindex(self.schema, self.shards, request, self.maintenance.live_queries(request), demands)
        self.maintenance.forget_failures()
        if request.queries is not None:
            self.monitor.forget()

    def _rollback(self) -> IndexInfo | None:
        """The goal goes back too, or maintenance would tune for it again."""
        before = self._settings.current
        indexing.rollback(self.schema, self.shards)
        if (goal := goal_of(Settings(), self.shards.first.status().current)) != self._goal():
            self._settings.follow(goal.settings, before)
        return self._index()

    def _index(self) -> IndexInfo | None:
        design = self.shards.first.design()
        return design.info() if design else None

    def _compact(self) -> CollectionInfo:
        def compact(shard: Shard) -> None:
            if tasks.needs_purge(shard.status()):
                shard.purge()
            shard.compact()

        self.shards.run(compact)
        self.maintenance.backoff.forget("compact")
        return self.info()

    def _check(self) -> CheckReport:
        report = merging.check_report(self.shards.each(lambda shard: shard.check()))
        lost = next(filter(None, self.shards.each(lambda shard: shard.status().lost)), None)
        if lost and report.ok and report.rows:
            self._build(aimed_at(lost.request(), self._goal()), Demands())
        return report

    def tick(self) -> bool:
        """Start whatever is due, without waiting for it. Returns whether anything is, or may soon be, due."""
        if not self._turn.acquire(blocking=False):
            return True
        backoff, steps, is_busy = self.maintenance.backoff, None, True
        try:
            if not self._closed:
                steps, is_busy = backoff.attempt("tick", self._decide) or (None, True)
        finally:
            if steps:
                self._step_pool.submit(steps)
            else:
                self._turn.release()
        return not self._closed and (is_busy or bool(backoff.problems))

    def _decide(self) -> tuple[Callable[[], None] | None, bool]:
        """Start a job if one is due. Returns what runs the short tasks, if there are any, and whether to come again."""
        had_job = self.jobs.is_busy  # One that ends meanwhile may leave the statuses out of date.
        outcomes, backoff = self.shards.outcomes(lambda shard, _: shard.status()), self.maintenance.backoff
        statuses = {number: each for number, each in outcomes.items() if isinstance(each, Status)}
        self.wake_at = min((each.expires_at for each in statuses.values()), default=math.inf)
        if 0 not in statuses:  # Its callers are told why it does not open.
            backoff.forget_lapsed()
            return None, False
        if (sampled := self._sampler.take()) and statuses[0].current:
            self.monitor.offer(sampled)
        has_job = had_job or self.jobs.is_busy
        now = self.maintenance.situation(statuses, has_job)
        if not compile_in_background().done():  # Compiling in this process instead would hold up its queries.
            return None, True
        steps, task = tasks.short_tasks(now), None if has_job else tasks.next_task(now)
        if task and self.jobs.pool.has_room:
            work = partial(self.maintenance.run, task, now, as_job=True)
            self.jobs.submit(task.kind, partial(backoff.run, task.kind, work), automatic=True)
        is_due = bool(steps or task or has_job) or not now.writes_paused
        if not is_due:
            backoff.forget_lapsed()
        is_busy = is_due or any(each.loading for each in statuses.values()) or self.monitor.is_waiting
        is_busy = is_busy or now.needs_shrinking  # Its turn comes with time, whether or not anyone calls.
        return partial(self._run_steps, steps, now) if steps else None, is_busy

    def _run_steps(self, steps: list[Task], now: Situation) -> None:
        try:
            with threads.kernel_budget(1):
                for step in steps:
                    self.maintenance.backoff.attempt(step.kind, partial(self.maintenance.run, step, now, as_job=False))
        finally:
            self._turn.release()

    def wait_for_steps(self) -> None:
        """Until the short tasks of the last tick are done."""
        with self._turn:
            pass

    def unload(self, close_files: Callable[[], bool]) -> bool:
        """Give up what can be read again, unless work is under way. Returns what `close_files` does, or False."""
        if not self._turn.acquire(blocking=False):
            return False
        try:
            if self.jobs.active():
                return False
            self.monitor.save()
            if is_closed := close_files():
                self.monitor.unload()
            return is_closed
        finally:
            self._turn.release()

    def close(self) -> None:
        """Cancel the jobs, and wait for all work to end. The caller then closes the shards."""
        self._closed = True
        self.jobs.close()
        with self._turn:
            self.monitor.save()
