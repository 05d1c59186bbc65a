"""What an actor holds for its callers: a local shard, perhaps the steward, and the views and scans that are open."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from annsvc.cluster.ordering import Mark, WriteOrder
from annsvc.engine.steward import LocalSteward
from annsvc.errors import Error, Unavailable
from annsvc.shard.local import LocalShard
from annsvc.shard.view import LocalView
from annsvc.types import Filter, JobRequest, JobStatus, Rows

SELF, SHARD, STEWARD = "holdings", "shard", "steward"
_SCAN_SECONDS = 900  # A scan that is not read for so long has lost its front.
_MOST_VIEWS = 8  # A steward uses two at most. Any more are ones that it could not close.


@dataclass
class _Scan:
    batches: Iterator[Rows]
    read_at: float


class Holdings:
    def __init__(self, shard: LocalShard, steward: LocalSteward | None) -> None:
        self._shard, self._steward, self._order = shard, steward, WriteOrder()
        self._views: dict[str, LocalView] = {}
        self._scans: dict[str, _Scan] = {}
        self._viewer = ""

    def named(self, name: str) -> object:
        held = {SELF: self, SHARD: self._shard, STEWARD: self._steward}.get(name) or self._views.get(name)
        if held is None:
            raise Unavailable(f'a shard of collection "{self._shard.folder.name}" restarted during the job')
        return held

    def mark(self) -> Mark:
        return self._order.mark

    def write(
        self, heard: Mark, ids: np.ndarray | None, write: Callable[..., Any], *arguments: Any
    ) -> tuple[Mark, bool, Any]:
        """The mark to send the next write with, or this one again; whether it was made; and its result."""
        with self._order.turn(heard, ids) as place:
            result = None if place else write(self._shard, *arguments)
        return place or self._order.mark, not place, result

    def open_view(self, viewer: str, where: Filter | None) -> str:
        """Only a steward opens views, so those of another viewer belong to one that has died."""
        names = list(self._views)
        for name in names[:-_MOST_VIEWS] if viewer == self._viewer else names:
            self.close_view(name)
        self._viewer = viewer
        self._views[name := secrets.token_hex(8)] = self._shard.view(where)
        return name

    def close_view(self, name: str) -> None:
        if view := self._views.pop(name, None):
            view.close()

    def begin_scan(self, where: Filter | None) -> str:
        self._scans[name := secrets.token_hex(8)] = _Scan(self._shard.scan(where), time.monotonic())
        return name

    def scan_on(self, name: str) -> Rows | None:
        if (scan := self._scans.get(name)) is None:
            raise Unavailable("a shard restarted, or waited too long, during the scan; scan again")
        scan.read_at = time.monotonic()
        return next(scan.batches, None)

    def end_scan(self, name: str) -> None:
        self._scans.pop(name, None)

    def forget_abandoned(self) -> None:
        for name, scan in list(self._scans.items()):
            if time.monotonic() - scan.read_at > _SCAN_SECONDS:
                self.end_scan(name)

    def start(self, request: JobRequest) -> str:
        assert self._steward
        return self._steward.start(request).id

    def job_status(self, job_id: str, seconds: float) -> JobStatus:
        """Once the job has ended, or after so long."""
        assert self._steward
        job = self._steward.job(job_id)
        with suppress(Error):
            job.wait(seconds)
        return job.status()

    def job_result(self, job_id: str) -> Any:
        assert self._steward
        return self._steward.job(job_id).wait()

    def cancel_job(self, job_id: str) -> None:
        assert self._steward
        self._steward.job(job_id).cancel()

    def close(self, refusal: Error) -> None:
        self._scans.clear()
        for name in list(self._views):
            self.close_view(name)
        (self._steward or self._shard).close(refusal)
