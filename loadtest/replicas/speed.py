"""A replica on MinIO beside a plain server: queries, writes over a slow store, a bulk load, a new server, and idling.

python -m loadtest.replicas.speed [--only queries writes bulk start idle] [--folder DIR]

It needs `minio` on the PATH. `--folder` keeps the indexed million rows for another run.
"""

import argparse
import itertools
import os
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import annsvc
from annsvc.bucket import connection, uploading
from loadtest.support import datasets, measure
from loadtest.support.measure import check
from tests.support.object_store import BUCKET, ObjectStore, delaying_proxy, object_store
from tests.support.oracle import clustered
from tests.support.server import Server, running_server

WRITERS, DELAY_SECONDS, WRITING_SECONDS = 32, 0.1, 20
_names = itertools.count()


class Bench:
    def __init__(self, store: ObjectStore, folder: Path) -> None:
        self.store, self.folder, self.url = store, folder, f"s3://{BUCKET}/{next(_names)}"

    @contextmanager
    def replica(self, port: int | None = None) -> Iterator[Server]:
        variables = self.store.variables | self.store.endpoint(port or self.store.port)
        arguments = "--bucket", self.url, "--metrics-listen", "127.0.0.1:0"
        with running_server(self.folder / f"cache{next(_names)}", *arguments, env=variables) as server:
            yield server

    def upload(self, data: Path) -> None:
        uploading.upload(data, connection.bucket_at(self.url))


def _metrics(server: Server, prefix: str) -> dict[str, float]:
    with urllib.request.urlopen(f"http://{server.wait_for('serving')['metrics']}/metrics") as answer:
        lines = [line.rpartition(" ") for line in answer.read().decode().splitlines() if line.startswith(prefix)]
    return {name.removeprefix(prefix): float(value) for name, _, value in lines}


def _requests(server: Server) -> dict[str, float]:
    return {kind.split('"')[1]: count for kind, count in _metrics(server, "annsvc_bucket_requests_total").items()}


def _requests_during(server: Server, work: Callable[[], object]) -> dict[str, float]:
    """For each second."""
    before, seconds = _requests(server), measure.seconds(work)
    return {kind: round((count - before[kind]) / seconds, 2) for kind, count in _requests(server).items()}


def queries(bench: Bench) -> None:
    rows = clustered(101_000, 128)
    with annsvc.open(data := bench.folder / "plain") as db:
        measure.fill(db, rows[1000:]).reindex(target_recall=0.95, queries=rows[:1000])
    bench.upload(data)
    with (
        running_server(data, "--metrics-listen", "127.0.0.1:0") as plain,
        bench.replica() as replica,
        ExitStack() as stack,
    ):
        handles = [stack.enter_context(annsvc.connect(each.address)).collection("items") for each in (plain, replica)]
        for items in handles:  # The client then has a position to send.
            items.upsert([-1], rows[:1])

        def ask(items: annsvc.Collection, threads: int) -> None:
            with ThreadPoolExecutor(threads) as pool:
                list(
                    pool.map(
                        lambda part: [items.query(row, monitored=False) for row in part], np.split(rows[:1000], threads)
                    )
                )

        for threads in (1, 8):
            times = measure.in_turns({at: partial(ask, items, threads) for at, items in enumerate(handles)}, 15)
            print(
                f"{threads} caller(s): {1000 / times[0]:,.0f} queries a second, and {1000 / times[1]:,.0f} on a replica"
            )
            check(f"a replica's speed over a plain server's, {threads} caller(s)", times[0] / times[1], "≥", 0.9)
        print(
            "Requests a second meanwhile:", _requests_during(replica, lambda: [ask(handles[1], 1) for _ in range(30)])
        )


def _write(addresses: list[str]) -> list[list[float]]:
    """The times of each server's writes, with the writers shared out among them."""

    def writer(number: int) -> list[float]:
        times = []
        while time.monotonic() < until:
            times.append(
                measure.seconds(lambda: handles[number % len(handles)].upsert([next(_names)], np.ones((1, 128))))
            )
        return times

    with ExitStack() as stack, ThreadPoolExecutor(WRITERS) as pool:
        dbs = [stack.enter_context(annsvc.connect(address)) for address in addresses]
        handles = [db.create_collection("items", 128, exist_ok=True) for db in dbs]
        until = time.monotonic() + WRITING_SECONDS
        each = list(pool.map(writer, range(WRITERS)))
    return [[seconds for times in each[at :: len(addresses)] for seconds in times] for at in range(len(addresses))]


