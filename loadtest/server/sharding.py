"""The cost of distribution: 1, 2 and 4 shards on a two-node Ray cluster, beside the plain server.

python -m loadtest.server.sharding [--dataset fashion] [--rows N] [--shards 1 2 4] [--seconds 3]

Each is loaded, tuned to the same recall, and asked unseen queries through gRPC. The client, the front, Ray and every
shard share this machine's cores, so the figures show what distribution costs, not what more machines would gain.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

import numpy as np

import annsvc
from loadtest.support import datasets
from tests.support.ray_cluster import sharded_server
from tests.support.server import running_server

TARGET, K = 0.95, 10
BATCH, LOAD_BATCH = 256, 4096
SETTLE_SECONDS = 1.0


@dataclass(frozen=True)
class Figures:
    index: str
    recall: float
    load_seconds: float
    reindex_seconds: float
    index_bytes: float  # A row.
    disk_bytes: float
    throughput: float
    p50: float
    p99: float


def call_times(items: annsvc.Collection, requests: list[np.ndarray], seconds: float) -> np.ndarray:
    times, warm = [], time.perf_counter() + SETTLE_SECONDS
    for request in cycle(requests):
        start = time.perf_counter()
        if start > warm + seconds and times:
            break
        items.query(request, K)
        if start > warm:
            times.append(time.perf_counter() - start)
    return np.array(times)


def measure(address: str, shards: int, data: datasets.Dataset, truth: np.ndarray, seconds: float) -> Figures:
    rows, queries = data.rows, data.queries
    ids = np.arange(len(rows))
    with annsvc.connect(address) as db:
        items = db.create_collection("items", rows.shape[1], data.metric, shards=shards)
        start = time.perf_counter()
        items.bulk_upsert((ids[at : at + LOAD_BATCH], rows[at : at + LOAD_BATCH]) for at in ids[::LOAD_BATCH])
        loaded = time.perf_counter()
        index = items.reindex(target_recall=TARGET, k=K)
        tuned, info = time.perf_counter(), items.info()
        recall = datasets.recall(items.query(queries, K).ids, truth)
        batches = [queries[at : at + BATCH] for at in range(0, len(queries) - BATCH + 1, BATCH)]
        throughput = BATCH / call_times(items, batches, seconds).mean()
        p50, p99 = np.percentile(call_times(items, list(queries), seconds), [50, 99]) * 1e3
        db.drop_collection("items")
    chosen = f"{index.kind} {index.method} {index.reduced_dim}, width {index.width}"
    sizes = info.index_bytes / len(rows), info.disk_bytes / len(rows)
    return Figures(chosen, recall, loaded - start, tuned - loaded, *sizes, throughput, p50, p99)


def show(name: str, figures: Figures, plain: Figures) -> None:
    print(
        f"{name:<9}{figures.index:<27}{figures.recall:>7.4f}{figures.load_seconds:>8.1f}{figures.reindex_seconds:>11.1f}"
        f"{figures.index_bytes:>11.0f}{figures.disk_bytes:>12.0f}"
        f"{figures.throughput:>11,.0f}{figures.throughput / plain.throughput:>6.2f}×"
        f"{figures.p50:>8.2f}{figures.p50 / plain.p50:>6.1f}×{figures.p99:>8.2f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dataset", default="fashion")
    parser.add_argument("--rows", type=int, help="Use only the first rows.")
    parser.add_argument("--shards", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--seconds", type=float, default=3, help="For each timing.")
    arguments = parser.parse_args()
    data = datasets.load(arguments.dataset)
    data = replace(data, rows=data.rows[: arguments.rows])
    truth = data.truth(K)
    print(f"{data.name}: {len(data.rows):,} × {data.rows.shape[1]}, {len(data.queries):,} unseen queries, k = {K}")
    print(
        f"{'server':<9}{'index':<27}{'recall':>7}{'load s':>8}{'reindex s':>11}{'RAM B/row':>11}{'disk B/row':>12}"
        f"{f'q/s by {BATCH}':>18}{'one, p50 ms':>15}{'p99 ms':>8}"
    )
    recalls = {}
    with tempfile.TemporaryDirectory() as folder:
        with running_server(Path(folder, "plain")) as server:
            plain = measure(server.address, 1, data, truth, arguments.seconds)
        show("plain", plain, plain)
        with sharded_server(Path(folder, "sharded")) as server:
            for shards in arguments.shards:
                figures = measure(server.address, shards, data, truth, arguments.seconds)
                show(f"{shards} shard{'s' * (shards > 1)}", figures, plain)
                recalls[shards] = figures.recall
    for shards, recall in recalls.items():
        print(f"recall with shards={shards}: {recall:.4f}, target {TARGET}: {'met' if recall >= TARGET else 'MISSED'}")
    sys.exit(min(recalls.values()) < TARGET)


if __name__ == "__main__":
    main()
