"""Which rows of a snapshot have expired, as the clock goes on.

To a reader an expired row is simply dead. Its selector has its own table of deaths, in which rows die as they expire.
So searches run as they do after a delete, with no filter added.
"""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from annsvc.storage import forks
from annsvc.storage.fields.column import Base, Column, Side
from annsvc.storage.fields.keys import key_of, value_of
from annsvc.storage.fields.selection import Deaths, Selector
from annsvc.storage.indexed import IndexedRows
from annsvc.storage.records import NO_ROWS

_NEVER = np.iinfo(np.int32).max


class Moment(NamedTuple):
    selector: Selector  # Of the rows that are live and have not expired.
    expired: np.ndarray  # Live rows, in no order.
    until: float  # When the next row may expire.


class _Passed(NamedTuple):
    """Of a base's first so many entries, only these rows were live at this version."""

    version: int
    entries: int
    rows: np.ndarray


# Expired rows stay in the index until a compaction. This saves each new snapshot from passing over them all again.
_PASSED: weakref.WeakKeyDictionary[Base, _Passed] = weakref.WeakKeyDictionary()


class Expiry:
    def __init__(self, rows: IndexedRows, selector: Selector, column: Callable[[], Column]) -> None:
        self._rows, self._column, self._lock = rows, column, forks.reader_lock()
        self._moment = Moment(selector, NO_ROWS, -math.inf)
        self._died: np.ndarray | None = None

    @property
    def was_asked(self) -> bool:
        return self._moment.until > -math.inf

    def at(self, now: float) -> Moment:
        """A row that has expired stays so, even if the clock is put back."""
        if now >= self._moment.until:
            column = self._column()
            with self._lock:
                if now >= self._moment.until:
                    self._moment = self._advanced(column, now)
        return self._moment

    def _advanced(self, column: Column, now: float) -> Moment:
        rows, found, until = self._rows, [], math.inf
        for side in column.sides:
            first, stop = side.first_comparable, side.rank_of(key_of(now) + b"\0")
            start, end = side.run.offsets[first], side.run.offsets[stop]
            due = self._live_in_base(column.base, start, end) if side is column.sides[0] else side.run.rows[start:end]
            found.append(due[side.places_of(due)[0]])
            until = min(until, _time_of(side, stop))
        expired = np.concatenate(found)
        expired = expired[expired < len(rows)]
        expired = expired[rows.died[expired] > rows.version]
        if len(expired) == len(self._moment.expired):
            return self._moment._replace(until=until)
        if self._died is None:
            self._died = np.multiply(rows.died > rows.version, _NEVER, dtype=np.int32)
        self._died[expired] = np.minimum(self._died[expired], len(expired))  # Earlier moments go on seeing these.
        deaths = Deaths(self._died, len(expired), rows.count - len(expired))
        return Moment(self._moment.selector.among(deaths), expired, until)

    def _live_in_base(self, base: Base, start: int, end: int) -> np.ndarray:
        """The rows of these entries, without those that this snapshot knows to be dead."""
        rows, known = self._rows, _PASSED.get(base)
        is_usable = known is not None and known.version <= rows.version and known.entries <= end
        passed = known if known and is_usable else _Passed(0, start, NO_ROWS)
        due = np.concatenate([passed.rows, base.run.rows[passed.entries : end]])
        due = due[(due >= len(rows)) | (rows.died.take(due, mode="clip") > rows.version)] if len(rows) else due
        if known is None or known.version <= rows.version:
            _PASSED[base] = _Passed(rows.version, end, due)
        return due


def _time_of(side: Side, number: int) -> float:
    return float(value_of(side.key(number))) if number < side.key_count else math.inf
