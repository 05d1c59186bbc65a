"""What every call passes through: its key, admission, its deadline, the mapping of errors, logs and metrics.

This wraps the handlers, where a gRPC interceptor would rebuild them on every call.
"""

import logging
import queue
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, Literal

import grpc
from google.protobuf.message import DecodeError

from annsvc import errors, limits, progress
from annsvc.rpc import status
from annsvc.rpc.keys import KeyRing
from annsvc.rpc.methods import Method

_log = logging.getLogger("annsvc")
Observer = Callable[[str, str, float], None]  # Hears each call's method, status code and seconds.
# A stream may stay open for long, so it must not take a call's slot. A session is a stream of calls: each of its
# requests is admitted, handled and counted as a call.
Lane = Literal["call", "stream", "session"]
_WORTH_A_WARNING = (errors.DataLoss, errors.Unauthenticated, errors.PermissionDenied)


@dataclass(frozen=True)
class Route:
    """A method's handler. It takes the parsed request and the `Call`, and gives the fields of the response.

    Where the method streams, it takes or gives an iterator of them.
    """

    method: Method
    handler: Callable[[Any, "Call"], Any]
    parse: Callable[[bytes], Any]
    writes: bool = False
    lane: Lane = "call"


class Call:
    """One admitted call. As a `progress.Watcher`, it stops the engine's work once nobody waits for it."""

    __slots__ = ("_context", "_gate", "may_write")

    def __init__(self, gate: "Gate", context: grpc.ServicerContext, may_write: bool) -> None:
        self._gate, self._context, self.may_write = gate, context, may_write

    @property
    def draining(self) -> bool:
        return not self._gate.open

    def checkpoint(self) -> None:
        if not self._context.time_remaining():
            raise errors.DeadlineExceeded("the call's deadline has passed")
        if not self._context.is_active():
            raise errors.Cancelled("the call was cancelled")

    def report(self, stage: str, fraction: float) -> None:
        """A call has nowhere to show progress."""


class _Slots:
    """A semaphore that never waits, on a queue because that is written in C."""

    def __init__(self, size: int, what: str) -> None:
        self.size, self._what = size, what
        self._free: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(size):
            self._free.put(None)

    def __enter__(self) -> None:
        try:
            self._free.get_nowait()
        except queue.Empty:
            raise status.Overloaded(f"the server is at its limit of {self.size} {self._what}; try again") from None

    def __exit__(self, *_: object) -> None:
        self._free.put(None)

    @property
    def taken(self) -> int:
        return self.size - self._free.qsize()


class Gate:
    def __init__(self, keys: KeyRing, max_calls: int, max_streams: int) -> None:
        self.open = False
        self.observer: Observer | None = None
        self._keys = keys or None
        self._calls = _Slots(max_calls, "calls at once")
        self._streams = _Slots(max_streams, "streams and waits for jobs")
        self._sessions = _Slots(max_calls, "query streams")

    @property
    def threads(self) -> int:
        """How many the slots can occupy."""
        return self._calls.size + self._streams.size + self._sessions.size

    @property
    def in_flight(self) -> int:
        return self._calls.taken + self._streams.taken

    def guard(self, route: Route) -> grpc.RpcMethodHandler:
        """On the wire one request is a stream of one. Taking it so lets us refuse a call before its body is read."""
        method, handler, parse = route.method, route.handler, route.parse
        if route.lane == "session":
            return grpc.stream_stream_rpc_method_handler(partial(self._session, route))
        slots = self._streams if route.lane == "stream" else self._calls

        def read(requests: Iterator[bytes], call: Call) -> Any:
            if method.streams_requests:
                return map(parse, requests)
            raw = next(requests, None)
            call.checkpoint()
            if raw is None:
                raise errors.InvalidArgument(f"{method.name} takes one request, but none came")
            return parse(raw)

        def answer(requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
            started, code = perf_counter(), "OK"
            try:
                call = self._admit(route, context)
                with slots, progress.watched_by(call):
                    return _serialise(method.response(**handler(read(requests, call), call)))
            except Exception as error:
                code = _fail(method, context, error)
                return b""
            finally:
                self._record(method, code, started)

        def stream(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
            started, code = perf_counter(), "CANCELLED"
            try:
                call = self._admit(route, context)
                with slots, progress.watched_by(call):
                    for fields in handler(read(requests, call), call):
                        yield _serialise(method.response(**fields))
                code = "OK"
            except Exception as error:
                code = _fail(method, context, error)
            finally:
                self._record(method, code, started)

        if method.streams_responses:
            return grpc.stream_stream_rpc_method_handler(stream)
        return grpc.stream_unary_rpc_method_handler(answer)

    def _session(self, route: Route, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        method, started = route.method, perf_counter()
        try:
            call = self._admit(route, context)
            with self._sessions, progress.watched_by(call):
                for raw in requests:
                    started = perf_counter()
                    self._check_open()
                    with self._calls:
                        answer = _serialise(method.response(**route.handler(route.parse(raw), call)))
                    self._record(method, "OK", started)
                    yield answer
        except grpc.RpcError:
            pass  # The client left between two calls.
        except Exception as error:
            self._record(method, _fail(method, context, error), started)

    def _admit(self, route: Route, context: grpc.ServicerContext) -> Call:
        may_write = self._keys is None or self._keys.authenticate(context.invocation_metadata())
        if route.writes and not may_write:
            raise errors.PermissionDenied(f"{route.method.name} needs a read-write API key, and this one is read-only")
        self._check_open()
        return Call(self, context, may_write)

    def _check_open(self) -> None:
        if not self.open:
            raise status.NotServing("the server is starting or stopping; try again")

    def _record(self, method: Method, code: str, started: float) -> None:
        seconds = perf_counter() - started
        if self.observer:
            self.observer(method.name, code, seconds)
        if _log.isEnabledFor(logging.DEBUG):
            _log.debug("call", extra={"method": method.name, "code": code, "seconds": round(seconds, 6)})


def _serialise(response: Any) -> bytes:
    raw: bytes = response.SerializeToString()
    if len(raw) > limits.MAX_MESSAGE_BYTES:
        raise status.AnswerTooLarge(
            f"the answer takes {len(raw):,} bytes, and the limit is {limits.MAX_MESSAGE_BYTES:,}; ask for less at once"
        )
    return raw


def public_error(error: Exception, doing: str) -> errors.Error:
    """What a client is told. The cause of an unforeseen error goes to the log alone."""
    if isinstance(error, errors.Error):
        return error
    if isinstance(error, DecodeError):
        return errors.InvalidArgument(f"the request is not a valid {doing} message")
    if isinstance(error, grpc.RpcError):
        return errors.Cancelled("the call was cancelled")
    _log.error("unexpected error", exc_info=error, extra={"method": doing})
    if isinstance(error, MemoryError):
        return errors.ResourceExhausted(f"the server ran out of memory in {doing}")
    return errors.Error(f"{doing} failed with an unexpected {type(error).__name__}; the server's log has the details")


def _fail(method: Method, context: grpc.ServicerContext, cause: Exception) -> str:
    error = public_error(cause, method.name)
    if isinstance(error, _WORTH_A_WARNING):
        _log.warning("%s", error, extra={"method": method.name, "code": error.status, "peer": context.peer()})
    status.set_status(context, error)
    return error.status
