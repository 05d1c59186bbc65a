"""The link of the client for asyncio, on `grpc.aio`. It takes no thread.

The client's code is written once, in blocking style. Here each call runs it in a greenlet, and `wait` hands whatever
it would block on to the calling task, which awaits it. So cancelling the task cancels the call, as with any coroutine.
"""

import asyncio
import contextlib
import weakref
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from typing import Any, TypeVar

import greenlet
import grpc

from annsvc.rpc import link, status
from annsvc.rpc.link import HasRoom, Headers, Hear, Link, Session, Stream
from annsvc.rpc.methods import Method
from annsvc.rpc.network import Target

Value = TypeVar("Value")
_CALLS_AT_ONCE = 48  # More wait their turn, rather than fill a server's 64 slots and be refused.


async def run(function: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Value:
    """Call a function that may `wait`."""
    worker = greenlet.greenlet(function)
    worker.gr_context = greenlet.getcurrent().gr_context
    step = worker.switch(*args, **kwargs)
    while not worker.dead:
        try:
            result = await step
        except BaseException as error:
            step = worker.throw(type(error), error, error.__traceback__)
        else:
            step = worker.switch(result)
    return step


def wait(awaitable: Awaitable[Value]) -> Value:
    """Within `run`, what `await` is within a coroutine."""
    task = greenlet.getcurrent().parent
    assert task is not None
    return task.switch(awaitable)


class _Connection:
    """What is bound to one event loop."""

    def __init__(self, target: Target) -> None:
        self.channel = target.channel(grpc.aio)
        self.stubs = link.stubs(self.channel)
        self.turns = asyncio.Semaphore(_CALLS_AT_ONCE)
        self.free_sessions: list[tuple[Session, int]] = []
        self._calls: weakref.WeakSet[Any] = weakref.WeakSet()

    def start(self, method: Method, *request: bytes, **options: Any) -> Any:
        self._calls.add(call := self.stubs[method](*request, **options))
        return call

    def cancel_calls(self) -> None:
        for call in list(self._calls):
            call.cancel()


class _Stream:
    def __init__(self, owner: "LoopLink", call: Any) -> None:
        self._link, self._call = owner, call

    def receive(self) -> Any:
        response = self._link.step(self._call.read())
        return None if response is grpc.aio.EOF else response

    def trailers(self) -> Any:
        return self._link.step(self._call.trailing_metadata())

    def cancel(self) -> None:
        self._call.cancel()


class _Session(_Stream):
    def __init__(self, owner: "LoopLink", call: Any) -> None:
        super().__init__(owner, call)
        self._request, self._used = b"", True
        self._watch()

    def _watch(self) -> None:
        if self._used or self._request:
            self._used = False
            asyncio.get_running_loop().call_later(link.IDLE_SECONDS, self._watch)
        else:
            self.cancel()

    def send(self, request: bytes) -> None:
        self._request = request

    def receive(self) -> Any:
        try:
            return None if self._call.done() else self._link.step(self._ask())
        finally:
            self._request, self._used = b"", True

    async def _ask(self) -> Any:
        await _write(self._call, self._request)
        response = await self._call.read()
        return None if response is grpc.aio.EOF else response


async def _write(call: Any, request: bytes) -> bool:
    """Whether the call took the request. If not, it has ended."""
    try:
        await call.write(request)
    except (asyncio.InvalidStateError, grpc.RpcError):
        return False
    return True


class _Ending:
    """The status that a call ended with.

    When a write races with the server's refusal, `grpc.aio` gives the call an INTERNAL status of its own making,
    before or after the real one, and keeps only the later. So each is read in the moment that it is set.
    """

    def __init__(self, call: Any) -> None:
        self._failures: list[grpc.aio.AioRpcError] = []
        self._real = asyncio.Event()
        call.add_done_callback(self._note)

    def _note(self, call: Any) -> None:
        code, trailers, details = map(_ready, (call.code(), call.trailing_metadata(), call.details()))
        if not self._real.is_set():
            self._failures.append(grpc.aio.AioRpcError(code, grpc.aio.Metadata(), trailers, details))
        if details != status.BROKEN_WRITE:
            self._real.set()

    async def failure(self) -> grpc.RpcError:
        with contextlib.suppress(TimeoutError):
            await _within(1, self._real.wait())
        return self._failures[-1]


def _ready(coroutine: Coroutine[Any, Any, Any]) -> Any:
    """The result of a coroutine that has nothing to wait for."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    raise RuntimeError("the call has not ended")


class LoopLink(Link):
    def __init__(self, target: Target, timeout: float | None) -> None:
        super().__init__(target, timeout)
        self._connections: dict[asyncio.AbstractEventLoop, _Connection] = {}

    @property
    def connection(self) -> _Connection:
        """That of the running loop: a client may be made before its loop, and outlive it."""
        self.check_open()
        loop = asyncio.get_running_loop()
        if loop not in self._connections:
            for other in [other for other in list(self._connections) if other.is_closed()]:
                self._connections.pop(other, None)
            self._connections[loop] = _Connection(self.target)
        return self._connections[loop]

    @property
    def free_sessions(self) -> list[tuple[Session, int]]:
        return self.connection.free_sessions

    def step(self, step: Awaitable[Value]) -> Value:
        """Wait for one step of a stream, for as long as the timeout allows."""
        try:
            return self._wait(step if self.timeout is None else _within(self.timeout, step))
        except TimeoutError:
            raise self.too_slow() from None

    def _wait(self, awaitable: Awaitable[Value]) -> Value:
        try:
            return wait(awaitable)
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task and task.cancelling():
                raise
            raise self._cancelled() from None

    def _cancelled(self) -> grpc.RpcError:
        """Closing and abandoning cancel calls, but not their tasks."""
        self.check_open()
        return grpc.aio.AioRpcError(grpc.StatusCode.CANCELLED, grpc.aio.Metadata(), grpc.aio.Metadata(), "abandoned")

    def ask(self, method: Method, request: bytes, timeout: float | None, headers: Headers) -> tuple[Any, Any]:
        return self._wait(_answered(self.connection.start(method, request, timeout=timeout, metadata=headers)))

    def stream(self, method: Method, request: bytes, headers: Headers) -> Stream:
        return _Stream(self, self.connection.start(method, request, metadata=headers))

    def session(self, method: Method, headers: Headers) -> Session:
        return _Session(self, self.connection.start(method, metadata=headers))

    def exchange(
        self, method: Method, requests: Iterator[bytes], has_room: HasRoom, hear: Hear, headers: Headers
    ) -> None:
        call, heard = self.connection.start(method, metadata=headers), asyncio.Event()

        async def listen() -> None:
            try:
                while (response := await call.read()) is not grpc.aio.EOF:
                    hear(response)
                    heard.set()
            finally:
                heard.set()

        listening, ending = asyncio.ensure_future(listen()), _Ending(call)
        try:
            for request in requests:
                if listening.done() or not self.step(_write(call, request)):
                    break
                while not (has_room() or listening.done()):
                    heard.clear()
                    self.step(heard.wait())
            else:
                with contextlib.suppress(grpc.aio.InternalError):  # The server has ended the call.
                    self.step(call.done_writing())
            while not listening.done():
                heard.clear()
                self.step(heard.wait())
            self.check_open()
            if listening.cancelled():
                raise self._cancelled()
            listening.result()
        except grpc.RpcError:
            raise wait(ending.failure()) from None
        finally:
            call.cancel()
            if not (listening.cancel() or listening.cancelled()):
                listening.exception()  # Else asyncio would log it as unseen.

    def sleep(self, seconds: float) -> None:
        wait(asyncio.sleep(seconds))

    def abandon(self) -> None:
        for loop, connection in list(self._connections.items()):
            with contextlib.suppress(RuntimeError):  # The loop is closed.
                loop.call_soon_threadsafe(connection.cancel_calls)

    def close(self) -> None:
        self.closed = True
        connections, self._connections = self._connections, {}
        if connection := connections.get(asyncio.get_running_loop()):
            wait(connection.channel.close())


async def _answered(call: Any) -> tuple[Any, Any]:
    return await call, await call.trailing_metadata()


async def _within(seconds: float, step: Awaitable[Value]) -> Value:
    async with asyncio.timeout(seconds):
        return await step
