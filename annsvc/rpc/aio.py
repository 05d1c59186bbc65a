"""The client for asyncio. It runs the blocking client's own code over `LoopLink`, so the two cannot differ.

Cancelling a task cancels its call on the server, and the job that it was waiting for if it had started that job.
"""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine, Generator, Iterable, Iterator, Sequence
from typing import Any, Concatenate, Generic, Literal, ParamSpec, Self, TypeVar, overload

from annsvc.api import Collection, Job, Result
from annsvc.errors import Error
from annsvc.rpc import looping, network
from annsvc.rpc.client import RemoteCollection, RemoteDatabase, RemoteJob, blocking_database
from annsvc.rpc.network import File
from annsvc.rpc.positions import Positions
from annsvc.rpc.transport import Transport
from annsvc.runtime.consistency import DEFAULT_STALENESS
from annsvc.types import (
    AuditReport,
    CheckReport,
    CollectionInfo,
    Filter,
    IdType,
    IndexInfo,
    JobResult,
    LinearModel,
    Metric,
    Rows,
    SweepTable,
)

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class _Wrapper:
    def __init__(self, blocking: Any, link: looping.LoopLink) -> None:
        self._blocking, self._link = blocking, link

    async def _run(self, method: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Value:
        async with self._link.connection.turns:
            return await looping.run(method, self._blocking, *args, **kwargs)


def _awaited(
    method: Callable[Concatenate[Any, Arguments], Value],
) -> Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, Value]]:
    """A method of the blocking client, with its arguments, result and documentation, as a coroutine."""

    @functools.wraps(method, updated=())
    async def call(self: _Wrapper, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        return await self._run(method, *args, **kwargs)

    return call


def _awaited_handle(
    method: Callable[Concatenate[Any, Arguments], Collection],
) -> Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, "AsyncCollection"]]:
    @functools.wraps(method, updated=())
    async def call(self: _Wrapper, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> "AsyncCollection":
        return AsyncCollection(await self._run(method, *args, **kwargs), self._link)

    return call


class AsyncJob(_Wrapper, Generic[Result]):
    """An `annsvc.Job` whose methods are awaited."""

    def __init__(self, job: Job[Result], link: looping.LoopLink) -> None:
        super().__init__(job, link)
        self.id = job.id

    status = _awaited(RemoteJob.status)
    cancel = _awaited(RemoteJob.cancel)

    async def wait(self, timeout: float | None = None) -> Result:
        """As `Job.wait`."""
        return await looping.run(self._blocking.wait, timeout)  # The server counts it as a stream: it takes no turn.


class AsyncCollection(_Wrapper):
    """An `annsvc.Collection` whose methods are awaited."""

    _blocking: Collection

    @property
    def name(self) -> str:
        return self._blocking.name

    @property
    def dim(self) -> int:
        return self._blocking.dim

    @property
    def metric(self) -> Metric:
        return self._blocking.metric

    @property
    def id_type(self) -> IdType:
        return self._blocking.id_type

    upsert = _awaited(RemoteCollection.upsert)
    update = _awaited(RemoteCollection.update)
    delete = _awaited(RemoteCollection.delete)
    replace = _awaited(RemoteCollection.replace)
    get = _awaited(RemoteCollection.get)
    count = _awaited(RemoteCollection.count)
    facets = _awaited(RemoteCollection.facets)
    page = _awaited(RemoteCollection.page)
    sample = _awaited(RemoteCollection.sample)
    query = _awaited(RemoteCollection.query)
    projection = _awaited(RemoteCollection.projection)
    info = _awaited(RemoteCollection.info)
    configure = _awaited(RemoteCollection.configure)

    async def scan(
        self, where: Filter | None = None, *, fields: Iterable[str] | None = None, include_vectors: bool = True
    ) -> AsyncIterator[Rows]:
        """As `Collection.scan`, for `async for`."""
        batches = await looping.run(lambda: self._blocking.scan(where, fields=fields, include_vectors=include_vectors))
        while (rows := await looping.run(lambda: next(batches, None))) is not None:
            yield rows

    async def bulk_upsert(
        self,
        batches: Iterable[Sequence[Any]] | AsyncIterable[Sequence[Any]],
        on_stored: Callable[[int], object] | None = None,
    ) -> int:
        """As `Collection.bulk_upsert`. The batches may come from an async iterable; `on_stored` runs on the loop."""
        return await looping.run(self._blocking.bulk_upsert, _pulled(batches), on_stored)

    async def job(self, job_id: str) -> AsyncJob[JobResult]:
        """As `Collection.job`."""
        return AsyncJob(await self._run(RemoteCollection.job, job_id), self._link)

    # fmt: off
    @overload
    async def reindex(
        self, method: str | None = ..., reduced_dim: int | None = ..., *, kind: str | None = ...,
        target_recall: float | None = ..., k: int | None = ..., max_index_bytes: int | None = ...,
        queries: Any = ..., model: LinearModel | None = ..., seed: int = ..., automatic: bool = ...,
        wait: Literal[True] = ..., **options: Any,
    ) -> IndexInfo: ...
    @overload
    async def reindex(
        self, method: str | None = ..., reduced_dim: int | None = ..., *, kind: str | None = ...,
        target_recall: float | None = ..., k: int | None = ..., max_index_bytes: int | None = ...,
        queries: Any = ..., model: LinearModel | None = ..., seed: int = ..., automatic: bool = ...,
        wait: Literal[False], **options: Any,
    ) -> AsyncJob[IndexInfo]: ...
    @overload
    async def reindex(
        self, method: str | None = ..., reduced_dim: int | None = ..., *, kind: str | None = ...,
        target_recall: float | None = ..., k: int | None = ..., max_index_bytes: int | None = ...,
        queries: Any = ..., model: LinearModel | None = ..., seed: int = ..., automatic: bool = ...,
        wait: bool, **options: Any,
    ) -> IndexInfo | AsyncJob[IndexInfo]: ...
    # fmt: on
    async def reindex(self, *args: Any, wait: bool = True, **options: Any) -> Any:
        return await self._job(RemoteCollection.reindex, args, options, wait)

    @overload
    async def rollback(self, *, wait: Literal[True] = ...) -> IndexInfo: ...
    @overload
    async def rollback(self, *, wait: Literal[False]) -> AsyncJob[IndexInfo]: ...
    @overload
    async def rollback(self, *, wait: bool) -> IndexInfo | AsyncJob[IndexInfo]: ...
    async def rollback(self, *args: Any, wait: bool = True, **options: Any) -> Any:
        return await self._job(RemoteCollection.rollback, args, options, wait)

    # fmt: off
    @overload
    async def audit(
        self, k: int = ..., queries: Any = ..., *, width: int | None = ..., where: Filter | None = ..., seed: int = ...,
        wait: Literal[True] = ...,
    ) -> AuditReport: ...
    @overload
    async def audit(
        self, k: int = ..., queries: Any = ..., *, width: int | None = ..., where: Filter | None = ..., seed: int = ...,
        wait: Literal[False],
    ) -> AsyncJob[AuditReport]: ...
    @overload
    async def audit(
        self, k: int = ..., queries: Any = ..., *, width: int | None = ..., where: Filter | None = ..., seed: int = ...,
        wait: bool,
    ) -> AuditReport | AsyncJob[AuditReport]: ...
    # fmt: on
    async def audit(self, *args: Any, wait: bool = True, **options: Any) -> Any:
        return await self._job(RemoteCollection.audit, args, options, wait)

    # fmt: off
    @overload
    async def sweep(
        self, methods: Sequence[str] | None = ..., dims: Sequence[int] | None = ..., *, k: int = ...,
        queries: Any = ..., rerank: int | None = ..., bits: Sequence[int] | None = ..., relevant: Any = ...,
        seed: int = ..., wait: Literal[True] = ...,
    ) -> SweepTable: ...
    @overload
    async def sweep(
        self, methods: Sequence[str] | None = ..., dims: Sequence[int] | None = ..., *, k: int = ...,
        queries: Any = ..., rerank: int | None = ..., bits: Sequence[int] | None = ..., relevant: Any = ...,
        seed: int = ..., wait: Literal[False],
    ) -> AsyncJob[SweepTable]: ...
    @overload
    async def sweep(
        self, methods: Sequence[str] | None = ..., dims: Sequence[int] | None = ..., *, k: int = ...,
        queries: Any = ..., rerank: int | None = ..., bits: Sequence[int] | None = ..., relevant: Any = ...,
        seed: int = ..., wait: bool,
    ) -> SweepTable | AsyncJob[SweepTable]: ...
    # fmt: on
    async def sweep(self, *args: Any, wait: bool = True, **options: Any) -> Any:
        return await self._job(RemoteCollection.sweep, args, options, wait)

    @overload
    async def compact(self, *, wait: Literal[True] = ...) -> CollectionInfo: ...
    @overload
    async def compact(self, *, wait: Literal[False]) -> AsyncJob[CollectionInfo]: ...
    @overload
    async def compact(self, *, wait: bool) -> CollectionInfo | AsyncJob[CollectionInfo]: ...
    async def compact(self, *args: Any, wait: bool = True, **options: Any) -> Any:
        return await self._job(RemoteCollection.compact, args, options, wait)

    @overload
    async def check(self, *, wait: Literal[True] = ...) -> CheckReport: ...
    @overload
    async def check(self, *, wait: Literal[False]) -> AsyncJob[CheckReport]: ...
    @overload
    async def check(self, *, wait: bool) -> CheckReport | AsyncJob[CheckReport]: ...
    async def check(self, *args: Any, wait: bool = True, **options: Any) -> Any:
        return await self._job(RemoteCollection.check, args, options, wait)

    async def _job(self, method: Callable[..., Any], args: Sequence[Any], options: dict[str, Any], wait: bool) -> Any:
        # Shielded, since a job that starts as the task is cancelled could not be stopped without its id.
        starting = asyncio.ensure_future(self._run(method, *args, **options, wait=False))
        try:
            job = AsyncJob(await asyncio.shield(starting), self._link)
            return await job.wait() if wait else job
        except asyncio.CancelledError:
            with contextlib.suppress(Error):
                await AsyncJob(await starting, self._link).cancel()
            raise


def _pulled(batches: Iterable[Sequence[Any]] | AsyncIterable[Sequence[Any]]) -> Iterator[Sequence[Any]]:
    """The batches, within `looping.run`. An ordinary iterable may read files, so it is advanced off the loop."""
    source: Any = aiter(batches) if isinstance(batches, AsyncIterable) else iter(batches)
    end = object()
    while True:
        coming = anext(source, end) if isinstance(batches, AsyncIterable) else asyncio.to_thread(next, source, end)
        batch: Any = looping.wait(coming)
        if batch is end:
            return
        yield batch


class AsyncDatabase(_Wrapper):
    """An `annsvc.Database` whose methods are awaited. Use it with `async with`, or await `close`."""

    create_collection = _awaited_handle(RemoteDatabase.create_collection)
    collection = _awaited_handle(RemoteDatabase.collection)
    list_collections = _awaited(RemoteDatabase.list_collections)
    drop_collection = _awaited(RemoteDatabase.drop_collection)
    set_alias = _awaited(RemoteDatabase.set_alias)
    delete_alias = _awaited(RemoteDatabase.delete_alias)
    list_aliases = _awaited(RemoteDatabase.list_aliases)

    async def close(self) -> None:
        await looping.run(self._blocking.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()


def connect_async(
    address: str | Sequence[str],
    *,
    api_key: str | None = None,
    tls: bool = False,
    tls_ca: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
    timeout: float | None = None,
    max_staleness: float = DEFAULT_STALENESS,
) -> AsyncDatabase:
    """As `annsvc.connect`, for asyncio. Use the result with `async with`, or await it."""
    targets, positions = network.targets(address, tls, tls_ca, tls_cert, tls_key), Positions(max_staleness)
    links = [looping.LoopLink(target, timeout) for target in targets]
    blocking = functools.partial(blocking_database, targets, timeout, api_key, positions)
    # The first link's turns serve for all, since one server may be left with every call.
    return AsyncDatabase(RemoteDatabase(Transport(links, api_key, positions), blocking), links[0])
