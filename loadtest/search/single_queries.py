"""Single embedded queries: from two threads, after a quiet spell, after a restart, and beside another's indexing.

python -m loadtest.search.single_queries [--only threads idle restart batches neighbour] [--scale 0.1] [--idle 100]
                                  [--released CHECKOUT] [--folder FOLDER]

It runs on the generated workload of `in_use`, and each part has its own copy of one data folder. Batches are timed only
with `--released`, which may be any earlier checkout that reads that folder.
"""

import argparse
import json
import pickle
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

import annsvc
from annsvc.runtime import threads
from loadtest.search import in_use
from loadtest.support import measure
from loadtest.support.measure import check
from loadtest.support.workload import Ask, K, Ours, Workload, prepared
from tests.support.server import environment

_HERE = Path(__file__).parents[2]
_QUERIES, _AFTER_IDLE = 1000, 300
_WARM_PASSES, _RESTARTS = 3, 3
_STEADY_RATE = 500  # Queries a second: a small share of one core, so that a delay is not one of queueing.
_NEIGHBOUR_ROWS = 50_000

# These two run in whichever annsvc they find. Their arguments are a data folder, a collection and pickled queries.
_RESTART = f"""
import json, pickle, sys, time, annsvc
asks, start = pickle.load(open(sys.argv[3], "rb")), time.perf_counter()
with annsvc.open(sys.argv[1]) as db:
    items, times = db.collection(sys.argv[2]), []
    opening = time.perf_counter() - start
    for vector, where in asks * {1 + _WARM_PASSES}:
        start = time.perf_counter()
        items.query(vector, {K}, where=where).ids.tolist()
        times.append(time.perf_counter() - start)
print(json.dumps([opening, times]))
"""
_BATCHES = f"""
import json, pickle, sys, time, annsvc
queries = pickle.load(open(sys.argv[3], "rb"))
with annsvc.open(sys.argv[1]) as db:
    items = db.collection(sys.argv[2])
    for where in map(json.loads, sys.stdin):
        for _ in range(2):  # The first warms the caches. Neither is monitored, so both sides keep the same effort.
            start = time.perf_counter()
            items.query(queries, {K}, where=where, monitored=False)
        print(time.perf_counter() - start, flush=True)
"""


