"""Queries that come in quick succession share an open QueryStream, which saves setting up a call for each."""

import math
import time
from typing import Any

import grpc

from annsvc.errors import Unavailable
from annsvc.rpc import link, operations, status
from annsvc.rpc.link import Headers, Link

_REFUSED_SECONDS = 10.0
# A proxy takes a whole stream for one request's body, and nginx cuts a body at 1 MiB unless it is told otherwise.
_STREAM_BYTES = 1_000_000
_PREFIX_BYTES = 5  # What gRPC puts before each message.


class Sessions:
    """Open streams, each used by one caller at a time."""

    def __init__(self, over: Link, headers: Headers) -> None:
        self._link, self._headers = over, headers
        self._last_asked = self._refused_at = -math.inf

    def ask(self, request: bytes) -> Any:
        """The response, or None if the query should go as a call of its own, with that call's retries."""
        now, before, free = time.monotonic(), self._last_asked, self._link.free_sessions
        self._last_asked, size = now, len(request) + _PREFIX_BYTES
        if now - before > link.IDLE_SECONDS or now - self._refused_at < _REFUSED_SECONDS:
            return None
        if size > _STREAM_BYTES // 4:
            return None
        try:
            session, sent = free.pop()
        except IndexError:
            session, sent = self._link.session(operations.QUERY_STREAM.method, self._headers), 0
        try:
            session.send(request)
            response = session.receive()  # None if it has gone idle.
        except grpc.RpcError as failure:
            error = status.to_error(failure, self._link.target.address)
            if status.is_ours(failure) and not (isinstance(error, Unavailable) or status.never_started(failure)):
                raise error from None
            self._refused_at = now
            return None
        except BaseException:
            session.cancel()
            raise
        if response is None:
            free.clear()  # The others have been unused for longer.
        elif sent + size <= _STREAM_BYTES * 3 // 4:
            free.append((session, sent + size))
        else:
            session.cancel()
        return response
