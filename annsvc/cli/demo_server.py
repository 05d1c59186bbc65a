"""The demo's server: a real `annsvc serve` process, which leaves nothing behind."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from annsvc.cli import main
from annsvc.errors import Unavailable


@dataclass(frozen=True)
class Server:
    address: str
    key: str  # It keeps this machine's other users out.
    console: str | None  # Its URL, if it was asked for.


@contextmanager
def temporary_server(console: bool) -> Iterator[Server]:
    """A server on free loopback ports."""
    key = secrets.token_hex(16)
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith("ANNSVC_") or name == "ANNSVC_THREADS"
    }
    # With -P and our path, it imports this very annsvc, whatever the current folder holds.
    environment = {**inherited, "ANNSVC_API_KEY": key, "PYTHONPATH": os.pathsep.join(sys.path)}
    with tempfile.TemporaryDirectory(prefix="annsvc-demo-") as folder, Path(folder, "log").open("wb") as log:
        serve = ["serve", "--data", str(Path(folder, "data")), "--listen", "127.0.0.1:0", "--log-format", "json"]
        command = [sys.executable, "-P", "-m", __name__, *serve, *["--http-listen", "127.0.0.1:0"] * console]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment, start_new_session=True
        ) as process:
            try:
                addresses = _serving(process, Path(log.name))
                yield Server(addresses["address"], key, addresses.get("http"))
            finally:
                process.kill()  # Its data is about to go, so there is nothing to drain.
                process.wait()


def _serving(process: subprocess.Popen[bytes], log: Path) -> dict[str, str]:
    """The log's record of where the server is."""
    while process.poll() is None:
        for line in log.read_text(errors="replace").split("\n")[:-1]:
            if line.startswith('{"time"') and (record := json.loads(line))["message"] == "serving":
                return record
        time.sleep(0.05)
    last = log.read_text(errors="replace").strip()[-2000:]
    raise Unavailable(f"the demo's server ended with status {process.returncode} before it was ready:\n{last}")


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # The pipe closes when the demo ends, even by kill -9.
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    main()