@contextmanager
def _copy(data: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        yield shutil.copytree(data, Path(scratch, "data"))


@contextmanager
def _opened(work: Workload, data: Path) -> Iterator[tuple[annsvc.Database, Ours]]:
    with _copy(data) as folder, annsvc.open(folder) as db:
        yield db, Ours(db.collection(work.collection))


@contextmanager
def _command(program: str, work: Workload, data: Path, queries: object) -> Iterator[list[str]]:
    with _copy(data) as folder:
        (file := folder.with_name("queries")).write_bytes(pickle.dumps(queries))
        yield [sys.executable, "-c", program, str(folder), work.collection, str(file)]


def _times(ours: Ours, asks: list[Ask]) -> np.ndarray:
    times = []
    for ask in asks:
        start = time.perf_counter()
        ours.query(ask)
        times.append(time.perf_counter() - start)
    return np.array(times)


def two_threads(work: Workload, data: Path, rounds: int) -> None:
    with _opened(work, data) as (_, ours), ThreadPoolExecutor(2) as pool:

        def rate(shares: list[list[Ask]]) -> float:
            return sum(map(len, shares)) / measure.seconds(lambda: list(pool.map(_times, [ours, ours], shares)))

        def batch(_: object) -> None:
            with threads.kernel_budget(1):
                ours.items.query(work.queries, K, monitored=False)

        def ceiling() -> float:
            """What a second thread adds with no Python between searches. Virtual cores may share one real one."""
            one, two = (measure.seconds(lambda count=count: list(pool.map(batch, range(count)))) for count in (1, 2))
            return 2 * one / two

        for kind in ("none", "times"):
            asks = work.asks(kind)
            _times(ours, asks * _WARM_PASSES)
            # The threads go opposite ways, so that neither finds the other's rows in the cache.
            turns = [(rate([asks * 2]), rate([asks, asks[::-1]]), ceiling()) for _ in range(rounds)]
            one, two, most = np.array(turns).T
            print(f"  {kind}: two threads of batches run {np.median(most):.2f} times as fast as one")
            what = f"{kind}: two threads' rate, {np.median(two):,.0f}, over one's, {np.median(one):,.0f}"
            check(what, float(np.median(two / one)), "≥", 1.5)


def after_idling(work: Workload, data: Path, seconds: float) -> None:
    """Each filter has its own database, so that one wait serves both and neither wakes the other's collection."""
    with ExitStack() as stack:
        sides = {kind: (stack.enter_context(_opened(work, data))[1], work.asks(kind)) for kind in ("tenant", "none")}
        for ours, asks in sides.values():
            _times(ours, asks * _WARM_PASSES)
        time.sleep(seconds)
        woken = {}
        for kind, (ours, asks) in sides.items():
            before = resource.getrusage(resource.RUSAGE_THREAD).ru_inblock
            woken[kind] = _times(ours, asks[: 1 + _AFTER_IDLE])
            if read := resource.getrusage(resource.RUSAGE_THREAD).ru_inblock - before:
                print(f"  {kind}: the system had dropped idle pages, and {read * 512 / 1e6:.1f} MB were read again")
        for kind, (ours, asks) in sides.items():
            passes = [_times(ours, asks) for _ in range(_WARM_PASSES)]
            first, following = woken[kind][0], np.median(woken[kind][1:])
            warm = np.median([times[1 : 1 + _AFTER_IDLE] for times in passes[1:]])
            check(f"{kind}: the first query after {seconds:g} idle seconds, in ms", 1e3 * first, "≤", 5)
            what = f"{kind}: median of the next {_AFTER_IDLE}, {1e3 * following:.3f} ms, over warm, {1e3 * warm:.3f}"
            check(what, following / warm, "≤", 1.3)


def after_restart(work: Workload, data: Path) -> None:
    for kind in ("none", "tenant"):
        asks, runs = [(ask.vector, ask.where) for ask in work.asks(kind)], []
        with _command(_RESTART, work, data, asks) as command:
            for _ in range(1 + _RESTARTS):
                printed = subprocess.check_output(command, cwd=_HERE, env=environment(), timeout=600)
                opening, times = json.loads(printed)
                cold, warm = np.array(times[: len(asks)]), np.array(times[2 * len(asks) :])
                ratios = np.median(cold) / np.median(warm), cold.mean() / warm.mean()
                runs.append((opening, cold[0], cold.sum(), np.median(warm), *ratios))
        opening, first, total, median, ratio, total_ratio = np.median(runs[1:], axis=0)  # The first caches the kernels.
        print(
            f"  {kind}: opening {1e3 * opening:.0f} ms, the first query {1e3 * first:.1f} ms, and the first "
            f"{len(asks):,} together {1e3 * total:.0f} ms, which is {total_ratio:.2f} times their warm total"
        )
        check(f"{kind}: their median after a restart over warm, {1e3 * median:.3f} ms", ratio, "≤", 1.5)


def batches(work: Workload, data: Path, released: Path, rounds: int) -> None:
    with ExitStack() as stack:
        sides = []
        for checkout in (_HERE, released):
            command = stack.enter_context(_command(_BATCHES, work, data, work.queries))
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            variables = environment({"PYTHONPATH": checkout})
            sides.append(stack.enter_context(subprocess.Popen(command, cwd=checkout, env=variables, **pipes)))

        def turn(side: subprocess.Popen, where: dict) -> float:
            print(json.dumps(where), file=side.stdin, flush=True)
            return float(side.stdout.readline())

        for kind in ("none", "tenant", "times", "1%", "90%", "topic"):
            turns = [[turn(side, ask.where) for side in sides] for ask in work.asks(kind)[: 1 + rounds]]
            now, before = np.array(turns[1:]).T
            what = f"{kind}: speed of a batch, {1e3 * np.median(now):.1f} ms, over the earlier checkout's"
            check(what, float(np.median(before / now)), "≥", 0.97)


def _steady(ours: Ours, asks: list[Ask], seconds: float) -> np.ndarray:
    """Latencies from when each query was due, so that the wait for the GIL on waking counts."""
    start, latencies = time.perf_counter(), []
    for number in range(round(seconds * _STEADY_RATE)):
        due = start + number / _STEADY_RATE
        time.sleep(max(0, due - time.perf_counter()))
        ours.query(asks[number % len(asks)])
        latencies.append(time.perf_counter() - due)
    return np.array(latencies)


def beside_a_neighbour(work: Workload, data: Path, seconds: float) -> None:
    rows, asks = work.vectors[:_NEIGHBOUR_ROWS], work.asks("none")
    with _opened(work, data) as (db, ours), ThreadPoolExecutor(1) as pool:

        def write_and_index() -> None:
            other = db.create_collection("neighbour", rows.shape[1])
            for first in range(0, len(rows), 500):
                part = rows[first : first + 500]
                other.upsert(np.arange(first, first + len(part)), part)
            other.reindex(target_recall=0.95)

        _times(ours, asks * _WARM_PASSES)
        quiet, busy, writer = _steady(ours, asks, seconds), [], pool.submit(write_and_index)
        while not (busy and writer.done()):
            busy.append(_steady(ours, asks, len(asks) / _STEADY_RATE))
        writer.result()
    for what, latencies in (("quiet", quiet), (f"while {len(rows):,} rows are written and indexed", np.hstack(busy))):
        p50, p99, most = 1e3 * np.quantile(latencies, [0.5, 0.99, 1])
        print(f"  {what}: p50 {p50:.2f} ms, p99 {p99:.2f}, longest {most:.1f}, of {len(latencies):,} queries")


def main() -> int:
    names = ("threads", "idle", "restart", "batches", "neighbour")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows")
    parser.add_argument("--idle", type=float, default=100, help="the seconds of the quiet spell")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--released", type=Path, help="an earlier checkout, to time batches beside")
    parser.add_argument("--folder", type=Path, help="keep the collection here, for later runs")
    options = parser.parse_args()
    if options.released and not (options.released / "annsvc").is_dir():
        parser.error(f"{options.released} holds no annsvc package")
    work = in_use.generated(round(200_000 * options.scale), 128, _QUERIES)
    print(f"{work.name}: {work.count:,} x {work.vectors.shape[1]}")
    with prepared(work, options.folder) as data:
        if "threads" in options.only:
            two_threads(work, data, options.rounds)
        if "idle" in options.only:
            after_idling(work, data, options.idle)
        if "restart" in options.only:
            after_restart(work, data)
        if "batches" in options.only and options.released:
            batches(work, data, options.released.resolve(), options.rounds)
        if "neighbour" in options.only:
            print(f"{_STEADY_RATE} queries a second, beside another collection of the same database")
            beside_a_neighbour(work, data, options.rounds)
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
