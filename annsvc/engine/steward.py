"""What concerns a collection as a whole: its jobs, its settings, its upkeep and its live recall."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, Protocol, assert_never

from annsvc.api import Job
from annsvc.engine import indexing, loop, measuring, merging
from annsvc.engine.backoff import Backoff
from annsvc.engine.jobs import JobQueue
from annsvc.engine.monitor import Monitor
from annsvc.engine.scheduler import Scheduler
from annsvc.engine.settings import SharedSettings
from annsvc.engine.shards import Group
from annsvc.engine.traffic import Sampler, Seen
from annsvc.engine.upkeep import Upkeep, is_costly
from annsvc.errors import Error
from annsvc.kernels.warmup import compile_in_background
from annsvc.reduce.fitter import check_options
from annsvc.shard.local import LocalShard
from annsvc.shard.protocol import Shard, Standing
from annsvc.storage.forks import Owner, reader_lock
from annsvc.tuning.calibration import DEFAULT_TARGET
from annsvc.types import (
    AuditRequest,
    CheckReport,
    CheckRequest,
    CollectionInfo,
    CompactRequest,
    IndexInfo,
    JobRequest,
    Neighbors,
    QueryRequest,
    ReindexRequest,
    RollbackRequest,
    Settings,
    SweepRequest,
)

IDLE_SECONDS = 30
_IDLE_PER_OPENING = 2000  # A collection that is slow to open stays open that many times as long.
_AUDITED_LIVE = 100  # The fewest live queries that an audit prefers to held-out rows.


class Steward(Protocol):
    def observe(self, request: QueryRequest, hits: Neighbors, seconds: float) -> None:
        """Hear of a query that was answered. This is on its path."""

    def start(self, request: JobRequest) -> Job[Any]: ...
    def job(self, job_id: str) -> Job[Any]: ...
    def configure(self, settings: Settings) -> None: ...
    def info(self) -> CollectionInfo: ...


class LocalSteward:
    """It lives beside shard 0, whose generation and settings are the collection's."""

    def __init__(
        self, folder: Path, scheduler: Scheduler, others: Sequence[Shard] = (), waiters: Executor | None = None
    ) -> None:
        self._scheduler, self.home = scheduler, LocalShard(folder, self._before_opening)
        self._begun, self._owner = False, Owner()
        with self.home.lease as state:
            self.schema = schema = state.schema
        self.shards: Group[Shard] = Group([self.home, *others], waiters)
        self._jobs, self._backoff = JobQueue(scheduler.pool), Backoff(schema.name)
        self._upkeep, self._sampler = Upkeep(schema, self.home, self.shards), Sampler()
        self._settings = SharedSettings(self.shards)
        self.observe = self._sampler.offer
        self._loaded_monitor: Monitor | None = None
        self._tending, self._loading = threading.RLock(), reader_lock()
        self._closed, self._begun = False, True
        scheduler.admit(self)

    def _before_opening(self) -> None:
        if self._begun:
            self._scheduler.admit(self)

    def _monitor(self) -> Monitor:
        self._owner.check_reading()
        with self._loading:
            monitor = self._loaded_monitor = self._loaded_monitor or Monitor(self.schema, self.home, self.shards)
        return monitor

    def offer(self, seen: Iterable[Seen]) -> None:
        """Take queries that were sampled in another process."""
        self._monitor().offer(seen)

    def start(self, request: JobRequest) -> Job[Any]:
        self._owner.check()
        self.home.generation()  # Refuses a collection that was dropped.
        kind, work = self._work_for(request)
        job = self._jobs.submit(kind, partial(self._in_turn, work))
        self._jobs.cancel_automatic(None if kind in ("reindex", "rollback", "compact") else "calibrate")
        return job

    def _in_turn(self, work: Callable[[], Any]) -> Any:
        with self._tending:  # A tick that is under way ends first. Later ones see the job.
            pass
        with self.home.lease:
            return work()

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
                    self.schema, self.shards, self.home.generation(), request, self._monitor().queries(_AUDITED_LIVE)
                )
            case SweepRequest():
                return "sweep", partial(measuring.sweep, self.schema, self.shards, request)
            case CompactRequest():
                return "compact", self._compact
            case CheckRequest():
                return "check", self._check
            case _:
                assert_never(request)

    def _reindex(self, request: ReindexRequest, automatic: bool = False) -> IndexInfo | None:
        live = self._monitor().queries(loop.enough(request.target_recall or DEFAULT_TARGET))
        indexing.reindex(self.schema, self.shards, request, live, automatic)
        self._backoff.forget("reindex")
        if request.queries is not None:
            self._monitor().forget()
        return self._index()

    def _rollback(self) -> IndexInfo | None:
        indexing.rollback(self.schema, self.shards)
        return self._index()

    def _index(self) -> IndexInfo | None:
        generation = self.home.generation()
        return generation.info() if generation else None

    def _compact(self) -> CollectionInfo:
        self.shards.run(lambda shard: shard.compact())
        self._backoff.forget("compact")
        return self.info()

    def _check(self) -> CheckReport:
        report = merging.check_report(self.shards.each(lambda shard: shard.check()))
        lost = next(filter(None, self.shards.each(lambda shard: shard.standing().lost)), None)
        if lost and report.ok and report.rows:
            self._reindex(lost.request(), lost.automatic)
        return report

    def job(self, job_id: str) -> Job[Any]:
        return self._jobs.find(job_id)

    def configure(self, settings: Settings) -> None:
        self._settings.change(settings)
        if settings.keep_queries is False:
            self._monitor().erase()

    def info(self) -> CollectionInfo:
        with self.home.lease.unnoticed():
            return self._info()

    def _info(self) -> CollectionInfo:
        reports, schema, monitor = self.shards.each(lambda shard: shard.report()), self.schema, self._monitor()
        standings, record = [report.standing for report in reports], reports[0].standing.current
        live = monitor.latest() if monitor.is_of(record) else None
        ratios = [report.drift_ratio for report in reports if report.drift_ratio is not None]
        drifted, settings, history = any(report.drift for report in reports), standings[0].settings, monitor.history
        return CollectionInfo(
            schema.name,
            schema.dim,
            schema.metric,
            schema.id_type,
            count=sum(each.count for each in standings),
            fresh_rows=sum(each.fresh for each in standings),
            dead_rows=sum(each.stored - each.count for each in standings),
            segments=sum(report.segments for report in reports),
            index_bytes=sum(report.index_bytes for report in reports),
            disk_bytes=sum(report.disk_bytes for report in reports),
            index=reports[0].index,
            can_rollback=all(each.previous for each in standings),
            live_recall=live.recall if live else None,
            live_queries=live.queries if live else 0,
            drift=drifted or bool(record and live and (monitor.falls_short(record) or is_costly(record, False))),
            drift_ratio=fmean(ratios) if ratios else None,
            auto_retune=bool(settings.auto_retune),
            shards=len(reports),
            jobs=tuple(job.status() for job in self._jobs.active()),
            problem="; ".join([*merging.by_shard([[report.problem] for report in reports]), *self._backoff.problems]),
            history=(*history[:-1], live) if live else history,
            advice=_advice(standings[0], drifted),
            keep_queries=bool(settings.keep_queries),
            text_field=settings.text_field or None,
        )

    @property
    def used_at(self) -> float:
        return self.home.lease.used_at

    def tick(self) -> bool:
        with self._tending:
            if self._closed:
                return False
            lease = self.home.lease
            busy = self._backoff.attempt("tick", self._tend) is not False or bool(self._backoff.problems)
            idle = time.monotonic() - lease.used_at > max(IDLE_SECONDS, _IDLE_PER_OPENING * lease.opening_seconds)
            if idle and len(self.shards) == 1:  # Writes to the others would go unnoticed.
                self.rest()
            return busy or lease.is_held

    def _tend(self) -> bool:
        """Returns whether anything is, or may soon be, due."""
        outcomes = self.shards.outcomes(lambda shard, _: shard.standing())
        standings = {number: each for number, each in outcomes.items() if isinstance(each, Standing)}
        if 0 not in standings:  # Its callers are told why it does not open.
            self._backoff.forget_lapsed()
            return False
        self._upkeep.note(standings)
        self._backoff.attempt("configure", partial(self._settings.align, standings))
        seen, record, idle = self._sampler.take(), standings[0].current, not self._jobs.active()
        if not compile_in_background().done():  # Compiling in this process instead would hold up its queries.
            return True
        if record and seen:
            self._monitor().offer(seen)
        if any(each.damaged for each in standings.values()):
            self._backoff.forget_lapsed()
            return False
        monitor = self._loaded_monitor if len(standings) == len(self.shards) else None
        if record and monitor and idle:
            self._backoff.attempt("recheck", partial(monitor.recheck, record))
            monitor.save_if_due()
        if any(each.loading for each in standings.values()):
            return True
        if folds := self._upkeep.short_folds(standings):
            self._backoff.attempt("fold", partial(self.shards.run, lambda shard: shard.fold(False), folds))
        self._backoff.attempt("verify", partial(self.shards.run, lambda shard: shard.verify_some(), standings))
        if not idle or not self._scheduler.pool.has_room:
            return True
        return self._backoff.attempt("plan", partial(self._start_task, standings, monitor)) is not False

    def _start_task(self, standings: Mapping[int, Standing], monitor: Monitor | None) -> bool:
        """Returns whether anything is, or may soon be, due."""
        backoff, record = self._backoff, standings[0].current
        task = self._upkeep.due(standings, self._monitor, backoff.is_paused)
        if not task and record and monitor and not backoff.is_paused("calibrate") and monitor.wants_adjusting(record):
            task = "calibrate", partial(monitor.adjust, rows_changed=False)
        if task:
            self._jobs.submit(task[0], partial(self._in_turn, partial(backoff.run, *task)), automatic=True)
        elif self._upkeep.settled:
            backoff.forget_lapsed()
        return bool(task) or not self._upkeep.settled

    def rest(self) -> bool:
        if not self._tending.acquire(blocking=False):
            return False
        try:
            if self._jobs.active():
                return False
            if self._loaded_monitor and self.home.lease.state:
                self._loaded_monitor.save()
            if rested := self.home.rest(partial(self._scheduler.note_closed, self)):
                self._loaded_monitor = None
            return rested
        finally:
            self._tending.release()

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`."""
        self._closed = True
        self._jobs.close()
        with self._tending:
            if self._loaded_monitor and self.home.lease.state:
                self._loaded_monitor.save()
            self.home.close(refusal)
        self._scheduler.note_closed(self)


def _advice(standing: Standing, drifted: bool) -> str:
    if (record := standing.current) is None:
        return ""
    calibration = record.calibration
    if is_costly(record, drifted) and not (record.automatic or standing.settings.auto_retune):
        spent = f"width {calibration.width}, where it was tuned to {record.tuned_width}"
        return (
            f"Holding the target takes {'exact search' if calibration.is_exact else spent}. A reindex would be faster."
        )
    if calibration.query_source in ("stand-in", "held-out"):
        return "Too few of your queries have been seen, so the effort is set for stand-ins. It follows live queries."
    return ""
