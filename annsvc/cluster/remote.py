"""A shard, a view and a steward that are in an actor. Each method runs the local one of its name there."""

import math
import secrets
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from annsvc import progress
from annsvc.api import Job, Result
from annsvc.cluster.calls import Link
from annsvc.cluster.holdings import SELF, SHARD, STEWARD, Holdings
from annsvc.cluster.ordering import Mark
from annsvc.engine.steward import LocalSteward
from annsvc.engine.traffic import Sampler
from annsvc.errors import DeadlineExceeded
from annsvc.shard.local import LocalShard
from annsvc.shard.protocol import View
from annsvc.shard.view import LocalView
from annsvc.types import Batch, Filter, JobRequest, JobStatus, Neighbors, QueryRequest, Rows, UpdateRequest

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
_OFFER_SECONDS = 0.25
_WAIT_SECONDS = 0.2

# They only wait for Ray, each for one call, and are started as they are needed.
waiters = ThreadPoolExecutor(1024, "annsvc-shard")


class _Remote:
    def __init__(self, link: Link, holder: str) -> None:
        self.link, self.holder = link, holder


def _there(method: Callable[Concatenate[Any, Arguments], Answer]) -> Callable[Concatenate[_Remote, Arguments], Answer]:
    def forward(remote: _Remote, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Answer:
        return remote.link.call(remote.holder, partial(method, **named) if named else method, *arguments)

    return forward


class RemoteView(_Remote):
    size = _there(LocalView.size)
    search = _there(LocalView.search)
    probe = _there(LocalView.probe)
    is_exhaustive = _there(LocalView.is_exhaustive)
    held_out = _there(LocalView.held_out)
    seconds = _there(LocalView.seconds)
    moments = _there(LocalView.moments)
    pairs = _there(LocalView.pairs)
    flawless_recalls = _there(LocalView.flawless_recalls)
    candidates = _there(LocalView.candidates)
    scan_seconds = _there(LocalView.scan_seconds)
    tuning_moments = _there(LocalView.tuning_moments)
    other_bytes = _there(LocalView.other_bytes)
    choose = _there(LocalView.choose)
    would_gain = _there(LocalView.would_gain)
    build = _there(LocalView.build)
    baseline = _there(LocalView.baseline)
    save_draft = _there(LocalView.save_draft)
    save_previous = _there(LocalView.save_previous)
    swap_in = _there(LocalView.swap_in)
    adopt = _there(LocalView.adopt)

    def close(self) -> None:
        self.link.call(SELF, Holdings.close_view, self.holder)


class RemoteShard(_Remote):
    def __init__(self, link: Link) -> None:
        super().__init__(link, SHARD)
        self._viewer = secrets.token_hex(8)
        self._heard: Mark | None = None

    query = _there(LocalShard.query)
    text_statistics = _there(LocalShard.text_statistics)
    keywords = _there(LocalShard.keywords)
    get = _there(LocalShard.get)
    count = _there(LocalShard.count)
    page = _there(LocalShard.page)
    sample = _there(LocalShard.sample)
    standing = _there(LocalShard.standing)
    report = _there(LocalShard.report)
    configure = _there(LocalShard.configure)
    return_to = _there(LocalShard.return_to)
    fold = _there(LocalShard.fold)
    merge = _there(LocalShard.merge)
    compact = _there(LocalShard.compact)
    check = _there(LocalShard.check)
    save_derived = _there(LocalShard.save_derived)

    def verify_some(self) -> None:
        self.link.tell(SHARD, LocalShard.verify_some)

    def end_load(self, load: str) -> None:
        self.link.tell(SHARD, LocalShard.end_load, load)

    def upsert(self, batch: Batch, load: str | None) -> None:
        self._write(batch.ids, LocalShard.upsert, batch, load)

    def update(self, request: UpdateRequest) -> int:
        return self._write(request.ids, LocalShard.update, request)

    def delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        return self._write(ids, LocalShard.delete, ids, where)

    def _write(self, ids: np.ndarray | None, write: Callable[..., Answer], *arguments: Any) -> Answer:
        heard = self._heard or self.link.call(SELF, Holdings.mark)
        while True:
            progress.checkpoint()
            heard, made, result = self.link.call(SELF, Holdings.write, heard, ids, write, *arguments)
            if made:
                self._heard = heard
                return result

    def scan(self, where: Filter | None) -> Iterator[Rows]:
        name = self.link.call(SELF, Holdings.begin_scan, where)

        def batches() -> Iterator[Rows]:
            while (rows := self.link.call(SELF, Holdings.scan_on, name)) is not None:
                yield rows

        weakref.finalize(scan := batches(), self.link.tell, SELF, Holdings.end_scan, name).atexit = False
        return scan

    def view(self, where: Filter | None) -> View:
        return RemoteView(self.link, self.link.call(SELF, Holdings.open_view, self._viewer, where))


class RemoteSteward(_Remote):
    def __init__(self, link: Link) -> None:
        super().__init__(link, STEWARD)
        self._sampler, self._offer_at = Sampler(), 0.0

    configure = _there(LocalSteward.configure)
    info = _there(LocalSteward.info)

    def observe(self, request: QueryRequest, hits: Neighbors, seconds: float) -> None:
        self._sampler.offer(request, hits, seconds)
        if (now := time.monotonic()) >= self._offer_at and (seen := self._sampler.take()):
            self._offer_at = now + _OFFER_SECONDS
            self.link.tell(STEWARD, LocalSteward.offer, seen)

    def start(self, request: JobRequest) -> Job[Any]:
        return _RemoteJob(self.link, self.link.call(SELF, Holdings.start, request))

    def job(self, job_id: str) -> Job[Any]:
        job: Job[Any] = _RemoteJob(self.link, job_id)
        job.status()  # Raises NotFound now.
        return job


class _RemoteJob(Job[Result]):
    def __init__(self, link: Link, job_id: str) -> None:
        self.id, self._link = job_id, link

    def status(self, seconds: float = 0) -> JobStatus:
        return self._link.call(SELF, Holdings.job_status, self.id, seconds)

    def cancel(self) -> None:
        self._link.call(SELF, Holdings.cancel_job, self.id)

    def wait(self, timeout: float | None = None) -> Result:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while (status := self.status(min(deadline - time.monotonic(), _WAIT_SECONDS))).state in ("queued", "running"):
            if time.monotonic() >= deadline:
                raise DeadlineExceeded(f"the {status.kind} job is still {status.state} after {timeout:g} s")
        return self._link.call(SELF, Holdings.job_result, self.id)
