"""A million real rows and real queries, beside other libraries: speed, the build, and an index that tunes itself.

python -m loadtest.search.million [--data linux] [--peers glass zvec] [--only given automatic]
                                  [--rebuild] [--minutes 10]
"""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np

import annsvc
from annsvc.runtime import threads
from loadtest.search import libraries
from loadtest.support import datasets, measure, peers
from loadtest.support.datasets import Dataset, recall
from loadtest.support.measure import check
from tests.support.oracle import eventually

TARGET, TIMED, RATE = 0.95, 1000, 50


def _peers(data: Dataset, names: list[str], rebuild: bool) -> dict[peers.Peer, peers.Built]:
    built: dict[peers.Peer, peers.Built] = {}
    for peer in peers.peers(data):
        if peer.library in ("SymphonyQG", *names):
            index = built[peer] = peers.prepare(peer, data, threads.count(), rebuild=rebuild and not built)
            times = f"{index.build_seconds:.0f} s, {index.build_cpu_seconds:.0f} s of processor"
            size, note = index.stored_bytes / len(data.rows), " (from an earlier run)" * index.cached
            print(f"{peer.library} ({peer.settings}): built in {times}{note}; {size:,.0f} B a row", flush=True)
    return built


def _race(items: annsvc.Collection, data: Dataset, k: int, built: dict[peers.Peer, peers.Built]) -> None:
    reached = recall(items.query(data.queries, k, monitored=False).ids, data.truth(k))
    check(f"k = {k}: recall of unseen queries", reached, "≥", TARGET - 0.005)
    ratios = libraries.race(items, data, k, libraries.peer_curves(built, data, k, reached))
    check(f"k = {k}: speed over the fastest peer's", min(ratios.values()), "≥", 1.2)


def given(items: annsvc.Collection, data: Dataset, queries: np.ndarray, built: dict[peers.Peer, peers.Built]) -> None:
    """Leaves the collection tuned for k = 10."""
    symphony = next(index for peer, index in built.items() if peer.library == "SymphonyQG")
    for k in (100, 10):
        start, cpu = time.perf_counter(), time.process_time()
        index = items.reindex(target_recall=TARGET, k=k, queries=queries)
        seconds, cpu, size = time.perf_counter() - start, time.process_time() - cpu, items.info().index_bytes
        print(f"\nTuned in {seconds:.0f} s, {cpu:.0f} s of processor; {size / len(data.rows):.0f} B a row.")
        print(index.summary)
        check(f"k = {k}: the build's processor time over SymphonyQG's", cpu / symphony.build_cpu_seconds, "≤", 0.6)
        check(f"k = {k}: the share of the cores that it kept busy", cpu / seconds / threads.count(), "≥", 0.8)
        check(f"k = {k}: index_bytes over SymphonyQG's", size / symphony.stored_bytes, "≤", libraries.MEMORY_SHARE)
        _race(items, data, k, built)


def automatic(tuned: annsvc.Collection, data: Dataset, traffic: np.ndarray, minutes: float) -> None:
    with measure.filled(data.rows, data.metric) as items:
        start, cpu = time.perf_counter(), time.process_time()
        index = eventually(lambda: time.sleep(0.5) or items.info().index, 3600)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        print(f"\nIt tuned itself in {seconds:.0f} s, {cpu:.0f} s of processor. {index.summary}")
        for k in (10, 100):
            ask = partial(items.query, data.queries, k, monitored=False)
            check(f"k = {k}: recall of the first queries", recall(ask().ids, data.truth(k)), "≥", 0.945)
        start = time.monotonic()
        for number in range(round(60 * minutes * RATE)):
            time.sleep(max(0.0, start + number / RATE - time.monotonic()))
            items.query(traffic[number % len(traffic)])
        measure.wait_until_idle(items)
        index = items.info().index
        print(f"After {minutes:g} minutes of traffic, generation {index.generation}. {index.summary}")
        asks = [partial(each.query, data.queries, monitored=False) for each in (items, tuned)]
        check("recall of unseen queries", recall(asks[0]().ids, data.truth(10)), "≥", TARGET - 0.005)
        with threads.kernel_budget(1):
            times = measure.in_turns(dict(enumerate(asks)))
        check("speed over that of the index that was given queries", times[1] / times[0], "≥", 0.8)


def main() -> int:
    parts = ("given", "automatic")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="linux", help="a name, or an HDF5 file of ann-benchmarks")
    parser.add_argument("--peers", nargs="+", default=[], help="besides SymphonyQG, such as glass and zvec")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rebuild", action="store_true", help="build SymphonyQG's first index again, to time it now")
    parser.add_argument("--minutes", type=float, default=10, help="of traffic")
    options = parser.parse_args()
    data = datasets.load(options.data)
    queries, data = data.queries[TIMED:], replace(data, queries=data.queries[:TIMED])
    with measure.filled(data.rows[:20_000], data.metric) as items:  # Compiles the kernels.
        items.reindex(target_recall=TARGET)
    built = _peers(data, options.peers, options.rebuild) if "given" in options.only else {}
    with measure.filled(data.rows, data.metric) as items:
        if built:
            given(items, data, queries, built)
        else:
            items.reindex(target_recall=TARGET, queries=queries)
        if "automatic" in options.only:
            automatic(items, data, queries, options.minutes)
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
