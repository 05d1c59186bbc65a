"""A collection at one moment. Readers hold one, wait for no writer, and never see a half-made state."""

from functools import cached_property

import numpy as np

from annsvc import filters
from annsvc.index.layout import rows_in
from annsvc.index.search import Effort, Scope
from annsvc.index.space import Space
from annsvc.shard.generation import Generation
from annsvc.storage.store import RowSet
from annsvc.tuning import drift
from annsvc.types import Filter, Metric, QueryRequest


class Snapshot:
    def __init__(self, rows: RowSet, generation: Generation | None, metric: Metric) -> None:
        self.rows, self.generation = rows, generation
        self.space = Space(rows.vectors, metric)
        self.index = generation.index if generation else None
        self.record = generation.record if generation else None
        self.calibration = generation.record.calibration if generation else None

    def scope(self, where: Filter | None = None) -> Scope:
        """The live rows that match. Refused while any live row is damaged, since it could belong in the answer."""
        clause = filters.parse(where) if where else None
        if self.rows.damaged:
            raise self.rows.damage(self.rows.damaged)
        if clause is None:
            return self._whole
        allowed = self.rows.fields.matching(clause, len(self.rows), self.rows.ids) & self.rows.live
        return Scope(self.space, self.index, allowed, filtered=True)

    @cached_property
    def _whole(self) -> Scope:
        return Scope(self.space, self.index, self.rows.live)

    def matching(self, where: Filter | None) -> np.ndarray:
        """The live rows that match, ascending."""
        return rows_in(self.scope(where).allowed)

    def page(self, where: Filter | None, after: int | str | None, limit: int) -> np.ndarray:
        """The first `limit` live rows that match and whose ids come after `after`, in id order."""
        rows, ids = self.matching(where), self.rows.ids
        if after is not None:
            rows = rows[ids[rows] > after]
        if len(rows) > limit:
            rows = rows[np.argpartition(ids[rows], limit)[:limit]]
        return rows[np.argsort(ids[rows])]

    def effort(self, request: QueryRequest) -> Effort | None:
        if request.exact or self.calibration is None:
            return None
        if request.target_recall is None:
            return self.calibration.effort(request.k, request.width)
        return self.calibration.effort_for(request.k, request.target_recall)

    @cached_property
    def fresh_rows(self) -> np.ndarray:
        """The live rows that are in no segment."""
        return rows_in(self.rows.live, self.index.end if self.index else 0)

    @cached_property
    def drift(self) -> tuple[float | None, bool]:
        if self.generation is None or self.rows.damaged:
            return None, False
        record = self.generation.record
        new_rows = rows_in(self.rows.live, record.fitted_rows)
        return drift.compare(self.space, self.generation.index.encoder, record.baseline, new_rows)
