"""What a collection should do next, unasked. These are pure functions: they read no clock and touch no shard."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from annsvc.shard.generation import Record
from annsvc.shard.protocol import Status
from annsvc.shard.segments import LONG_FLUSH_ROWS
from annsvc.tuning.calibration import DEFAULT_TARGET, FEWEST_ROWS
from annsvc.types import ReindexRequest, Settings

FIRST_INDEX_ROWS = 4096
_FLUSH_ROWS, _PAUSED_FLUSH_ROWS = 256, 32
_DEAD_SHARE, _PAUSED_DEAD_SHARE, _DEAD_ROWS = 0.5, 0.3, 1024
_RECALIBRATE_GROWTH, _REFIT_GROWTH = 1.5, 4
_COSTLY, _COSTLY_AFTER_DRIFT = 1.5, 1.1  # Times the tuned width.

Action = Literal[
    "align settings", "flush", "verify", "recheck", "measure drift",
    "compact", "align generations", "tune", "retune", "review", "merge", "recalibrate", "adjust", "save",
]  # fmt: skip
# The names under which users see these actions as jobs. Actions of one kind also back off together.
_KINDS: dict[Action, str] = {"align generations": "rollback", "flush": "fold", "align settings": "configure"}
_KINDS |= {
    "tune": "reindex",
    "retune": "reindex",
    "review": "reindex",
    "recalibrate": "calibrate",
    "adjust": "calibrate",
}


@dataclass(frozen=True)
class Task:
    action: Action
    shards: tuple[int, ...] = ()  # For work that each shard does alone.
    request: ReindexRequest | None = None  # For a new index,
    automatic: bool = False  # which is the collection's own choice, and not one that a user asked for.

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
    if now.all_shards and now.writes_paused:
        yield Task("align generations") if _can_align(now.all_shards) else _tuning(now)
    yield now.on_shards("flush", lambda each: each.current and each.unindexed >= LONG_FLUSH_ROWS)
    yield now.on_shards("merge", lambda each: each.merge_due)
    yield Task("recalibrate") if _is_calibration_due(now) else None
    yield now.on_shards("save", lambda each: each.saving_due and now.writes_paused)
    yield Task("adjust") if now.wants_adjusting and now.all_shards else None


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
    dead, share = status.stored - status.count, _PAUSED_DEAD_SHARE if now.writes_paused else _DEAD_SHARE
    return dead * now.shard_count >= _DEAD_ROWS and dead >= status.stored * share


def _strays(statuses: Sequence[Status]) -> list[Status]:
    """The shards that are not on shard 0's generation."""
    return [status for status in statuses if status.token != statuses[0].token]


def _can_align(statuses: Sequence[Status]) -> bool:
    strays = _strays(statuses)
    return bool(strays) and all(stray.current and stray.previous_token == statuses[0].token for stray in strays)


def _tuning(now: Situation) -> Task | None:
    statuses = now.all_shards
    count, record = sum(status.count for status in statuses), statuses[0].current
    if count < max(now.tune_from, 1):
        return None
    lost = next((status.lost for status in statuses if status.lost), None)
    if like := lost or next((each.current for each in statuses if each.current and _strays(statuses)), None):
        return Task("tune", request=like.request(), automatic=like.automatic)
    first = Task("tune", request=ReindexRequest(target_recall=DEFAULT_TARGET), automatic=True)
    if record is None:
        return first if count >= FIRST_INDEX_ROWS else None
    if record.automatic and count >= _REFIT_GROWTH * max(record.fitted_count, 1):
        return first
    if not (record.automatic or now.settings.auto_retune):
        return None
    if is_costly(record, now.drift.found and now.drift.token == record.token):
        return Task("retune", request=record.request(), automatic=record.automatic) if now.may_retune else None
    if record.calibration.query_source == "live" and now.wants_review:
        return Task("review", request=record.request(), automatic=record.automatic)
    return None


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
