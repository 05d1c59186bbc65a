"""A collection's `info()` in the console's words. The verdict is the engine's: here it only gets a colour."""

import time
from dataclasses import replace

from annsvc.report import charts, wording
from annsvc.report.drawing import Chart
from annsvc.report.sheets import Listing
from annsvc.rpc.gate import Arguments
from annsvc.types import AuditReport, CollectionInfo, IndexInfo

_VERDICTS = {
    "holds": ("good", "Holds"),
    "unsure": ("warn", "Unsure"),
    "below": ("bad", "Below target"),
    "exact": ("good", "Exact"),
}
# The place in which each kind of job shows its outcome. A later outcome there replaces an earlier one.
_PLACES = {"audit": "audit", "sweep": "sweep", "reindex": "change", "rollback": "change"}


def summary(info: CollectionInfo) -> Arguments:
    level, label = _VERDICTS[info.verdict]
    return {
        "info": replace(info, history=(), recent_jobs=()),
        "verdict": {"level": level, "label": label},
        "index": _index_sentence(info),
        "rollback": _rollback_question(info),
        "outcomes": {
            _PLACES[job.kind]: {"job": job, "age": _age(job.ended_at)}
            for job in info.recent_jobs
            if job.kind in _PLACES
        },
    }


def overview(info: CollectionInfo) -> Arguments:
    return {
        "recall": _recall(info),
        "recall_by_k": _recall_by_k(info),
        "drift": _drift(info),
        "index_facts": _index_facts(info, info.index) if info.index else [],
        "charts": _charts(info) if info.index and info.history else [],
    }


def audit_caveat(report: AuditReport, info: CollectionInfo) -> str:
    """Why the report no longer speaks for the collection. Empty while it does."""
    live = info.index.generation if info.index else 0
    if report.generation != live:
        then, now = (f"generation {number}" if number else "exact search" for number in (report.generation, live))
        return f"This audit is not of the live index. It measured {then}, and queries now use {now}."
    if report.target_recall not in (None, info.target_recall):
        return f"This audit went by a target of {report.target_recall:g}, and the target is now {info.target_recall:g}."
    return ""


def _age(moment: float | None) -> str:
    """By the server's clock, since the browser's may differ."""
    seconds = 0 if moment is None else time.time() - moment
    for unit, length in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if (count := int(seconds // length)) > 0:
            return f"{count:,} {unit}{'s' * (count > 1)} ago"
    return "less than a minute ago"


def _recall(info: CollectionInfo) -> Arguments:
    """The figure of the commonest k."""
    goal = f"target {info.target_recall:g} at k = {info.k:,}"
    if info.verdict == "exact":
        return {"label": "Recall", "value": "1.000", "detail": f"by exact search; {goal}"}
    if not info.recall_by_k:
        return {"label": "Live recall", "value": "–", "detail": f"not measured yet; {goal}"}
    first = info.recall_by_k[0]
    detail = f"measured {_age(info.measured_at)}; {goal}"
    return {"label": f"Live recall@{first.k}", "value": f"{first.recall:.3f}", "detail": detail}


def _recall_by_k(info: CollectionInfo) -> Listing:
    rows = [
        [f"{each.k:,}", f"{each.recall:.3f}", f"{each.recall_low:.3f} to {each.recall_high:.3f}", f"{each.queries:,}"]
        for each in info.recall_by_k
    ]
    return Listing("Live recall for each k", ["k", "recall", "95% interval", "queries"], rows)


def _charts(info: CollectionInfo) -> list[Chart]:
    """The history is of all queries, whatever their k."""
    recall, *others = charts.live(info.history, info.k, info.target_recall)
    return [replace(recall, y=replace(recall.y, title="recall, at each query's own k")), *others]


def _index_sentence(info: CollectionInfo) -> str:
    if (index := info.index) is None:
        return "No index, so every query is an exact scan."
    structure = "A graph" if index.kind == "graph" else "An inverted file"
    return (
        f"{structure} over {index.reduced_dim:,} of {info.dim:,} dimensions, by {index.method}, "
        f"in {index.code_bits}-bit codes."
    )


def _rollback_question(info: CollectionInfo) -> str:
    if not (info.can_rollback and info.index):
        return ""
    live = f"generation {info.index.generation} ({info.index.method} at {info.index.reduced_dim:,} dimensions)"
    return f"Leave {live}? A rollback brings back {info.rollback_to}"


def _index_facts(info: CollectionInfo, index: IndexInfo) -> wording.Facts:
    measured = f"{index.recall:.3f} (95% interval {wording.interval(index)})"
    return [
        ("generation", f"{index.generation}{'; the previous one is kept' * info.can_rollback}"),
        ("search", f"width {index.width:,}, reranking {index.rerank_depth:,}"),
        (f"tuned recall@{index.k}", f"{measured} on {wording.queries(index.query_count, index.query_source)}"),
        ("segments", f"{info.segments:,}, with {info.dead_rows:,} dead rows"),
        ("origin", "automatic, so it may be replaced unasked" if index.automatic else "asked for"),
    ]


def _drift(info: CollectionInfo) -> Arguments:
    if info.drift_ratio is not None:
        detail = f"new rows leave {info.drift_ratio:.2f}× the residual"
    else:
        detail = "the index fits less well" if info.drift else "too few new rows to measure"
    return {"label": "Drift", "value": "Yes" if info.drift else "None seen", "detail": detail}
