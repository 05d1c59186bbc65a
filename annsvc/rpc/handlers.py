"""Operations as gRPC handlers: messages in and out, statuses, and an end to calls whose client has stalled.

This wraps each operation once, where a gRPC interceptor would rebuild the handler on every call.
"""

import logging
import math
import threading
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic, perf_counter
from typing import Any, Protocol

import grpc
from google.protobuf.message import DecodeError

from annsvc import errors
from annsvc.rpc import answers, codec, demands, framing, keys, operations, status
from annsvc.rpc.gate import Arguments, Call, Gate, Lane, Operation, public_error
from annsvc.rpc.methods import SCHEMA_HEADER, Method
from annsvc.rpc.v1 import rows_pb2
from annsvc.runtime.consistency import DEFAULT_STALENESS, Consistency
from annsvc.types import Neighbors

_log = logging.getLogger("annsvc")
Parse = Callable[[bytes], Any]


def _read_update(raw: bytes) -> Arguments:
    arguments = codec.decode_arguments(rows_pb2.UpdateRequest.FromString(raw))
    patches = arguments.get("metadata", [])
    return {**arguments, "metadata": patches[0] if len(patches) == 1 else patches}  # One serves all the rows.


def read_streamed_query(raw: bytes, call: Call) -> Arguments:
    """The arguments in a request of a QueryStream. What else it says goes to the call."""
    request = rows_pb2.QueryStreamRequest.FromString(raw)
    call.step_deadline, call.schema = monotonic() + (request.timeout_seconds or math.inf), request.schema
    if call.consistency:
        seconds = DEFAULT_STALENESS
        if request.HasField("max_staleness"):
            seconds = demands.check_staleness(request.max_staleness, "max_staleness")
        call.consistency = Consistency(demands.read_position(request.position), seconds)
    return codec.decode_arguments(request.query)


def streamed_answer(hits: Neighbors, call: Call) -> dict[str, Any]:
    """The fields of a response of a QueryStream."""
    if call.consistency:
        return {"answer": codec.encode_neighbors(hits), "stale_seconds": call.consistency.stale_seconds}
    return {"answer": codec.encode_neighbors(hits)}


_PARSERS: dict[Operation, Parse] = {
    operations.UPSERT: framing.read_batch,
    operations.BULK_INDEX: partial(framing.read_batch, message=rows_pb2.BulkIndexRequest),
    operations.UPDATE: _read_update,
}


class _Open(Protocol):
    """A call under way."""

    def peer(self) -> str: ...
    def cancel(self) -> object: ...


