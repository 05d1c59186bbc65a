"""Many callers with one query each, beside a grpcio server that does nothing; and one caller beside a release.

python -m loadtest.callers [--data fashion] [--rows N] [--seconds S] [--rounds N] [--released CHECKOUT]

It needs `h2load`, from Debian's nghttp2-client. The load shares the machine's cores with the server. h2load repeats
one request, so each round of unary calls has one query; the streams and the Poisson arrivals go through all of them.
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
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

import annsvc
from annsvc.rpc import codec, network
from annsvc.rpc.methods import SERVICE_NAME
from annsvc.rpc.v1 import rows_pb2
from loadtest import datasets, grpc_load, measure
from loadtest.grpc_load import COLLECTION, K
from tests.support.server import environment, running_server

CALLERS = 32
_ANSWER_BYTES = 6 * K  # The least that K hits take. A failed call has no body.
_DATA, _HEADERS, _SETTINGS, _PING, _WINDOW_UPDATE = 0, 1, 4, 6, 8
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


def _message(vector: np.ndarray, streamed: bool = False) -> bytes:
    query = rows_pb2.QueryRequest(collection=COLLECTION, vectors=codec.encode_vectors(vector[None]), k=K)
    raw = (rows_pb2.QueryStreamRequest(query=query) if streamed else query).SerializeToString()
    return struct.pack(">BI", 0, len(raw)) + raw


def h2load(url: str, messages: list[bytes], calls: int, pid: int) -> tuple[float, float]:
    """Answers a second for `calls` calls of these messages each, and the server's CPU seconds for one answer."""
    with tempfile.NamedTemporaryFile() as body:
        body.write(b"".join(messages))
        body.flush()
        headers = ["-H", "content-type: application/grpc", "-H", "te: trailers"]
        command = ["h2load", "-n", str(calls), "-c", str(CALLERS), "-m", "1", "-d", body.name, *headers, url]
        before = sum(psutil.Process(pid).cpu_times()[:2])
        report = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
        cpu = sum(psutil.Process(pid).cpu_times()[:2]) - before
    answers = calls * len(messages)
    rate, received = re.search(r"([\d.]+) req/s", report), re.search(r"\((\d+)\) data", report)
    if not (rate and received and f" {calls} succeeded" in report and int(received[1]) >= answers * _ANSWER_BYTES):
        raise RuntimeError(f"not every call was answered:\n{report}")
    return float(rate[1]) * len(messages), cpu / answers


def _frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def poisson(address: str, queries: np.ndarray, rate: float, seconds: float) -> np.ndarray:
    """Latencies of unary calls that arrive at random, each from when it was due, so that a stall is not hidden.

    It speaks just enough HTTP/2 for that: a gRPC client in Python would take as much of the machine as the server.
    """
    fields = {":method": "POST", ":scheme": "http", ":path": f"/{SERVICE_NAME}/Query", ":authority": address}
    fields |= {"content-type": "application/grpc", "te": "trailers"}
    block = b"".join(
        bytes([0, len(name), *name.encode(), len(value), *value.encode()]) for name, value in fields.items()
    )
    messages = [_message(vector) for vector in queries]
    with socket.create_connection(network.split_address(address)) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        opening = _frame(_SETTINGS, 0, 0) + _frame(_WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))
        connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + opening)
        gaps = np.random.default_rng(0).exponential(1 / rate, round(rate * seconds))
        due, sent, unread = (time.perf_counter() + 0.1 + np.cumsum(gaps)).tolist(), 0, b""
        answered, latencies = set(), []
        while len(latencies) < len(due):
            while sent < len(due) and due[sent] <= time.perf_counter():
                request = _frame(_DATA, _END_STREAM, 2 * sent + 1, messages[sent % len(messages)])
                connection.sendall(_frame(_HEADERS, _END_HEADERS, 2 * sent + 1, block) + request)
                sent += 1
            patience = max(0, due[sent] - time.perf_counter()) if sent < len(due) else 30
            if not select.select([connection], [], [], patience)[0]:
                if sent == len(due):
                    raise RuntimeError("the server stopped answering")
                continue
            if not (more := connection.recv(1 << 16)):
                raise RuntimeError("the server closed the connection")
            unread += more
            while len(unread) >= (end := 9 + int.from_bytes(unread[:3])):
                (kind, flags, stream), payload, unread = struct.unpack(">BBI", unread[3:9]), unread[9:end], unread[end:]
                if kind in (_SETTINGS, _PING) and not flags & _ACK:
                    connection.sendall(_frame(kind, _ACK, 0, payload if kind == _PING else b""))
                elif kind == _DATA:
                    answered.add(stream)
                elif kind == _HEADERS and flags & _END_STREAM:
                    latencies.append(time.perf_counter() - due[stream // 2] if stream in answered else np.inf)
    return np.array(latencies)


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
    latencies = poisson(address, queries, rates["unary queries"] / 2, seconds * rounds)
    p50, p99 = np.quantile(latencies, [0.5, 0.99], method="higher")
    what = f"Poisson arrivals at half that rate, {np.isinf(latencies).sum()} failed"
    measure.check(f"{what}: p99 {p99 * 1e3:.2f} ms over p50 {p50 * 1e3:.2f} ms", p99 / p50, "≤", 5)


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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="fashion", help="a data set's name, or an ann-benchmarks file")
    parser.add_argument("--rows", type=int, help="use only so many rows")
    parser.add_argument("--seconds", type=float, default=3, help="about the length of each measurement")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--released", type=Path, help="a checkout of a release, to time one caller beside")
    options = parser.parse_args()
    data, here = datasets.load(options.data), Path(__file__).parents[1]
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
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
