"""What the application knows of a client: whether it is still there, and how long it may keep the server waiting."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from annsvc.errors import DeadlineExceeded

Message = dict[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
Impatience = Callable[[float], bool]  # Whether a wait of so many seconds is too long.

GRACE_SECONDS = 5.0  # For a head, and for the start of a body.
MAX_HEAD_BYTES = 64 << 10
POLL_SECONDS = 0.25  # Between looks at a wait.
_GONE = {"type": "http.disconnect"}


class Client(ABC):
    """The application finds it in `scope["state"]`."""

    _impatience: Impatience | None = None
    _since = 0.0

    @abstractmethod
    def is_open(self) -> bool:
        """Any thread may ask."""

    def wait_until(self, impatience: Impatience | None) -> None:
        """From now on the server waits for the client; with None, the client waits for the server."""
        self._impatience, self._since = impatience, monotonic()

    def stall(self) -> DeadlineExceeded | None:
        if self._impatience and self._impatience(seconds := monotonic() - self._since):
            return DeadlineExceeded(f"the request was still not whole after {seconds:.0f} seconds")
        return None


class AsgiClient(Client):
    """The client of one request, watched through ASGI alone. That sees neither a slow head nor other connections."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send, self._open = receive, send, True
        self._messages: asyncio.Queue[Message] = asyncio.Queue(1)

    @classmethod
    async def serve(cls, app: Callable[..., Awaitable[None]], scope: Message, receive: Receive, send: Send) -> None:
        client = cls(receive, send)
        listening = asyncio.create_task(client._listen())
        try:
            # The client does not even read why its call was ended, or Uvicorn has stopped waiting for it to.
            with suppress(DeadlineExceeded, asyncio.CancelledError):
                await app(scope | {"state": {"client": client}}, client.receive, client.send)
        finally:
            listening.cancel()
            client._close()

    def is_open(self) -> bool:
        return self._open

    async def _listen(self) -> None:
        while (message := await self._receive())["type"] == "http.request":
            await self._messages.put(message)
        self._close()

    def _close(self) -> None:
        self._open = False
        if self._messages.empty():  # Someone may be waiting for a message.
            self._messages.put_nowait(_GONE)

    async def receive(self) -> Message:
        if not self._messages.empty():
            return self._messages.get_nowait()
        return await self._unless_stalled(self._messages.get) if self._open else _GONE

    async def send(self, message: Message) -> None:
        sending = asyncio.ensure_future(self._send(message))
        try:
            await self._unless_stalled(lambda: asyncio.shield(sending))
        finally:
            sending.cancel()

    async def _unless_stalled(self, step: Callable[[], Awaitable[Any]]) -> Any:
        while not (error := self.stall()):
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    return await step()
        self.wait_until(None)
        raise error
