"""One request and its answer, over ASGI. Every wait for the client is bounded."""

import asyncio
from collections.abc import Iterable

from annsvc import errors
from annsvc.rpc import demands
from annsvc.rpc.gate import Call, Gate, Lane
from annsvc.runtime import limits
from annsvc.web import refusals, values
from annsvc.web.clients import GRACE_SECONDS, Client, Message, Receive, Send
from annsvc.web.unpacking import Unpacker

Header = tuple[bytes, bytes]

_LEAST_BYTES_A_SECOND = 16_000
_BLOCK_BYTES = 8 << 20
_BLOCK_SECONDS = 1.0  # The longest that a line of a slow load waits for others before it is stored.
_BODY = "the request", "send less at once, or, to store rows, stream them to bulk_index, one a line"
_LINE = "a line of the load", "put each row on a line of its own, as in JSON Lines"
_GZIP = (b"gzip", b"x-gzip")
_DEMANDS = (
    (b"idempotency-key", demands.CALL),
    *((name.encode(), name) for name in (demands.CALL, demands.POSITION, demands.MAX_STALENESS)),
)
_PRIVATE = (
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
    (b"content-security-policy", b"default-src 'none'; frame-ancestors 'none'"),
)
JSON = ((b"content-type", b"application/json"), *_PRIVATE)
JSON_LINES = ((b"content-type", b"application/jsonl"), *_PRIVATE)


class Exchange:
    __slots__ = (
        "_coming",
        "_more",
        "_receive",
        "_received",
        "_rest",
        "_send",
        "_unpacker",
        "begun",
        "call",
        "client",
        "headers",
        "scope",
        "stored",
    )

    def __init__(self, scope: Message, receive: Receive, send: Send) -> None:
        self.scope, self._receive, self._send = scope, receive, send
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.client: Client = scope["state"]["client"]
        self.begun = False  # The status has been sent.
        self.stored: int | None = None  # By a bulk load, so far.
        self.call: Call | None = None  # Once it is admitted.
        self._coming = self._more = True  # Whether there is more of the body to arrive, and more to be read.
        self._received, self._rest = 0, b""
        self._unpacker = Unpacker() if self.headers.get(b"content-encoding", b"").lower() in _GZIP else None

    @property
    def authorization(self) -> str | None:
        given = self.headers.get(b"authorization")
        return None if given is None else given.decode("latin-1")

    @property
    def demands(self) -> dict[str, str]:
        """The headers that concern a replica."""
        return {name: self.headers[given].decode("latin-1") for given, name in _DEMANDS if given in self.headers}

    def _with_answer(self, headers: Iterable[Header]) -> Iterable[Header]:
        told = demands.answer(self.call.consistency if self.call else None)
        return (*headers, *((name.encode(), value.encode()) for name, value in told))

    @property
    def peer(self) -> str:
        return ":".join(map(str, self.scope["client"] or ()))

    async def _unpacked(self) -> bytes:
        assert self._unpacker
        if self._unpacker.has_more:
            await asyncio.sleep(0)  # Other requests get their turn.
        else:
            self._unpacker.feed(await self._chunk())
        piece = self._unpacker.take()
        self._more = self._coming or self._unpacker.has_more
        if not self._more:
            self._unpacker.finish()
        return piece

    async def _chunk(self) -> bytes:
        message = await self._receive()
        if message["type"] != "http.request":
            raise errors.Cancelled("the connection ended before the request did")
        self._coming = self._more = message["more_body"]
        self._received += len(message["body"])
        return message["body"]

    async def body(self, gate: Gate, lane: Lane) -> bytes:
        _check_size(int(self.headers.get(b"content-length", 0)), *_BODY)
        chunks, size = [], 0
        self.client.wait_until(
            lambda seconds: (
                seconds > GRACE_SECONDS + self._received / _LEAST_BYTES_A_SECOND or gate.has_stalled(lane, seconds)
            )
        )
        while self._more:
            chunks.append(await (self._unpacked() if self._unpacker else self._chunk()))
            _check_size(max(size := size + len(chunks[-1]), self._received), *_BODY)
        self.client.wait_until(None)
        return b"".join(chunks)

    async def lines(self) -> bytes | None:
        """The body's next whole lines, without the last one's end; None after the last. The caller bounds the wait."""
        if not self._more:
            return None
        block, whole = bytearray(self._rest), -1
        try:
            async with asyncio.timeout(None) as timeout:
                while self._more and (whole < 0 or len(block) < _BLOCK_BYTES):
                    chunk = await (self._unpacked() if self._unpacker else self._chunk())
                    if (end := chunk.rfind(b"\n")) >= 0:
                        if whole < 0:
                            timeout.reschedule(asyncio.get_running_loop().time() + _BLOCK_SECONDS)
                        whole = len(block) + end
                    block += chunk
                    if whole < 0:
                        _check_size(len(block), *_LINE)
        except TimeoutError:
            pass
        if not self._more:
            return bytes(block)
        self._rest = bytes(block[whole + 1 :])
        return bytes(block[:whole])

    async def reply(self, body: bytes, code: int = 200, headers: Iterable[Header] = JSON) -> None:
        self.begun = True
        length = (b"content-length", b"%d" % len(body))
        if self.call and self.call.consistency:
            headers = self._with_answer(headers)
        await self._send({"type": "http.response.start", "status": code, "headers": (*headers, length)})
        await self._send({"type": "http.response.body", "body": body})

    async def stream(self, gate: Gate, part: bytes | None) -> None:
        """Send some JSON Lines, or with None their end, once the client has taken the earlier ones."""
        self.client.wait_until(
            lambda seconds: gate.has_stalled("stream", seconds) or bool(self.call and self.call.refusal())
        )
        if not self.begun:
            self.begun = True
            await self._send({"type": "http.response.start", "status": 200, "headers": self._with_answer(JSON_LINES)})
        await self._send({"type": "http.response.body", "body": part or b"", "more_body": part is not None})
        if part is not None:
            self.client.wait_until(None)

    async def refuse(self, gate: Gate, error: errors.Error) -> None:
        body = values.encode(refusals.body_of(error) | ({} if self.stored is None else {"stored": self.stored}))
        if self.begun:  # The stream is then left unfinished, which a client notices even if it reads no line.
            await self.stream(gate, body)
        else:
            await self.reply(body, refusals.status_of(error), (*JSON, *refusals.headers_of(error)))


def _check_size(size: int, what: str, advice: str) -> None:
    if size > limits.MAX_MESSAGE_BYTES:
        raise refusals.TooLarge(f"{what} is beyond the limit of {limits.MAX_MESSAGE_BYTES:,} bytes; {advice}")
