"""Audit a live index: its recall, where its misses come from, and what its projection does to distances."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from annsvc.audit import reduced
from annsvc.audit.recall import Sample, interval, operating_point
from annsvc.audit.subject import Subject
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder
from annsvc.reduce.fitter import Fitter
from annsvc.runtime import progress
from annsvc.types import AuditReport, OperatingPoint

_SPECTRUM_ROWS = 50_000
_SPECTRUM_VALUES = 1024
_CURVE_FACTORS = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.5)
_MEASURED_ON = {"given": "your queries", "live": "recent live queries", "held-out": "held-out rows"}


@dataclass(frozen=True)
class Audited:
    """The index under audit."""

    generation: int
    encoder: Encoder
    target: float
    tuned_width: int
    effort: Effort | None  # What the audited queries get. None is exact search.
    at_width: Callable[[int], Effort]


def spectrum_of(fitter: Fitter) -> tuple[float, ...]:
    total = fitter.total_variance
    return tuple((fitter.spectrum[:_SPECTRUM_VALUES] / total).tolist()) if total else ()


def audit(
    name: str, where: str, subject: Subject, index: Audited | None, sample: Sample, synthetic: Sample | None, seed: int
) -> AuditReport:
    """`where` is the filter that chose the subject's rows. `synthetic` are measured beside held-out rows."""
    effort = index.effort if index else None
    with progress.stage("measuring recall", 0.0, 0.35):
        each = sample.recalls(subject, effort)
        curve = _curve(subject, sample, index, effort, each) if index and effort else ()
    with progress.stage("tracing misses", 0.35, 0.75):
        loss = 1 - float(each.mean())
        at_best = subject.flawless_recalls(sample, effort) if effort and loss else np.ones(1)
        by_projection = min(loss, 1 - float(at_best.mean()))
    with progress.stage("measuring distortion", 0.75, 1.0):
        fitter = subject.fitter(_SPECTRUM_ROWS, None)
        explained, residual_rank = fitter.residual(index.encoder.matrix) if index else (1.0, 0.0)
        spectrum, dim = spectrum_of(fitter), index.encoder.dim if index else fitter.input_dim
        pairs = subject.pairs(seed)
        stress, m1, ratios = pairs.measure(lambda rows: index.encoder.rows(rows).vectors if index else rows)
    low, high = interval(each) if effort and not subject.is_exhaustive(effort) else (1.0, 1.0)
    report = AuditReport(
        collection=name,
        rows=subject.count,
        dim=fitter.input_dim,
        method=index.encoder.method if index else "none",
        reduced_dim=dim,
        k=sample.k,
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
        distortion=reduced.distortion(ratios, subject.count, dim),
        explained_variance=explained,
        stable_rank=1 / spectrum[0] if spectrum else 0.0,
        residual_stable_rank=residual_rank,
        spectrum=spectrum,
        curve=curve,
        advice="",
        stand_in_recall=float(synthetic.recalls(subject, effort).mean()) if synthetic else None,
        generation=index.generation if index else 0,
        target_recall=index.target if index else None,
        where=where,
    )
    return replace(report, advice=_advice(report, index))


def worst_decile(each: np.ndarray) -> float:
    return float(np.sort(each)[: math.ceil(len(each) / 10)].mean())


def _curve(
    subject: Subject, sample: Sample, index: Audited, audited: Effort, each: np.ndarray
) -> tuple[OperatingPoint, ...]:
    """The point at the audited width is the audit's own measurement, `each`. The others are what `width=` gives."""
    near = {max(sample.k, round(audited.width * factor)) for factor in _CURVE_FACTORS}
    # A narrow audit must still show whether the width that the index was tuned for would do.
    further = {width for width in (index.tuned_width, 2 * index.tuned_width) if width > max(near)}
    points: list[OperatingPoint] = []
    for width in sorted({audited.width, *near, *further}):
        effort = audited if width == audited.width else index.at_width(width)
        found = each if width == audited.width else sample.recalls(subject, effort)
        points.append(operating_point(subject, sample, effort, found))
        if width >= audited.width and points[-1].recall > 0.999:
            break
    return tuple(points)


def _advice(report: AuditReport, index: Audited | None) -> str:
    """A few plain sentences on what was measured, and what to do."""
    if index is None:
        return "There is no index, so every query is exact. Run reindex if you need more speed."
    if not report.width:
        return "The index cannot be shown to meet its target, so queries are exact. Run reindex if you need more speed."
    measured = f"Recall@{report.k} is {report.recall:.3f} on {_MEASURED_ON[report.query_source]}"
    target, caveat = index.target, ""
    if report.where:
        measured += f" under the filter {report.where}"
        caveat += " This says nothing of queries with another filter, or with none."
    if report.stand_in_recall is not None:
        caveat += (
            f" Your own queries have not been seen. Real ones are often harder than rows: synthetic queries get "
            f"{report.stand_in_recall:.3f}. Give some with queries=, or audit again once they have been served."
        )
    if report.recall < target:
        cause = "the projection" if report.projection_loss > report.index_loss else "the index's search"
        remedy = _remedy(report, index)
        return f"{measured}, short of the target of {target:g}, and most misses come from {cause}. {remedy}.{caveat}"
    if caveat:
        return f"{measured}, against a target of {target:g}.{caveat}"
    if report.recall_low < target:
        return f"{measured}, which meets the target of {target:g}, though within the margin of error. Keep it."
    enough = [point.width for point in report.curve if point.recall_low >= target]
    if enough and enough[0] < 0.75 * report.width:
        return f"{measured}, well above the target of {target:g}. Width {enough[0]} would meet it too, faster."
    return f"{measured}, which meets the target of {target:g}. There is nothing to do."


def _remedy(report: AuditReport, index: Audited) -> str:
    """For a recall below the target. It claims only what the curve shows."""
    reindex = f"reindex with target_recall={index.target:g}" + " and these queries" * (report.query_source == "given")
    reaching = [point for point in report.curve if point.width > report.width and point.recall >= index.target]
    if not reaching:
        return f"Even width {report.curve[-1].width} gives only {report.curve[-1].recall:.3f}, so {reindex}"
    point = next((point for point in reaching if point.recall_low >= index.target), reaching[-1])
    widen = f"Use more width: {point.width} gives {point.recall:.3f}"
    if report.width < index.tuned_width:
        return f"{widen}, and the index was tuned for {index.tuned_width}"
    return f"{widen}. Or {reindex}"
