"""What an actor holds for its callers: a local shard, perhaps the coordinator, and open views, scans and readers."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from annsvc.cluster.ordering import Position, WriteOrder
from annsvc.engine.residency import Resident
from annsvc.errors import Error, InvalidArgument, Unavailable
from annsvc.inputs.documents import RowParts
from annsvc.shard.local import LocalShard
from annsvc.shard.protocol import WRITES, Reader, Shard
from annsvc.shard.view import View
from annsvc.types import Filter, JobRequest, JobStatus, PortableModel, Rows

HOLDINGS, SHARD, COORDINATOR, VIEW = "holdings", "shard", "coordinator", "view"
_SCAN_SECONDS = 900  # A scan that is not read for so long has lost its front.
_MOST_VIEWS = 8  # A coordinator uses two at most. Any more are ones that it could not close.


@dataclass
class _Scan:
    batches: Iterator[Rows]
    read_at: float


class Holdings:
    def __init__(self, shard: LocalShard, resident: Resident | None) -> None:
        self._shard, self._resident, self._order = shard, resident, WriteOrder()
        self._coordinator = resident.coordinator if resident else None
        self._views: dict[str, View] = {}
        self._scans: dict[str, _Scan] = {}
        self._readers: dict[str, tuple[Reader, float]] = {}  # With when each was opened.
        self._viewer = ""

    def method(self, holder: str, name: str) -> Callable[..., Any]:
        """A holder is one of the three named ones, or the name of an open view."""
        named = {HOLDINGS: self, SHARD: self._shard, COORDINATOR: self._coordinator}
        if name not in CALLS[holder if holder in named else VIEW]:
            raise InvalidArgument(f"a shard has no call named {name!r:.80}")
        if (held := named.get(holder) or self._views.get(holder)) is None:
            raise Unavailable(f'a shard of collection "{self._shard.folder.name}" restarted during the job')
        return getattr(held, name)

    def position(self) -> Position:
        return self._order.position

    def write(self, heard: Position, name: str, *arguments: Any) -> tuple[Position, bool, Any]:
        """The position to send the next write with, or this one again; whether it was made; and its result."""
        assert name in WRITES
        subject = arguments[0] if arguments else None
        with self._order.turn(heard, getattr(subject, "ids", subject)) as place:
            result = None if place else getattr(self._shard, name)(*arguments)
        return place or self._order.position, not place, result

    def open_view(self, viewer: str, where: Filter | None) -> str:
        """Only a coordinator opens views, so those of another viewer belong to one that has died."""
        names = list(self._views)
        for name in names[:-_MOST_VIEWS] if viewer == self._viewer else names:
            self.close_view(name)
        self._viewer = viewer
        self._views[name := secrets.token_hex(8)] = self._shard.view(where)
        return name

    def close_view(self, name: str) -> None:
        if view := self._views.pop(name, None):
            view.close()

    def begin_scan(self, where: Filter | None, parts: RowParts) -> str:
        self._scans[name := secrets.token_hex(8)] = _Scan(self._shard.scan(where, parts), time.monotonic())
        return name

    def scan_on(self, name: str) -> Rows | None:
        if (scan := self._scans.get(name)) is None:
            raise Unavailable("a shard restarted, or waited too long, during the scan; scan again")
        scan.read_at = time.monotonic()
        return next(scan.batches, None)

    def end_scan(self, name: str) -> None:
        self._scans.pop(name, None)

    def read(self, reader: str, is_first: bool, name: str, *arguments: Any) -> Any:
        """A reader's first call opens it, which saves a round trip."""
        assert name in SEARCHES
        if is_first:
            self._readers[reader] = self._shard.in_one_snapshot(lambda opened: opened), time.monotonic()
        if (held := self._readers.get(reader)) is None:
            raise Unavailable("a shard restarted, or waited too long, during the query; ask again")
        return getattr(held[0], name)(*arguments)

    def close_reader(self, reader: str) -> None:
        self._readers.pop(reader, None)

    def forget_abandoned(self) -> None:
        for name, (_, opened_at) in list(self._readers.items()):
            if time.monotonic() - opened_at > _SCAN_SECONDS:
                self.close_reader(name)
        for name, scan in list(self._scans.items()):
            if time.monotonic() - scan.read_at > _SCAN_SECONDS:
                self.end_scan(name)

    def start(self, request: JobRequest) -> str:
        assert self._coordinator
        return self._coordinator.start(request).id

    def job_status(self, job_id: str, seconds: float) -> JobStatus:
        """Once the job has ended, or after so long."""
        assert self._coordinator
        job = self._coordinator.job(job_id)
        with suppress(Error):
            job.wait(seconds)
        return job.status()

    def job_result(self, job_id: str) -> Any:
        assert self._coordinator
        return self._coordinator.job(job_id).wait()

    def job_model(self, job_id: str, method: str, dim: int) -> PortableModel:
        return self.job_result(job_id).model(method, dim)

    def cancel_job(self, job_id: str) -> None:
        assert self._coordinator
        self._coordinator.job(job_id).cancel()

    def close(self, refusal: Error) -> None:
        self._scans.clear()
        self._readers.clear()
        for name in list(self._views):
            self.close_view(name)
        (self._resident or self._shard).close(refusal)


def _methods(interface: type) -> set[str]:
    return {name for name in dir(interface) if not name.startswith("_")}


SEARCHES = _methods(Reader)
# All that a caller may name, for each kind of holder.
CALLS = {
    HOLDINGS: _methods(Holdings) - {"method", "close"},
    SHARD: _methods(Shard) - {"in_one_snapshot"},
    COORDINATOR: {"configure", "info", "offer"},
    VIEW: _methods(View),
}
