"""Compare projections: methods × dimensions, on one ground truth and one decomposition."""

from collections.abc import Callable
from itertools import product

import numpy as np

from annsvc.audit import reduced
from annsvc.audit.auditor import spectrum_of
from annsvc.audit.recall import Sample, interval, recalls
from annsvc.audit.subject import LinearReducer, Reducer, ScopeSubject, Subject
from annsvc.errors import FailedPrecondition
from annsvc.index import graph
from annsvc.index.encoder import Encoder
from annsvc.index.scope import Scope
from annsvc.index.space import RowView, Space
from annsvc.runtime import limits, progress, threads
from annsvc.types import SERVED_METHODS, Metric, SweepCell, SweepRequest, SweepTable

# Fits a method that cannot be served, and returns its map: (method, rows, dim, seed) → transform.
OtherFit = Callable[[str, RowView, int, int], reduced.Transform]

_QUERIES = 500
_FIT_ROWS = 100_000


class _Transformed:
    def __init__(self, transform: reduced.Transform) -> None:
        self._transform = transform

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._transform(vectors), np.float32)

    queries = rows


def rerank_depth(k: int) -> int:
    return min(max(10 * k, 20), 2 * limits.MAX_K)


def sweep(
    subject: Subject, request: SweepRequest, other: Callable[[str, int, Sample], Reducer] | None = None
) -> SweepTable:
    """`other` gives the map of a method that cannot be served."""
    if not subject.count:
        raise FailedPrecondition("there are no rows to sweep")
    k, depth = request.k, rerank_depth(request.k)
    with progress.stage("exact search", 0.0, 0.15):
        count = min(max(_QUERIES, 2000 // k), -(-subject.count // 4))
        sample = Sample.draw(subject, k, request.queries, count, request.seed)
        fitter, pairs = subject.fitter(_FIT_ROWS, sample.skip), subject.pairs(request.seed)

    def reducer_of(method: str, dim: int) -> Reducer:
        if other and method not in SERVED_METHODS:
            return other(method, dim, sample)
        return LinearReducer(Encoder(fitter.fit(method, dim, request.seed), subject.metric))

    def measure(method: str, dim: int) -> SweepCell:
        reducer, found = reducer_of(method, dim), sample.truth.shape[1]
        scores, distances = subject.candidates(reducer, sample, depth)
        ranked = np.take_along_axis(distances, np.argsort(scores, kind="stable"), 1)
        before, after = (recalls(np.sort(ranked[:, :each])[:, :found], sample.truth) for each in (found, depth))
        stress, m1, _ = pairs.measure(reducer.rows)
        measured = float(before.mean()), float(after.mean()), *interval(after)
        seconds = subject.scan_seconds(reducer, sample, depth)
        return SweepCell(method, dim, *measured, stress, m1, graph.bytes_per_row(dim), seconds)

    grid, cells = list(product(request.methods, request.dims)), []
    for done, (method, dim) in enumerate(grid):
        with progress.stage(f"{method} at {dim}", *(0.15 + 0.85 * at / len(grid) for at in (done, done + 1))):
            cells.append(measure(method, dim))
    spectrum = spectrum_of(fitter)
    return SweepTable(subject.count, fitter.input_dim, k, depth, sample.source, len(sample), spectrum, tuple(cells))


def sweep_vectors(
    vectors: np.ndarray, metric: Metric, request: SweepRequest, fit_other: OtherFit | None = None
) -> SweepTable:
    """Sweep a checked float32 matrix that is in no collection."""
    subject = ScopeSubject(Scope(Space(vectors, metric), None, np.ones(len(vectors), bool)))

    def other(method: str, dim: int, sample: Sample) -> Reducer:
        assert fit_other
        return _Transformed(fit_other(method, subject.training_rows(_FIT_ROWS, sample.skip), dim, request.seed))

    with threads.budget(threads.count()):
        return sweep(subject, request, other if fit_other else None)
