"""A real Ray cluster that listens on loopback, reaches nothing else, and wants a token.

Run as a module, this is one node. It stands in for `ray start`, whose head always launches Ray's API server,
and that asks the cloud metadata addresses where it is, even with the dashboard and usage reporting off.
"""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.support.server import environment, running_server

_START_SECONDS = 120


class Node:
    """A machine: its processes, and the folder `data` that no other node sees."""

    def __init__(self, data):
        self.data, self._process = data, None

    def start(self, variables, scratch, head):
        """Give the cluster's address. Without a `head` to join, be the head."""
        ready = scratch / secrets.token_hex(4)
        with open(log := ready.with_suffix(".log"), "w") as output:
            self._process = psutil.Popen(
                [sys.executable, "-m", __spec__.name, str(ready), head or ""],
                cwd=Path(__file__).parents[2],
                env=environment({**variables, "ANNSVC_NODE_DATA": self.data}),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
            )
        deadline = time.monotonic() + _START_SECONDS
        while not ready.exists():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the Ray node did not start:\n{log.read_text()}")
            time.sleep(0.02)
        return ready.read_text()

    def processes(self):
        return self._process.children(recursive=True) if self._process else []

    def shard_processes(self):
        """Each process that holds a shard's lock."""
        found = []
        for process in self.processes():
            with suppress(psutil.Error):
                if any(file.path.endswith("/lock") and "/shards/" in file.path for file in process.open_files()):
                    found.append(process)
        return found

    def kill(self):
        """As a power cut would: no process gets to say goodbye."""
        if self._process is None:
            return
        doomed = set()
        with suppress(psutil.Error):
            while found := {self._process, *self.processes()} - doomed:  # Frozen, they can start no others.
                doomed |= found
                signal_all(found, signal.SIGSTOP)
        signal_all(doomed, signal.SIGKILL)
        self._process.communicate()
        for process in doomed:  # Until then it holds its locks.
            with suppress(psutil.Error):
                while process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                    time.sleep(0.01)
        self._process = None


def signal_all(processes, number):
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)


class Cluster:
    """`nodes[0]` is the head."""

    def __init__(self, folder, scratch, size):
        self.nodes = [Node(folder / f"node{number}") for number in range(size)]
        self.address, self._folder, self._scratch = None, folder, scratch
        self._variables = {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": 0,
            # Else Ray swaps 127.0.0.1 for the address that routes to a public DNS server, and listens everywhere.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0,
            "RAY_TMPDIR": scratch,
        }

    def start(self, *nodes):
        for node in nodes:
            self.address = node.start(self._variables, self._scratch, None if node is self.nodes[0] else self.address)

    def kill(self):
        for node in reversed(self.nodes):
            node.kill()

    def front(self, *args, env=None):
        """A context manager for one more `annsvc serve --ray`."""
        return running_server(self._folder, "--ray", self.address, *args, env={**self._variables, **(env or {})})


@contextmanager
def ray_cluster(folder, size=2):
    scratch = Path(tempfile.mkdtemp(prefix="ray", dir="/tmp"))  # Short, as the paths of Unix sockets must be.
    cluster = Cluster(Path(folder), scratch, size)
    try:
        cluster.start(*cluster.nodes)
        yield cluster
    finally:
        cluster.kill()
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def sharded_server(folder):
    """A front on a cluster of two nodes."""
    with ray_cluster(folder) as cluster, cluster.front() as server:
        yield server


def _run_node(ready, head):
    from ray._private import node, parameter

    class NodeWithoutApiServer(node.Node):
        def start_api_server(self, **_):
            pass

    assert hasattr(node.Node, "start_api_server"), "find out how this Ray starts its API server, and prevent it"
    # A dead node is noticed in seconds, where the defaults take up to a minute.
    checks = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500, "health_check_failure_threshold": 3}
    settings = parameter.RayParams(
        gcs_address=head or None,
        node_ip_address="127.0.0.1",
        num_cpus=1,
        num_gpus=0,
        resources={"TPU": 0},  # Ray would ask a metadata server about any that it found.
        object_store_memory=300 << 20,
        min_worker_port=0,
        max_worker_port=0,
        dashboard_agent_listen_port=0,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        _system_config={} if head else {**checks, "enable_metrics_collection": False, "worker_niceness": 0},
    )
    started = NodeWithoutApiServer(settings, head=not head)
    Path(f"{ready}.tmp").write_text(started.gcs_address)
    os.rename(f"{ready}.tmp", ready)
    sys.stdin.read()  # So the node ends with the test run, however that ends.


if __name__ == "__main__":
    _run_node(*sys.argv[1:])
