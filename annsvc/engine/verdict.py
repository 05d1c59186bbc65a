"""Whether a collection reaches its target now. This is the one place that says so, and it reads only its arguments."""

from collections.abc import Sequence

from annsvc.engine.goal import Goal, is_tuned_for
from annsvc.engine.monitor import STALE_SHARE, LiveRecall
from annsvc.engine.tasks import new_rows
from annsvc.shard.generation import Record
from annsvc.shard.protocol import Report
from annsvc.types import RecallAtK, Verdict

_TOLERANCE = 0.02  # "Holds" rules out, with 95% confidence, a recall so far below the target.
_RARE = 0.05  # A k that fewer of the queries have needs no proof of its own.


def verdict_of(goal: Goal, reports: Sequence[Report], live: LiveRecall) -> tuple[Verdict, str]:
    """The verdict, and its reason in a sentence."""
    record, target = reports[0].status.current, goal.target_recall
    if any(report.status.damaged for report in reports):
        return "unsure", "Some rows are damaged, so queries are refused and nothing can be measured."
    if all(not (own := report.status.current) or own.calibration.is_exact for report in reports):
        why = "The index cannot be shown to reach its target" if record else "There is no index"
        return "exact", f"{why}, so every query is searched exactly."
    if not record or any(report.status.token != record.token for report in reports):
        return "unsure", "The shards are not all on the same index."
    if not is_tuned_for(record, goal) and (record.calibration.target, record.calibration.k) != (target, goal.k):
        tuned = f"{record.calibration.target:g} at k = {record.calibration.k}"
        return "unsure", f"The index was tuned for {tuned}, and has yet to be tuned for the new settings."
    if any(report.is_alarmed for report in reports):
        return "unsure", "Recent queries are unlike those that were measured, so each is checked by a wider search."
    if live.falls_short:
        worst = min(live.by_k, key=lambda each: each.recall_high)
        some = "" if worst.recall_high < target else " overall, but some group of queries gets clearly less"
        return "below", f"{_figure(worst)}{some}. The target is {target:g}, and the effort is being raised."
    return _on_evidence(record, reports, live, target)


def _on_evidence(record: Record, reports: Sequence[Report], live: LiveRecall, target: float) -> tuple[Verdict, str]:
    calibration, statuses = record.calibration, [report.status for report in reports]
    count, total = sum(status.count for status in statuses), sum(each.queries for each in live.by_k)
    is_rebuilt = any(status.current and status.current.unmeasured for status in statuses)
    is_changed = max(new_rows(statuses), abs(count - calibration.rows)) > STALE_SHARE * count or is_rebuilt
    vouches = calibration.query_source in ("given", "live") and calibration.met and not is_changed
    common = [each for each in live.by_k if each.queries >= _RARE * total]
    proved = [each for each in common if each.recall_low >= target - _TOLERANCE]
    for each in common:
        if each not in proved and not (vouches and each.k == calibration.k and each.recall_high >= target):
            return "unsure", f"{_figure(each)}: too few to be sure of {target:g}."
    if proved:
        return "holds", f"{_figure(min(proved, key=lambda each: each.recall))}, against a target of {target:g}."
    if vouches:
        queries = f"{calibration.query_count:,} {calibration.query_source} queries"
        return "holds", f"Recall@{calibration.k} was {calibration.recall:.3f} on {queries} when it was calibrated."
    if is_changed:
        return "unsure", "The rows have changed since recall was last measured."
    return "unsure", "Recall was measured only on queries made from the rows. None of yours has been checked yet."


def _figure(each: RecallAtK) -> str:
    return (
        f"Recall@{each.k} is {each.recall:.3f} on {each.queries:,} recent {'query' if each.queries == 1 else 'queries'}"
    )