def writes(bench: Bench) -> None:
    with delaying_proxy(bench.store.port, DELAY_SECONDS) as port, ExitStack() as stack:
        servers, alone = [stack.enter_context(bench.replica(port)) for _ in range(3)], []
        requests = _requests_during(servers[0], lambda: alone.extend(_write([servers[0].address])[0]))
        print(f"Through one server, a write takes {np.median(alone):.2f} s. Requests a second: {requests}")
        check(f"writes a second of {WRITERS} writers", len(alone) / WRITING_SECONDS, "≥", 100)
        shared = _write([server.address for server in servers])
        rates = [len(times) / WRITING_SECONDS for times in shared]
        print(
            "Through three:",
            *(f"{rate:.1f} a second, at worst {max(times):.1f} s;" for rate, times in zip(rates, shared, strict=True)),
        )
        check("the slowest server's rate over the fastest's", min(rates) / max(rates), "≥", 0.5)
        check("the longest write, in seconds", max(map(max, shared)), "≤", 5)


def bulk(bench: Bench) -> None:
    rows = np.random.default_rng(0).standard_normal((500_000, 384), np.float32)
    with running_server(bench.folder / "plain") as plain, bench.replica() as replica:
        times: list[list[float]] = [[], []]
        for _, at in itertools.product(range(5), range(2)):
            with annsvc.connect((plain, replica)[at].address) as db:
                time.sleep(3)
                times[at].append(measure.seconds(partial(measure.fill, db, rows)))
                db.drop_collection("items")
    rates = len(rows) / np.median(times, axis=1)
    print(f"{rates[0]:,.0f} rows of 384 dimensions a second, and {rates[1]:,.0f} through a replica")
    check("a replica's rate over a plain server's", rates[1] / rates[0], "≥", 0.5)


def start(bench: Bench, kept: Path | None) -> None:
    source, data = datasets.load("linux"), kept or bench.folder / "plain"
    with annsvc.open(data) as db:
        if not db.list_collections():
            metadata = [{"file": at // 30, "chunk": at % 30} for at in range(len(source.rows))]
            measure.fill(db, source.rows, source.metric, metadata).reindex(target_recall=0.95, queries=source.queries)
        expected = db.collection("items").query(source.queries[:100], width=100).ids
    print(f"Uploaded in {measure.seconds(partial(bench.upload, data)):.0f} s")
    started = time.monotonic()
    with bench.replica() as server, annsvc.connect(server.address) as db:
        found = (items := db.collection("items")).query(source.queries[:100], width=100).ids
        seconds, info = time.monotonic() - started, items.info()
    print(f"{info.count:,} rows, {info.disk_bytes / 1e6:,.0f} MB, {info.fresh_rows} unindexed")
    check("seconds from a new server's start to its first answers", seconds, "≤", 60)
    check("the share of those hits that are the original's", (found == expected).mean(), "≥", 1)


def idle(bench: Bench) -> None:
    with bench.replica() as first, annsvc.connect(first.address) as db:
        for number in range(1000):
            db.create_collection(f"c{number}", 8).upsert(np.arange(10), np.ones((10, 8)))
        started = time.monotonic()
        with bench.replica() as second:
            print(
                f"A second server took up 1,000 collections in {time.monotonic() - started:.0f} s: {_requests(second)}"
            )
            time.sleep(5)
            before = sum(sum(_requests(server).values()) for server in (first, second))
            time.sleep(70)
            after = sum(sum(_requests(server).values()) for server in (first, second))
    check("requests of both servers in 70 idle seconds", after - before, "≤", 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--only", nargs="+", choices=(every := ["queries", "writes", "bulk", "start", "idle"]), default=every
    )
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    parts = {
        "queries": queries,
        "writes": writes,
        "bulk": bulk,
        "start": partial(start, kept=options.folder),
        "idle": idle,
    }
    for name in options.only:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory() as folder, object_store("minio", Path(folder, "store")) as store:
            os.environ.update(store.variables)
            parts[name](Bench(store, Path(folder)))
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
