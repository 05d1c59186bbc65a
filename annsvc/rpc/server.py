"""The server's life: listen, warm up, serve, drain."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field

import grpc
from google.protobuf.message import Message
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from annsvc.api import Collection, Database
from annsvc.errors import FailedPrecondition, InvalidArgument
from annsvc.rpc import direct, network
from annsvc.rpc.gate import Gate, Operation
from annsvc.rpc.handlers import Handlers
from annsvc.rpc.keys import KeyRing
from annsvc.rpc.methods import SERVICE_NAME, Method
from annsvc.rpc.operations import OPERATIONS
from annsvc.runtime import limits

_log = logging.getLogger("annsvc")
# Another way in: given the gate and gRPC's address, it serves on the address that it gives.
Front = Callable[[Gate, str], AbstractContextManager[str]]
_SPARE_THREADS = 8  # They answer health checks, and refuse calls, while every slot is taken.
_BACKLOG = 1024  # Calls that wait for a spare thread. Beyond it gRPC itself refuses them.
_FLUSH_SECONDS = 1.0
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # Else a second server would share the port in silence.
    ("grpc.max_receive_message_length", limits.MAX_MESSAGE_BYTES),
    ("grpc.enable_channelz", 0),
    ("grpc.keepalive_time_ms", 60_000),  # A client that vanished must not hold its slot for ever.
    ("grpc.http2.min_ping_interval_without_data_ms", 5000),
    ("grpc.keepalive_permit_without_calls", 1),
)


@dataclass(frozen=True)
class ServerOptions:
    listen: str = "127.0.0.1:50051"
    keys: KeyRing = field(default_factory=KeyRing)
    allow_unauthenticated: bool = False
    credentials: grpc.ServerCredentials | None = None
    metrics_listen: str | None = None
    health_listen: str | None = None
    http_listen: str | None = None
    max_calls: int = 64
    max_streams: int = 32
    stall_seconds: float = 600.0
    drain_seconds: float = 25.0

    def __post_init__(self) -> None:
        for address in filter(None, (self.metrics_listen, self.health_listen)):
            network.split_address(address)
        for address in filter(None, (self.listen, self.http_listen)):
            if not (network.is_loopback(address) or self.keys or self.allow_unauthenticated):
                raise InvalidArgument(
                    f"{address} is beyond loopback, and with no API key anyone who reaches it could read and delete "
                    "every collection: set ANNSVC_API_KEY or --api-key-file, or give --allow-unauthenticated"
                )


@contextmanager
def serving(
    database: Database,
    settings: ServerOptions,
    warm_up: Callable[[], object],
    fronts: Mapping[str, Front] | None = None,
    open_collections: Callable[[], list[Collection]] = list,
) -> Iterator[str]:
    """Serve `database` on the address that this gives, and drain on leaving. Health says SERVING after `warm_up`.

    Metrics describe the `open_collections`, so that a scrape opens none.
    """
    gate = Gate(database, settings.keys, settings.max_calls, settings.max_streams, settings.stall_seconds)
    checks = health.HealthServicer()
    _set_health(checks, health_pb2.HealthCheckResponse.NOT_SERVING)
    with ExitStack() as stack:
        stack.callback(gate.batcher.close)
        extras = {}
        if settings.health_listen:
            probes = _new_server(stack, checks, 0)
            extras["health"] = _listen(stack, probes, settings.health_listen, None)
        if settings.metrics_listen:
            from annsvc.rpc import metrics  # Only now: it would add to every start.

            extras["metrics"] = stack.enter_context(metrics.exported(settings.metrics_listen, gate, open_collections))
        server = _new_server(stack, checks, sum(slots.size for slots in gate.slots.values()))
        handlers = stack.enter_context(Handlers(gate))

        def stop_serving() -> None:
            gate.open = False
            checks.enter_graceful_shutdown()

        if queries := direct.attach(server, handlers, stop_serving):
            stack.callback(queries.close)
        _add_services(server, handlers, direct.SERVED if queries else ())
        address = _listen(stack, server, settings.listen, settings.credentials)
        if queries:
            queries.start()
        extras |= {name: stack.enter_context(front(gate, address)) for name, front in (fronts or {}).items()}
        _log.info("listening", extra={"address": address, **extras})
        exposed = [each for each in (address, settings.http_listen) if each and not network.is_loopback(each)]
        if settings.credentials is None and exposed:
            _log.warning("listening beyond loopback without TLS: keys and data travel in the clear")
        warm_up()
        gate.open = True
        _set_health(checks, health_pb2.HealthCheckResponse.SERVING)
        _log.info("serving", extra={"address": address, **extras})
        try:
            yield address
        finally:
            stop_serving()
            _drain(server, gate, settings.drain_seconds)


def _set_health(checks: health.HealthServicer, state: int) -> None:
    for name in (health.OVERALL_HEALTH, SERVICE_NAME):
        checks.set(name, state)


def _new_server(stack: ExitStack, checks: health.HealthServicer, slots: int) -> grpc.Server:
    # Leaving the pool waits for every handler, so none outlives the database.
    pool = stack.enter_context(ThreadPoolExecutor(slots + _SPARE_THREADS, "annsvc-call"))
    server = grpc.server(pool, options=_OPTIONS, maximum_concurrent_rpcs=slots + _BACKLOG)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    return server


def _add_services(server: grpc.Server, handlers: Handlers, served_already: tuple[Operation, ...]) -> None:
    ordinary = {name: handlers.of(each) for name, each in OPERATIONS.items() if each not in served_already}
    server.add_registered_method_handlers(SERVICE_NAME, ordinary)
    servicer = reflection.ReflectionServicer([SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME])
    request, response = reflection_pb2.ServerReflectionRequest, reflection_pb2.ServerReflectionResponse

    def reflect(requests: Iterator[Message], _: object) -> Iterator[dict[str, object]]:
        for answer in servicer.ServerReflectionInfo(requests, None):
            yield {part.name: value for part, value in answer.ListFields()}

    method = Method("ServerReflectionInfo", request, response, True, True)
    handler = {method.name: handlers.of(Operation(method, reflect, lane="stream"), request.FromString)}
    # The two versions of reflection differ only in name.
    for name in (reflection.SERVICE_NAME, reflection.SERVICE_NAME.replace("v1alpha", "v1")):
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handler)])


def _listen(stack: ExitStack, server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None) -> str:
    try:
        port = server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
    except RuntimeError:
        raise FailedPrecondition(
            f"cannot listen on {address}: the port is taken or privileged, or the address is not this machine's"
        ) from None
    server.start()
    stack.callback(lambda: server.stop(None).wait())
    return network.with_port(address, port)


def _drain(server: grpc.Server, gate: Gate, seconds: float) -> None:
    _log.info("draining", extra={"calls": gate.in_flight})
    stopped, until = server.stop(seconds), time.monotonic() + seconds
    # gRPC would also wait out health watches and idle query streams, which need never end.
    while gate.in_flight and time.monotonic() < until:
        time.sleep(0.01)
    stopped.wait(_FLUSH_SECONDS)
