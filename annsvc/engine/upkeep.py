"""What a collection does unasked, and when: the first index, folds, merges, compaction, calibration and retuning."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from annsvc.engine import indexing, loop
from annsvc.engine.monitor import Monitor
from annsvc.engine.shards import Group
from annsvc.errors import TargetNotMet
from annsvc.shard.generation import Record
from annsvc.shard.local import LocalShard
from annsvc.shard.protocol import Shard, Standing
from annsvc.shard.segments import LONG_FOLD_ROWS
from annsvc.tuning.calibration import DEFAULT_TARGET, FEWEST_ROWS
from annsvc.types import ReindexRequest, Schema

log = logging.getLogger("annsvc")

FIRST_INDEX_ROWS = 4096
SETTLING_SECONDS = 2.0  # Writes have paused when so long a time added no more than a hundredth of the rows.
_FOLD_ROWS, _SETTLED_FOLD_ROWS = 256, 32
_DEAD_SHARE, _DEAD_ROWS = 0.3, 1024
_RECALIBRATE_GROWTH, _REFIT_GROWTH = 1.5, 4
_COSTLY, _COSTLY_AFTER_DRIFT = 1.5, 1.1  # Times the tuned width.
_FUTILE_SECONDS = 3600  # The pause after a retuning that did not help.

Work = Callable[[], object]


def is_costly(record: Record, drifted: bool) -> bool:
    """Whether holding the target takes so much more than the tuner found that a new index would be faster."""
    if (calibration := record.calibration).rows < FEWEST_ROWS:
        return False
    return (
        calibration.is_exact or calibration.width > (_COSTLY_AFTER_DRIFT if drifted else _COSTLY) * record.tuned_width
    )


def _strays(standings: Sequence[Standing]) -> list[Standing]:
    """The shards that are not on shard 0's generation."""
    return [standing for standing in standings if standing.token != standings[0].token]


def _can_align(standings: Sequence[Standing]) -> bool:
    strays = _strays(standings)
    return bool(strays) and all(stray.current and stray.previous_token == standings[0].token for stray in strays)


