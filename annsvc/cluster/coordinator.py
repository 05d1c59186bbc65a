"""The jobs of a whole collection. They run in shard 0's process, so that any front can follow them."""

import logging
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Any

from annsvc import progress
from annsvc.cluster import indexing, measuring, merging
from annsvc.cluster.calls import Shards
from annsvc.cluster.turn import Turn
from annsvc.engine.backoff import Backoff
from annsvc.engine.jobs import JobQueue
from annsvc.engine.upkeep import Task
from annsvc.errors import Error, FailedPrecondition, TargetNotMet
from annsvc.reduce.fitter import check_options
from annsvc.shard import checking, compaction
from annsvc.types import (
    AuditReport,
    AuditRequest,
    CheckReport,
    CollectionInfo,
    IndexInfo,
    ReindexRequest,
    SweepRequest,
    SweepTable,
)

log = logging.getLogger("annsvc")
_TICK_SECONDS = 1.0
_DISPLACING = ("reindex", "rollback", "compact")


@dataclass(frozen=True)
class Standing:
    """What the coordinator knows of a shard. Generations are named by their tokens."""

    count: int
    current: str | None
    previous: str | None
    turn: str | None  # One that has not ended.
    wants_tuning: bool
    wants_calibration: bool


@dataclass(frozen=True)
class _Turns:
    shards: Shards
    id: str
    lead: int

    def run(self, numbers: Sequence[int], step: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run a step on some shards, and show their progress as the job's."""

        def follow() -> None:
            progress.checkpoint()
            statuses = self.shards.results(self.shards.send_all("turn_status", self.id, numbers=numbers))
            slowest = min(statuses, key=lambda status: status.progress)
            progress.report(slowest.stage, fmean(status.progress for status in statuses))

        return self.shards.results(self.shards.send_all("step", self.id, step, *arguments, numbers=numbers), follow)

    def on_all(self, step: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.run(range(len(self.shards)), step, *arguments)

    def on_lead(self, step: Callable[..., Any], *arguments: Any) -> Any:
        return self.run([self.lead], step, *arguments)[0]

    def swap_in(self) -> IndexInfo:
        """Shard 0 swaps last, and its generation is the collection's: until then the others can be taken back."""
        progress.checkpoint()
        with progress.watched_by(None):
            self.run(range(1, len(self.shards)), indexing.swap_in)
            return self.run([0], indexing.swap_in)[0]


class Coordinator:
    def __init__(self, name: str, shards: Shards) -> None:
        self._name, self._shards = name, shards
        self.jobs, self.backoff = JobQueue(), Backoff(name)
        self._tune_from = 0  # After a tuning that missed its target, the number of rows at which to try again.
        self._stopped = threading.Event()
        threading.Thread(target=self._watch, name="annsvc-coordinator", daemon=True).start()

    def start(self, kind: str, *arguments: Any) -> str:
        if kind == "reindex" and arguments[0].method:
            check_options(arguments[0].method, arguments[0].options)
        job = self.jobs.submit(kind, partial(getattr(self, f"_{kind}"), *arguments))
        if kind in _DISPLACING:
            self.jobs.cancel_automatic()
        return job.id

    def close(self) -> None:
        self._stopped.set()
        self.jobs.close()

    def _standings(self) -> list[Standing]:
        return self._shards.each("standing")

    @contextmanager
    def _turns(self, *, displace: bool) -> Iterator[_Turns]:
        counts = [standing.count for standing in self._standings()]
        turns = _Turns(self._shards, secrets.token_hex(8), counts.index(max(counts)))
        try:
            self._shards.each("begin_turn", turns.id, turns.lead, displace)
            yield turns
        finally:
            with progress.watched_by(None):
                self._shards.outcomes(self._shards.send_all("end_turn", turns.id))

    def _swap(self, prepare: Callable[[_Turns], object]) -> IndexInfo:
        self._align()
        before = self._standings()[0].current
        try:
            with self._turns(displace=True) as turns:
                prepare(turns)
                return turns.swap_in()
        except Error:
            # Those that are up go back now, and the others when they return.
            with progress.watched_by(None), suppress(Error):
                if self._shards.one(0, "standing").current == before:
                    self._shards.outcomes(self._shards.send_all("return_to", before))
            raise

    def _align(self) -> None:
        """Bring back to shard 0's generation any shard that an interrupted swap left on another."""
        first, *others = self._standings()
        if any(other.current != first.current for other in others):
            self._shards.each("return_to", first.current)

    def _reindex(self, request: ReindexRequest, automatic: bool = False) -> IndexInfo:
        index = self._swap(lambda turns: turns.on_lead(indexing.prepare_new, request, automatic))
        return index

    def _rollback(self) -> IndexInfo:
        def prepare(turns: _Turns) -> None:
            if len({standing.previous for standing in self._standings()}) > 1:
                raise FailedPrecondition(f'collection "{self._name}" has no previous generation on every shard')
            turns.on_all(indexing.prepare_previous)

        return self._swap(prepare)

    def _on_lead(self, step: Callable[..., Any], *arguments: Any) -> Any:
        with self._turns(displace=False) as turns:
            return turns.on_lead(step, *arguments)

    def _audit(self, request: AuditRequest) -> AuditReport:
        return self._on_lead(measuring.audit, request)

    def _sweep(self, request: SweepRequest) -> SweepTable:
        return self._on_lead(measuring.sweep, request)

    def _compact(self) -> CollectionInfo:
        with self._turns(displace=True) as turns:
            turns.on_all(_compact)
        return merging.info(self._shards.each("info"))

    def _check(self) -> CheckReport:
        with self._turns(displace=False) as turns:
            return merging.check_report(turns.on_all(_check))

    def _watch(self) -> None:
        while not self._stopped.wait(_TICK_SECONDS):
            if self.jobs.active() or self.backoff.pausing:
                continue
            with suppress(Error):  # Nothing is due while a shard is away.
                if task := self._due(self._standings()):
                    self.jobs.submit(task[0], partial(self.backoff.run, task[1]), automatic=True)

    def _due(self, standings: list[Standing]) -> Task | None:
        if not self.jobs.active():  # So any turn is one that an earlier coordinator, or a lost call, left behind.
            self._shards.send("end_turn", {at: (each.turn,) for at, each in enumerate(standings) if each.turn})
        count, current = sum(standing.count for standing in standings), standings[0].current
        strays = [standing for standing in standings if standing.current != current]
        wishing = [number for number, standing in enumerate(standings) if standing.wants_tuning]
        if strays and all(stray.current and stray.previous == current for stray in strays):
            return "rollback", self._align
        if (wishing or strays) and count >= max(self._tune_from, 1):
            # If a stray cannot go back, then it or shard 0 has lost an index to damage.
            wish = self._shards.one(wishing[0] if wishing else 0, "tuning", bool(strays))
            return ("reindex", partial(self._tune, count, *wish)) if wish else None
        if not strays and any(standing.wants_calibration for standing in standings):
            return "calibrate", partial(self._on_lead, measuring.recalibrate)
        return None

    def _tune(self, count: int, request: ReindexRequest, automatic: bool) -> None:
        try:
            self._reindex(request, automatic)
        except TargetNotMet as error:
            log.warning('collection "%s" was not tuned: %s', self._name, error)
            self._tune_from = count * 5 // 4


def _compact(turn: Turn) -> None:
    compaction.compact(turn.state)


def _check(turn: Turn) -> CheckReport:
    return checking.check(turn.state)
