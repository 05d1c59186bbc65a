"""What a collection is set to hold: a recall at some k, within a bound on its memory."""

from dataclasses import dataclass, replace

from annsvc.shard.generation import Record
from annsvc.tuning.calibration import DEFAULT_TARGET
from annsvc.types import DEFAULT_K, ReindexRequest, Settings


@dataclass(frozen=True)
class Goal:
    target_recall: float = DEFAULT_TARGET
    k: int = DEFAULT_K
    max_index_bytes: int | None = None

    @property
    def settings(self) -> Settings:
        return Settings(target_recall=self.target_recall, k=self.k, max_index_bytes=self.max_index_bytes or 0)


def goal_of(settings: Settings, record: Record | None) -> Goal:
    """A setting that was never named is what the current generation was asked for, or else the default."""
    asked, bound = record.asked if record else {}, settings.max_index_bytes
    return Goal(
        settings.target_recall or asked.get("target_recall") or DEFAULT_TARGET,
        settings.k or asked.get("k") or DEFAULT_K,
        (asked.get("max_index_bytes") if bound is None else bound) or None,
    )


def is_tuned_for(record: Record, goal: Goal) -> bool:
    """Whether the tuner aimed at this goal. It may have fallen short."""
    return goal_of(Settings(), record) == goal


def named_in(request: ReindexRequest) -> Settings:
    return Settings(target_recall=request.target_recall, k=request.k, max_index_bytes=request.max_index_bytes)


def aimed_at(request: ReindexRequest, goal: Goal) -> ReindexRequest:
    """The request for this goal. The default target stays unnamed if it was, so one projection gets its plain index."""
    target = goal.target_recall if request.target_recall or goal.target_recall != DEFAULT_TARGET else None
    return replace(request, target_recall=target, k=goal.k, max_index_bytes=goal.max_index_bytes)
