"""Many callers with one query each, beside a grpcio server that does nothing; and one caller beside a release.

python -m loadtest.server.callers [--data fashion] [--rows N] [--seconds S] [--rounds N] [--released CHECKOUT]
                           [--only plain filters] [--folder FOLDER]

It needs `h2load`, from Debian's nghttp2-client. The load shares the machine's cores with the server. h2load repeats
one request, so each round of unary calls has one query; the streams and the Poisson arrivals go through all of them.
Queries with a filter each run on the workload of `in_use`, and their rate is taken with this script's own client.
"""

import argparse
import asyncio
import json
import re
import select
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import annsvc
from annsvc.rpc import codec, network
from annsvc.rpc.methods import SERVICE_NAME
from annsvc.rpc.v1 import rows_pb2
from loadtest.search import in_use
from loadtest.server import grpc_load
from loadtest.server.grpc_load import COLLECTION, K
from loadtest.support import datasets, measure
from loadtest.support.workload import Workload, prepared
from tests.support.server import environment, running_server

CALLERS = 32
_ANSWER_BYTES = 6 * K  # The least that K hits take. A failed call has no body.
_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _WINDOW_UPDATE = 0, 1, 3, 4, 6, 8
_END_STREAM = _ACK = 1
_END_HEADERS = 4

# Times single queries for whichever annsvc it finds: a turn of them for each line that it is sent.
_ONE_CALLER = """
import json, sys, time, numpy, annsvc
queries = numpy.load(sys.argv[2])
items = annsvc.connect(sys.argv[1], timeout=json.loads(sys.argv[3])).collection(sys.argv[4])
for line in sys.stdin:
    times = []
    for vector in queries:
        start = time.perf_counter()
        items.query(vector)
        times.append(time.perf_counter() - start)
    print(json.dumps(times[20:]), flush=True)
"""


def _message(vector: np.ndarray, streamed: bool = False, collection: str = COLLECTION, where: Any = None) -> bytes:
    vectors, text = codec.encode_vectors(vector[None]), codec.encode_object(where or None)
    query = rows_pb2.QueryRequest(collection=collection, vectors=vectors, k=K, where=text)
    raw = (rows_pb2.QueryStreamRequest(query=query) if streamed else query).SerializeToString()
    return struct.pack(">BI", 0, len(raw)) + raw


def _cpu_seconds(pid: int) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


def h2load(url: str, messages: list[bytes], calls: int, pid: int) -> tuple[float, float]:
    """Answers a second for `calls` calls of these messages each, and the server's CPU seconds for one answer."""
    with tempfile.NamedTemporaryFile() as body:
        body.write(b"".join(messages))
        body.flush()
        headers = ["-H", "content-type: application/grpc", "-H", "te: trailers"]
        command = ["h2load", "-n", str(calls), "-c", str(CALLERS), "-m", "1", "-d", body.name, *headers, url]
        before = _cpu_seconds(pid)
        report = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
        cpu = _cpu_seconds(pid) - before
    answers = calls * len(messages)
    rate, received = re.search(r"([\d.]+) req/s", report), re.search(r"\((\d+)\) data", report)
    if not (rate and received and f" {calls} succeeded" in report and int(received[1]) >= answers * _ANSWER_BYTES):
        raise RuntimeError(f"not every call was answered:\n{report}")
    return float(rate[1]) * len(messages), cpu / answers


def _frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


