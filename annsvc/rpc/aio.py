"""The client for asyncio. It runs the blocking client on its own threads, so the two cannot differ.

Cancelling a task cancels its call on the server, and the job that it was waiting for if it had started that job.
"""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from annsvc.api import Collection, Database, Job
from annsvc.errors import Cancelled, Error, FailedPrecondition
from annsvc.rpc import transport
from annsvc.rpc.client import connect
from annsvc.types import Filter, Rows

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_THREADS = 64  # Calls at once; more wait their turn. A server takes as many unless told otherwise.


class _Wrapper:
    def __init__(self, blocking: Any, threads: ThreadPoolExecutor) -> None:
        self._blocking, self._threads = blocking, threads

    async def _run(self, function: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Value:
        interrupt, context = transport.Interrupt(), copy_context()
        context.run(transport.interrupt.set, interrupt)
        try:
            future = self._threads.submit(context.run, function, *args, **kwargs)
        except RuntimeError:
            raise FailedPrecondition("the connection is closed") from None
        try:
            return await asyncio.wrap_future(future)
        except asyncio.CancelledError:
            interrupt.fire()
            raise

    def _wrap(self, value: Any) -> Any:
        if isinstance(value, Collection):
            return AsyncCollection(value, self._threads)
        return AsyncJob(value, self._threads) if isinstance(value, Job) else value


def _awaitable(
    method: Callable[Concatenate[Any, Arguments], Any],
) -> Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, Any]]:
    @functools.wraps(method, updated=())
    async def call(self: _Wrapper, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        return self._wrap(await self._run(getattr(self._blocking, method.__name__), *args, **kwargs))

    return call


def _awaitable_job(
    method: Callable[Concatenate[Any, Arguments], Any],
) -> Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, Any]]:
    start: Callable[..., Coroutine[Any, Any, Any]] = _awaitable(method)

    @functools.wraps(method, updated=())
    async def call(self: _Wrapper, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        # Shielded, since a job that starts as the task is cancelled could not be stopped without its id.
        starting = asyncio.ensure_future(start(self, *args, **{**kwargs, "wait": False}))
        try:
            job = await asyncio.shield(starting)
            return await job.wait() if kwargs.get("wait", True) else job
        except asyncio.CancelledError:
            with contextlib.suppress(Error):
                await (await starting).cancel()
            raise

    return call


class AsyncJob(_Wrapper):
    """An `annsvc.Job` whose methods are awaited."""

    def __init__(self, job: Job[Any], threads: ThreadPoolExecutor) -> None:
        super().__init__(job, threads)
        self.id = job.id

    status = _awaitable(Job.status)
    cancel = _awaitable(Job.cancel)
    wait = _awaitable(Job.wait)


class AsyncCollection(_Wrapper):
    """An `annsvc.Collection` whose methods are awaited."""

    def __init__(self, collection: Collection, threads: ThreadPoolExecutor) -> None:
        super().__init__(collection, threads)
        self.name, self.dim = collection.name, collection.dim
        self.metric, self.id_type = collection.metric, collection.id_type

    upsert = _awaitable(Collection.upsert)
    delete = _awaitable(Collection.delete)
    get = _awaitable(Collection.get)
    count = _awaitable(Collection.count)
    page = _awaitable(Collection.page)
    query = _awaitable(Collection.query)
    info = _awaitable(Collection.info)
    configure = _awaitable(Collection.configure)
    job = _awaitable(Collection.job)
    reindex = _awaitable_job(Collection.reindex)
    rollback = _awaitable_job(Collection.rollback)
    audit = _awaitable_job(Collection.audit)
    sweep = _awaitable_job(Collection.sweep)
    compact = _awaitable_job(Collection.compact)
    check = _awaitable_job(Collection.check)

    async def scan(self, where: Filter | None = None) -> AsyncIterator[Rows]:
        """As `Collection.scan`, for `async for`."""
        batches = await self._run(self._blocking.scan, where)
        while (rows := await self._run(next, batches, None)) is not None:
            yield rows

    async def bulk_upsert(
        self,
        batches: Iterable[Sequence[Any]] | AsyncIterable[Sequence[Any]],
        on_stored: Callable[[int], object] | None = None,
    ) -> int:
        """As `Collection.bulk_upsert`. The batches may come from an async iterable; `on_stored` runs on the loop."""
        loop = asyncio.get_running_loop()
        heard = on_stored and (lambda stored: loop.call_soon_threadsafe(on_stored, stored))
        if not isinstance(batches, AsyncIterable):
            return await self._run(self._blocking.bulk_upsert, batches, heard)
        with contextlib.closing(_Pulled(aiter(batches), loop)) as pulled:
            return await self._run(self._blocking.bulk_upsert, pulled, heard)


class _Pulled(Iterator[Any]):
    """An async iterator, read from a thread other than its loop's."""

    def __init__(self, items: AsyncIterator[Any], loop: asyncio.AbstractEventLoop) -> None:
        self._items, self._loop, self._closed = items, loop, False
        self._pending: Future[Any] = Future()

    async def _pull(self) -> Any:
        if self._closed:
            raise Cancelled("the load was cancelled")
        return await anext(self._items)

    def __next__(self) -> Any:
        self._pending = asyncio.run_coroutine_threadsafe(self._pull(), self._loop)
        try:
            return self._pending.result()
        except StopAsyncIteration:
            raise StopIteration from None

    def close(self) -> None:
        self._closed = True
        self._pending.cancel()


class AsyncDatabase(_Wrapper):
    """An `annsvc.Database` whose methods are awaited. Use it with `async with`, or await `close`."""

    create_collection = _awaitable(Database.create_collection)
    collection = _awaitable(Database.collection)
    list_collections = _awaitable(Database.list_collections)
    drop_collection = _awaitable(Database.drop_collection)

    async def close(self) -> None:
        self._threads.shutdown(wait=False)
        await asyncio.to_thread(self._blocking.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()


def connect_async(address: str, **options: Any) -> AsyncDatabase:
    """As `annsvc.connect`, with the same options, for asyncio. Use the result with `async with`, or await it."""
    return AsyncDatabase(connect(address, **options), ThreadPoolExecutor(_THREADS, "annsvc-client"))
