"""A sharded collection, as a front sees it: every call goes to the shards, and nothing stays here."""

import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from annsvc import progress
from annsvc.api import Collection, Job, Result
from annsvc.cluster import merging, routing
from annsvc.cluster.calls import Shards, shared
from annsvc.cluster.folders import Entry
from annsvc.errors import DeadlineExceeded, Error, NotFound, Unavailable
from annsvc.types import (
    AuditReport,
    AuditRequest,
    Batch,
    CheckReport,
    CollectionInfo,
    Filter,
    IndexInfo,
    JobStatus,
    Neighbors,
    QueryRequest,
    ReindexRequest,
    Rows,
    SweepRequest,
    SweepTable,
)

_POLL_SECONDS = 0.05
_OFFER_SECONDS, _OFFERED = 0.25, 32  # How often, and how many, queries go to the live recall monitor.


class ShardedJob(Job[Result]):
    def __init__(self, shards: Shards, number: int, job_id: str) -> None:
        self.id, self._shards, self._number = job_id, shards, number

    def status(self) -> JobStatus:
        return self._shards.one(self._number, "on_job", self.id, "status")

    def cancel(self) -> None:
        self._shards.one(self._number, "on_job", self.id, "cancel")

    def wait(self, timeout: float | None = None) -> Result:
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
        while (status := self.status()).state in ("queued", "running"):
            if (left := deadline - time.monotonic()) <= 0:
                raise DeadlineExceeded(f"the {status.kind} job is still {status.state} after {timeout:g} s")
            time.sleep(min(left, _POLL_SECONDS))
        return self._shards.one(self._number, "on_job", self.id, "wait")