class Handlers:
    """Makes the handlers of one server. While it is entered, it watches for stalled clients and revoked keys."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.waiting: dict[_Open, tuple[Lane, float]] = {}  # For its client to send or read, and since when.
        self.streams: dict[_Open, Call] = {}
        self._stop = threading.Event()

    def __enter__(self) -> "Handlers":
        threading.Thread(target=self._watch, name="annsvc-stalls", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()

    def _watch(self) -> None:
        refused: set[_Open] = set()
        while not self._stop.wait(min(0.5, self.gate.stall_seconds / 20)):
            # A stream that is at work ends by itself and says why, so each is given one round to do that.
            earlier, refused = refused, {context for context, call in self.streams.copy().items() if call.refusal()}
            for context in earlier & refused:
                context.cancel()
            for context, (lane, since) in self.waiting.copy().items():
                if self.gate.has_stalled(lane, seconds := monotonic() - since):
                    _log.warning("ended a stalled call", extra={"peer": context.peer(), "seconds": round(seconds)})
                    self.waiting.pop(context, None)
                    context.cancel()

    def of(self, operation: Operation, parse: Parse | None = None) -> grpc.RpcMethodHandler:
        """On the wire one request is a stream of one. Taking it so lets us refuse a call before its body is read."""
        method = operation.method
        parse = parse or _PARSERS.get(operation, lambda raw: codec.decode_arguments(method.request.FromString(raw)))
        if operation.lane == "session":
            return grpc.stream_stream_rpc_method_handler(partial(self._session, operation))
        if method.streams_responses:
            return grpc.stream_stream_rpc_method_handler(partial(self._stream, operation, parse))
        return grpc.stream_unary_rpc_method_handler(partial(self._answer, operation, parse))

    def admit(self, operation: Operation, metadata: Any, alive: Callable[[], bool], seconds: float) -> Call:
        headers = dict(metadata)
        call = self.gate.admit(operation, headers.get(keys.HEADER), alive)
        call.deadline, call.schema = monotonic() + seconds, headers.get(SCHEMA_HEADER, "")
        if self.gate.is_replica:
            call.demand(operation, headers)
        return call

    def _admit(self, operation: Operation, context: grpc.ServicerContext) -> Call:
        return self.admit(operation, context.invocation_metadata(), context.is_active, context.time_remaining())

    def _receive(self, operation: Operation, requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        self.waiting[context] = operation.lane, monotonic()
        try:
            return next(requests)
        except StopIteration:
            raise errors.InvalidArgument(f"{operation.method.name} takes one request, but none came") from None
        finally:
            self.waiting.pop(context, None)

    def _answer(
        self, operation: Operation, parse: Parse, requests: Iterator[bytes], context: grpc.ServicerContext
    ) -> bytes:
        method, started, code, call = operation.method, perf_counter(), "OK", None
        try:
            call = self._admit(operation, context)
            with self.gate.slots[operation.lane], call.running():
                raw = self._receive(operation, requests, context)
                call.checkpoint()
                response = serialise(method, codec.encode(operation.handler(parse(raw), call)))
            _succeed(context, call)
            return response
        except Exception as error:
            code = _fail(method, context, error, call)
            return b""
        finally:
            self.gate.record(method.name, code, started)

    def _stream(
        self, operation: Operation, parse: Parse, requests: Iterator[bytes], context: grpc.ServicerContext
    ) -> Iterator[bytes]:
        method, started, code, call = operation.method, perf_counter(), "CANCELLED", None
        try:
            call = self.streams[context] = self._admit(operation, context)
            with self.gate.slots[operation.lane], call.running():
                streamed = method.streams_requests
                given = map(parse, requests) if streamed else parse(self._receive(operation, requests, context))
                for fields in operation.handler(given, call):
                    call.check_key()
                    response = serialise(method, codec.encode(fields))
                    self.waiting[context] = operation.lane, monotonic()
                    yield response
                    self.waiting.pop(context, None)
            _succeed(context, call)
            code = "OK"
        except Exception as error:
            code = _fail(method, context, error, call)
        finally:
            self.waiting.pop(context, None)
            self.streams.pop(context, None)
            self.gate.record(method.name, code, started)

    def _session(
        self, operation: Operation, requests: Iterator[bytes], context: grpc.ServicerContext
    ) -> Iterator[bytes]:
        gate, method, started = self.gate, operation.method, perf_counter()
        try:
            call = self.streams[context] = self._admit(operation, context)
            with gate.slots["session"]:
                self.waiting[context] = "session", monotonic()
                for raw in requests:
                    self.waiting.pop(context, None)
                    started = perf_counter()
                    gate.check_open()
                    with gate.slots["call"]:
                        hits = operation.handler(read_streamed_query(raw, call), call)
                        response = serialise(method, streamed_answer(hits, call))
                    gate.record(method.name, "OK", started)
                    self.waiting[context] = "session", monotonic()
                    yield response
        except grpc.RpcError:
            pass  # The client left between two calls.
        except Exception as error:
            gate.record(method.name, _fail(method, context, error, None), started)
        finally:
            self.waiting.pop(context, None)
            self.streams.pop(context, None)


def serialise(method: Method, fields: dict[str, Any]) -> bytes:
    raw: bytes = method.response(**fields).SerializeToString()
    answers.check_size(len(raw), at_least=False)
    return raw


def to_public(method: Method, cause: BaseException, peer: str) -> errors.Error:
    if isinstance(cause, DecodeError):
        return errors.InvalidArgument(f"the request is not a valid {method.name} message")
    if isinstance(cause, grpc.RpcError):
        return errors.Cancelled("the call was cancelled")
    return public_error(cause, method.name, peer)


def _succeed(context: grpc.ServicerContext, call: Call) -> None:
    if call.consistency:
        context.set_trailing_metadata(demands.answer(call.consistency))


def _fail(method: Method, context: grpc.ServicerContext, cause: Exception, call: Call | None) -> str:
    code, details, trailers = status.of(to_public(method, cause, context.peer()))
    context.set_trailing_metadata(trailers + demands.answer(call.consistency if call else None))
    context.set_code(code)
    context.set_details(details)
    return code.name
