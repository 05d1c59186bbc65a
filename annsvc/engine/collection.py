"""A collection in this process."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from annsvc import progress
from annsvc.api import Collection, Job, Result
from annsvc.audit.auditor import audit
from annsvc.audit.sweep import sweep
from annsvc.engine import reindexing
from annsvc.engine.jobs import JobQueue
from annsvc.engine.monitor import Monitor
from annsvc.engine.upkeep import Upkeep
from annsvc.errors import Error, NotFound
from annsvc.index.layout import rows_in
from annsvc.reduce.fitter import check_options
from annsvc.shard import checking, compaction
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.storage import files
from annsvc.types import (
    AuditReport,
    AuditRequest,
    Batch,
    CheckReport,
    CollectionInfo,
    Filter,
    IndexInfo,
    Neighbors,
    QueryRequest,
    ReindexRequest,
    Rows,
    SweepRequest,
    SweepTable,
)

_RECENT_SECONDS = 10


class LocalCollection(Collection):
    def __init__(self, folder: Path, is_served: Callable[[], bool]) -> None:
        self._state = State(folder)
        super().__init__(self._state.schema)
        self._is_served, self._queried_at = is_served, -np.inf
        self._jobs, self._monitor = JobQueue(), Monitor(self.dim)
        self._upkeep = Upkeep(self._state, self._jobs, self._monitor)

    def _query(self, request: QueryRequest) -> Neighbors:
        snapshot, queries = self._starting_points(request)  # One snapshot: a reindex may swap it at any moment.
        scope = snapshot.scope(request.where)
        hits = scope.search(queries, request.k, snapshot.effort(request))
        self._queried_at = time.monotonic()
        if snapshot.generation and request.is_default_effort:
            self._monitor.offer(snapshot.generation.record.number, scope, queries, hits.distances)
        metadata = [snapshot.rows.metadata(rows) for rows in hits.rows] if request.include_metadata else None
        return Neighbors(snapshot.rows.ids[hits.rows], hits.distances, metadata)

    def _starting_points(self, request: QueryRequest) -> tuple[Snapshot, np.ndarray]:
        if request.vectors is not None:
            return self._state.snapshot, request.vectors
        assert request.ids is not None
        snapshot, rows = self._state.locate(request.ids)
        if missing := request.ids[rows < 0].tolist():
            raise NotFound(f'collection "{self.name}" has no row with the id {missing[0]!r}')
        return snapshot, snapshot.rows.vectors[rows]

    def _upsert(self, batch: Batch) -> None:
        self._append(batch)
        self._upkeep.after_write()

    def _append(self, batch: Batch) -> None:
        with self._state.writing() as store:
            progress.checkpoint()
            if len(batch):
                store.append(batch)

    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int:
        stored = 0
        with self._upkeep.loading():
            for batch in batches:
                self._append(batch)
                stored += len(batch)
                on_stored(stored)
        return stored

    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        with self._state.writing() as store:
            progress.checkpoint()
            return store.delete(store.rows.ids[self._state.snapshot.scope(where).allowed] if ids is None else ids)

    def _get(self, ids: np.ndarray) -> Rows:
        snapshot, rows = self._state.locate(ids)
        return snapshot.rows.read(rows[rows >= 0])

    def _count(self, where: Filter | None) -> int:
        snapshot = self._state.snapshot
        return snapshot.scope(where).count if where else snapshot.rows.count

    def _page(self, where: Filter | None, after: int | str | None, limit: int) -> Rows:
        snapshot = self._state.snapshot
        rows, ids = rows_in(snapshot.scope(where).allowed), snapshot.rows.ids
        if after is not None:
            rows = rows[ids[rows] > after]
        if len(rows) > limit:
            rows = rows[np.argpartition(ids[rows], limit)[:limit]]
        return snapshot.rows.read(rows[np.argsort(ids[rows])])

    def _scan(self, where: Filter | None) -> Iterator[Rows]:
        snapshot = self._state.snapshot
        rows, step = rows_in(snapshot.scope(where).allowed), snapshot.rows.block_rows
        return (snapshot.rows.read(rows[first : first + step]) for first in range(0, len(rows), step))

    def _start(self, kind: str, work: Callable[[], Result], *, displaces: bool = False) -> Job[Result]:
        """A job leaves a core for queries, unless this is an embedded collection that nobody is querying."""
        self._state.snapshot  # noqa: B018  Refuses a closed collection.
        in_use = self._is_served() or time.monotonic() - self._queried_at < _RECENT_SECONDS
        job = self._jobs.submit(kind, work, spare_core=in_use)
        if displaces:
            self._jobs.cancel_automatic()
        return job

    def _reindex(self, request: ReindexRequest) -> Job[IndexInfo]:
        if request.method:
            check_options(request.method, request.options)
        return self._start("reindex", lambda: reindexing.reindex(self._state, request), displaces=True)

    def _rollback(self) -> Job[IndexInfo]:
        return self._start("rollback", lambda: reindexing.rollback(self._state), displaces=True)

    def _audit(self, request: AuditRequest) -> Job[AuditReport]:
        def work() -> AuditReport:
            snapshot = self._state.snapshot
            return audit(self.name, snapshot.scope(), snapshot.calibration, request)

        return self._start("audit", work)

    def _sweep(self, request: SweepRequest) -> Job[SweepTable]:
        return self._start("sweep", lambda: sweep(self._state.snapshot.scope(), request))

    def _compact(self) -> Job[CollectionInfo]:
        def work() -> CollectionInfo:
            compaction.compact(self._state)
            return self.info()

        return self._start("compact", work, displaces=True)

    def _check(self) -> Job[CheckReport]:
        def work() -> CheckReport:
            report, state = checking.check(self._state), self._state
            if state.lost and report.ok and report.rows:
                reindexing.reindex(state, state.lost.request(), automatic=state.lost.automatic)
            return report

        return self._start("check", work)

    def job(self, job_id: str) -> Job[Any]:
        return self._jobs.find(job_id)

    def configure(self, *, auto_retune: bool) -> None:
        with self._state.writing() as store:
            store.set("auto_retune", bool(auto_retune))
            self._state.auto_retune = bool(auto_retune)

    def info(self) -> CollectionInfo:
        state, snapshot = self._state, self._state.snapshot
        rows, index = snapshot.rows, snapshot.generation.info() if snapshot.generation else None
        live = self._monitor.recalls(index.generation) if index else np.empty(0)
        ratio, drifted = snapshot.drift
        return CollectionInfo(
            self.name,
            self.dim,
            self.metric,
            self.id_type,
            count=rows.count,
            fresh_rows=len(snapshot.fresh_rows),
            dead_rows=len(rows) - rows.count,
            segments=len(snapshot.index.segments) if snapshot.index else 0,
            index_bytes=state.store.nbytes + (snapshot.index.nbytes if snapshot.index else 0),
            disk_bytes=files.folder_bytes(state.folder),
            index=index,
            can_rollback=state.previous is not None,
            live_recall=float(live.mean()) if len(live) else None,
            live_queries=len(live),
            drift=drifted or bool(index and self._monitor.falls_short(index.generation, index.target_recall)),
            drift_ratio=ratio,
            auto_retune=state.auto_retune,
            jobs=tuple(job.status() for job in self._jobs.active()),
            problem=str(rows.damage(rows.damaged)) if rows.damaged else self._upkeep.backoff.problem,
        )

    def _close(self, refusal: Error) -> None:
        self._upkeep.stop()
        self._jobs.close()
        self._state.close(refusal)
