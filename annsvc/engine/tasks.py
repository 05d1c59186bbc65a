"""What a collection should do next, unasked. These are pure functions: they read no clock and touch no shard."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from annsvc.engine.budget import Budget
from annsvc.engine.goal import Goal, aimed_at, goal_of, is_tuned_for
from annsvc.shard.generation import Record
from annsvc.shard.protocol import Status
from annsvc.shard.segments import LONG_FLUSH_ROWS
from annsvc.tuning.calibration import DEFAULT_TARGET, FEWEST_ROWS
from annsvc.types import ReindexRequest, Settings

FIRST_INDEX_ROWS = 4096
_FLUSH_ROWS, _PAUSED_FLUSH_ROWS = 256, 32
_DEAD_SHARE, _PAUSED_DEAD_SHARE, _DEAD_ROWS = 0.5, 0.3, 1024
_DEAD_SHARE_OVER_BOUND = 0.1
_RECALIBRATE_GROWTH, _REFIT_GROWTH = 1.5, 4
_COSTLY, _COSTLY_AFTER_DRIFT = 1.5, 1.1  # Times the tuned width.

Action = Literal[
    "align settings", "purge", "flush", "verify", "recheck", "measure drift",
    "compact", "align generations", "tune", "retune", "shrink", "review", "merge", "recalibrate", "adjust", "save",
]  # fmt: skip
# The names under which users see these actions as jobs. Actions of one kind also back off together.
_KINDS: dict[Action, str] = {"align generations": "rollback", "flush": "fold", "align settings": "configure"}
_KINDS |= {
    "tune": "reindex",
    "retune": "reindex",
    "shrink": "reindex",
    "review": "reindex",
    "recalibrate": "calibrate",
    "adjust": "calibrate",
}


@dataclass(frozen=True)
class Task:
    action: Action
    shards: tuple[int, ...] = ()  # For work that each shard does alone.
    request: ReindexRequest | None = None  # For a new index.

    @property
    def kind(self) -> str:
        return _KINDS.get(self.action, self.action)


@dataclass(frozen=True)
class Drift:
    """The last look at whether new rows still resemble those that the projection was fitted to."""

    token: str = ""  # Of the generation.
    new_rows: int = 0
    found: bool = False
    needs_calibration: bool = False


@dataclass(frozen=True)
class Situation:
    """All that the choice of a task depends on."""

    statuses: Mapping[int, Status]  # Of the shards that are up, which include shard 0.
    shard_count: int
    settings: Settings
    writes_paused: bool = False
    backing_off: frozenset[str] = frozenset()  # Kinds of task that failed lately.
    tune_from: int = 0  # After a tuning that missed its target, the number of rows at which to try again.
    may_retune: bool = True  # Not for a while after a retuning that did not help.
    budget: Budget | None = None  # If the memory has a bound, and every shard is up.
    may_shrink: bool = True  # Not straight after the last time.
    drift: Drift = Drift()
    # What the monitor of live recall asks for.
    wants_recheck: bool = False
    wants_adjusting: bool = False
    wants_review: bool = False

    @property
    def all_shards(self) -> list[Status]:
        """Empty while one is down, since what concerns every shard must wait for them all."""
        return list(self.statuses.values()) if len(self.statuses) == self.shard_count else []

    @property
    def count(self) -> int:
        return sum(status.count for status in self.statuses.values())

    @property
    def goal(self) -> Goal:
        return goal_of(self.settings, self.statuses[0].record)

    @property
    def lacks_room(self) -> bool:
        return bool(self.budget and not self.budget.has_room)

    @property
    def needs_shrinking(self) -> bool:
        return bool(self.budget and self.budget.is_exceeded and self.budget.has_room)

    @property
    def is_blocked(self) -> bool:
        """Damaged rows must not be indexed, and a bulk load should have the machine to itself."""
        return any(status.damaged or status.loading for status in self.statuses.values())

    def on_shards(self, action: Action, needs: Callable[[Status], object]) -> Task | None:
        numbers = tuple(number for number, status in self.statuses.items() if needs(status))
        return Task(action, numbers) if numbers else None


def short_tasks(now: Situation) -> list[Task]:
    """The steps that take a moment, and so need no job. They may run while a job does."""
    first, least = now.statuses[0], _PAUSED_FLUSH_ROWS if now.writes_paused else _FLUSH_ROWS
    tasks = [now.on_shards("align settings", lambda each: each.settings != first.settings)]
    tasks.append(now.on_shards("purge", needs_purge))
    if now.wants_recheck and now.all_shards and not any(each.damaged for each in now.all_shards):
        tasks.append(Task("recheck"))
    if not now.is_blocked:
        tasks.append(now.on_shards("flush", lambda each: each.current and least <= each.unindexed < LONG_FLUSH_ROWS))
        tasks.append(now.on_shards("verify", lambda each: each.verifying))
        tasks.append(Task("measure drift") if _is_drift_due(now) else None)
    return [task for task in tasks if task and task.kind not in now.backing_off]


def next_task(now: Situation) -> Task | None:
    """The most urgent job that is needed. One whose kind is backing off holds up no other."""
    if now.is_blocked:
        return None
    return next((task for task in _by_urgency(now) if task and task.kind not in now.backing_off), None)


def _by_urgency(now: Situation) -> Iterator[Task | None]:
    yield now.on_shards("compact", lambda each: each.bloated or _is_crowded(now, each))
    yield _for_the_goal(now)
    if now.all_shards and now.writes_paused:
        yield Task("align generations") if _can_align(now.all_shards) else _tuning(now)
    yield now.on_shards("flush", lambda each: each.current and each.unindexed >= LONG_FLUSH_ROWS)
    yield now.on_shards("merge", lambda each: each.merge_due)
    yield Task("recalibrate") if _is_calibration_due(now) else None
    yield now.on_shards("save", lambda each: each.saving_due and now.writes_paused)
    yield Task("adjust") if now.wants_adjusting and now.all_shards else None


def needs_purge(status: Status) -> bool:
    """Damage can keep the index of the expiry field from being made."""
    return status.purge_due and not status.damaged


def is_costly(record: Record, drifted: bool) -> bool:
    """Whether holding the target takes so much more than the tuner found that a new index would be faster."""
    if (calibration := record.calibration).rows < FEWEST_ROWS:
        return False
    most = (_COSTLY_AFTER_DRIFT if drifted else _COSTLY) * record.tuned_width
    return calibration.is_exact or calibration.width > most


def new_rows(statuses: Sequence[Status]) -> int:
    """Those that were written since the projection was fitted."""
    return sum(status.stored - status.current.fitted_rows for status in statuses if status.current)


def _is_crowded(now: Situation, status: Status) -> bool:
    dead = status.stored - status.count - status.expired  # A compaction would copy the rows that are yet to be purged.
    share = _PAUSED_DEAD_SHARE if now.writes_paused else _DEAD_SHARE
    if now.budget and now.budget.is_exceeded:
        share = _DEAD_SHARE_OVER_BOUND
    return dead * now.shard_count >= _DEAD_ROWS and dead >= status.stored * share


def _strays(statuses: Sequence[Status]) -> list[Status]:
    """The shards that are not on shard 0's generation."""
    return [status for status in statuses if status.token != statuses[0].token]


