"""Uvicorn's connection, with what it lacks: limits on a client's slowness, a head's size, and their number.

It extends a class that is not public, so it is imported only with a release of Uvicorn that it is tested with.
"""

from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from annsvc import errors
from annsvc.web import refusals, values
from annsvc.web.clients import GRACE_SECONDS, MAX_HEAD_BYTES, Client

_LAST_ANSWER_SECONDS = 75
_MAX_CONNECTIONS = 512  # The collections need file descriptors too.


def _head_is_late(seconds: float) -> bool:
    return seconds > GRACE_SECONDS


class Connection(HttpToolsProtocol, Client):
    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.app_state = {"client": self}
        self._open, self._unparsed = True, 0
        self.wait_until(_head_is_late)
        if len(self.connections) > _MAX_CONNECTIONS:
            everyone: Any = self.connections
            unused = [each for each in everyone if each._impatience in (_head_is_late, each._idle_too_long)]
            min(unused, key=lambda each: each._since).abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._open = False
        super().connection_lost(error)

    def is_open(self) -> bool:
        return self._open

    def abort(self) -> None:
        self.wait_until(None)
        self.transport.abort()

    def _idle_too_long(self, seconds: float) -> bool:
        """By then Uvicorn has closed it, but the client does not take the last answer."""
        return seconds > self.config.timeout_keep_alive + _LAST_ANSWER_SECONDS

    def end_if_stalled(self) -> None:
        if error := self.stall():
            self._refuse(408, error)

    def data_received(self, data: bytes) -> None:
        if self._impatience == self._idle_too_long:  # The next head, or the rest of a body that was refused.
            self.wait_until(_head_is_late)
        self._unset_keepalive_if_required()
        self._unparsed += len(data)
        while data:
            try:
                self.parser.feed_data(data)
                break
            except httptools.HttpParserUpgrade as offer:
                data = self._head_without_upgrade() + data[offer.args[0] :]
            except httptools.HttpParserError as error:
                is_http2 = data.startswith(b"PRI * HTTP/2")
                cause = "it is HTTP/2, and gRPC has a port of its own" if is_http2 else error.__context__ or error
                return self._refuse(400, errors.InvalidArgument(f"the request is not valid HTTP/1.1: {cause}"))
        if self._unparsed > MAX_HEAD_BYTES:
            self._refuse(431, errors.ResourceExhausted(f"the request's headers pass {MAX_HEAD_BYTES:,} bytes"))

    def _head_without_upgrade(self) -> bytes:
        """Java's client offers HTTP/2 unasked, and the parser then skips the body. So a new one reads it all again."""
        start = b"%s %s HTTP/1.1" % (self.parser.get_method(), self.url)
        headers = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        return b"\r\n".join([start, *headers, b"", b""])

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade():
            if self.parser.get_method() == b"CONNECT":  # An upgrade with or without the header.
                raise ValueError("this is no proxy")
            return
        self._unparsed = 0
        if self._impatience is _head_is_late:
            self._impatience = None
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        self.wait_until(None if self.pipeline else self._idle_too_long)
        super().on_response_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _refuse(self, code: int, error: errors.Error) -> None:
        """Say why, unless that would land inside another answer or nothing was asked, and hang up."""
        answering = self.cycle and self.cycle.response_started and not self.cycle.response_complete
        if not (answering or self.scope is None or self.transport.is_closing()):
            body = values.encode(refusals.body_of(error))
            head = f"HTTP/1.1 {code} {HTTPStatus(code).phrase}\r\ncontent-length: {len(body)}\r\n"
            self.transport.write(f"{head}content-type: application/json\r\nconnection: close\r\n\r\n".encode() + body)
            if not self.transport.get_write_buffer_size():
                self.wait_until(_head_is_late)
                return self.transport.close()
        self.abort()
