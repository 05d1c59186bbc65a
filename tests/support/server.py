"""A real `annsvc serve` process on a free loopback port."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

START_SECONDS = 240  # The first start compiles the kernels.


class Server:
    """`address` is where it serves, and `process` its `Popen`."""

    def __init__(self, process, log_path):
        self.process, self._log_path = process, log_path
        self.address = None

    def log(self):
        """All that it has written so far."""
        return self._log_path.read_text()

    def records(self):
        """The whole JSON lines of the log."""
        return [json.loads(line) for line in self.log().split("\n")[:-1] if line.startswith('{"time"')]

    def wait_for(self, message, seconds=START_SECONDS):
        """The first log record with this message."""
        deadline = time.monotonic() + seconds
        while True:
            ended = self.process.poll() is not None
            for record in self.records():
                if record["message"] == message:
                    return record
            if ended or time.monotonic() > deadline:
                raise RuntimeError(f"the server never logged {message!r}:\n{self.log()}")
            time.sleep(0.005)

    def kill(self):
        self.process.kill()
        self.process.wait()


def environment(extra=None):
    """This process's environment, without the keys and server flags that a developer may have set."""
    kept = ("ANNSVC_THREADS",)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ANNSVC_") or name in kept}
    return {**inherited, **{name: str(value) for name, value in (extra or {}).items()}}


def untested(library, folder):
    """The variables under which a new process takes the installed release of `library` for one that is not tested."""
    Path(folder, "sitecustomize.py").write_text(
        f"from annsvc.runtime import tested; tested.RELEASES[{library!r}] = ('0.0',)"
    )
    return {"PYTHONPATH": os.pathsep.join([str(folder), *filter(None, sys.path)])}


@contextmanager
def running_server(data, *args, env=None, cwd=None):
    """Serve the folder `data`, with more `annsvc serve` arguments and variables. It is SERVING on entry.

    With `cwd`, the server is that of the checkout there.
    """
    command = [sys.executable, "-m", "annsvc", "serve", "--data", data, "--listen", "127.0.0.1:0", *args]
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w") as log:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=environment({"PYTHONFAULTHANDLER": 1, **(env or {})}),
            stdout=log,
            stderr=log,
        )
        server = Server(process, Path(log.name))
        try:
            server.address = server.wait_for("serving")["address"]
            yield server
        finally:
            process.terminate()
            try:
                process.wait(40)
            except subprocess.TimeoutExpired:
                process.send_signal(signal.SIGABRT)  # It then logs where each thread is.
                process.wait(10)
                raise RuntimeError(f"the server did not stop:\n{server.log()[-20_000:]}") from None
            finally:
                server.kill()