def _can_align(statuses: Sequence[Status]) -> bool:
    strays = _strays(statuses)
    return bool(strays) and all(stray.current and stray.previous_token == statuses[0].token for stray in strays)


def _task(action: Action, like: Record | None, now: Situation) -> Task:
    """A new index for the goal, with the choices that were asked of this one."""
    request = like.request() if like else ReindexRequest(target_recall=DEFAULT_TARGET, automatic=True)
    return Task(action, request=aimed_at(request, now.goal))


def _for_the_goal(now: Situation) -> Task | None:
    """What cannot wait for writes to pause. A record keeps the goal that it aimed at, so each is tried only once."""
    statuses = now.all_shards
    if not statuses or not (record := statuses[0].current) or _strays(statuses) or not now.count:
        return None
    if not is_tuned_for(record, now.goal):
        return _task("tune", record, now)
    return _task("shrink", record, now) if now.needs_shrinking and now.may_shrink else None


def _tuning(now: Situation) -> Task | None:
    statuses, count = now.all_shards, now.count
    if count < max(now.tune_from, 1):
        return None
    lost = next((status.lost for status in statuses if status.lost), None)
    if like := lost or next((each.current for each in statuses if each.current and _strays(statuses)), None):
        return _task("tune", like, now)
    if (record := statuses[0].current) is None:
        return _task("tune", None, now) if count >= FIRST_INDEX_ROWS and not now.lacks_room else None
    if record.automatic and count >= _REFIT_GROWTH * max(record.fitted_count, 1):
        return _task("tune", record, now)
    if not (record.automatic or now.settings.auto_retune) or _was_futile(record, statuses):
        return None
    if is_costly(record, now.drift.found and now.drift.token == record.token):
        return _task("retune", record, now) if now.may_retune else None
    if record.calibration.query_source == "live" and now.wants_review:
        return _task("review", record, now)
    return None


def _was_futile(record: Record, statuses: Sequence[Status]) -> bool:
    """Whether the tuner has already missed the target on much the same rows and the same kind of queries."""
    calibration, count = record.calibration, sum(status.count for status in statuses)
    changed = max(new_rows(statuses), abs(count - record.fitted_count))
    return calibration.is_exact and record.missed_on == calibration.query_source and 4 * changed < record.fitted_count


def _is_measurable(statuses: Sequence[Status]) -> bool:
    """Many unindexed rows are searched exactly, which would flatter the index. They are flushed first."""
    if not statuses or not statuses[0].current or _strays(statuses) or not any(each.count for each in statuses):
        return False
    return all(status.unindexed < max(_FLUSH_ROWS, status.count // 10) for status in statuses)


def _is_drift_due(now: Situation) -> bool:
    """Each time that a fifth of the rows have changed."""
    if not (now.writes_paused and _is_measurable(statuses := now.all_shards)):
        return False
    known = now.drift.new_rows if now.drift.token == statuses[0].token else 0
    return abs(new_rows(statuses) - known) > sum(status.count for status in statuses) // 5


def _is_calibration_due(now: Situation) -> bool:
    if not _is_measurable(statuses := now.all_shards) or (
        _is_drift_due(now) and "measure drift" not in now.backing_off
    ):
        return False
    record, count = statuses[0].current, sum(status.count for status in statuses)
    assert record
    if now.drift.needs_calibration and now.drift.token == record.token:
        return True
    measured = record.calibration.rows
    outgrown = count > _RECALIBRATE_GROWTH * measured or measured < FEWEST_ROWS <= count
    too_easy = record.calibration.query_source == "held-out"  # As the first release calibrated.
    rebuilt = any(status.current and status.current.unmeasured for status in statuses)
    # Writes that never pause must not put it off for ever.
    return (outgrown or too_easy or rebuilt) and (now.writes_paused or count > 2 * measured)
