"""The server under load, on loopback: throughput and latency, and three ratios against their targets.

python -m loadtest.server.grpc_load [--data fashion] [--rows N] [--seconds S] [--only load single reindex start]
"""

import argparse
import itertools
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
import numpy as np

import annsvc
from loadtest.support import datasets
from tests.support.server import running_server

COLLECTION = "load"
K = 10
_SPAWN = multiprocessing.get_context("spawn")  # gRPC does not survive a fork.
_OPEN_LOOP_THREADS = 16


@dataclass(frozen=True)
class Load:
    """Latencies are those of a call, in seconds. Failed calls are counted and left out of the rest."""

    calls: int
    failures: int
    queries_per_second: float
    p50: float
    p99: float
    p999: float

    def __str__(self) -> str:
        return (
            f"{self.queries_per_second:9,.0f} queries/s   p50 {self.p50 * 1e3:.2f}  p99 {self.p99 * 1e3:.2f}  "
            f"p99.9 {self.p999 * 1e3:.2f} ms   {self.calls:,} calls, {self.failures} failed"
        )


@dataclass(frozen=True)
class Ratio:
    what: str
    seconds: float
    beside: str
    beside_seconds: float
    at_most: float

    @property
    def value(self) -> float:
        return self.seconds / self.beside_seconds

    @property
    def met(self) -> bool:
        return self.value <= self.at_most

    def __str__(self) -> str:
        return (
            f"{self.what}: {self.seconds * 1e3:.3f} ms; {self.beside}: {self.beside_seconds * 1e3:.3f} ms; "
            f"ratio {self.value:.2f}, target ≤ {self.at_most:g}: {'met' if self.met else 'MISSED'}"
        )


def _client(
    address: str, name: str, queries: np.ndarray, batch: int, seconds: float, rate: float | None, seed: int, ready: Any
) -> tuple[list[float], float]:
    """One process's latencies, with NaN for a failed call, and the time that it took."""
    batches = [queries[start : start + batch] for start in range(0, len(queries) - batch + 1, batch)]
    rng = np.random.default_rng(seed)
    upcoming = itertools.cycle([batches[number] for number in rng.permutation(len(batches))])
    with annsvc.connect(address) as database:
        collection = database.collection(name)
        collection.query(batches[0], K)

        def latency(vectors: np.ndarray, due: float) -> float:
            try:
                collection.query(vectors, K)
            except annsvc.Error:
                return np.nan
            return time.perf_counter() - due

        ready.wait(60)
        start = time.perf_counter()
        if rate is None:
            latencies = []
            while (now := time.perf_counter()) < start + seconds:
                latencies.append(latency(next(upcoming), now))
        else:
            # A call's clock starts when it was due, however late it is sent, so a stall is not hidden.
            with ThreadPoolExecutor(_OPEN_LOOP_THREADS) as threads:
                calls = []
                for due in start + np.sort(rng.uniform(0, seconds, max(1, round(rate * seconds)))):
                    time.sleep(max(0, due - time.perf_counter()))
                    calls.append(threads.submit(latency, next(upcoming), due))
            latencies = [call.result() for call in calls]
        return latencies, max(seconds, time.perf_counter() - start)


def generate(
    address: str,
    queries: np.ndarray,
    *,
    name: str = COLLECTION,
    processes: int = 2,
    batch: int = 1,
    seconds: float = 5,
    rate: float | None = None,
) -> Load:
    """Query from several processes: each without pause, or with Poisson arrivals at `rate` calls a second in all."""
    with _SPAWN.Manager() as manager, ProcessPoolExecutor(processes, _SPAWN) as pool:
        ready, each = manager.Barrier(processes), rate and rate / processes
        clients = [
            pool.submit(_client, address, name, queries, batch, seconds, each, seed, ready) for seed in range(processes)
        ]
        results = [client.result() for client in clients]
    latencies = np.concatenate([latencies for latencies, _ in results])
    answered = latencies[~np.isnan(latencies)]
    if not len(answered):
        raise RuntimeError(f"all {len(latencies):,} calls failed")
    speed = len(answered) * batch / max(elapsed for _, elapsed in results)
    return Load(len(latencies), len(latencies) - len(answered), speed, *np.quantile(answered, [0.5, 0.99, 0.999]))


def _serve_nothing(pipe: Any, answer_bytes: int, threads: int) -> None:
    answer = bytes(answer_bytes)
    server = grpc.server(ThreadPoolExecutor(threads))
    server.add_registered_method_handlers("Empty", {"Call": grpc.unary_unary_rpc_method_handler(lambda *_: answer)})
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    pipe.send(port)
    pipe.recv()
    server.stop(None).wait()


@contextmanager
def empty_server(answer_bytes: int, threads: int = 4) -> Iterator[tuple[str, int]]:
    """The address and process id of a plain grpcio server, whose /Empty/Call parses nothing and does nothing."""
    ours, theirs = _SPAWN.Pipe()
    process = _SPAWN.Process(target=_serve_nothing, args=(theirs, answer_bytes, threads), daemon=True)
    process.start()
    theirs.close()
    try:
        yield f"127.0.0.1:{ours.recv()}", process.pid
    finally:
        ours.send(None)
        process.join()


