"""A shard's background work. It folds, merges and compacts by itself, but tuning concerns every shard."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from annsvc.engine.jobs import JobQueue
from annsvc.engine.monitor import Monitor
from annsvc.engine.upkeep import FIRST_INDEX_ROWS, Task, Upkeep
from annsvc.errors import Unavailable
from annsvc.shard.generation import Record
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.tuning.calibration import DEFAULT_TARGET, Calibration
from annsvc.types import Neighbors, ReindexRequest

_LOAD_SECONDS = 60  # A bulk load that sends nothing for so long has lost its front.


@dataclass(frozen=True)
class EveryShard:
    """Stands in for the scope of a query whose hits were merged."""

    exact: Callable[[np.ndarray, int], Neighbors]

    def search(self, queries: np.ndarray, k: int, _: None) -> Neighbors:
        return self.exact(queries, k)


class MergedMonitor(Monitor):
    """Ignores the shard's own hits: it misses more of its k nearest than of the few that reach the merged result."""

    def offer(self, generation: int, scope: object, queries: np.ndarray, distances: np.ndarray) -> None:
        if isinstance(scope, EveryShard):
            super().offer(generation, scope, queries, distances)  # type: ignore[arg-type]

    def recheck(self) -> None:
        with suppress(Unavailable):
            super().recheck()


class ShardUpkeep(Upkeep):
    """Where a collection would tune or calibrate, a shard notes the wish for the coordinator to read."""

    def __init__(self, state: State, jobs: JobQueue, monitor: Monitor, shards: int) -> None:
        self._shards = shards
        self._load_ends: dict[str, float] = {}
        self._tuning: tuple[ReindexRequest, bool] | None = None
        self._calibrating = False
        self._wished_under: Calibration | None = None
        super().__init__(state, jobs, monitor)

    def wishes(self) -> tuple[tuple[ReindexRequest, bool] | None, bool]:
        """A request to tune by and whether it counts as automatic, and whether to calibrate."""
        if self._loads or self._state.snapshot.calibration is not self._wished_under:
            return None, False
        return self._tuning, self._calibrating

    def note_load(self, load: str) -> None:
        self._load_ends[load] = time.monotonic() + _LOAD_SECONDS
        self._loads.add(load)

    def end_load(self, load: str) -> None:
        self._load_ends.pop(load, None)
        self._loads.discard(load)

    def _tick(self) -> None:
        for load, end in list(self._load_ends.items()):
            if end < time.monotonic():
                self.end_load(load)
        super()._tick()

    def _due(self, snapshot: Snapshot, settled: bool) -> Task | None:
        self._tuning = None
        if snapshot.calibration is not self._wished_under:
            self._calibrating, self._wished_under = False, snapshot.calibration
        task = super()._due(snapshot, settled)
        if task and task[0] == "calibrate":
            self._calibrating = True
            return None
        return task

    def _tuning_due(self, snapshot: Snapshot, record: Record | None) -> None:
        if tune := super()._tuning_due(snapshot, record):
            tune()
        elif record is None and snapshot.rows.count * self._shards >= FIRST_INDEX_ROWS:
            self._tune(ReindexRequest(target_recall=DEFAULT_TARGET), True)

    def _tune(self, request: ReindexRequest, automatic: bool) -> None:
        self._tuning = request, automatic
