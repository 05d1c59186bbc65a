"""How a client waits for the network. This is all in which the blocking client and the one for asyncio differ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from annsvc.errors import DeadlineExceeded, Error, FailedPrecondition, InvalidArgument
from annsvc.rpc.methods import METHODS, SERVICE_NAME, Method
from annsvc.rpc.network import Target

Headers = tuple[tuple[str, str], ...]
Hear = Callable[[Any], object]
HasRoom = Callable[[], bool]  # Whether the next request may be made now, or must wait for a response.
IDLE_SECONDS = 1.0  # A query stream holds a slot of the server, so it ends when it goes unused for this long.


class Stream(Protocol):
    """An open call whose responses stream. Each step may take the link's timeout, and fails as `grpc.RpcError`."""

    def receive(self) -> Any:
        """The next response, or None at the end."""

    def trailers(self) -> Any:
        """Once it has ended."""

    def cancel(self) -> None: ...


class Session(Stream, Protocol):
    """An open call that answers each request. It ends by itself after `IDLE_SECONDS` without one."""

    def send(self, request: bytes) -> None: ...


class Link(ABC):
    def __init__(self, target: Target, timeout: float | None) -> None:
        if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout <= 1e9):
            raise InvalidArgument(f"timeout must be a positive number of seconds, or None, not {timeout!r:.40}")
        self.target, self.timeout, self.closed = target, timeout, False

    def check_open(self) -> None:
        if self.closed:
            raise FailedPrecondition(f"the connection to {self.target.address} is closed")

    def too_slow(self) -> Error:
        return DeadlineExceeded(f"the server at {self.target.address} did not answer within {self.timeout:g} seconds")

    @property
    @abstractmethod
    def free_sessions(self) -> list[tuple[Session, int]]:
        """The sessions that this caller could use, each with the bytes that were sent on it."""

    @abstractmethod
    def ask(self, method: Method, request: bytes, timeout: float | None, headers: Headers) -> tuple[Any, Any]:
        """The response and the trailers."""

    @abstractmethod
    def stream(self, method: Method, request: bytes, headers: Headers) -> Stream: ...
    @abstractmethod
    def session(self, method: Method, headers: Headers) -> Session: ...
    @abstractmethod
    def exchange(
        self, method: Method, requests: Iterator[bytes], has_room: HasRoom, hear: Hear, headers: Headers
    ) -> None:
        """Stream the requests while hearing the responses, until the server ends the call."""

    @abstractmethod
    def abandon(self) -> None:
        """From any thread, make the calls under way fail as cancelled. Later ones go as usual."""

    @abstractmethod
    def sleep(self, seconds: float) -> None: ...
    @abstractmethod
    def close(self) -> None: ...


def stubs(channel: Any) -> dict[Method, Any]:
    """What makes each method's calls on a channel of `grpc` or `grpc.aio`. Requests are sent as bytes."""
    shapes = {
        (False, False): channel.unary_unary,
        (False, True): channel.unary_stream,
        (True, True): channel.stream_stream,
    }
    return {
        method: shapes[method.streams_requests, method.streams_responses](
            f"/{SERVICE_NAME}/{name}", response_deserializer=method.response.FromString, _registered_method=True
        )
        for name, method in METHODS.items()
    }
