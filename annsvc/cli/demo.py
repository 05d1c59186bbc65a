"""`annsvc demo`: the whole product in about a minute, against a real server."""

import contextlib
import gzip
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import annsvc
from annsvc.api import Collection, Database
from annsvc.cli import output, signals
from annsvc.cli.demo_server import Server, temporary_server
from annsvc.cli.files import read_options
from annsvc.errors import InvalidArgument, NotFound
from annsvc.formats import ReadOptions, Source, open_source
from annsvc.inputs.requests import check_schema
from annsvc.report import wording
from annsvc.types import METRICS, IndexInfo, Metadata, Metric, Neighbors, Schema, SweepTable

FASHION = Path("/usr/share/datasets/fashion-mnist")
_ROWS, _VALUES = 30_000, 24_000_000  # What one core loads, tunes and sweeps in half a minute.
_LEAST_ROWS = 20
_QUERIES, _SINGLE_QUERIES, _K = 500, 100, 10
_BATCH = 2048
_TRICKLE_SECONDS = 0.05
_GARMENTS = ("T-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "ankle boot")
_METHODS = ("jl", "pca", "diffred")


@dataclass(frozen=True, eq=False)
class _Data:
    description: str
    rows: np.ndarray
    queries: np.ndarray  # None of them is among the rows.
    metric: Metric
    metadata: list[Metadata]  # Of the rows.


@dataclass(frozen=True)
class _Queried:
    recall: float
    queries_per_second: float
    exact_queries_per_second: float
    single_query_seconds: float


@click.command()
@click.argument("file", required=False)
@click.option("--rows", type=click.IntRange(_LEAST_ROWS), help=f"The most rows to index.  [default: up to {_ROWS:,}]")
@click.option("--metric", type=click.Choice(METRICS), help="[default: the file's own, or l2]")
@click.option("--console", is_flag=True, help="Leave the server running until Ctrl-C, with its web console.")
@read_options
@output.json_option
def demo(
    file: str | None, rows: int | None, metric: Metric | None, console: bool, read: ReadOptions, as_json: bool
) -> None:
    """Start a server, load and tune a collection, query it over gRPC, and compare jl, pca and diffred.

    The rows come from FILE. Without one they are Fashion-MNIST, where Debian's dataset-fashion-mnist is installed,
    and otherwise generated. The server listens on loopback, and goes with its temporary folder when the demo ends.
    """
    started = time.monotonic()

    def say(text: str) -> None:
        output.echo(f"[{time.monotonic() - started:3.0f} s] {text}", err=as_json)

    if console:
        from annsvc import web

        web.require("--console")
    data = _choose_data(file, rows, metric, read)
    count, dim = data.rows.shape
    say(f"Data: {data.description}; {count:,} rows of {dim:,} dimensions, {data.metric}.")
    say("Starting a server. Its first start compiles the kernels, which takes about half a minute.")
    with (
        signals.as_interrupts(),
        temporary_server(console) as server,
        annsvc.connect(server.address, api_key=server.key) as db,
    ):
        say(f"Streaming the rows to {server.address}.")
        index, queried, table = _tour(db, data, say)
        if as_json:
            shape = {"data": data.description, "rows": count, "dim": dim, "metric": data.metric}
            output.print_json({**shape, "index": index, "queries": queried, "sweep": table})
        else:
            _print_recalls(table, index)
        if console:
            _stay(server, db.collection("demo"), data.queries, as_json)
    say("Done. The server and its folder are gone.")


def _tour(db: Database, data: _Data, say: Callable[[str], None]) -> tuple[IndexInfo, _Queried, SweepTable]:
    count, dim = data.rows.shape
    collection, ids = db.create_collection("demo", dim, data.metric), np.arange(count)
    parts = (slice(first, first + _BATCH) for first in range(0, count, _BATCH))
    collection.bulk_upsert((ids[part], data.rows[part], data.metadata[part]) for part in parts)
    say(f"Tuning an index for recall@{_K} of 0.95.")
    index = output.follow(collection.reindex(k=_K, wait=False))
    say(index.summary)
    queried = _query(collection, data.queries)
    say(
        f"{len(data.queries):,} unseen queries over gRPC: recall@{_K} {queried.recall:.3f}, "
        f"{queried.queries_per_second:,.0f} a second in a batch "
        f"(exact search: {queried.exact_queries_per_second:,.0f}), "
        f"{1000 * queried.single_query_seconds:.1f} ms for one alone."
    )
    say(f"Comparing {', '.join(_METHODS)}.")
    dims = [each for each in (8, 16, 32, 64, 128) if each < dim]
    dims = dims if len(dims) > 1 else [max(1, dim >> halvings) for halvings in range(3)]
    return index, queried, output.follow(collection.sweep(_METHODS, dims, k=_K, queries=data.queries, wait=False))


def _stay(server: Server, collection: Collection, queries: np.ndarray, as_json: bool) -> None:
    with contextlib.suppress(KeyboardInterrupt):
        output.echo(
            f"\nThe console is at {server.console}/ and its key is {server.key}\n"
            "The demo's queries keep coming, so that there is live recall to see. Ctrl-C ends it.",
            err=as_json,
        )
        for query in itertools.cycle(queries):
            with contextlib.suppress(NotFound):  # Whoever explores may drop the collection.
                collection.query(query, _K)
            time.sleep(_TRICKLE_SECONDS)


def _choose_data(file: str | None, rows: int | None, metric: Metric | None, read: ReadOptions) -> _Data:
    if file is not None:
        source = open_source(file, read)
        return _from_source(file, source, source.test_set(), rows, metric)
    parts = "train-images-idx3", "t10k-images-idx3", "train-labels-idx1"
    train, test, labels = (FASHION / f"{part}-ubyte.gz" for part in parts)
    if train.exists() and test.exists() and labels.exists():
        data = _from_source("Fashion-MNIST", open_source(train), open_source(test), rows, metric)
        kinds = gzip.decompress(labels.read_bytes())[8:][: len(data.rows)]  # A header, and then a byte for each row.
        return replace(data, metadata=[{"garment": _GARMENTS[kind]} for kind in kinds])
    vectors, clusters = _generated((rows or _ROWS) + _QUERIES)
    description = "GENERATED clusters, not real data (give a FILE, or install dataset-fashion-mnist)"
    metadata = [{"cluster": cluster} for cluster in clusters[_QUERIES:].tolist()]
    return _Data(description, vectors[_QUERIES:], vectors[:_QUERIES], metric or "l2", metadata)


def _from_source(name: str, source: Source, test_set: Source | None, rows: int | None, metric: Metric | None) -> _Data:
    schema = check_schema("demo", source.dim, metric or source.metric or "l2", source.id_type)
    rows = rows or min(_ROWS, _VALUES // source.dim)
    wanted = rows + (0 if test_set else min(_QUERIES, rows // 4))
    vectors, metadata = _first(source, schema, wanted + 1)
    if len(vectors) < _LEAST_ROWS:
        raise InvalidArgument(f"the demo needs at least {_LEAST_ROWS} rows, but {name} has {len(vectors)}")
    description, vectors = f"the start of {name}" if len(vectors) > wanted else name, vectors[:wanted]
    if test_set:
        return _Data(description, vectors, _first(test_set, schema, _QUERIES)[0], schema.metric, metadata[:wanted])
    held, kept = np.split(np.random.default_rng(0).permutation(len(vectors)), [min(_QUERIES, len(vectors) // 5)])
    description = f"{description}, less {len(held):,} rows kept as queries"
    return _Data(description, vectors[kept], vectors[held], schema.metric, [metadata[row] for row in kept])


def _first(source: Source, schema: Schema, count: int) -> tuple[np.ndarray, list[Metadata]]:
    blocks, metadata = [np.empty((0, source.dim), np.float32)], list[Metadata]()
    for batch in source.batches(schema):
        blocks.append(batch.vectors[:count])
        metadata += (batch.metadata or [{}] * len(batch.vectors))[:count]
        if (count := count - len(blocks[-1])) == 0:
            break
    for line in source.skip_report():
        output.remark(line)
    return np.concatenate(blocks), metadata


def _generated(count: int, dim: int = 384, clusters: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Clusters with a falling spectrum in a random basis, as embeddings tend to have, and each row's cluster."""
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((clusters, dim), np.float32)
    members = rng.integers(clusters, size=count)
    points = centres[members] + rng.standard_normal((count, dim), np.float32)
    basis = np.linalg.qr(rng.standard_normal((dim, dim)))[0] * np.arange(1, dim + 1)[:, None] ** -0.6
    return points @ basis.astype(np.float32), members


def _query(collection: Collection, queries: np.ndarray) -> _Queried:
    def timed(vectors: np.ndarray, **effort: Any) -> tuple[Neighbors, float]:
        start = time.perf_counter()
        return collection.query(vectors, _K, **effort), time.perf_counter() - start

    alone = float(np.median([timed(query)[1] for query in queries[:_SINGLE_QUERIES]]))
    (hits, seconds), (truth, exact_seconds) = timed(queries), timed(queries, exact=True)
    kth = truth.distances[:, -1:]  # By distance, so that a tie is no miss.
    recall = float(np.mean(hits.distances <= kth + 1e-6 * np.abs(kth)))
    return _Queried(recall, len(queries) / seconds, len(queries) / exact_seconds, alone)


def _print_recalls(table: SweepTable, index: IndexInfo) -> None:
    output.echo(f"\nRecall@{table.k} against dimension, before → after a rerank of {table.rerank_depth} candidates:\n")
    lines: dict[int, list[str]] = {}
    for cell in table.cells:
        lines.setdefault(cell.dim, []).append(f"{cell.recall_before_rerank:.3f} → {cell.recall:.3f}")
    output.print_table(["dimension", *_METHODS], ([dim, *recalls] for dim, recalls in lines.items()), left=())
    target = index.target_recall
    output.echo(f"\n{wording.sweep_advice(table, target)}\n{wording.beside_the_tuner(table, target, index)}".rstrip())
    output.echo("Next: `annsvc index NAME FILE --data DIR` loads and tunes vectors of your own.")
