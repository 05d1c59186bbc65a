"""A shard, a view and a coordinator that are in an actor. A method sends its name there, with its arguments."""

import math
import secrets
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import count
from typing import Any

from annsvc.api import Job, Result
from annsvc.cluster.calls import Link
from annsvc.cluster.folders import Entry
from annsvc.cluster.holdings import CALLS, COORDINATOR, HOLDINGS, SEARCHES, SHARD, VIEW
from annsvc.cluster.ordering import Position
from annsvc.engine.collection import EngineCollection
from annsvc.engine.shards import Group
from annsvc.engine.traffic import Sampler
from annsvc.errors import DeadlineExceeded
from annsvc.inputs.documents import RowParts
from annsvc.inputs.queries import QueryRequest
from annsvc.runtime import progress
from annsvc.shard.protocol import WRITES, Answer, Reader, Shard
from annsvc.shard.view import View
from annsvc.types import Filter, JobRequest, JobStatus, Neighbors, Rows, SweepTable

_OFFER_SECONDS = 0.25
_WAIT_SECONDS = 0.2

# They only wait for Ray, each for one call, and are started as they are needed.
waiters = ThreadPoolExecutor(1024, "annsvc-shard")


class _Remote:
    """Any method of its protocol that a subclass does not define is simply called in the actor."""

    def __init__(self, link: Link, kind: str, holder: str = "") -> None:
        self._link, self._kind, self._holder = link, kind, holder or kind

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in CALLS[self._kind]:
            raise AttributeError(name)
        return self._method(name)

    def _method(self, name: str) -> Callable[..., Any]:
        return partial(self._link.call, self._holder, name)


class RemoteView(_Remote):
    def close(self) -> None:
        self._link.call(HOLDINGS, "close_view", self._holder)


class RemoteReader:
    def __init__(self, link: Link) -> None:
        self._link, self._name, self._calls = link, secrets.token_hex(8), count()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in SEARCHES:
            raise AttributeError(name)
        return lambda *arguments: self._link.call(HOLDINGS, "read", self._name, not next(self._calls), name, *arguments)

    def close(self) -> None:
        self._link.tell(HOLDINGS, "close_reader", self._name)


class RemoteShard(_Remote):
    def __init__(self, link: Link) -> None:
        super().__init__(link, SHARD)
        self._viewer = secrets.token_hex(8)
        self._heard: Position | None = None

    def _method(self, name: str) -> Callable[..., Any]:
        return partial(self._write, name) if name in WRITES else super()._method(name)

    def _write(self, name: str, *arguments: Any) -> Any:
        heard = self._heard or self._link.call(HOLDINGS, "position")
        while True:
            progress.checkpoint()
            heard, made, result = self._link.call(HOLDINGS, "write", heard, name, *arguments)
            if made:
                self._heard = heard
                return result

    def verify_some(self) -> None:
        self._link.tell(SHARD, "verify_some")

    def end_load(self, load: str) -> None:
        self._link.tell(SHARD, "end_load", load)

    def in_one_snapshot(self, work: Callable[[Reader], Answer]) -> Answer:
        with closing(RemoteReader(self._link)) as reader:
            return work(reader)

    def scan(self, where: Filter | None, parts: RowParts) -> Iterator[Rows]:
        name = self._link.call(HOLDINGS, "begin_scan", where, parts)

        def batches() -> Iterator[Rows]:
            while (rows := self._link.call(HOLDINGS, "scan_on", name)) is not None:
                yield rows

        weakref.finalize(scan := batches(), self._link.tell, HOLDINGS, "end_scan", name).atexit = False
        return scan

    def view(self, where: Filter | None) -> View:
        return RemoteView(self._link, VIEW, self._link.call(HOLDINGS, "open_view", self._viewer, where))


class RemoteCoordinator(_Remote):
    def __init__(self, link: Link) -> None:
        super().__init__(link, COORDINATOR)
        self._sampler, self._offer_at = Sampler(), 0.0

    def observe(self, request: QueryRequest, hits: Neighbors, seconds: float) -> None:
        self._sampler.offer(request, hits, seconds)
        if (now := time.monotonic()) >= self._offer_at and (sampled := self._sampler.take()):
            self._offer_at = now + _OFFER_SECONDS
            self._link.tell(COORDINATOR, "offer", sampled)

    def start(self, request: JobRequest) -> Job[Any]:
        return _RemoteJob(self._link, self._link.call(HOLDINGS, "start", request))

    def job(self, job_id: str) -> Job[Any]:
        job: Job[Any] = _RemoteJob(self._link, job_id)
        job.status()  # Raises NotFound now.
        return job


def collection_over(entry: Entry) -> EngineCollection:
    links = [Link(entry, number) for number in range(len(entry.shards))]
    shards: Group[Shard] = Group([RemoteShard(link) for link in links], waiters)
    return EngineCollection(entry.schema, shards, RemoteCoordinator(links[0]))


class _RemoteJob(Job[Result]):
    def __init__(self, link: Link, job_id: str) -> None:
        self.id, self._link = job_id, link

    def status(self, seconds: float = 0) -> JobStatus:
        return self._link.call(HOLDINGS, "job_status", self.id, seconds)

    def cancel(self) -> None:
        self._link.call(HOLDINGS, "cancel_job", self.id)

    def wait(self, timeout: float | None = None) -> Result:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while (status := self.status(min(deadline - time.monotonic(), _WAIT_SECONDS))).state in ("queued", "running"):
            if time.monotonic() >= deadline:
                raise DeadlineExceeded(f"the {status.kind} job is still {status.state} after {timeout:g} s")
        result = self._link.call(HOLDINGS, "job_result", self.id)
        if isinstance(table := result, SweepTable):
            table._attach(partial(self._link.call, HOLDINGS, "job_model", self.id))
        return result
