"""Put together what `info()` says of a collection."""

from collections.abc import Sequence
from statistics import fmean

from annsvc.engine import merging
from annsvc.engine.goal import goal_of
from annsvc.engine.monitor import LiveRecall
from annsvc.engine.tasks import is_costly
from annsvc.engine.verdict import verdict_of
from annsvc.shard.generation import Record
from annsvc.shard.protocol import Report
from annsvc.types import CollectionInfo, JobStatus, Schema, Settings


def collection_info(
    schema: Schema,
    reports: Sequence[Report],
    settings: Settings,
    live: LiveRecall,
    jobs: Sequence[JobStatus],
    recent_jobs: Sequence[JobStatus],
    problems: Sequence[str],
) -> CollectionInfo:
    statuses, record = [report.status for report in reports], reports[0].status.current
    ratios = [report.drift_ratio for report in reports if report.drift_ratio is not None]
    drifted, latest = any(report.drift for report in reports), live.latest
    goal = goal_of(settings, record)
    verdict, reason = verdict_of(goal, reports, live)
    previous = statuses[0].previous if all(each.previous for each in statuses) else None
    return CollectionInfo(
        schema.name,
        schema.dim,
        schema.metric,
        schema.id_type,
        count=sum(each.count for each in statuses),
        fresh_rows=sum(each.unindexed for each in statuses),
        dead_rows=sum(each.stored - each.count for each in statuses),
        segments=sum(report.segments for report in reports),
        index_bytes=sum(report.index_bytes for report in reports),
        disk_bytes=sum(report.disk_bytes for report in reports),
        index=reports[0].index,
        can_rollback=previous is not None,
        rollback_to=f"generation {previous.number}. {previous.summary}" if previous else "",
        live_recall=latest.recall if latest else None,
        live_queries=latest.queries if latest else 0,
        drift=drifted or bool(record and latest and (live.falls_short or is_costly(record, False))),
        drift_ratio=fmean(ratios) if ratios else None,
        auto_retune=bool(settings.auto_retune),
        shards=len(reports),
        jobs=tuple(jobs),
        problem="; ".join([*merging.by_shard([[report.problem] for report in reports]), *problems]),
        history=(*live.history[:-1], latest) if latest else live.history,
        advice=_advice(record, settings, drifted) if record else "",
        keep_queries=bool(settings.keep_queries),
        text_field=settings.text_field or None,
        text_language=settings.text_language or None,
        expiry_field=settings.expiry_field or None,
        time_fields=tuple(settings.time_fields or ()),
        verdict=verdict,
        verdict_reason=reason,
        recall_by_k=live.by_k,
        measured_at=latest.time if latest else None,
        target_recall=goal.target_recall,
        k=goal.k,
        max_index_bytes=goal.max_index_bytes,
        recent_jobs=tuple(recent_jobs),
    )


def _advice(record: Record, settings: Settings, drifted: bool) -> str:
    calibration = record.calibration
    if is_costly(record, drifted) and not (record.automatic or settings.auto_retune):
        spent = f"width {calibration.width}, where it was tuned to {record.tuned_width}"
        cost = "exact search" if calibration.is_exact else spent
        return f"Holding the target takes {cost}. A reindex would be faster."
    if calibration.query_source in ("stand-in", "held-out"):
        return (
            "Too few of your queries have been seen, so the effort is set for synthetic ones. It follows live queries."
        )
    return ""
