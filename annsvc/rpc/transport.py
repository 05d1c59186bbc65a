"""A client's calls: their key, name, deadline, retries on this server or the next, and errors."""

import math
import random
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import grpc

from annsvc.errors import Error, ResourceExhausted, Unavailable
from annsvc.rpc import codec, demands, keys, operations, positions, status
from annsvc.rpc.backlog import Backlog
from annsvc.rpc.gate import Arguments, Operation
from annsvc.rpc.link import Headers, Link, Stream
from annsvc.rpc.methods import SCHEMA_HEADER
from annsvc.rpc.servers import Server, Servers
from annsvc.runtime import limits
from annsvc.runtime.consistency import new_call

Answer = TypeVar("Answer")
BACKOFF_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8)  # Between rounds of all the servers. A patient call repeats the last.
PATIENCE_SECONDS = 30.0  # With replicas and no timeout.
_LEAST_ATTEMPT_SECONDS = 0.05  # A shorter one would only hide the cause behind a missed deadline.
# The server that started a job knows of it first, and it alone has a sweep's models.
_ABOUT_JOBS = (operations.GET_JOB.method, operations.CANCEL_JOB.method, operations.MODEL.method)


class Transport:
    """In each call, `schema` is the `schema_tag` that the collection must have, if any."""

    def __init__(self, links: Sequence[Link], api_key: str | None, known: positions.Positions) -> None:
        self.message_bytes = limits.MAX_MESSAGE_BYTES  # Until the server tells its own.
        self._credentials, self._positions, self.timeout = keys.credentials(api_key) or (), known, links[0].timeout
        self.servers = Servers(links, self._credentials)
        self.has_replicas = len(links) > 1  # Until an answer tells.

    def close(self) -> None:
        self.servers.close()

    def call(self, operation: Operation, arguments: Arguments, schema: str = "") -> Any:
        """The response to a request with these arguments. A request to wait adds to the time allowed."""
        return self.send(operation, _serialise(operation, arguments), schema, arguments.get("wait_seconds", 0))

    def query(self, fields: dict[str, Any], schema: str) -> Any:
        server: Any = self.servers.only or self.servers.choose(False)
        server.link.check_open()
        request = operations.QUERY_STREAM.method.request(query=fields, timeout_seconds=self.timeout, schema=schema)
        if self._positions.demands_more:
            request.position, seconds = self._positions.demand()
            if seconds is not None:
                request.max_staleness = seconds
        started = self.servers.begin_wait(server)
        try:
            response = server.sessions.ask(self._fitting(request.SerializeToString()))
        finally:
            server.waits.remove(started)
        if response is None:
            raw, first = request.query.SerializeToString(), None if server.avoided else server
            return self.send(operations.QUERY, raw, schema, started - time.monotonic(), first)
        server.heard_at = time.monotonic()
        if response.stale_seconds:
            _is_stale(server)
        return response.answer

    def send(
        self, operation: Operation, request: bytes, schema: str, extra_seconds: float = 0, first: Server | None = None
    ) -> Any:
        request, name = self._fitting(request), ((demands.CALL, new_call()),) if operation.is_named else ()

        def ask(server: Server, left: float | None) -> Any:
            response, trailers = server.link.ask(operation.method, request, left, (*self._headers(schema), *name))
            self._learn(server, trailers)
            return response

        return _Attempts(self, operation, extra_seconds).make(ask, first)

    def stream(self, operation: Operation, arguments: Arguments, schema: str) -> Iterator[Any]:
        """The responses to one request. It has begun on return, and the timeout applies to each response."""
        request = self._fitting(_serialise(operation, arguments))

        def begin(server: Server, _: float | None) -> Iterator[Any]:
            stream = server.link.stream(operation.method, request, self._headers(schema))
            return self._responses(server, stream, stream.receive())

        return _Attempts(self, operation, 0).make(begin)

    def load(self, batches: Iterator[tuple[bytes, int]], on_stored: Callable[[int], object], schema: str) -> None:
        """Stream requests of BulkIndex, each with its number of rows. The timeout applies to each step.

        If `batches` raises, what was sent before is still seen through.
        """
        fitting = ((self._fitting(request), rows) for request, rows in batches)
        backlog = Backlog(fitting, keeps=self.has_replicas or not self.servers.only)
        attempts = _Attempts(self, operations.BULK_INDEX, None, once=not backlog.keeps)

        def exchange(server: Server, _: float | None) -> None:
            def hear(response: Any) -> None:
                server.heard_at = time.monotonic()
                self._positions.advance(response.position)
                backlog.acknowledge(response.stored)
                attempts.start_afresh()
                on_stored(backlog.stored)

            method = operations.BULK_INDEX.method
            server.link.exchange(method, backlog.requests(), backlog.has_room, hear, self._headers(schema))

        attempts.make(exchange)
        if backlog.failure:
            raise backlog.failure

    def _headers(self, schema: str) -> Headers:
        headers = (*self._credentials, (SCHEMA_HEADER, schema)) if schema else self._credentials
        return headers + self._positions.headers() if self._positions.demands_more else headers

    def _learn(self, server: Server, trailers: Any) -> None:
        told = dict(tuple(trailers or ()))
        server.heard_at, self.has_replicas = time.monotonic(), demands.REPLICA in told
        if position := told.get(demands.POSITION):
            self._positions.advance(position)
        if demands.STALE in told:
            _is_stale(server)

    def error(self, server: Server, failure: Any) -> Error:
        """What a failed call raises."""
        server.link.check_open()  # Closing cancels the calls under way.
        if status.is_ours(failure):
            told = dict(tuple(failure.trailing_metadata()))
            self.has_replicas |= demands.REPLICA in told  # A refusal at the gate does not say.
            if position := told.get(demands.POSITION):
                self._positions.advance(position)
        elif server.frozen and failure.code() is grpc.StatusCode.CANCELLED:
            return Unavailable(f"the server at {server.link.target.address} has stopped answering")
        return status.to_error(failure, server.link.target.address)

    def _fitting(self, request: bytes) -> bytes:
        if len(request) > self.message_bytes:
            raise ResourceExhausted(
                f"the request takes {len(request):,} bytes and cannot be split, but the server's limit is "
                f"{self.message_bytes:,}; send less, or raise ANNSVC_MAX_MESSAGE_BYTES on the server"
            )
        return request

    def _responses(self, server: Server, stream: Stream, response: Any) -> Iterator[Any]:
        try:
            while response is not None:
                yield response
                started = self.servers.begin_wait(server)
                try:
                    response = stream.receive()
                finally:
                    server.waits.remove(started)
                server.heard_at = time.monotonic()
            self._learn(server, stream.trailers())
        except grpc.RpcError as failure:
            if isinstance(error := self.error(server, failure), Unavailable):
                server.avoid()
                error = Unavailable(
                    f"the scan broke off, and no server can resume its snapshot, so scan again: {error}"
                )
            raise error from None
        finally:
            stream.cancel()


