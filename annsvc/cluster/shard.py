"""One shard: the ordinary engine, and what a front or the coordinator may ask of it besides."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from annsvc.cluster import folders, indexing, merging
from annsvc.cluster.calls import Shards
from annsvc.cluster.coordinator import Coordinator, Standing
from annsvc.cluster.folders import Entry
from annsvc.cluster.turn import Turn
from annsvc.cluster.upkeep import EveryShard, MergedMonitor, ShardUpkeep
from annsvc.engine.collection import LocalCollection
from annsvc.errors import NotFound, Unavailable
from annsvc.shard import state
from annsvc.types import Batch, CollectionInfo, Filter, JobStatus, Neighbors, QueryRequest, ReindexRequest, Rows

_SCAN_SECONDS = 900  # A scan that is not read for so long has lost its front.


def _collection_folder(folder: Path, entry: Entry) -> Path:
    """As in any data folder, so a shard can be opened alone with `--data`."""
    return folder / "collections" / entry.schema.name


class Shard(LocalCollection):
    _monitor: MergedMonitor
    _upkeep: ShardUpkeep

    @staticmethod
    def create(folder: Path, entry: Entry) -> None:
        state.create(_collection_folder(folder, entry), entry.schema)
        folders.save_entry(folder, entry)

    def __init__(self, folder: Path) -> None:
        self.entry = folders.load_entry(folder)
        super().__init__(_collection_folder(folder, self.entry), lambda: True)
        self._number, self._shards = self.entry.shards.index(folder.name), Shards(self.entry)
        self._upkeep.stop()
        self._monitor = MergedMonitor(self.dim)
        self._upkeep = ShardUpkeep(self._state, self._jobs, self._monitor, len(self._shards))
        self._scans: dict[str, tuple[Iterator[Rows], float]] = {}
        self._turn: Turn | None = None
        self._turning = threading.Lock()
        self._coordinator = None if self._number else Coordinator(self.name, self._shards)

    def close(self) -> None:
        if self._coordinator:
            self._coordinator.close()
        self._close(NotFound(f'collection "{self.name}" was dropped'))

    def info(self) -> CollectionInfo:
        info = super().info()
        jobs = [job for job in info.jobs if job.kind != "turn"]
        if self._coordinator:
            jobs[:0] = [job.status() for job in self._coordinator.jobs.active()]
            info = replace(info, problem=info.problem or self._coordinator.backoff.problem)
        return replace(info, jobs=tuple(jobs))

    def set_auto_retune(self, auto_retune: bool) -> None:
        self.configure(auto_retune=auto_retune)

    def load(self, batch: Batch, load: str) -> None:
        self._upkeep.note_load(load)
        self._append(batch)

    def end_load(self, load: str) -> None:
        self._upkeep.end_load(load)

    def begin_scan(self, scan: str, where: Filter | None) -> None:
        self._scans[scan] = self._scan(where), time.monotonic()

    def scan_on(self, scan: str) -> Rows | None:
        if (cursor := self._scans.get(scan)) is None:
            raise Unavailable(f"shard {self._number} restarted, or waited too long, during the scan; scan again")
        self._scans[scan] = cursor[0], time.monotonic()
        return next(cursor[0], None)

    def end_scan(self, scan: str) -> None:
        self._scans.pop(scan, None)

    def _forget_scans(self) -> None:
        for scan, (_, read_at) in list(self._scans.items()):
            if time.monotonic() - read_at > _SCAN_SECONDS:
                self.end_scan(scan)

    def offer(self, where: Filter | None, queries: np.ndarray, distances: np.ndarray) -> None:
        def exact(queries: np.ndarray, k: int) -> Neighbors:
            request = QueryRequest(queries, None, k, where, exact=True)
            parts = self._shards.others_and(self._number, partial(self._query, request), "_query", request)
            return merging.neighbors(parts, k, partial=False)

        if generation := self._state.snapshot.generation:
            self._monitor.offer(generation.record.number, EveryShard(exact), queries, distances)

    def start(self, kind: str, *arguments: Any) -> str:
        assert self._coordinator
        return self._coordinator.start(kind, *arguments)

    def on_job(self, job_id: str, method: str) -> Any:
        try:
            job = (self._coordinator.jobs if self._coordinator else self._jobs).find(job_id)
        except NotFound:
            job = self._jobs.find(job_id)
        return getattr(job, method)()

    def standing(self) -> Standing:
        self._forget_scans()
        snapshot, previous, turn = self._state.snapshot, self._state.previous, self._turn
        tuning, calibration = self._upkeep.wishes()
        return Standing(
            count=snapshot.rows.count,
            current=snapshot.generation.record.token if snapshot.generation else None,
            previous=previous.token if previous else None,
            turn=turn.id if turn and not turn.job.ended else None,
            wants_tuning=tuning is not None,
            wants_calibration=calibration,
        )

    def tuning(self, regardless: bool) -> tuple[ReindexRequest, bool] | None:
        """The tuning that this shard wants; failing that, if `regardless`, the one that made its generation."""
        wish, generation = self._upkeep.wishes()[0], self._state.snapshot.generation
        if wish is None and regardless and generation:
            return generation.record.request(), generation.record.automatic
        return wish

    def begin_turn(self, turn: str, lead: int, displace: bool) -> None:
        with self._turning:
            self._end_any_turn()
            self._turn = Turn(turn, self._state, self._jobs, self._shards, self._number, lead)
        if displace:
            self._jobs.cancel_automatic()

    def _end_any_turn(self) -> None:
        """The coordinator does one thing at a time, so when it asks for another, a turn still held is a leftover."""
        if self._turn:
            self._turn.job.cancel()

    def _in_turn(self, turn: str) -> Turn:
        if (current := self._turn) is None or current.id != turn:
            raise Unavailable(f'shard {self._number} of collection "{self.name}" restarted during the job')
        return current

    def step(self, turn: str, step: Callable[..., Any], *arguments: Any) -> Any:
        return self._in_turn(turn).run(step, *arguments)

    def turn_status(self, turn: str) -> JobStatus:
        return self._in_turn(turn).job.status()

    def end_turn(self, turn: str) -> None:
        self._in_turn(turn).job.cancel()

    def return_to(self, token: str | None) -> None:
        if indexing.can_return(self._state, token):
            self._end_any_turn()
            job = self._jobs.submit("rollback", partial(indexing.return_to, self._state, token))
            self._jobs.cancel_automatic()
            job.wait()
