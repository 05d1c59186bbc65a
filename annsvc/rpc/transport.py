"""A client's calls: their key, deadline, retries and errors."""

import queue
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import grpc

from annsvc import limits
from annsvc.errors import DeadlineExceeded, Error, FailedPrecondition, ResourceExhausted, Unavailable
from annsvc.rpc import status
from annsvc.rpc.methods import METHODS, SERVICE_NAME, Method
from annsvc.rpc.sessions import Sessions

_BACKOFF_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8)
_WANTED = object()  # gRPC is ready for the next request of a stream.


class Interrupt:
    """Lets one thread cancel the calls that another makes while `interrupt` holds this."""

    def __init__(self) -> None:
        self._fired = False
        self._call: Any = None

    def track(self, call: Any) -> None:
        self._call = call
        if self._fired:
            call.cancel()

    def fire(self) -> None:
        self._fired = True
        if self._call is not None:
            self._call.cancel()


interrupt: ContextVar[Interrupt | None] = ContextVar("interrupt", default=None)


def _tracked(call: Any) -> Any:
    if current := interrupt.get():
        current.track(call)
    return call


def _stub(channel: grpc.Channel, method: Method) -> Any:
    shape = "_".join(
        "stream" if streams else "unary" for streams in (method.streams_requests, method.streams_responses)
    )
    return getattr(channel, shape)(
        f"/{SERVICE_NAME}/{method.name}", response_deserializer=method.response.FromString, _registered_method=True
    )


class Transport:
    def __init__(self, channel: grpc.Channel, address: str, metadata: Any, timeout: float | None) -> None:
        self.message_bytes = limits.MAX_MESSAGE_BYTES  # Until the server tells its own.
        self._channel, self._address, self._metadata, self._timeout = channel, address, metadata, timeout
        self._stubs = {name: _stub(channel, method) for name, method in METHODS.items()}
        self._sessions = Sessions(lambda requests: self._open("QueryStream")(requests, metadata=metadata), address)

    def close(self) -> None:
        self._stubs = {}
        self._channel.close()

    def call(self, name: str, /, **fields: Any) -> Any:
        """The response to a request with these fields. A request to wait adds to the time allowed."""
        return self.send(name, METHODS[name].request(**fields).SerializeToString(), fields.get("wait_seconds", 0))

    def query(self, fields: dict[str, Any]) -> Any:
        # A query that shares a stream can have neither a deadline nor a cancellation of its own.
        if self._timeout is None and interrupt.get() is None:
            request = METHODS["QueryStream"].request(query=fields).SerializeToString()
            if (response := self._sessions.ask(self._fitting(request))) is not None:
                return response.answer
        return self.call("Query", **fields)

    def send(self, name: str, request: bytes, extra_seconds: float = 0) -> Any:
        return self._with_retries(name, self._fitting(request), extra_seconds, self._ask)

    def stream(self, name: str, /, **fields: Any) -> Iterator[Any]:
        """The responses to one request. It has begun on return, and the timeout applies to each response."""
        request = self._fitting(METHODS[name].request(**fields).SerializeToString())
        return self._responses(*self._with_retries(name, request, 0, self._begin))

    def exchange(self, name: str, requests: Iterator[bytes], on_response: Callable[[Any], object]) -> None:
        """Stream requests and hear the responses, both on this thread. The timeout applies to each step.

        If `requests` raises, what was sent before is still seen through.
        """
        outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        call = _tracked(self._open(name)(_handed_over(outbox, events), metadata=self._metadata))
        threading.Thread(target=_relay, args=(call, events), name="annsvc-responses", daemon=True).start()
        failure = None
        try:
            while (event := self._next_event(events)) is not None:
                if event is not _WANTED:
                    on_response(event)
                    continue
                try:
                    request = next(requests, None)
                    outbox.put(request and self._fitting(request))
                except Exception as error:
                    failure = error
                    outbox.put(None)
        finally:
            call.cancel()
            outbox.put(None)
        if failure:
            raise failure

    def _open(self, name: str) -> Any:
        if not self._stubs:
            raise FailedPrecondition(f"the connection to {self._address} is closed")
        return self._stubs[name]

    def _fitting(self, request: bytes) -> bytes:
        if len(request) > self.message_bytes:
            raise ResourceExhausted(
                f"the request takes {len(request):,} bytes and cannot be split, but the server's limit is "
                f"{self.message_bytes:,}; send less, or raise ANNSVC_MAX_MESSAGE_BYTES on the server"
            )
        return request

    def _with_retries(self, name: str, request: bytes, extra_seconds: float, attempt: Callable[..., Any]) -> Any:
        left = self._timeout and self._timeout + extra_seconds
        deadline = left and time.monotonic() + left
        pauses = iter(_BACKOFF_SECONDS)
        while True:
            try:
                return attempt(self._open(name), request, left)
            except grpc.RpcError as failure:
                error = status.to_error(failure, self._address)
                lost = isinstance(error, Unavailable) and METHODS[name].repeatable
                pause = next(pauses, 0) * random.uniform(0.75, 1.25)
                left = deadline and deadline - time.monotonic() - pause
                if not (pause and (lost or status.never_started(failure)) and (left is None or left > 0)):
                    raise error from None
            except ValueError:
                self._open(name)  # It says so if another thread has just closed the channel.
                raise
            time.sleep(pause)

    def _ask(self, stub: Any, request: bytes, timeout: float | None) -> Any:
        if interrupt.get() is None:  # A blocking call cannot be cancelled, but it is the fastest.
            return stub(request, timeout, self._metadata)
        return _tracked(stub.future(request, timeout, self._metadata)).result()

    def _begin(self, stub: Any, request: bytes, timeout: float | None) -> tuple[Any, Any]:
        call = stub(request, metadata=self._metadata)
        return call, self._receive(call, timeout)

    def _responses(self, call: Any, response: Any) -> Iterator[Any]:
        try:
            while response is not None:
                yield response
                response = self._receive(call, self._timeout)
        except grpc.RpcError as failure:
            raise status.to_error(failure, self._address) from None
        finally:
            call.cancel()

    def _receive(self, call: Any, timeout: float | None) -> Any:
        if timeout is None:
            return next(_tracked(call), None)
        deadline, timer = time.monotonic() + timeout, threading.Timer(timeout, call.cancel)
        timer.start()
        try:
            return next(_tracked(call), None)
        except grpc.RpcError:
            if time.monotonic() >= deadline:
                raise self._too_slow() from None
            raise
        finally:
            timer.cancel()

    def _next_event(self, events: "queue.SimpleQueue[Any]") -> Any:
        try:
            event = events.get(timeout=self._timeout)
        except queue.Empty:
            raise self._too_slow() from None
        if isinstance(event, grpc.RpcError):
            raise status.to_error(event, self._address) from None
        return event

    def _too_slow(self) -> Error:
        return DeadlineExceeded(f"the server at {self._address} did not answer within {self._timeout:g} seconds")


def _handed_over(outbox: "queue.SimpleQueue[bytes | None]", events: "queue.SimpleQueue[Any]") -> Iterator[bytes]:
    """The requests, each asked for while the one before is being sent, so that at most two are held."""
    events.put(_WANTED)
    for request in iter(outbox.get, None):
        events.put(_WANTED)
        yield request


def _relay(call: Any, events: "queue.SimpleQueue[Any]") -> None:
    try:
        for response in call:
            events.put(response)
        events.put(None)
    except grpc.RpcError as failure:
        events.put(failure)
