"""A collection at one moment. Readers hold one, wait for no writer, and never see a half-made state."""

from functools import cached_property

import numpy as np

from annsvc.index.layout import rows_in
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.inputs import filters
from annsvc.shard.generation import Generation, Record
from annsvc.storage.fields import Selection
from annsvc.storage.rows import RowSet
from annsvc.tuning import drift
from annsvc.types import Filter, Metric

_PAGED_COST = 4  # Taking a row from the order of ids costs about as much as sorting out so many listed ones.


class Snapshot:
    """A reader gets everything from one: the rows, the settings, the index, and the indexes of fields and text."""

    def __init__(
        self,
        rows: RowSet,
        generation: Generation | None,
        metric: Metric,
        previous: Record | None = None,
        lost: Record | None = None,
    ) -> None:
        self.rows, self.generation, self.previous = rows, generation, previous
        self.lost = lost  # A generation to build again, because its projection is damaged.
        self.space = Space(rows.vectors, metric, rows)
        self.index = generation.index if generation else None
        self.record = generation.record if generation else None
        self.selector = rows.fields.follow(rows)  # The writer updates the indexes, so that no query has to.

    def selection(self, where: Filter | None) -> Selection:
        """The live rows that match. Refused while any live row is damaged, since it could belong in the answer."""
        if len(self.rows.shared.soundness.damaged) and self.rows.damaged:
            raise self.rows.damage(self.rows.damaged)
        if not where:
            return self.selector.everything
        return self.selector.select(where if type(where) is filters.Checked else filters.checked(where))

    def scope(self, where: Filter | None = None) -> Scope:
        return Scope(self.space, self.index, self.selection(where))

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """The row of each id, or -1."""
        return self.rows.rows_of(ids)

    def matching(self, where: Filter | None) -> np.ndarray:
        """The live rows that match, ascending."""
        return np.sort(self.selection(where).rows)

    def page(self, where: Filter | None, after: int | str | None, limit: int) -> np.ndarray:
        """The first `limit` live rows that match and whose ids come after `after`, in id order."""
        selection, ids = self.selection(where), self.rows.ids
        if not where:
            return self.rows.page_rows(after, limit)
        # Common matches soon turn up in the order of ids. That is tried until listing them all would have cost less.
        found, budget = np.empty(0, np.int32), selection.bound // _PAGED_COST
        step = (limit + 16) * self.rows.count // max(selection.bound, 1)
        while 0 < step <= budget:
            rows = self.rows.page_rows(after, step).astype(np.int32)
            found = np.concatenate([found, rows[selection.test(rows)]])
            if len(found) >= limit or len(rows) < step:
                return found[:limit]
            after, budget, step = ids[rows[-1:]].item(), budget - step, 2 * step
        rows, limit = selection.rows, limit - len(found)
        if after is not None:
            rows = rows[ids[rows] > after]
        if len(rows) > limit:
            rows = rows[np.argpartition(ids[rows], limit)[:limit]]
        return np.concatenate([found, rows[np.argsort(ids[rows])]])

    @cached_property
    def unindexed_rows(self) -> np.ndarray:
        """The live rows that are in no segment."""
        return self.selector.everything.between(self.index.end if self.index else 0, len(self.rows))

    @cached_property
    def drift(self) -> tuple[float | None, bool]:
        if self.generation is None or self.rows.damaged:
            return None, False
        record = self.generation.record
        new_rows = rows_in(self.rows.live, record.fitted_rows)
        return drift.compare(self.space, self.generation.index.encoder, record.baseline, new_rows)
