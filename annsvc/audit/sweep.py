"""Compare projections: methods × dimensions, on one ground truth and one decomposition."""

import time
from collections.abc import Callable
from itertools import product

import numpy as np

from annsvc import limits, progress, threads
from annsvc.audit import reduced
from annsvc.audit.auditor import spectrum_of
from annsvc.audit.recall import Sample, interval
from annsvc.errors import FailedPrecondition
from annsvc.index import graph
from annsvc.index.encoder import Encoder
from annsvc.index.layout import rows_in
from annsvc.index.search import Scope
from annsvc.index.space import RowView, Space
from annsvc.reduce.fitter import Fitter
from annsvc.types import SERVED_METHODS, Metric, SweepCell, SweepRequest, SweepTable

# Fits a method that cannot be served, and returns its map: (method, rows, dim, seed) → transform.
OtherFit = Callable[[str, RowView, int, int], reduced.Transform]
# Each query's recall over all shards, before and after the rerank: (method, dim, sample, depth) → both.
ShardedRecalls = Callable[[str, int, Sample, int], tuple[np.ndarray, np.ndarray]]

_QUERIES = 500
_FIT_ROWS = 100_000
_TIMED_QUERIES, _TIMED_ROWS = 48, 8192


def rerank_depth(k: int) -> int:
    return min(max(10 * k, 20), 2 * limits.MAX_K)


def sweep(
    scope: Scope,
    request: SweepRequest,
    fit_other: OtherFit | None = None,
    merged: Fitter | None = None,
    sharded: ShardedRecalls | None = None,
) -> SweepTable:
    """Where the scope's own rows are only one shard's, `merged` and `sharded` speak for all the shards."""
    if not scope.count:
        raise FailedPrecondition("there are no rows to sweep")
    space, k, depth = scope.space, request.k, rerank_depth(request.k)
    view = RowView(space, rows_in(scope.allowed))
    with progress.stage("exact search", 0.0, 0.15):
        sample = Sample.draw(
            scope, k, request.queries, min(max(_QUERIES, 2000 // k), -(-scope.count // 4)), request.seed
        )
        unseen = np.setdiff1d(view.rows, sample.skipped) if scope.count > 1 else view.rows
        training = RowView(space, unseen[:: -(-len(unseen) // _FIT_ROWS)])
        fitter, pairs = merged or Fitter(training), reduced.Pairs.draw(view, request.seed)

    def transforms(method: str, dim: int) -> tuple[reduced.Transform, reduced.Transform]:
        """For rows and for queries."""
        if fit_other and method not in SERVED_METHODS:
            transform = fit_other(method, training, dim, request.seed)
            return (lambda vectors: np.ascontiguousarray(transform(vectors), np.float32),) * 2
        encoder = Encoder(fitter.fit(method, dim, request.seed), space.metric)
        return lambda rows: encoder.rows(rows).vectors, lambda queries: encoder.queries(queries).vectors

    def measure(method: str, dim: int) -> SweepCell:
        of_rows, of_queries = transforms(method, dim)
        some = sample[:_TIMED_QUERIES] if sharded else sample
        found = reduced.nearest_reduced(view, of_rows, of_queries(space.comparable(some.queries)), some.skipped, depth)
        if sharded:
            before, after = sharded(method, dim, sample, depth)
        else:
            before, after = (reduced.recalls_after_rerank(space, sample, found, each) for each in (k, depth))
        stress, m1, _ = pairs.measure(of_rows)
        seconds = _query_seconds(view, sample, of_rows, of_queries, found, depth)
        measured = float(before.mean()), float(after.mean()), *interval(after)
        return SweepCell(method, dim, *measured, stress, m1, graph.bytes_per_row(dim), seconds)

    grid, cells = list(product(request.methods, request.dims)), []
    for done, (method, dim) in enumerate(grid):
        with progress.stage(f"{method} at {dim}", *(0.15 + 0.85 * at / len(grid) for at in (done, done + 1))):
            cells.append(measure(method, dim))
    return SweepTable(scope.count, space.dim, k, depth, sample.source, len(sample), spectrum_of(fitter), tuple(cells))


def _query_seconds(
    view: RowView,
    sample: Sample,
    of_rows: reduced.Transform,
    of_queries: reduced.Transform,
    found: np.ndarray,
    depth: int,
) -> float:
    """Projection, scan and rerank. The scan is timed on some of the rows and scaled, as its cost is linear."""
    some = sample[:_TIMED_QUERIES]
    block = Space(of_rows(view[:_TIMED_ROWS]), "ip" if view.space.metric == "ip" else "l2")
    scan = Scope(block, None, np.ones(len(block.originals), bool))

    def once() -> float:
        start = time.thread_time()
        queries = of_queries(view.space.comparable(some.queries))
        reduced.recalls_after_rerank(view.space, some, found[: len(some)], depth)
        fixed = time.thread_time()
        scan.search(queries, 1, None)
        return fixed - start + (time.thread_time() - fixed) * len(view) / scan.count

    with threads.kernel_budget(1):
        return min(once() for _ in range(3)) / len(some)


def sweep_vectors(
    vectors: np.ndarray, metric: Metric, request: SweepRequest, fit_other: OtherFit | None = None
) -> SweepTable:
    """Sweep a checked float32 matrix that is in no collection."""
    with threads.budget(threads.count()):
        return sweep(Scope(Space(vectors, metric), None, np.ones(len(vectors), bool)), request, fit_other)
