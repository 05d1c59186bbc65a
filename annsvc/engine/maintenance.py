"""Carry out the tasks that `tasks.py` chooses, and remember what the next choice depends on."""

import logging
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import assert_never

import numpy as np

from annsvc.engine import indexing, recall_loop, tasks
from annsvc.engine.backoff import Backoff
from annsvc.engine.budget import Budget
from annsvc.engine.goal import aimed_at, goal_of, is_tuned_for
from annsvc.engine.monitor import Monitor
from annsvc.engine.settings import CollectionSettings
from annsvc.engine.shards import Group
from annsvc.engine.tasks import Drift, Situation, Task
from annsvc.errors import TargetNotMet
from annsvc.shard.protocol import Shard, Status
from annsvc.tuning.calibration import DEFAULT_TARGET
from annsvc.tuning.tuner import TRIED_METHODS
from annsvc.types import DenseModel, ReindexRequest, Schema

log = logging.getLogger("annsvc")

PAUSE_SECONDS = 2.0  # Writes have paused when so long a time added no more than a hundredth of the rows.
_FUTILE_SECONDS = 3600  # The wait after a retuning that did not help.


class Maintenance:
    def __init__(self, schema: Schema, shards: Group[Shard], settings: CollectionSettings, monitor: Monitor) -> None:
        self._schema, self._shards, self._settings, self._monitor = schema, shards, settings, monitor
        self.backoff, self.drift = Backoff(schema.name), Drift()
        self._sizes: deque[tuple[float, int]] = deque()  # When the shards held how many rows.
        self._tune_from, self._retune_at, self._shrink_at = 0, 0.0, 0.0

    def forget_failures(self) -> None:
        """They say nothing of another goal, or of a new index."""
        self._tune_from, self._retune_at, self._shrink_at = 0, 0.0, 0.0
        self.backoff.forget("reindex")

    def _budget(self, statuses: Sequence[Status]) -> Budget | None:
        if len(statuses) < len(self._shards):
            return None
        record = statuses[0].record
        goal = goal_of(self._settings.of(statuses[0]), record)
        return Budget.of(self._schema, aimed_at(record.request() if record else ReindexRequest(), goal), statuses)

    def problems(self, statuses: Sequence[Status]) -> list[str]:
        problems, budget = self.backoff.problems, self._budget(statuses)
        if budget and budget.is_exceeded:
            problems.append(budget.excess)
        elif budget and not (statuses[0].current or budget.has_room) and budget.rows >= tasks.FIRST_INDEX_ROWS:
            problems.append(f"every search is exact, because {budget.refusal}")
        return problems

    def situation(self, statuses: Mapping[int, Status], has_job: bool) -> Situation:
        """The monitor waits while there is a job, which may be about to change what it measures."""
        record, monitor = None if has_job else statuses[0].current, self._monitor
        if record and len(statuses) == len(self._shards):
            monitor.note_changes(list(statuses.values()))
        return Situation(
            statuses,
            len(self._shards),
            self._settings.of(statuses[0]),
            writes_paused=self._have_writes_paused(statuses),
            backing_off=self.backoff.paused(),
            tune_from=self._tune_from,
            may_retune=time.monotonic() >= self._retune_at,
            budget=self._budget(list(statuses.values())),
            may_shrink=time.monotonic() >= self._shrink_at,
            drift=self.drift,
            wants_recheck=bool(record and monitor.wants_recheck(record)),
            wants_adjusting=bool(record and monitor.wants_adjusting(record)),
            wants_review=bool(record and monitor.wants_review(record)),
        )

    def _have_writes_paused(self, statuses: Mapping[int, Status]) -> bool:
        now, sizes = time.monotonic(), self._sizes
        sizes.append((now, sum(status.stored for status in statuses.values())))
        while len(sizes) > 1 and now - sizes[1][0] >= PAUSE_SECONDS:
            sizes.popleft()
        is_quiet = sizes[-1][1] - sizes[0][1] <= sum(status.count for status in statuses.values()) // 100
        return is_quiet and now - sizes[0][0] >= PAUSE_SECONDS

    def run(self, task: Task, now: Situation, *, as_job: bool) -> None:
        shards, record = self._shards, now.statuses[0].current
        match task.action:
            case "align settings":
                self._settings.align(task.shards)
            case "align generations":
                indexing.align(shards)
            case "purge":
                shards.run(lambda shard: shard.purge(), task.shards)
            case "flush":
                shards.run(lambda shard: shard.flush(as_job), task.shards)
            case "verify":
                shards.run(lambda shard: shard.verify_some(), task.shards)
            case "compact":
                shards.run(lambda shard: shard.compact(), task.shards)
            case "merge":
                shards.run(lambda shard: shard.merge(), task.shards)
            case "save":
                shards.run(lambda shard: shard.save_derived(), task.shards)
            case "recheck":
                assert record
                self._monitor.recheck(record)
            case "measure drift":
                self._measure_drift(now)
            case "recalibrate":
                self._monitor.adjust(rows_changed=True)
                self.drift = replace(self.drift, needs_calibration=False)
            case "adjust":
                self._monitor.adjust(rows_changed=False)
            case "tune" | "retune" | "shrink" | "review":
                self._tune(task, now)
            case _:
                assert_never(task.action)

    def live_queries(self, request: ReindexRequest) -> np.ndarray | None:
        """Those to tune on, if enough have been seen."""
        return self._monitor.queries(recall_loop.queries_to_show(request.target_recall or DEFAULT_TARGET))

    def _measure_drift(self, now: Situation) -> None:
        record, count = now.statuses[0].current, sum(status.count for status in now.all_shards)
        assert record
        found = any(self._shards.each(lambda shard: shard.report().drift))
        # At the first look since a restart, the drift may be one that live queries have already been fitted to.
        fitted = record.calibration.query_source == "live" and 0.8 * count < record.calibration.rows
        new_rows, may_be_news = tasks.new_rows(now.all_shards), self.drift.token == record.token or not fitted
        is_news = (
            found and (may_be_news or record.unmeasured) and self._monitor.note_drift(record.token, new_rows, count)
        )
        self.drift = Drift(record.token, new_rows, found, is_news)

    def _tune(self, task: Task, now: Situation) -> None:
        """A review chooses again an index that was chosen before its queries were known, if that promises to pay."""
        assert task.request
        first, before, start = self._shards.first, now.statuses[0], time.monotonic()
        request = self._with_given_model(task.request)
        if task.action != "review" or indexing.would_gain(
            self._shards, replace(request, queries=self._monitor.queries(1))
        ):
            live = self.live_queries(request)
            request = replace(request, queries=None if live is not None else first.given_queries())
            try:
                indexing.reindex(self._schema, self._shards, request, live, _demands(task, now))
            except TargetNotMet as error:
                log.warning('collection "%s" was not tuned: %s', self._schema.name, error)
                self._tune_from = now.count * 5 // 4
                if task.action == "shrink" or (before.current and not is_tuned_for(before.current, now.goal)):
                    raise  # Only a write meanwhile refuses these, so they back off and are tried again.
        if (after := first.status().current) and task.action == "review":
            self._monitor.note_reviewed(after)
        elif after and task.action == "retune" and (after.token == before.token or after.calibration.is_exact):
            self._retune_at = time.monotonic() + _FUTILE_SECONDS
        elif task.action == "shrink":
            statuses, end = self._shards.each(lambda shard: shard.status()), time.monotonic()
            budget = self._budget(statuses)
            is_futile = budget and budget.is_exceeded and not tasks.new_rows(statuses)
            self._shrink_at = end + (_FUTILE_SECONDS if is_futile else end - start)

    def _with_given_model(self, request: ReindexRequest) -> ReindexRequest:
        design = self._shards.first.design()
        if design is None:
            return request
        # Earlier releases did not note a model. But the tuner cannot have chosen a method that it never tries.
        if not (design.record.has_given_model or design.record.method not in (request.method, *TRIED_METHODS)):
            return request
        encoder = design.index.encoder
        return replace(request, reduced_dim=None, model=DenseModel(encoder.method, encoder.mean, encoder.matrix))


def _demands(task: Task, now: Situation) -> indexing.Demands:
    """An index that serves the goal is not given up for one that misses it."""
    record = now.statuses[0].current
    serves = record and is_tuned_for(record, now.goal) and not record.calibration.is_exact
    is_optional = task.action != "shrink" and len({status.token for status in now.all_shards}) == 1
    return indexing.Demands(target=bool(serves and is_optional and task.request and task.request.target_recall))
