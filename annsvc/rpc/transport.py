"""A client's calls: their key, deadline, retries and errors."""

import random
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import grpc

from annsvc.errors import Error, ResourceExhausted, Unavailable
from annsvc.rpc import codec, keys, operations, status
from annsvc.rpc.gate import Arguments, Operation
from annsvc.rpc.link import Headers, Link, Stream
from annsvc.rpc.methods import SCHEMA_HEADER
from annsvc.rpc.sessions import Sessions
from annsvc.runtime import limits

Answer = TypeVar("Answer")
BACKOFF_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8)


class Transport:
    """In each call, `schema` is the `schema_tag` that the collection must have, if any."""

    def __init__(self, link: Link, api_key: str | None) -> None:
        self.message_bytes = limits.MAX_MESSAGE_BYTES  # Until the server tells its own.
        self._link, self._credentials = link, keys.credentials(api_key) or ()
        self._sessions = Sessions(link, self._credentials)

    def close(self) -> None:
        self._link.close()

    def call(self, operation: Operation, arguments: Arguments, schema: str = "") -> Any:
        """The response to a request with these arguments. A request to wait adds to the time allowed."""
        return self.send(operation, _serialise(operation, arguments), schema, arguments.get("wait_seconds", 0))

    def query(self, fields: dict[str, Any], schema: str) -> Any:
        self._link.check_open()
        started = time.monotonic()
        request = operations.QUERY_STREAM.method.request(
            query=fields, timeout_seconds=self._link.timeout, schema=schema
        )
        if (response := self._sessions.ask(self._fitting(request.SerializeToString()))) is not None:
            return response.answer
        return self.send(operations.QUERY, request.query.SerializeToString(), schema, started - time.monotonic())

    def send(self, operation: Operation, request: bytes, schema: str, extra_seconds: float = 0) -> Any:
        request, headers = self._fitting(request), self._headers(schema)
        return self._with_retries(
            operation, extra_seconds, lambda left: self._link.ask(operation.method, request, left, headers)
        )

    def stream(self, operation: Operation, arguments: Arguments, schema: str) -> Iterator[Any]:
        """The responses to one request. It has begun on return, and the timeout applies to each response."""
        request = self._fitting(_serialise(operation, arguments))

        def begin(_: float | None) -> Iterator[Any]:
            stream = self._link.stream(operation.method, request, self._headers(schema))
            return self._responses(stream, stream.receive())

        return self._with_retries(operation, 0, begin)

    def exchange(
        self, operation: Operation, requests: Iterator[bytes], hear: Callable[[Any], object], schema: str
    ) -> None:
        """Stream requests and hear the responses. The timeout applies to each step.

        If `requests` raises, what was sent before is still seen through.
        """
        failures = []

        def until_failure() -> Iterator[bytes]:
            try:
                yield from map(self._fitting, requests)
            except Exception as error:
                failures.append(error)

        self._link.check_open()
        try:
            self._link.exchange(operation.method, until_failure(), hear, self._headers(schema))
        except grpc.RpcError as failure:
            raise self._error(failure) from None
        if failures:
            raise failures[0]

    def _headers(self, schema: str) -> Headers:
        return (*self._credentials, (SCHEMA_HEADER, schema)) if schema else self._credentials

    def _error(self, failure: grpc.RpcError) -> Error:
        self._link.check_open()  # Closing cancels the calls under way.
        return status.to_error(failure, self._link.target.address)

    def _fitting(self, request: bytes) -> bytes:
        if len(request) > self.message_bytes:
            raise ResourceExhausted(
                f"the request takes {len(request):,} bytes and cannot be split, but the server's limit is "
                f"{self.message_bytes:,}; send less, or raise ANNSVC_MAX_MESSAGE_BYTES on the server"
            )
        return request

    def _with_retries(
        self, operation: Operation, extra_seconds: float, attempt: Callable[[float | None], Answer]
    ) -> Answer:
        left = None if self._link.timeout is None else self._link.timeout + extra_seconds
        deadline = None if left is None else time.monotonic() + left
        pauses = iter(BACKOFF_SECONDS)
        while True:
            self._link.check_open()
            try:
                return attempt(left)
            except grpc.RpcError as failure:
                error = self._error(failure)
                lost = isinstance(error, Unavailable) and operation.method.repeatable
                pause = next(pauses, 0) * random.uniform(0.75, 1.25)
                left = None if deadline is None else deadline - time.monotonic() - pause
                if not (pause and (lost or status.never_started(failure)) and (left is None or left > 0)):
                    raise error from None
            self._link.sleep(pause)

    def _responses(self, stream: Stream, response: Any) -> Iterator[Any]:
        try:
            while response is not None:
                yield response
                response = stream.receive()
        except grpc.RpcError as failure:
            raise self._error(failure) from None
        finally:
            stream.cancel()


def _serialise(operation: Operation, arguments: Arguments) -> bytes:
    return operation.method.request(**codec.encode_arguments(arguments)).SerializeToString()