class Upkeep:
    def __init__(self, schema: Schema, home: LocalShard, shards: Group[Shard]) -> None:
        self._schema, self._home, self._shards = schema, home, shards
        self._sizes: deque[tuple[float, int]] = deque()
        self.settled = False
        self._tune_from = 0  # After a failed tuning, the number of rows at which to try again.
        self._retune_at = 0.0
        self._drift_checked = "", 0  # The generation, and its new rows, when drift was last measured.
        self._drifted = False

    def note(self, standings: Mapping[int, Standing]) -> None:
        """Follow the writes."""
        now, sizes = time.monotonic(), self._sizes
        sizes.append((now, sum(standing.stored for standing in standings.values())))
        while len(sizes) > 1 and now - sizes[1][0] >= SETTLING_SECONDS:
            sizes.popleft()
        quiet = sizes[-1][1] - sizes[0][1] <= sum(standing.count for standing in standings.values()) // 100
        self.settled = quiet and now - sizes[0][0] >= SETTLING_SECONDS

    def short_folds(self, standings: Mapping[int, Standing]) -> list[int]:
        """The shards with a tail that is worth folding, and short enough to need no job."""
        least = _SETTLED_FOLD_ROWS if self.settled else _FOLD_ROWS
        return [at for at, each in standings.items() if each.current and least <= each.fresh < LONG_FOLD_ROWS]

    def due(
        self, standings: Mapping[int, Standing], monitor: Callable[[], Monitor], is_paused: Callable[[str], bool]
    ) -> tuple[str, Work] | None:
        """The most urgent kind of task that is needed and not paused, with its work.

        `standings` are of the shards that are up. What concerns every shard waits for them all.
        """

        def on_those(work: Callable[[Shard], None], need: Callable[[Standing], object]) -> Work | None:
            numbers = [number for number, standing in standings.items() if need(standing)]
            return partial(self._shards.run, work, numbers) if numbers else None

        whole = list(standings.values()) if len(standings) == len(self._shards) else []
        plans: dict[str, Callable[[], Work | None]] = {
            "compact": lambda: on_those(lambda shard: shard.compact(), self._wants_compacting),
            "rollback": lambda: partial(indexing.align, self._shards) if self.settled and _can_align(whole) else None,
            "reindex": lambda: self._tuning_due(whole, monitor) if whole and self.settled else None,
            "fold": lambda: on_those(
                lambda shard: shard.fold(True), lambda each: each.current and each.fresh >= LONG_FOLD_ROWS
            ),
            "merge": lambda: on_those(lambda shard: shard.merge(), lambda each: each.merge_due),
            "calibrate": lambda: self._calibration_due(whole, monitor) if whole else None,
            "save": lambda: on_those(lambda shard: shard.save_derived(), lambda each: each.saving_due and self.settled),
        }
        return next(((kind, work) for kind, plan in plans.items() if not is_paused(kind) and (work := plan())), None)

    def _wants_compacting(self, standing: Standing) -> bool:
        dead = standing.stored - standing.count
        crowded = dead * len(self._shards) >= _DEAD_ROWS and dead >= standing.stored * (
            _DEAD_SHARE if self.settled else 0.5
        )
        return crowded or standing.bloated

    def _tuning_due(self, standings: Sequence[Standing], monitor: Callable[[], Monitor]) -> Work | None:
        count, record = sum(standing.count for standing in standings), standings[0].current
        strays = _strays(standings)
        if _can_align(standings) or count < max(self._tune_from, 1):
            return None
        tune = partial(self._tune, monitor, count)
        lost = next((standing.lost for standing in standings if standing.lost), None)
        if like := lost or next((each.current for each in standings if each.current and strays), None):
            return partial(tune, like.request(), like.automatic)
        first = partial(tune, ReindexRequest(target_recall=DEFAULT_TARGET), True)
        if record is None:
            return first if count >= FIRST_INDEX_ROWS else None
        if record.automatic and count >= _REFIT_GROWTH * max(record.fitted_count, 1):
            return first
        drifted = self._drifted and self._drift_checked[0] == record.token
        if not (record.automatic or standings[0].settings.auto_retune):
            return None
        if is_costly(record, drifted):
            return partial(self._retune, tune, record) if time.monotonic() >= self._retune_at else None
        if record.calibration.query_source == "live" and monitor().wants_review(record):
            return partial(self._review, monitor(), tune, record)
        return None

    def _calibration_due(self, standings: Sequence[Standing], monitor: Callable[[], Monitor]) -> Work | None:
        record, count = standings[0].current, sum(standing.count for standing in standings)
        if record is None or not count or any(standing.token != record.token for standing in standings):
            return None
        if any(standing.fresh >= max(_FOLD_ROWS, standing.count // 10) for standing in standings):
            return None  # A long tail is searched exactly, which would flatter the index. It is folded first.
        records = [standing.current for standing in standings if standing.current]
        new_rows = sum(standing.stored - own.fitted_rows for standing, own in zip(standings, records, strict=True))
        token, checked = self._drift_checked
        if self.settled and abs(new_rows - checked * (token == record.token)) > count // 5:
            self._drifted = any(self._shards.each(lambda shard: shard.report().drift))
            self._drift_checked = record.token, new_rows
            # At the first look since a restart, the drift may be one that live queries have already been fitted to.
            fitted = record.calibration.query_source == "live" and 0.8 * count < record.calibration.rows
            if self._drifted and (token == record.token or record.unmeasured or not fitted):
                monitor().forget()
                return lambda: monitor().adjust(rows_changed=True)
        measured = record.calibration.rows
        outgrown = count > _RECALIBRATE_GROWTH * measured or measured < FEWEST_ROWS <= count
        too_easy = record.calibration.query_source == "held-out"  # As the first release calibrated.
        # Writes that never pause must not put it off for ever.
        if (outgrown or too_easy or any(own.unmeasured for own in records)) and (self.settled or count > 2 * measured):
            return lambda: monitor().adjust(rows_changed=True)
        return None

    def _tune(self, monitor: Callable[[], Monitor], count: int, request: ReindexRequest, automatic: bool) -> None:
        live = monitor().queries(loop.enough(request.target_recall or DEFAULT_TARGET))
        given = None if live is not None else self._home.given_queries()
        try:
            indexing.reindex(self._schema, self._shards, replace(request, queries=given), live, automatic)
        except TargetNotMet as error:
            log.warning('collection "%s" was not tuned: %s', self._schema.name, error)
            self._tune_from = count * 5 // 4

    def _review(self, monitor: Monitor, tune: Callable[[ReindexRequest, bool], None], record: Record) -> None:
        """An index that was chosen before its queries were known is chosen again, if that promises to pay."""
        if indexing.would_gain(self._shards, record.request(monitor.queries(1))):
            tune(record.request(), record.automatic)
        monitor.note_reviewed(self._home.standing().current or record)

    def _retune(self, tune: Callable[[ReindexRequest, bool], None], before: Record) -> None:
        tune(before.request(), before.automatic)
        after = self._home.standing().current
        if after and (after.token == before.token or after.calibration.is_exact):
            self._retune_at = time.monotonic() + _FUTILE_SECONDS