class ShardedCollection(Collection):
    def __init__(self, entry: Entry) -> None:
        super().__init__(entry.schema)
        self.entry, self._shards = entry, Shards(entry)
        self._offer_at, self._rng = 0.0, np.random.default_rng()

    def _query(self, request: QueryRequest) -> Neighbors:
        if request.ids is not None:
            request = replace(request, vectors=self._vectors_of(request.ids), ids=None)
        assert request.vectors is not None
        sent = self._shards.send_all("_query", shared(request, request.vectors.nbytes))
        outcomes = self._shards.outcomes(sent).values()
        parts = [outcome for outcome in outcomes if isinstance(outcome, Neighbors)]
        for outcome in outcomes:
            if isinstance(outcome, Error) and not (
                request.allow_partial and parts and isinstance(outcome, Unavailable)
            ):
                raise outcome
        hits = merging.neighbors(parts, request.k, partial=len(parts) < len(outcomes))
        if request.is_default_effort and not hits.partial and time.monotonic() >= self._offer_at:
            self._offer(request.where, request.vectors, hits)
        return hits

    def _vectors_of(self, ids: np.ndarray) -> np.ndarray:
        rows = self._get(ids)
        if len(rows) < len(ids):
            found = set(rows.ids.tolist())
            missing = next(asked for asked in ids.tolist() if asked not in found)
            raise NotFound(f'collection "{self.name}" has no row with the id {missing!r}')
        return rows.vectors

    def _offer(self, where: Filter | None, queries: np.ndarray, hits: Neighbors) -> None:
        """Only a front sees merged results, and only their recall is the collection's."""
        self._offer_at = time.monotonic() + _OFFER_SECONDS
        chosen = self._rng.choice(len(hits.ids), min(_OFFERED, len(hits.ids)), replace=False)
        self._shards.send("offer", {0: (where, queries[chosen], hits.distances[chosen])})

    def _upsert(self, batch: Batch) -> None:
        self._store("_upsert", batch)

    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int:
        stored, load = 0, secrets.token_hex(8)
        try:
            for batch in batches:
                self._store("load", batch, load)
                stored += len(batch)
                on_stored(stored)
        finally:
            self._shards.send_all("end_load", load)
        return stored

    def _store(self, method: str, batch: Batch, *arguments: Any) -> None:
        progress.checkpoint()
        parts = routing.split(batch.ids, len(self._shards))
        sent = self._shards.send(method, {number: (_part(batch, at), *arguments) for number, at in parts.items()})
        outcomes = self._shards.outcomes(sent)
        stored = sum(len(parts[number]) for number, outcome in outcomes.items() if not isinstance(outcome, Error))
        _confirm(outcomes, f"{stored:,} of {len(batch):,} rows were stored")

    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        progress.checkpoint()
        sent = self._shards.send_all("_delete", None, where) if ids is None else self._to_owners("_delete", ids, None)
        outcomes = self._shards.outcomes(sent)
        deleted = sum(outcome for outcome in outcomes.values() if not isinstance(outcome, Error))
        _confirm(outcomes, f"{deleted:,} rows were deleted")
        return deleted

    def _to_owners(self, method: str, ids: np.ndarray, *arguments: Any) -> dict[int, Any]:
        parts = routing.split(ids, len(self._shards)) or {0: np.arange(0)}
        return self._shards.send(method, {number: (ids[at], *arguments) for number, at in parts.items()})

    def _get(self, ids: np.ndarray) -> Rows:
        return merging.in_order_asked(self._shards.results(self._to_owners("_get", ids)), ids)

    def _count(self, where: Filter | None) -> int:
        return sum(self._shards.each("_count", where))

    def _page(self, where: Filter | None, after: int | str | None, limit: int) -> Rows:
        return merging.first_page(self._shards.each("_page", where, after, limit), limit)

    def _scan(self, where: Filter | None) -> Iterator[Rows]:
        """Every shard takes its snapshot now. They are read in turns, so that none thinks the scan abandoned."""
        scan = secrets.token_hex(8)
        self._shards.each("begin_scan", scan, where)

        def batches() -> Iterator[Rows]:
            unfinished = list(range(len(self._shards)))
            try:
                while unfinished:
                    number = unfinished.pop(0)
                    if (rows := self._shards.one(number, "scan_on", scan)) is not None:
                        unfinished.append(number)
                        yield rows
            finally:
                self._shards.send_all("end_scan", scan)

        return batches()

    def _start(self, kind: str, *arguments: Any) -> Job[Any]:
        return ShardedJob(self._shards, 0, self._shards.one(0, "start", kind, *arguments))

    def _reindex(self, request: ReindexRequest) -> Job[IndexInfo]:
        return self._start("reindex", request)

    def _rollback(self) -> Job[IndexInfo]:
        return self._start("rollback")

    def _audit(self, request: AuditRequest) -> Job[AuditReport]:
        return self._start("audit", request)

    def _sweep(self, request: SweepRequest) -> Job[SweepTable]:
        return self._start("sweep", request)

    def _compact(self) -> Job[CollectionInfo]:
        return self._start("compact")

    def _check(self) -> Job[CheckReport]:
        return self._start("check")

    def job(self, job_id: str) -> Job[Any]:
        """Shard 0 has the collection's jobs, and each shard has those of its own upkeep."""
        try:
            self._shards.one(0, "on_job", job_id, "status")
        except NotFound:
            for number, status in self._shards.outcomes(self._shards.send_all("on_job", job_id, "status")).items():
                if isinstance(status, JobStatus):
                    return ShardedJob(self._shards, number, job_id)
            raise
        return ShardedJob(self._shards, 0, job_id)

    def configure(self, *, auto_retune: bool) -> None:
        _confirm(self._shards.outcomes(self._shards.send_all("set_auto_retune", auto_retune)), "the setting was stored")

    def info(self) -> CollectionInfo:
        return merging.info(self._shards.each("info"))


def _part(batch: Batch, positions: np.ndarray) -> Batch:
    metadata = batch.metadata and [batch.metadata[at] for at in positions.tolist()]
    return Batch(batch.ids[positions], batch.vectors[positions], metadata)


def _confirm(outcomes: Mapping[int, Any], done: str) -> None:
    """Raise the first error of a write, saying what the other shards have done."""
    failed = [number for number, outcome in outcomes.items() if isinstance(outcome, Error)]
    if not failed:
        return
    error, others = outcomes[failed[0]], [number for number in outcomes if number not in failed]
    if isinstance(error, NotFound):
        raise error
    confirmed = f"{done}, on {_named(others)}; " if others else ""
    raise type(error)(
        f"{confirmed}{_named(failed)} did not confirm the write, and repeating it is safe. Cause: {error}"
    )


def _named(numbers: list[int]) -> str:
    return f"shard{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:20]))}{', ...' * (len(numbers) > 20)}"