@contextmanager
def _empty_call(answer_bytes: int) -> Iterator[Callable[[bytes], object]]:
    with (
        empty_server(answer_bytes) as (address, _),
        grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        yield channel.unary_unary("/Empty/Call", _registered_method=True)


def _timed(call: Callable[[Any], object], argument: Any) -> float:
    start = time.perf_counter()
    call(argument)
    return time.perf_counter() - start


def single_query(
    address: str, queries: np.ndarray, *, name: str = COLLECTION, seconds: float = 5, timeout: float | None = None
) -> Ratio:
    """One query's p50 through the public client, beside an empty call with as many bytes each way, in turns."""
    ours: list[float] = []
    empty: list[float] = []
    upcoming = itertools.cycle(queries)
    with annsvc.connect(address, timeout=timeout) as database, _empty_call(K * 8) as nothing:
        query, until = database.collection(name).query, time.perf_counter() + seconds
        while time.perf_counter() < until:
            turn = list(itertools.islice(upcoming, 100))
            ours += [_timed(query, vector) for vector in turn]
            empty += [_timed(nothing, vector.tobytes()) for vector in turn]
    what = "one query, p50" if timeout is None else "one query with a deadline, p50"
    return Ratio(what, statistics.median(ours), "an empty grpcio call", statistics.median(empty), 1.4)


def during_reindex(address: str, queries: np.ndarray, *, name: str = COLLECTION, seconds: float = 5) -> Ratio:
    """One client's p99 from the start of a tuned reindex to its end, beside the p99 before and after."""
    upcoming = itertools.cycle(queries)
    with annsvc.connect(address) as database, ThreadPoolExecutor(1) as thread:
        collection = database.collection(name)

        def until_done(work: Callable[[], object]) -> list[float]:
            background, latencies = thread.submit(work), []
            while not background.done():
                latencies.append(_timed(collection.query, next(upcoming)))
            background.result()
            return latencies

        idle = until_done(lambda: time.sleep(seconds / 2))
        busy = until_done(lambda: collection.reindex(target_recall=0.95, seed=1))
        idle += until_done(lambda: time.sleep(seconds / 2))
    return Ratio("p99 during a reindex", np.quantile(busy, 0.99), "idle", np.quantile(idle, 0.99), 3)


def start_up(folder: Path, *, repeats: int = 5) -> Ratio:
    """From launch to SERVING on this data folder, with the kernels cached, beside a bare import, in turns."""
    ours, bare = [], []
    for _ in range(repeats + 1):  # The first turn fills the caches.
        start = time.perf_counter()
        with running_server(folder, env={"PYTHONDONTWRITEBYTECODE": ""}):  # As installed, it has bytecode.
            ours.append(time.perf_counter() - start)
        # It leaves at once, so that the interpreter's shutdown does not count for it.
        bare.append(_timed(subprocess.check_call, [sys.executable, "-c", "import faiss, numba, grpc, os; os._exit(0)"]))
    return Ratio("start to SERVING", statistics.median(ours[1:]), "a bare import", statistics.median(bare[1:]), 2)


def fill(
    address: str,
    rows: np.ndarray,
    metric: str = "l2",
    *,
    name: str = COLLECTION,
    recall: float = 0.95,
    queries: Any = None,
) -> None:
    """Create the collection that the other functions query, and tune it."""
    with annsvc.connect(address) as database:
        collection = database.create_collection(name, rows.shape[1], metric)
        ids = np.arange(len(rows))
        collection.bulk_upsert((ids[at : at + 4096], rows[at : at + 4096]) for at in range(0, len(rows), 4096))
        collection.reindex(target_recall=recall, k=K, queries=queries)


def report_load(address: str, queries: np.ndarray, processes: int, seconds: float) -> None:
    closed = generate(address, queries, processes=processes, seconds=seconds)
    print(f"{'closed loop, single queries':32}{closed}")
    batches = generate(address, queries, processes=processes, batch=min(256, len(queries)), seconds=seconds)
    print(f"{'closed loop, batches of 256':32}{batches}")
    for share in (0.25, 0.5):
        rate = share * closed.queries_per_second
        fixed = generate(address, queries, processes=processes, seconds=seconds, rate=rate)
        print(f"{f'{rate:,.0f} arrivals a second':32}{fixed}")


def main() -> None:
    parts = ("load", "single", "reindex", "start")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="fashion", help="a data set's name, or an ann-benchmarks file")
    parser.add_argument("--rows", type=int, help="use only so many rows")
    parser.add_argument("--seconds", type=float, default=5, help="the length of each measurement")
    parser.add_argument("--processes", type=int, default=2, help="client processes")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    data = datasets.load(options.data)
    with tempfile.TemporaryDirectory() as folder:
        with running_server(folder) as server:
            fill(server.address, data.rows[: options.rows], data.metric)
            print(f"{data.name}, {len(data.rows[: options.rows]):,} rows, tuned to recall 0.95 at k = {K}")
            if "load" in options.only:
                report_load(server.address, data.queries, options.processes, options.seconds)
            if "single" in options.only:
                for timeout in (None, 30):
                    print(single_query(server.address, data.queries, seconds=options.seconds, timeout=timeout))
            if "reindex" in options.only:
                print(during_reindex(server.address, data.queries, seconds=options.seconds))
        if "start" in options.only:
            print(start_up(Path(folder)))


if __name__ == "__main__":
    main()
