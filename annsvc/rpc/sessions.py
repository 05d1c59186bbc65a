"""Queries that come in quick succession share an open QueryStream, which saves setting up a call for each."""

import math
import queue
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from annsvc.errors import Unavailable
from annsvc.rpc import status

_IDLE_SECONDS = 1.0  # A stream holds a thread of the server, so it ends when it goes unused for this long.
_REFUSED_SECONDS = 10.0


def _until_idle(outbox: "queue.SimpleQueue[bytes]") -> Iterator[bytes]:
    while True:
        try:
            yield outbox.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            return


class Sessions:
    """Open streams, each used by one thread at a time."""

    def __init__(self, open_stream: Callable[[Iterator[bytes]], Any], address: str) -> None:
        self._open_stream, self._address = open_stream, address
        self._free: list[tuple[queue.SimpleQueue[bytes], Any]] = []
        self._last_asked = self._refused_at = -math.inf

    def ask(self, request: bytes) -> Any:
        """The response, or None if the query should go as a call of its own, with that call's retries."""
        now, before = time.monotonic(), self._last_asked
        self._last_asked = now
        if now - before > _IDLE_SECONDS or now - self._refused_at < _REFUSED_SECONDS:
            self._free.clear()
            return None
        try:
            outbox, stream = self._free.pop()
        except IndexError:
            outbox = queue.SimpleQueue()
            stream = self._open_stream(_until_idle(outbox))
        outbox.put(request)
        try:
            response = next(stream, None)  # None if it went idle just now.
        except grpc.RpcError as failure:
            error = status.to_error(failure, self._address)
            lost = isinstance(error, Unavailable) or failure.code() is grpc.StatusCode.UNIMPLEMENTED
            if not (lost or status.never_started(failure)):
                raise error from None
            self._refused_at = now
            return None
        except BaseException:
            stream.cancel()
            raise
        if response is not None:
            self._free.append((outbox, stream))
        return response
