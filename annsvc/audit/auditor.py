"""Audit a live index: its recall, where its misses come from, and what its projection does to distances."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from annsvc import progress
from annsvc.audit import reduced
from annsvc.audit.recall import Sample, held_out_count, interval
from annsvc.errors import FailedPrecondition
from annsvc.index.layout import rows_in
from annsvc.index.search import Effort, Scope
from annsvc.index.space import RowView
from annsvc.reduce.fitter import Fitter
from annsvc.tuning.calibration import Calibration, operating_point
from annsvc.types import AuditReport, AuditRequest, OperatingPoint

_QUERIES = 2000
_SPECTRUM_ROWS = 50_000
_SPECTRUM_VALUES = 1024
_CURVE_FACTORS = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.5)


def spectrum_of(fitter: Fitter) -> tuple[float, ...]:
    total = fitter.total_variance
    return tuple((fitter.spectrum[:_SPECTRUM_VALUES] / total).tolist()) if total else ()


def audit(
    name: str,
    scope: Scope,
    calibration: Calibration | None,
    request: AuditRequest,
    fitter: Fitter | None = None,
    flawless: Callable[[Scope, Sample, Effort], np.ndarray] | None = None,
) -> AuditReport:
    """Where the scope's own rows are only one shard's, `fitter` and `flawless` speak for all the shards."""
    if not scope.count:
        raise FailedPrecondition(f'collection "{name}" has no rows to audit')
    space, index, k = scope.space, scope.index, request.k
    view = RowView(space, rows_in(scope.allowed))
    with progress.stage("exact search", 0.0, 0.4):
        count = held_out_count(max(_QUERIES, 6000 // k), scope.count)
        sample = Sample.draw(scope, k, request.queries, count, request.seed)
    with progress.stage("measuring recall", 0.4, 0.6):
        effort = calibration.effort(k, request.width) if calibration else None
        each = sample.recalls(scope, effort)
        curve = _curve(scope, sample, calibration, effort) if calibration and effort else ()
    with progress.stage("tracing misses", 0.6, 0.85):
        loss = 1 - float(each.mean())
        at_best = (flawless or flawless_recalls)(scope, sample, effort) if effort and loss else np.ones(1)
        by_projection = min(loss, 1 - float(at_best.mean()))
    with progress.stage("measuring distortion", 0.85, 1.0):
        fitter = fitter or Fitter(RowView(space, view.rows[:: -(-len(view) // _SPECTRUM_ROWS)]))
        explained, residual_rank = fitter.residual(index.encoder.matrix) if index else (1.0, 0.0)
        spectrum, dim = spectrum_of(fitter), index.encoder.dim if index else space.dim
        pairs = reduced.Pairs.draw(view, request.seed)
        stress, m1, ratios = pairs.measure(lambda rows: index.encoder.rows(rows).vectors if index else rows)
    low, high = interval(each) if effort and not scope.is_exhaustive(effort) else (1.0, 1.0)
    report = AuditReport(
        collection=name,
        rows=scope.count,
        dim=space.dim,
        method=index.encoder.method if index else "none",
        reduced_dim=dim,
        k=k,
        width=effort.width if effort else 0,
        query_source=sample.source,
        query_count=len(sample),
        recall=float(each.mean()),
        recall_low=low,
        recall_high=high,
        worst_decile_recall=worst_decile(each),
        projection_loss=by_projection,
        index_loss=loss - by_projection,
        stress=stress,
        m1=m1,
        distortion=reduced.distortion(ratios, scope.count, dim),
        explained_variance=explained,
        stable_rank=1 / spectrum[0] if spectrum else 0.0,
        residual_stable_rank=residual_rank,
        spectrum=spectrum,
        curve=curve,
        advice="",
    )
    return replace(report, advice=advice(report, calibration.target if calibration else None))


def worst_decile(each: np.ndarray) -> float:
    return float(np.sort(each)[: math.ceil(len(each) / 10)].mean())


def _curve(scope: Scope, sample: Sample, calibration: Calibration, chosen: Effort) -> tuple[OperatingPoint, ...]:
    widths = sorted({max(sample.k, round(chosen.width * factor)) for factor in _CURVE_FACTORS})
    points: list[OperatingPoint] = []
    for width in widths:
        effort = calibration.effort(sample.k, width)
        points.append(operating_point(scope, sample, effort, sample.recalls(scope, effort)))
        if width >= chosen.width and points[-1].recall > 0.999:
            break
    return tuple(points)


def flawless_recalls(scope: Scope, sample: Sample, effort: Effort) -> np.ndarray:
    """Each query's recall under a flawless search of the reduced rows, at the same depth of rerank."""
    view, index = RowView(scope.space, rows_in(scope.allowed)), scope.index
    assert index
    encoder, scale = index.encoder, math.sqrt(index.residual_weight)

    def with_residual(rows: np.ndarray) -> np.ndarray:
        part = encoder.rows(rows)
        return np.column_stack([part.vectors, np.float32(scale) * part.residuals])

    queries = np.pad(encoder.queries(view.space.comparable(sample.queries)).vectors, ((0, 0), (0, 1)))
    found = reduced.nearest_reduced(view, with_residual, queries, sample.skipped, effort.depth)
    return reduced.recalls_after_rerank(view.space, sample, found, effort.depth)


def advice(report: AuditReport, target: float | None) -> str:
    """One or two plain sentences on what to do."""
    if target is None:
        return "There is no index, so every query is exact. Run reindex if you need more speed."
    measured = f"Recall@{report.k} is {report.recall:.3f}"
    enough = [point.width for point in report.curve if point.recall_low >= target]
    if report.recall >= target:
        if report.recall_low < target:
            return f"{measured}, which meets the target of {target:g}, though within the margin of error. Keep it."
        if enough and enough[0] < 0.75 * report.width:
            return f"{measured}, well above the target of {target:g}. Width {enough[0]} would meet it too, faster."
        return f"{measured}, which meets the target of {target:g}. There is nothing to do."
    cause = "the projection" if report.projection_loss > report.index_loss else "the index's search"
    retune = f"reindex with target_recall={target:g}" + (" and these queries" if report.query_source == "given" else "")
    remedy = f"Query with width {enough[0]}, or {retune}" if enough else f"More width will hardly help: {retune}"
    return f"{measured}, short of the target of {target:g}, and most misses come from {cause}. {remedy}."
