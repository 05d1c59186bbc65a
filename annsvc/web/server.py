"""The life of the HTTP server: Uvicorn, on a thread of its own."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import uvicorn
import uvloop

from annsvc.errors import FailedPrecondition
from annsvc.rpc import network
from annsvc.rpc.gate import Gate
from annsvc.runtime import tested
from annsvc.web import refusals
from annsvc.web.app import App
from annsvc.web.clients import MAX_HEAD_BYTES, POLL_SECONDS, AsgiClient

if TYPE_CHECKING:
    from annsvc.web import HttpOptions

_log = logging.getLogger("annsvc")
_FLUSH_SECONDS = 1.0  # For the last answers to leave, once the gate has drained.


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.listening: Future[None] = Future()

    def run_on(self, listener: socket.socket) -> None:
        try:
            uvloop.run(self._serve_and_sweep(listener))
        except BaseException as error:
            if self.listening.done():
                _log.exception("the HTTP server failed")
            else:
                self.listening.set_exception(error)

    async def _serve_and_sweep(self, listener: socket.socket) -> None:
        serving = asyncio.create_task(self.serve([listener]))
        connections = () if self.config.http == "h11" else self.server_state.connections
        while not (self.started or serving.done()):
            await asyncio.sleep(0.001)
        if self.started:
            self.listening.set_result(None)
        while not (self.should_exit or serving.done()):
            await asyncio.sleep(POLL_SECONDS)
            for connection in list[Any](connections):
                connection.end_if_stalled()
        await asyncio.wait([serving], timeout=_FLUSH_SECONDS)
        for connection in list[Any](connections):  # This cancels their calls.
            connection.abort()
        await serving


def _protocol(app: App) -> dict[str, Any]:
    """The part of Uvicorn's configuration that lets the application watch its clients."""
    if tested.allows("uvicorn", uvicorn.__version__, "HTTP is slower, and slow or idle connections are not limited"):
        from annsvc.web.connection import Connection

        return {"app": app, "http": Connection}
    return {
        "app": partial(AsgiClient.serve, app),
        "http": "h11",
        "h11_max_incomplete_event_size": MAX_HEAD_BYTES,
        "timeout_graceful_shutdown": _FLUSH_SECONDS,
    }


def _bind(address: str) -> socket.socket:
    host, port = network.split_address(address)
    try:
        family, *_, place = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))  # IPv4, if it has both.
        return socket.create_server(
            place[:2], family=family, dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6()
        )
    except OSError as error:
        raise FailedPrecondition(f"cannot serve HTTP on {address}: {error.strerror}") from None


@contextmanager
def serving(gate: Gate, grpc_address: str, settings: "HttpOptions") -> Iterator[str]:
    own = "localhost", network.split_address(settings.listen)[0].lower()
    names = frozenset(
        [*own, *(refusals.host_name(host.rpartition("://")[2].rstrip("/").encode()) for host in settings.hosts)]
    )
    threads = gate.slots["call"].size + gate.slots["stream"].size
    # Leaving the pool waits for every operation, so none outlives the database.
    with _bind(settings.listen) as listener, ThreadPoolExecutor(threads, "annsvc-http-call") as pool:
        config = uvicorn.Config(
            **_protocol(App(gate, pool, names, network.split_address(grpc_address)[1])),
            interface="asgi3",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,  # The gate logs calls, and no URL.
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=settings.keep_alive_seconds,
        )
        config.load()
        config.ssl = settings.certificates.context if settings.certificates else None
        address, server = network.with_port(settings.listen, listener.getsockname()[1]), _Server(config)
        thread = threading.Thread(target=server.run_on, args=(listener,), name="annsvc-http", daemon=True)
        thread.start()
        try:
            server.listening.result()
            if not (config.ssl or network.is_loopback(address)):
                _log.warning("serving HTTP beyond loopback without TLS: keys and data travel in the clear")
            yield f"{'https' if config.ssl else 'http'}://{address}"
        finally:
            server.should_exit = True
            thread.join()
