"""Steps that measure the whole collection, with the engine's own methods.

The hash makes any one shard a uniform sample of the rows, so queries and pairs are drawn from the lead alone. What
depends on every row (neighbours, recall, moments) is merged from all shards.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from annsvc.audit import auditor, reduced
from annsvc.audit import sweep as sweeps
from annsvc.audit.recall import Sample, recalls
from annsvc.cluster import merging
from annsvc.cluster.turn import Turn
from annsvc.engine import reindexing
from annsvc.index.encoder import Encoder
from annsvc.index.layout import rows_in
from annsvc.index.order import entry_order
from annsvc.index.search import Effort, Hits, Scope
from annsvc.index.space import RowView
from annsvc.kernels import beam
from annsvc.reduce import bounds
from annsvc.reduce.fitter import Fitter
from annsvc.reduce.moments import Moments
from annsvc.tuning.calibration import Calibration
from annsvc.tuning.tuner import unfitted_count
from annsvc.types import AuditReport, AuditRequest, DenseModel, SweepRequest, SweepTable

_FIT_ROWS, _FIT_ROWS_A_SHARD = 100_000, 2000


class MergedScope(Scope):
    """The lead's rows, searched together with those of the other shards. Hits have distances but name no rows."""

    def __init__(self, turn: Turn) -> None:
        super().__init__(turn.scope.space, turn.scope.index, turn.scope.allowed)
        self._turn = turn

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits:
        distances = merging.least(self._turn.everywhere(_search, queries, k, effort, skip), k)
        return Hits(np.full(distances.shape, -1), distances)

    def is_exhaustive(self, effort: Effort) -> bool:
        return all(self._turn.everywhere(_is_exhaustive, effort))


def _search(turn: Turn, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> np.ndarray:
    return turn.scope.search(queries, k, effort, skip if turn.leads else None).distances


def _is_exhaustive(turn: Turn, effort: Effort) -> bool:
    return turn.scope.is_exhaustive(effort)


def _count(turn: Turn) -> int:
    return turn.scope.count


def row_count(turn: Turn) -> int:
    return sum(turn.everywhere(_count))


def _moments(turn: Turn, hold_out: bool) -> Moments | None:
    rows = rows_in(turn.scope.allowed)
    fitted = len(rows) - (unfitted_count(len(rows)) if hold_out else 0)
    chosen = entry_order(rows)[: min(fitted, max(_FIT_ROWS // len(turn.shards), _FIT_ROWS_A_SHARD))]
    return Moments.of(RowView(turn.scope.space, rows[np.sort(chosen)])) if len(rows) else None


def merged_fitter(turn: Turn, *, hold_out: bool) -> Fitter:
    return Fitter.from_moments(reduce(Moments.merge, filter(None, turn.everywhere(_moments, hold_out))))


def _own(turn: Turn, sample: Sample) -> Sample:
    """Held-out queries are rows of the lead, so no other shard has any to hide."""
    return sample if turn.leads else replace(sample, skip=None)


def recalibrate(turn: Turn) -> None:
    if generation := turn.state.snapshot.generation:
        turn.everywhere(_adopt, reindexing.remeasure(turn.state, generation.record, MergedScope(turn)))


def _adopt(turn: Turn, calibration: Calibration) -> None:
    reindexing.adopt(turn.state, calibration)


def audit(turn: Turn, request: AuditRequest) -> AuditReport:
    def flawless(_: Scope, sample: Sample, effort: Effort) -> np.ndarray:
        # A true neighbour that any shard finds reaches the merged result, so the shards' recalls add up.
        return np.minimum(sum(turn.everywhere(_flawless_recalls, sample, effort)), 1)

    rows, calibration = row_count(turn), turn.state.snapshot.calibration
    fitter = merged_fitter(turn, hold_out=False) if rows else None
    report = auditor.audit(turn.state.schema.name, MergedScope(turn), calibration, request, fitter, flawless)
    distortion = replace(report.distortion, jl_epsilon=bounds.jl_epsilon(max(rows, 2), report.reduced_dim))
    return replace(report, rows=rows, distortion=distortion)


def _flawless_recalls(turn: Turn, sample: Sample, effort: Effort) -> np.ndarray:
    return auditor.flawless_recalls(turn.scope, _own(turn, sample), effort)


def sweep(turn: Turn, request: SweepRequest) -> SweepTable:
    rows = row_count(turn)
    fitter = merged_fitter(turn, hold_out=request.queries is None) if rows else None

    def merged_recalls(method: str, dim: int, sample: Sample, depth: int) -> tuple[np.ndarray, np.ndarray]:
        assert fitter
        fitted = fitter.fit(method, dim, request.seed)
        parts = turn.everywhere(_candidates, DenseModel(method, fitted.mean, fitted.matrix), sample, depth)
        scores, distances = (np.hstack(each) for each in zip(*parts, strict=True))
        ranked = np.take_along_axis(distances, np.argsort(scores, kind="stable"), 1)
        k = sample.truth.shape[1]
        return recalls(ranked[:, :k], sample.truth), recalls(merging.least([ranked[:, :depth]], k), sample.truth)

    return replace(sweeps.sweep(MergedScope(turn), request, None, fitter, merged_recalls), rows=rows)


def _candidates(turn: Turn, model: DenseModel, sample: Sample, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """The reduced score and the true distance of each query's nearest rows in the reduced space."""
    space, rows, sample = turn.scope.space, rows_in(turn.scope.allowed), _own(turn, sample)
    depth = min(depth, len(rows) - (sample.skip is not None))
    if depth <= 0:
        return (np.empty((len(sample), 0), np.float32),) * 2
    encoder, queries = Encoder(model, space.metric), space.comparable(sample.queries)
    found = reduced.nearest_reduced(
        RowView(space, rows),
        lambda block: encoder.rows(block).vectors,
        encoder.queries(queries).vectors,
        sample.skipped,
        depth,
    )
    hits = beam.empty(len(sample), depth)
    space.rerank(queries, found, depth, depth, hits)
    return _in_row_order(found, depth), space.distances(_in_row_order(hits, depth))


def _in_row_order(beams: np.ndarray, depth: int) -> np.ndarray:
    rows, scores = beam.unpack(beams, depth)
    return np.take_along_axis(scores, np.argsort(rows), 1)
