"""Query and QueryStream, served straight from a completion queue of gRPC's core.

grpcio gives every call a thread, and handing the GIL among those costs several times what a search does. Here one
thread takes the requests of all callers to the batcher, and the thread that has searched a batch sends its answers.

That needs `cygrpc`, the layer beneath grpcio's public interface. On a release of grpcio that this is not tested with,
or that lacks what is used of it, the ordinary handlers serve these methods as they do the others.
"""

import contextlib
import importlib
import logging
import math
import threading
import time
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from time import monotonic, perf_counter
from typing import Any

import grpc

from annsvc import errors
from annsvc.rpc import codec, demands, handlers, operations, status
from annsvc.rpc.gate import Call, Gate, Operation, Slots
from annsvc.rpc.handlers import Handlers
from annsvc.rpc.methods import SERVICE_NAME
from annsvc.rpc.v1 import rows_pb2
from annsvc.runtime import tested
from annsvc.types import Neighbors

_log = logging.getLogger("annsvc")
SERVED = (operations.QUERY, operations.QUERY_STREAM)
_POLL_SECONDS = 0.2
# Under load, background work paused searches for up to 60 ms. At half load the backlog takes as long again.
_BURST_SECONDS, _BURST_STEP_SECONDS = 0.15, 0.0005
_LAX_SECONDS = 0.5  # A query that allows less staleness often makes a replica catch up, as one after a write does.
_SLOWER = "each query takes a thread, which is slower"


def _path(operation: Operation) -> str:
    return f"/{SERVICE_NAME}/{operation.method.name}"


def _ignore(_: Any) -> None:
    """What follows the last operation of a call."""


def _try_out(core: Any) -> object:
    """Fails at the start if what a call will need is missing, or takes other arguments."""
    return (
        attrgetter("start_server_batch", "peer", "cancel")(core.Call),
        attrgetter("tag", "success", "call", "call_details", "invocation_metadata")(core.RequestCallEvent),
        attrgetter("tag", "batch_operations")(core.BatchOperationEvent),
        core.ConnectivityEvent.tag,  # What a poll gives when nothing has happened.
        core.CallDetails.deadline,
        core.ReceiveCloseOnServerOperation(0),
        core.ReceiveMessageOperation(0).message,
        core.SendInitialMetadataOperation(None, 0),
        core.SendMessageOperation(b"", 0),
        core.SendStatusFromServerOperation(None, 0, b"", 0),
    )


class Bursts:
    """Lets the calls of a burst wait in gRPC for a slot, instead of being refused.

    After a pause, the calls that came meanwhile are taken in faster than they are searched, and would fill every slot
    of a server that is half idle. Slots that keep filling for over `seconds` are an overload, and nothing waits then.
    """

    def __init__(self, gate: Gate, seconds: float = _BURST_SECONDS) -> None:
        self._gate, self._slots, self._seconds = gate, gate.slots["call"], seconds
        self._began = self._last_full = -math.inf

    def wait_for_slot(self) -> None:
        while self._slots.taken == self._slots.size and self._gate.batcher.is_searching:
            if (now := monotonic()) - self._last_full > self._seconds:
                self._began = now
            self._last_full = now
            if now - self._began >= self._seconds:
                return
            time.sleep(_BURST_STEP_SECONDS)


class Direct:
    """Made before the server starts, and started after it. The tag of each event is the function that handles it.

    `on_broken` is called if an event cannot be read, since its call will then never be answered.
    """

    def __init__(self, server: Any, shared: Handlers, on_broken: Callable[[], None]) -> None:
        self._on_broken = on_broken
        self.core = importlib.import_module("grpc._cython.cygrpc")
        self.shared, self._server, self._queue = shared, server._cy_server, self.core.CompletionQueue()
        self._request = self._server.request_registered_call
        self._thread, self._stopping = threading.Thread(target=self._poll, name="annsvc-queries", daemon=True), False
        self.last_asker: Call | None = None
        self._bursts = Bursts(shared.gate)
        _try_out(self.core)
        self._server.register_completion_queue(self._queue)
        for operation in SERVED:
            self._server.register_method(_path(operation))

    def start(self) -> None:
        for operation in SERVED:
            self._expect(operation)
        self._thread.start()

    def close(self) -> None:
        """To be called once the server has stopped."""
        self._stopping = True
        if self._thread.is_alive():
            self._thread.join()

    def _expect(self, operation: Operation) -> None:
        self._request(self._queue, self._queue, _path(operation), partial(self._arrived, operation))

    def _arrived(self, operation: Operation, event: Any) -> None:
        if event.success:
            try:
                if operation.lane == "call":
                    self._bursts.wait_for_slot()
                _Exchange(self, operation, event)
            finally:
                with contextlib.suppress(ValueError):  # The server is stopping.
                    self._expect(operation)

    def _poll(self) -> None:
        busy = True
        while busy or not self._stopping:
            try:
                busy = self._handle(self._queue.poll(time.time() + _POLL_SECONDS))
            except (AttributeError, TypeError):
                _log.exception("queries cannot be served with this build of grpcio %s", grpc.__version__)
                self._on_broken()
                busy = False
                time.sleep(_POLL_SECONDS)  # It may be the poll itself that fails.
            except Exception:
                _log.exception("unexpected error")

    def _handle(self, event: Any) -> bool:
        """Whether anything happened. The event must not outlive this: it holds its call, which the server waits for."""
        if event.tag is None:
            return False
        event.tag(event)
        return True


