"""annsvc over gRPC, and beside other servers through their own Python clients. All on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import annsvc
from loadtest.server import grpc_load
from loadtest.support import measure
from loadtest.support.datasets import Dataset, recall
from tests.support.server import running_server

K, BATCH, TARGET = 10, 256, 0.99
_EFFORTS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320)
_LOAD_ROWS = 4000

Search = Callable[[np.ndarray, int], np.ndarray]


@contextmanager
def _chroma(data: Dataset, folder: str) -> Iterator[Search]:
    os.environ["ANONYMIZED_TELEMETRY"] = "False"
    import chromadb

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [Path(sys.executable).with_name("chroma"), "run", "--path", folder, "--host", "127.0.0.1", "--port", port]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, cwd=folder) as server:
        try:
            for _ in range(300):
                with socket.socket() as attempt:
                    if not attempt.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.1)
            client = chromadb.HttpClient("127.0.0.1", port, settings=chromadb.Settings(anonymized_telemetry=False))
            # Chroma fixes ef_search once an index is loaded, but searches at least as widely as it has results to give.
            settings = {"hnsw": {"space": data.metric, "ef_search": K}}
            items = client.create_collection("items", configuration=settings, embedding_function=None)
            for first in range(0, len(data.rows), _LOAD_ROWS):
                rows = data.rows[first : first + _LOAD_ROWS]
                items.add(list(map(str, range(first, first + len(rows)))), rows)

            def search(queries: np.ndarray, effort: int) -> np.ndarray:
                return np.array(items.query(queries, n_results=effort, include=["distances"])["ids"], int)[:, :K]

            yield search
        finally:
            server.terminate()


@contextmanager
def _milvus_lite(data: Dataset, folder: str) -> Iterator[Search]:
    from pymilvus import MilvusClient

    client, metric = MilvusClient(f"{folder}/milvus.db"), data.metric.upper()
    try:
        index = client.prepare_index_params()
        index.add_index("vector", "HNSW", metric_type=metric, params={"M": 16, "efConstruction": 100})
        schema = client.create_schema()
        schema.add_field("id", 5, is_primary=True)  # INT64
        schema.add_field("vector", 101, dim=data.rows.shape[1])  # FLOAT_VECTOR
        client.create_collection("items", schema=schema)
        for first in range(0, len(data.rows), _LOAD_ROWS):
            rows = data.rows[first : first + _LOAD_ROWS]
            client.insert("items", [{"id": number, "vector": row} for number, row in enumerate(rows, first)])
        client.flush("items")
        client.create_index("items", index)
        client.load_collection("items")

        def search(queries: np.ndarray, effort: int) -> np.ndarray:
            found = client.search("items", list(queries), limit=K, search_params={"params": {"ef": effort}})
            return np.array([[hit["id"] for hit in hits] for hits in found])

        yield search
    finally:
        client.close()


def _beside(name: str, start: Callable, data: Dataset, ours: annsvc.Collection) -> float:
    """Our batch throughput over the peer's, at its least effort that reaches the target."""
    queries, truth, began = data.queries[: 2 * BATCH], data.truth(K)[: 2 * BATCH], time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, start(data, folder) as search:
        search(queries[:1], K)
        loaded = time.perf_counter() - began
        effort = next((e for e in _EFFORTS if recall(search(queries, e), truth) >= TARGET), _EFFORTS[-1])
        sides = {name: partial(search, effort=effort), "annsvc": lambda some: ours.query(some, K).ids}
        batch = measure.in_turns({side: partial(call, queries[:BATCH]) for side, call in sides.items()})
        single = measure.in_turns({side: partial(call, queries[:1]) for side, call in sides.items()}, 50)
        print(f"  {name} loads and indexes in {loaded:.0f} s")
        for side, call in sides.items():
            print(
                f"  {side}: recall {recall(call(queries), truth):.3f}, one query {single[side] * 1e3:.2f} ms, "
                f"batches of {BATCH} at {BATCH / batch[side]:,.0f} queries/s"
            )
    return batch[name] / batch["annsvc"]


def _check(ratio: grpc_load.Ratio) -> None:
    times = f"{ratio.seconds * 1e3:.2f} ms over {ratio.beside} at {ratio.beside_seconds * 1e3:.2f} ms"
    measure.check(f"{ratio.what}, {times}", ratio.value, "≤", ratio.at_most)


def compare(data: Dataset) -> None:
    print(f"\n{data.name} over gRPC, tuned to recall {TARGET}")
    with tempfile.TemporaryDirectory() as folder:
        with running_server(folder) as server, annsvc.connect(server.address) as db:
            took = measure.seconds(partial(grpc_load.fill, server.address, data.rows, data.metric, recall=TARGET))
            print(f"  annsvc loads and tunes in {took:.0f} s")
            ours = db.collection(grpc_load.COLLECTION)
            measure.check(f"batches of {BATCH} over Chroma's", _beside("Chroma", _chroma, data, ours), "≥", 8)
            _beside("Milvus Lite", _milvus_lite, data, ours)
            grpc_load.report_load(server.address, data.queries, processes=2, seconds=5)
            _check(grpc_load.single_query(server.address, data.queries))
            print(f"  {grpc_load.single_query(server.address, data.queries, timeout=30)}")
            _check(grpc_load.during_reindex(server.address, data.queries))
        _check(grpc_load.start_up(Path(folder)))