class _Attempts:
    """Those of one call: on each server in turn, and after a pause on each again.

    The timeout, with `extra_seconds`, counts from now; or if those are None, from the first failure.
    """

    def __init__(
        self, transport: Transport, operation: Operation, extra_seconds: float | None, once: bool = False
    ) -> None:
        self._transport, self._operation, self._once = transport, operation, once
        self.start_afresh()
        if transport.timeout is not None and extra_seconds is not None:
            self._deadline = time.monotonic() + transport.timeout + extra_seconds

    def start_afresh(self) -> None:
        self._deadline, self._rounds, self._tried = math.inf, 0, list[Server]()

    def make(self, attempt: Callable[[Server, float | None], Answer], first: Server | None = None) -> Answer:
        """`attempt` is given a server, and the seconds that are left of the timeout."""
        transport, servers = self._transport, self._transport.servers
        steady = self._operation.is_named or self._operation.method in _ABOUT_JOBS
        server: Any = first or servers.only or servers.choose(steady)
        while True:
            server.link.check_open()
            started = servers.begin_wait(server)
            try:
                return attempt(server, None if transport.timeout is None else self._deadline - started)
            except grpc.RpcError as caught:
                failure = caught
            finally:
                server.waits.remove(started)
            error = transport.error(server, failure)
            answered = status.is_ours(failure) and not status.never_started(failure)
            if isinstance(error, Unavailable) and not (answered and self._operation is operations.MODEL):
                server.avoid()
            if not self._may_repeat(failure, error):
                raise error
            self._tried.append(server)
            if self._deadline == math.inf:
                self._deadline = time.monotonic() + (transport.timeout or PATIENCE_SECONDS)
            following = servers.choose(steady, self._tried)
            pause = 0.0 if following else self._pause(answered)
            if time.monotonic() + pause + _LEAST_ATTEMPT_SECONDS >= self._deadline:
                raise error
            if following is None:
                server.link.sleep(pause)
                self._tried.clear()
            server = following or servers.choose(steady)

    def _may_repeat(self, failure: grpc.RpcError, error: Error) -> bool:
        harmless = self._operation.method.repeatable or self._transport.has_replicas  # They apply a name once.
        return not self._once and (status.never_started(failure) or (harmless and isinstance(error, Unavailable)))

    def _pause(self, answered: bool) -> float:
        """Before the next round, which is never if it is infinite. `answered`: the server itself said Unavailable."""
        transport, self._rounds = self._transport, self._rounds + 1
        could_wait = transport.timeout is not None or not transport.servers.only
        # From a plain server that means a shard is down, and the caller may prefer `allow_partial` to waiting.
        patient = transport.has_replicas or (could_wait and not answered)
        if not BACKOFF_SECONDS or (self._rounds > len(BACKOFF_SECONDS) and not patient):
            return math.inf
        return BACKOFF_SECONDS[min(self._rounds, len(BACKOFF_SECONDS)) - 1] * random.uniform(0.75, 1.25)


def _is_stale(server: Server) -> None:
    server.avoid()  # Another may still reach the bucket.
    positions.warn_of_staleness()


def _serialise(operation: Operation, arguments: Arguments) -> bytes:
    return operation.method.request(**codec.encode_arguments(arguments)).SerializeToString()