def attach(server: grpc.Server, shared: Handlers, on_broken: Callable[[], None]) -> Direct | None:
    if not tested.allows("grpcio", grpc.__version__, _SLOWER):
        return None
    try:
        return Direct(server, shared, on_broken)
    except (ImportError, AttributeError, TypeError) as error:
        _log.warning("with this build of grpcio %s %s: %s", grpc.__version__, _SLOWER, error)
        return None


class _Exchange:
    """One call: receive a request, have it searched, send the answer, and in a session go round again.

    Each step starts the next, so no two run at once. Only `_closed` and `cancel` can come at any time.
    """

    __slots__ = (
        "_call",
        "_core",
        "_direct",
        "_greeted",
        "_operation",
        "_raw",
        "_session",
        "_shared",
        "_slot",
        "_started",
    )
    _call: Call

    def __init__(self, direct: Direct, operation: Operation, event: Any) -> None:
        self._core, self._shared, self._operation, self._raw = direct.core, direct.shared, operation, event.call
        self._direct, self._started, self._greeted = direct, perf_counter(), False
        self._slot: Slots | None = None  # That of a call, from its admission to its answer.
        self._session: Slots | None = None
        self._start((self._core.ReceiveCloseOnServerOperation(0),), self._closed)
        try:
            seconds = event.call_details.deadline - time.time()
            self._call = self._shared.admit(operation, event.invocation_metadata, self._is_open, seconds)
            slots = self._shared.gate.slots[operation.lane]
            slots.take()
        except Exception as error:
            return self._fail(error)
        if operation.lane == "session":
            self._session, self._shared.streams[self] = slots, self._call
        else:
            self._slot = slots
        self._receive(())

    def _is_open(self) -> bool:
        return self._raw is not None

    def peer(self) -> str:
        return "" if (raw := self._raw) is None else raw.peer().decode()

    def cancel(self) -> None:
        if (raw := self._raw) is not None:
            raw.cancel()

    def _closed(self, _: Any) -> None:
        self._raw = None
        self._shared.waiting.pop(self, None)
        if self._session:
            self._shared.streams.pop(self, None)
            self._session.give_back()

    def _start(self, steps: tuple[Any, ...], then: Callable[[Any], None]) -> None:
        if (raw := self._raw) is not None:
            raw.start_server_batch(steps, then)

    def _sending(self, *steps: Any) -> tuple[Any, ...]:
        greeted, self._greeted = self._greeted, True
        return steps if greeted else (self._core.SendInitialMetadataOperation(None, 0), *steps)

    def _receive(self, first: tuple[Any, ...]) -> None:
        self._shared.waiting[self] = self._operation.lane, monotonic()
        self._start((*first, self._core.ReceiveMessageOperation(0)), self._received)
        if self._raw is None:
            self._shared.waiting.pop(self, None)

    def _received(self, event: Any) -> None:
        self._shared.waiting.pop(self, None)
        gate, call, raw = self._shared.gate, self._call, event.batch_operations[-1].message()
        earlier = call.consistency
        try:
            if not self._session:
                call.checkpoint()
                if raw is None:
                    raise errors.InvalidArgument("Query takes one request, but none came")
                arguments = codec.decode_arguments(rows_pb2.QueryRequest.FromString(raw))
            elif raw is None:
                return self._end(grpc.StatusCode.OK)
            else:
                self._started = perf_counter()
                gate.check_open()
                gate.slots["call"].take()
                self._slot = gate.slots["call"]
                arguments = handlers.read_streamed_query(raw, call)
            before, self._direct.last_asker = self._direct.last_asker, call
            alone = before is call and gate.slots["call"].taken == 1
            if alone and earlier and (demand := call.consistency):  # This thread must not wait for the bucket.
                alone = demand.position is earlier.position and demand.max_staleness >= _LAX_SECONDS
            operations.submit_query(arguments, call, self._searched, alone)
        except Exception as error:
            self._fail(error)

    def _searched(self, outcome: Neighbors | BaseException) -> None:
        if isinstance(outcome, BaseException):
            return self._fail(outcome)
        try:
            fields = handlers.streamed_answer(outcome, self._call) if self._session else codec.encode_neighbors(outcome)
            response = handlers.serialise(self._operation.method, fields)
        except Exception as error:
            return self._fail(error)
        self._record("OK")
        if self._session:
            self._receive(self._sending(self._core.SendMessageOperation(response, 0)))
        else:
            trailers = demands.answer(self._call.consistency)
            self._end(grpc.StatusCode.OK, "", trailers, (self._core.SendMessageOperation(response, 0),))

    def _fail(self, cause: BaseException) -> None:
        error = handlers.to_public(self._operation.method, cause, self.peer())
        self._record(error.status)
        code, details, trailers = status.of(error)
        self._end(code, details, trailers + demands.answer(self._call.consistency if hasattr(self, "_call") else None))

    def _record(self, code: str) -> None:
        if self._slot:
            self._slot.give_back()
            self._slot = None
        self._shared.gate.record(self._operation.method.name, code, self._started)

    def _end(self, code: grpc.StatusCode, details: str = "", trailers: Any = None, steps: tuple[Any, ...] = ()) -> None:
        last = self._core.SendStatusFromServerOperation(trailers, code.value[0], details.encode(), 0)
        self._start(self._sending(*steps, last), _ignore)
