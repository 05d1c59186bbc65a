"""What a collection does unasked, and when: the first index, folds, merges, compaction and retuning."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from annsvc import progress, threads
from annsvc.engine import reindexing
from annsvc.engine.backoff import Backoff
from annsvc.engine.jobs import JobQueue
from annsvc.engine.monitor import Monitor
from annsvc.errors import TargetNotMet
from annsvc.shard import compaction, segments
from annsvc.shard import generation as generations
from annsvc.shard.generation import Record
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.tuning.calibration import DEFAULT_TARGET
from annsvc.types import ReindexRequest

log = logging.getLogger("annsvc")

FIRST_INDEX_ROWS = 4096
_TICK = 0.25
_SETTLING_TICKS = 8  # A load has paused when so many ticks added no more than a hundredth of the rows.
_FOLD_ROWS, _SETTLED_FOLD_ROWS = 256, 32
_WRITER_FOLD_ROWS = 1024  # A writer who leaves a longer tail folds it, so queries cannot be outrun.
_JOB_FOLD_ROWS = 16_384  # A longer tail takes a job, which an explicit reindex can displace.
_DEAD_SHARE, _DEAD_ROWS = 0.3, 1024
_RECALIBRATE_GROWTH, _REFIT_GROWTH = 1.5, 4

Task = tuple[str, Callable[[], object]]


class Upkeep:
    def __init__(self, state: State, jobs: JobQueue, monitor: Monitor) -> None:
        self._state, self._jobs, self._monitor = state, jobs, monitor
        self._loads: set[object] = set()
        self._sizes: deque[int] = deque(maxlen=_SETTLING_TICKS + 1)
        self._tune_from = 0  # After a failed tuning, the number of rows at which to try again.
        self._checked_drift: tuple[int, int] = (0, 0)  # The generation and row count last checked for its effect.
        self.backoff = Backoff(state.schema.name)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._loop, name="annsvc-upkeep", daemon=True)
        self._thread.start()

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Start no indexing while a bulk load is under way."""
        self._loads.add(load := object())
        try:
            yield
        finally:
            self._loads.discard(load)

    def after_write(self) -> None:
        snapshot = self._state.snapshot
        if snapshot.index and _WRITER_FOLD_ROWS <= len(snapshot.fresh_rows) < _JOB_FOLD_ROWS:
            self._attempt(partial(segments.fold, self._state, wait=False))

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _loop(self) -> None:
        with threads.kernel_budget(1):
            while not self._stopped.wait(_TICK):
                self._attempt(self._tick)

    def _attempt(self, work: Callable[[], object]) -> None:
        if not self.backoff.pausing:
            with suppress(Exception), progress.watched_by(None):
                self.backoff.run(work)

    def _tick(self) -> None:
        self._monitor.recheck()
        snapshot = self._state.snapshot
        self._sizes.append(len(snapshot.rows))
        if self._loads or snapshot.rows.damaged:
            return
        grown = self._sizes[-1] - self._sizes[0]
        settled = len(self._sizes) > _SETTLING_TICKS and grown <= snapshot.rows.count // 100
        fresh = len(snapshot.fresh_rows) if snapshot.index else 0
        if (_SETTLED_FOLD_ROWS if settled else _FOLD_ROWS) <= fresh < _JOB_FOLD_ROWS:
            segments.fold(self._state, wait=False)
        elif not self._jobs.active() and (task := self._due(snapshot, settled)):
            self._jobs.submit(task[0], partial(self.backoff.run, task[1]), automatic=True)

    def _due(self, snapshot: Snapshot, settled: bool) -> Task | None:
        state, rows, record = self._state, snapshot.rows, snapshot.record
        dead = len(rows) - rows.count
        if dead >= _DEAD_ROWS and dead >= len(rows) * (_DEAD_SHARE if settled else 0.5):
            return "compact", partial(compaction.compact, state)
        if settled and rows.count >= self._tune_from and (tuning := self._tuning_due(snapshot, record)):
            return "reindex", tuning
        if record is None:
            return None
        if len(snapshot.fresh_rows) >= _JOB_FOLD_ROWS:
            return "fold", partial(segments.fold, state)
        if segments.due_to_merge(snapshot):
            return "merge", partial(segments.merge, state)
        if settled and (
            rows.count > _RECALIBRATE_GROWTH * record.calibration.rows or self._drifted_further(snapshot, record)
        ):
            return "calibrate", partial(reindexing.recalibrate, state)
        return None

    def _drifted_further(self, snapshot: Snapshot, record: Record) -> bool:
        """Whether drifted rows have come in numbers since recall was last measured."""
        number, size = self._checked_drift
        since = size if number == record.number and size <= len(snapshot.rows) else record.fitted_rows
        if len(snapshot.rows) - since <= snapshot.rows.count // 5:
            return False
        self._checked_drift = record.number, len(snapshot.rows)
        return snapshot.drift[1]

    def _tuning_due(self, snapshot: Snapshot, record: Record | None) -> Callable[[], object] | None:
        state, count = self._state, snapshot.rows.count
        first = ReindexRequest(target_recall=DEFAULT_TARGET)
        if record is None:
            if state.lost and count:
                return partial(self._tune, state.lost.request(), state.lost.automatic)
            return partial(self._tune, first, True) if count >= FIRST_INDEX_ROWS else None
        if record.automatic and count >= _REFIT_GROWTH * max(record.fitted_count, 1):
            return partial(self._tune, first, True)
        if not state.auto_retune:
            return None
        target = record.calibration.target
        if self._monitor.falls_short(record.number, target):
            request = replace(record.request(self._monitor.queries()), target_recall=target)
        elif snapshot.drift[1] and not self._holds_as_tuned(record):
            request = record.request(generations.given_queries(state.store.folder, record))
        else:
            return None
        return partial(self._tune, request, False)

    @staticmethod
    def _holds_as_tuned(record: Record) -> bool:
        """Whether the width that the tuner chose still meets the target, as far as has been measured."""
        return record.calibration.met and record.calibration.width <= 1.1 * record.tuned_width

    def _tune(self, request: ReindexRequest, automatic: bool) -> None:
        try:
            reindexing.reindex(self._state, request, automatic=automatic)
        except TargetNotMet as error:
            log.warning('collection "%s" was not tuned: %s', self._state.schema.name, error)
            self._tune_from = self._state.snapshot.rows.count * 5 // 4
