"""The link of the blocking client, which threads may share."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator
from typing import Any

import grpc

from annsvc.rpc import link
from annsvc.rpc.link import HasRoom, Headers, Hear, Link, Session, Stream
from annsvc.rpc.methods import Method
from annsvc.rpc.network import Target

_WANTED = object()  # gRPC is ready for the next request of a stream.


class _Alarm:
    """Cancels the calls that wait too long. One thread serves them all, so a deadline costs a call two dict operations.

    Every wait is allowed the same time, so a new one never ends before the thread is next due to look.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._deadlines: dict[Any, float] = {}
        self._lock, self._watching = threading.Lock(), False
        self.stop = threading.Event()

    def start(self, call: Any) -> None:
        with self._lock:
            self._deadlines[call] = time.monotonic() + self._seconds
            if not self._watching:
                self._watching = True
                threading.Thread(target=self._watch, name="annsvc-deadlines", daemon=True).start()

    def finish(self, call: Any) -> bool:
        """Whether the wait was in time."""
        with self._lock:
            return self._deadlines.pop(call, None) is not None

    def _watch(self) -> None:
        pause = self._seconds
        while not self.stop.wait(pause):
            with self._lock:
                now = time.monotonic()
                for call in [call for call, deadline in self._deadlines.items() if deadline <= now]:
                    del self._deadlines[call]
                    call.cancel()
                if not self._deadlines:
                    self._watching = False
                    return
                pause = min(self._deadlines.values()) - now


class _Stream:
    def __init__(self, owner: "BlockingLink", call: Any, outbox: "queue.SimpleQueue[bytes]") -> None:
        self._link, self._call, self._outbox = owner, call, outbox

    def send(self, request: bytes) -> None:
        self._outbox.put(request)

    def receive(self) -> Any:
        if (alarm := self._link.alarm) is None:
            return next(self._call, None)
        alarm.start(self._call)
        try:
            return next(self._call, None)
        finally:
            if not alarm.finish(self._call):
                raise self._link.too_slow() from None

    def trailers(self) -> Any:
        return self._call.trailing_metadata()

    def cancel(self) -> None:
        self._call.cancel()


class BlockingLink(Link):
    def __init__(self, target: Target, timeout: float | None) -> None:
        super().__init__(target, timeout)
        self.alarm = None if timeout is None else _Alarm(timeout)
        self._channel = target.channel()
        self._stubs = link.stubs(self._channel)
        self._free_sessions: list[tuple[Session, int]] = []
        self._replacing = threading.Lock()

    @property
    def free_sessions(self) -> list[tuple[Session, int]]:
        return self._free_sessions

    def _start(self, method: Method, request: Any, timeout: float | None, headers: Headers) -> Any:
        stub = self._stubs[method]
        try:
            return (stub if method.streams_responses else stub.with_call)(request, timeout, headers)
        except ValueError:  # Another thread may have just closed the channel, or replaced it.
            self.check_open()
            if stub is self._stubs[method]:
                raise
        return self._start(method, request, timeout, headers)

    def ask(self, method: Method, request: bytes, timeout: float | None, headers: Headers) -> tuple[Any, Any]:
        response, call = self._start(method, request, timeout, headers)
        return response, call.trailing_metadata()

    def stream(self, method: Method, request: bytes, headers: Headers) -> Stream:
        return _Stream(self, self._start(method, request, None, headers), queue.SimpleQueue())

    def session(self, method: Method, headers: Headers) -> Session:
        outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        return _Stream(self, self._start(method, _until_idle(outbox), None, headers), outbox)

    def exchange(
        self, method: Method, requests: Iterator[bytes], has_room: HasRoom, hear: Hear, headers: Headers
    ) -> None:
        """Both the requests are made and the responses heard on this thread."""
        outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        call = self._start(method, _handed_over(outbox, events), None, headers)
        threading.Thread(target=_relay, args=(call, events), name="annsvc-responses", daemon=True).start()
        wanted = False
        try:
            while (event := self._next_event(events)) is not None:
                if event is _WANTED:
                    wanted = True
                else:
                    hear(event)
                if wanted and has_room():
                    wanted = False
                    outbox.put(next(requests, None))
        finally:
            call.cancel()
            outbox.put(None)

    def _next_event(self, events: "queue.SimpleQueue[Any]") -> Any:
        try:
            event = events.get(timeout=self.timeout)
        except queue.Empty:
            raise self.too_slow() from None
        if isinstance(event, grpc.RpcError):
            raise event
        return event

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def abandon(self) -> None:
        """Only closing its channel ends a call that blocks."""
        with self._replacing:
            if self.closed:
                return
            old, self._channel = self._channel, self.target.channel()
            self._stubs, self._free_sessions = link.stubs(self._channel), []
        old.close()

    def close(self) -> None:
        with self._replacing:
            self.closed = True
        if self.alarm:
            self.alarm.stop.set()
        self._channel.close()


def _until_idle(outbox: "queue.SimpleQueue[bytes]") -> Iterator[bytes]:
    with contextlib.suppress(queue.Empty):
        while True:
            yield outbox.get(timeout=link.IDLE_SECONDS)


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
