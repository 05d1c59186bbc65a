"""A collection at one moment. Readers hold one, wait for no writer, and never see a half-made state."""

import copy
import math
import time
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from annsvc.errors import DataLoss, InvalidArgument
from annsvc.index.layout import rows_in
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.inputs import filters, times
from annsvc.inputs.cursors import Cursor
from annsvc.inputs.documents import PageRequest, RowParts, picked
from annsvc.shard.generation import Generation, Record
from annsvc.storage.fields import Selection, facets, order
from annsvc.storage.fields.expiry import Expiry, Moment
from annsvc.storage.fields.keys import AS_EXPIRY
from annsvc.storage.records import NO_ROWS
from annsvc.storage.rows import RowSet
from annsvc.tuning import drift
from annsvc.types import Filter, Metric, Rows

clock = time.time  # By which rows expire.


class Page(NamedTuple):
    rows: Rows
    keys: list[bytes]  # In the order of a field, what each row is ordered by.
    is_time: bool = False  # Whether that field is a time field.


class Snapshot:
    """A reader gets everything from one: the rows, the settings, the index, and the indexes of fields and text.

    `rows` holds the expired rows until they are deleted. The methods that find rows leave them out, as of each call.
    """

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
        self.times = times.declared_in(rows.settings)
        # The writer updates the indexes, so that no query has to.
        self.selector = rows.fields.follow(rows, self.times.instants)
        self._expiry, self._is_pinned = None, False
        self._held: Moment | None = None
        if self.times.expiry:
            self._expiry = Expiry(rows, self.selector, partial(self.selector.column_of, AS_EXPIRY + self.times.expiry))

    def pinned(self) -> "Snapshot":
        """The same, but no row expires after its first use. This is for work that looks at the rows several times."""
        if not self._expiry or self._is_pinned:
            return self
        pinned = copy.copy(self)
        pinned._is_pinned = True
        return pinned

    @property
    def moment(self) -> Moment:
        if not self._expiry:
            return Moment(self.selector, NO_ROWS, math.inf)
        moment = self._held or self._expiry.at(clock())
        if self._is_pinned:
            self._held = moment
        return moment

    @property
    def is_expiry_known(self) -> bool:
        """Whether `moment` is quick, as it is unless the index of the expiry field has yet to be read or made."""
        expiry, name = self._expiry, AS_EXPIRY + self.times.expiry
        return not expiry or expiry.was_asked or self.rows.fields.is_ready(name, self.rows)

    def selection(self, where: Filter | None) -> Selection:
        """The live rows that match. Refused while any live row is damaged, since it could belong in the answer."""
        if len(self.rows.shared.soundness.damaged) and self.rows.damaged:
            raise self.rows.damage(self.rows.damaged)
        selector = self.moment.selector if self._expiry else self.selector
        if not where:
            return selector.everything
        return selector.select(where if type(where) is filters.Checked else filters.checked(where))

    def scope(self, where: Filter | None = None) -> Scope:
        return Scope(self.space, self.index, self.selection(where))

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """The row of each id, or -1."""
        rows = self.rows.rows_of(ids)
        if self._expiry and len(found := np.flatnonzero(rows >= 0)):
            rows[found[~self._are_unexpired(rows[found].astype(np.int32))]] = -1
        return rows

    def _are_unexpired(self, rows: np.ndarray) -> np.ndarray:
        try:
            return self.moment.selector.everything.test(rows)
        except DataLoss:  # A damaged row keeps the index from being made. Rows must still be read and deleted by id.
            kept, sound, now = np.ones(len(rows), bool), ~np.isin(rows, self.rows.damaged), clock()
            instants = (times.expiry_of(fields, self.times.expiry) for fields in self.rows.metadata(rows[sound]))
            kept[sound] = [not instant or float(instant) > now for instant in instants]
            return kept

    def matching(self, where: Filter | None) -> np.ndarray:
        """The live rows that match, ascending."""
        return np.sort(self.selection(where).rows)

    def read(self, rows: np.ndarray, parts: RowParts) -> Rows:
        stored, fields = self.rows, parts.fields
        vectors = stored.vectors_of(rows) if parts.include_vectors else np.empty((len(rows), 0), np.float32)
        metadata = [{} for _ in rows] if fields == () else stored.metadata(rows)
        return Rows(stored.ids[rows], vectors, [picked(each, fields) for each in metadata] if fields else metadata)

    def get(self, ids: np.ndarray, parts: RowParts) -> Rows:
        rows = self.rows_of(ids)
        return self.read(rows[rows >= 0], parts)

    def page(self, request: PageRequest) -> Page:
        selection, after = self.selection(request.where), request.after
        if request.order_by is None:
            assert not isinstance(after, Cursor)
            return Page(self.read(order.first_by_id(self.rows, selection, after, request.limit), request.parts), [])
        field, descending = request.order
        is_time, place = field in self.times.instants, None
        if isinstance(after, Cursor):
            if after.is_time != is_time:
                raise InvalidArgument(
                    f"the cursor is for another order: {field!r} {'has become' if is_time else 'is no longer'} a time "
                    "field. Start again from the first page"
                )
            place = after.key, after.id
        column = self.selector.column_of(self.selector.index_name(field))
        rows, keys = order.first_in_order(self.rows, selection, column, descending, place, request.limit)
        return Page(self.read(rows, request.parts), keys, is_time)

    def facets(self, field: str, among: Selection | np.ndarray, limit: int | None) -> facets.Counts:
        return facets.commonest(self.selector.column_of(self.selector.index_name(field)), among, limit)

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
