"""Compare projections: methods × dimensions × bits, on one ground truth and one decomposition."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from annsvc.audit import reduced
from annsvc.audit.auditor import spectrum_of
from annsvc.audit.recall import Sample, interval, recalls
from annsvc.audit.relevance import Judge, compared
from annsvc.audit.rounding import rounded
from annsvc.audit.subject import LinearReducer, Reducer, ScopeSubject, Subject
from annsvc.audit.swept_models import SweptModels
from annsvc.errors import FailedPrecondition
from annsvc.index.encoder import Encoder
from annsvc.index.scope import Scope
from annsvc.index.space import RowView, Space
from annsvc.reduce.projection import for_metric
from annsvc.runtime import limits, progress, threads
from annsvc.types import SERVED_METHODS, FittedModel, Metric, Quality, SweepCell, SweepRequest, SweepTable

# Fits a method that cannot be served, and returns its map: (method, rows, dim, seed) → transform.
OtherFit = Callable[[str, RowView, int, int], reduced.Transform]

_QUERIES = 500
_FIT_ROWS = 100_000


@dataclass(frozen=True)
class _Transformed:
    metric: Metric
    transform: reduced.Transform = np.asarray

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.transform(vectors), np.float32)

    queries = rows


class _Scorer:
    """Measures any reducer on one sample of queries, for both uses."""

    def __init__(self, subject: Subject, request: SweepRequest) -> None:
        k = request.k
        self._subject, self.depth = subject, request.rerank or min(max(10 * k, 20), 2 * limits.MAX_K)
        self._judge = Judge(request.relevant, subject.sorted_ids(), k) if request.relevant else None
        if request.queries is None:
            count = min(max(_QUERIES, 2000 // k), -(-subject.count // 4))
            self.sample = Sample.draw(subject, k, None, count, request.seed)
        else:
            self.sample = Sample.of(subject, request.queries, k, "given")
        self.labels = None
        if self._judge:
            self._full = self._judge.each(self._hits(_Transformed(subject.metric))[1].places)
            self.labels = self._judge.labels(self._full)

    def _hits(self, reducer: Reducer) -> tuple[reduced.Candidates, reduced.Candidates]:
        found, k = self._subject.candidates(reducer, self.sample, self.depth), self.sample.truth.shape[1]
        found = found.nearest(found.scores, self.depth)
        return found.nearest(found.scores, k), found.nearest(found.distances, k)

    def qualities(self, reducer: Reducer) -> Iterator[Quality]:
        """Without the originals, and then with them."""
        for hits in self._hits(reducer):
            each = recalls(hits.distances, self.sample.truth)
            scores = map(compared, self._judge.each(hits.places), self._full) if self._judge else ()
            yield Quality(float(each.mean()), *interval(each), *scores)


def sweep(
    subject: Subject, request: SweepRequest, other: Callable[[str, int, Sample], Reducer] | None = None
) -> SweepTable:
    """`other` gives the map of a method that cannot be served."""
    if not subject.count:
        raise FailedPrecondition("there are no rows to sweep")
    with progress.stage("exact search", 0.0, 0.15):
        scorer = _Scorer(subject, request)
        sample, rerank = scorer.sample, 0 if request.rerank == 0 else scorer.depth
        fitter, pairs = subject.fitter(_FIT_ROWS, sample.skip), subject.pairs(request.seed)
    models = SweptModels(4 * fitter.input_dim * sum(request.dims) * len(request.methods))

    def reducer_of(method: str, dim: int) -> Reducer:
        if other and method not in SERVED_METHODS:
            return other(method, dim, sample)
        model = FittedModel.of(for_metric(fitter.fit(method, dim, request.seed), subject.metric))
        models.add(model)
        return LinearReducer(Encoder(model, model.metric))

    def measure(method: str, dim: int) -> Iterator[SweepCell]:
        reducer = reducer_of(method, dim)
        stress, m1, _ = pairs.measure(reducer.rows)
        seconds = subject.scan_seconds(reducer, sample, rerank)
        for bits in request.bits:
            alone, reranked = scorer.qualities(rounded(reducer, bits, subject))
            asked = reranked if rerank else alone
            yield SweepCell(
                method=method,
                dim=dim,
                bits=bits,
                bytes_per_vector=-(-dim * bits // 8),
                recall_before_rerank=alone.recall,
                recall=asked.recall,
                recall_low=asked.recall_low,
                recall_high=asked.recall_high,
                hit_rate=asked.hit_rate.value if asked.hit_rate else None,
                mrr=asked.mrr.value if asked.mrr else None,
                ndcg=asked.ndcg.value if asked.ndcg else None,
                without_originals=alone,
                with_originals=reranked,
                stress=stress,
                m1=m1,
                query_seconds=seconds,
            )

    grid, cells = list(product(request.methods, request.dims)), list[SweepCell]()
    for done, (method, dim) in enumerate(grid):
        with progress.stage(f"{method} at {dim}", *(0.15 + 0.85 * at / len(grid) for at in (done, done + 1))):
            cells += measure(method, dim)
    table = SweepTable(
        rows=subject.count,
        dim=fitter.input_dim,
        k=request.k,
        rerank_depth=rerank,
        query_source=sample.source,
        query_count=len(sample),
        spectrum=spectrum_of(fitter),
        cells=tuple(cells),
        depth_with_originals=scorer.depth,
        labels=scorer.labels,
    )
    table._attach(models.get)
    return table


def sweep_vectors(
    vectors: np.ndarray,
    metric: Metric,
    request: SweepRequest,
    fit_other: OtherFit | None = None,
    ids: np.ndarray | None = None,
) -> SweepTable:
    """Sweep a checked float32 matrix that is in no collection. Without `ids`, its rows are numbered from 0."""
    scope = Scope(Space(vectors, metric), None, np.ones(len(vectors), bool))
    subject = ScopeSubject(scope, np.arange(len(vectors)) if ids is None else ids)

    def other(method: str, dim: int, sample: Sample) -> Reducer:
        assert fit_other
        return _Transformed("l2", fit_other(method, subject.training_rows(_FIT_ROWS, sample.skip), dim, request.seed))

    with threads.budget(threads.count()):
        return sweep(subject, request, other if fit_other else None)
