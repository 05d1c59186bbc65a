"""HTTP with JSON, and the console, beside gRPC in the server's process. Start reading at `app.py`."""

import importlib.util
from contextlib import AbstractContextManager
from dataclasses import dataclass

from annsvc.rpc.certificates import Certificates
from annsvc.rpc.gate import Gate
from annsvc.runtime import extras


@dataclass(frozen=True)
class HttpOptions:
    listen: str
    keep_alive_seconds: int
    hosts: tuple[str, ...] = ()  # More names that a server with no key answers to.
    certificates: Certificates | None = None


def require(purpose: str) -> None:
    """Say how to install the extra, unless it is there."""
    for module in ("uvicorn", "httptools", "uvloop", "msgspec", "orjson", "plotly"):
        if importlib.util.find_spec(module) is None:
            extras.require(module, "web", purpose)


def serving(gate: Gate, grpc_address: str, settings: HttpOptions) -> AbstractContextManager[str]:
    """Serve at the URL that this gives. Leave it once the gate has closed and drained."""
    require("--http-listen")
    from annsvc.web import server

    return server.serving(gate, grpc_address, settings)