class Connection:
    """Just enough HTTP/2 for unary queries: a gRPC client in Python would take as much of the machine as the server."""

    def __init__(self, address: str, messages: list[bytes]) -> None:
        fields = {":method": "POST", ":scheme": "http", ":path": f"/{SERVICE_NAME}/Query", ":authority": address}
        fields |= {"content-type": "application/grpc", "te": "trailers"}
        self._headers = b"".join(
            bytes([0, len(name), *name.encode(), len(value), *value.encode()]) for name, value in fields.items()
        )
        self._messages, self._unread, self._answered, self.sent = messages, b"", set[int](), 0
        self._socket = socket.create_connection(network.split_address(address))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        opening = _frame(_SETTINGS, 0, 0) + _frame(_WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))
        self._socket.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + opening)

    def close(self) -> None:
        self._socket.close()

    def send(self) -> None:
        """Start a call with the next message."""
        stream, message = 2 * self.sent + 1, self._messages[self.sent % len(self._messages)]
        headers = _frame(_HEADERS, _END_HEADERS, stream, self._headers)
        self._socket.sendall(headers + _frame(_DATA, _END_STREAM, stream, message))
        self.sent += 1

    def receive(self, patience: float | None = None) -> list[tuple[int, bool]]:
        """The number of each call that has ended, and whether it was answered."""
        if not select.select([self._socket], [], [], 30 if patience is None else patience)[0]:
            if patience is None:
                raise RuntimeError("the server stopped answering")
            return []
        if not (more := self._socket.recv(1 << 16)):
            raise RuntimeError("the server closed the connection")
        unread, ended = self._unread + more, []
        while len(unread) >= (end := 9 + int.from_bytes(unread[:3])):
            (kind, flags, stream), payload, unread = struct.unpack(">BBI", unread[3:9]), unread[9:end], unread[end:]
            if kind in (_SETTINGS, _PING) and not flags & _ACK:
                self._socket.sendall(_frame(kind, _ACK, 0, payload if kind == _PING else b""))
            elif kind == _DATA:
                self._answered.add(stream)
            elif kind == _RESET or (kind == _HEADERS and flags & _END_STREAM):
                ended.append((stream // 2, stream in self._answered))
        self._unread = unread
        return ended


def closed_loop(address: str, messages: list[bytes], seconds: float, pid: int) -> tuple[float, float]:
    """Answers a second with `CALLERS` calls always under way, and the cores that the server used."""
    with closing(Connection(address, messages)) as connection:
        cpu, start, answers = _cpu_seconds(pid), time.perf_counter(), 0
        while time.perf_counter() < start + seconds:
            while connection.sent < answers + CALLERS:
                connection.send()
            ended = connection.receive()
            if not all(answered for _, answered in ended):
                raise RuntimeError("not every call was answered")
            answers += len(ended)
        elapsed = time.perf_counter() - start
        return answers / elapsed, (_cpu_seconds(pid) - cpu) / elapsed


def poisson(address: str, messages: list[bytes], rate: float, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Latencies of unary calls that arrive at random, each from when it was due, so that a stall is not hidden.

    And how late each was sent, which is the part of its latency that the load generator caused.
    """
    gaps = np.random.default_rng(0).exponential(1 / rate, round(rate * seconds))
    with closing(Connection(address, messages)) as connection:
        due, late, latencies = (time.perf_counter() + 0.1 + np.cumsum(gaps)).tolist(), [], {}
        while len(latencies) < len(due):
            while connection.sent < len(due) and (since := time.perf_counter() - due[connection.sent]) >= 0:
                late.append(since)
                connection.send()
            patience = max(0, due[connection.sent] - time.perf_counter()) if connection.sent < len(due) else None
            for number, answered in connection.receive(patience):
                latencies.setdefault(number, time.perf_counter() - due[number] if answered else np.inf)
    return np.array([latencies[number] for number in range(len(due))]), np.array(late)


def check_poisson(what: str, address: str, messages: list[bytes], rate: float, seconds: float) -> None:
    latencies, late = poisson(address, messages, rate / 2, seconds)
    p50, p99 = np.quantile(latencies, [0.5, 0.99], method="higher")
    print(f"  {what}, Poisson arrivals at half the rate: 1% were sent {np.quantile(late, 0.99) * 1e3:.2f} ms late")
    measure.check(f"{what}: p99 {p99 * 1e3:.2f} ms over p50 {p50 * 1e3:.2f} ms", p99 / p50, "≤", 5)
    measure.check(f"{what}: failed calls of {len(latencies):,}", np.isinf(latencies).sum(), "≤", 0)


async def _tasks(address: str, queries: np.ndarray, seconds: float) -> float:
    async with annsvc.connect_async(address) as database:
        items, until = await database.collection(COLLECTION), time.perf_counter() + seconds

        async def caller(first: int) -> int:
            count = 0
            while time.perf_counter() < until:
                await items.query(queries[(first + CALLERS * count) % len(queries)], K)
                count += 1
            return count

        return sum(await asyncio.gather(*map(caller, range(CALLERS)))) / seconds


def many_callers(address: str, pid: int, queries: np.ndarray, seconds: float, rounds: int) -> None:
    calls, ours = max(CALLERS, round(2000 * seconds)), f"http://{address}/{SERVICE_NAME}"
    streamed = [_message(queries[number % len(queries)], True) for number in range(2 * calls // CALLERS)]
    figures: dict[str, list[tuple[float, float]]] = {"empty calls": [], "unary queries": [], "query streams": []}
    with ExitStack() as stack:
        # Its best pool is not known beforehand, so the quicker of two counts.
        empties = [stack.enter_context(grpc_load.empty_server(2 * _ANSWER_BYTES, size)) for size in (4, CALLERS)]
        for vector in queries[: rounds + 1]:
            message = [_message(vector)]
            bare = max(h2load(f"http://{at}/Empty/Call", message, calls, process) for at, process in empties)
            figures["empty calls"].append(bare)
            figures["unary queries"].append(h2load(f"{ours}/Query", message, calls, pid))
            figures["query streams"].append(h2load(f"{ours}/QueryStream", streamed, CALLERS, pid))
    rates = {}
    for name, runs in figures.items():
        rates[name], cpu = np.median(runs[1:], axis=0)  # The first round warms up.
        print(f"  {name}: {rates[name]:,.0f} a second, with {cpu * 1e6:.0f} µs of the server's CPU each")
    print(f"  {CALLERS} tasks of one asyncio client: {asyncio.run(_tasks(address, queries, seconds)):,.0f} a second")
    measure.check("unary queries over empty calls", rates["unary queries"] / rates["empty calls"], "≥", 0.7)
    measure.check("query streams over empty calls", rates["query streams"] / rates["empty calls"], "≥", 1)
    check_poisson("no filter", address, list(map(_message, queries)), rates["unary queries"], seconds * rounds)


def different_filters(work: Workload, folder: Path | None, seconds: float, rounds: int) -> None:
    """No two queries that wait together have the same filter, so none can share a search."""
    print(f"{work.name}, {work.count:,} rows; {CALLERS} callers, and a different filter in each query")
    with prepared(work, folder) as data, running_server(data) as server:
        for kind in ("tenant", "times"):
            messages = [_message(ask.vector, collection=work.collection, where=ask.where) for ask in work.asks(kind)]
            runs = [closed_loop(server.address, messages, seconds, server.process.pid) for _ in range(rounds + 1)]
            rate, cores = np.median(runs[1:], axis=0)  # The first round warms up.
            print(f"  {kind}: {rate:,.0f} a second, on {cores:.2f} cores")
            if kind == "times":  # A tenant's search is too small a part of its call to run beside another.
                measure.check(f"{kind}: cores that the server used", cores, "≥", 1.5)
            check_poisson(kind, server.address, messages, rate, seconds * rounds)


def one_caller(sides: dict[str, tuple[str, Path, float | None]], queries: np.ndarray, turns: int) -> dict[str, float]:
    """The median latency of each side, which is a server's address, the client's checkout and its timeout."""
    times: dict[str, list[float]] = {name: [] for name in sides}
    with ExitStack() as stack:
        file = stack.enter_context(tempfile.NamedTemporaryFile(suffix=".npy"))
        np.save(file.name, queries[:220])
        clients = {}
        for name, (address, checkout, timeout) in sides.items():
            command = [sys.executable, "-c", _ONE_CALLER, address, file.name, json.dumps(timeout), COLLECTION]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            clients[name] = stack.enter_context(subprocess.Popen(command, cwd=checkout, env=environment(), **pipes))
        for _ in range(turns):
            for name, client in clients.items():
                print(file=client.stdin, flush=True)
                times[name] += json.loads(client.stdout.readline())
    medians = {name: statistics.median(each) for name, each in times.items()}
    print("  one caller, p50: " + "; ".join(f"{name} {median * 1e6:.0f} µs" for name, median in medians.items()))
    return medians


def without_filters(options: argparse.Namespace) -> None:
    data, here = datasets.load(options.data), Path(__file__).parents[2]
    rows = data.rows[: options.rows]
    print(f"{data.name}, {len(rows):,} rows, tuned to recall 0.95 at k = {K}; {CALLERS} callers")
    with ExitStack() as stack:

        def served(checkout: Path):
            server = stack.enter_context(
                running_server(stack.enter_context(tempfile.TemporaryDirectory()), cwd=checkout)
            )
            grpc_load.fill(server.address, rows, data.metric, queries=data.queries[-1000:])
            return server

        server = served(here)
        sides = {"no deadline": (server.address, here, None), "a deadline": (server.address, here, 30.0)}
        if options.released:
            sides["released"] = served(options.released).address, options.released, None
        medians = one_caller(sides, data.queries, 6 * options.rounds)
        measure.check("speed with a deadline over without", medians["no deadline"] / medians["a deadline"], "≥", 0.97)
        if options.released:
            measure.check("speed over the release's", medians["released"] / medians["no deadline"], "≥", 0.97)
        many_callers(server.address, server.process.pid, data.queries, options.seconds, options.rounds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="fashion", help="a data set's name, or an ann-benchmarks file")
    parser.add_argument("--rows", type=int, help="use only so many rows")
    parser.add_argument("--seconds", type=float, default=3, help="about the length of each measurement")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--released", type=Path, help="a checkout of a release, to time one caller beside")
    parser.add_argument("--only", nargs="+", choices=("plain", "filters"), default=("plain", "filters"))
    parser.add_argument("--folder", type=Path, help="keep the collection for the filters here, for later runs")
    options = parser.parse_args()
    if "plain" in options.only:
        without_filters(options)
    if "filters" in options.only:
        work = in_use.generated(options.rows or 200_000, 128, 1000)
        different_filters(work, options.folder, options.seconds, options.rounds)
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
