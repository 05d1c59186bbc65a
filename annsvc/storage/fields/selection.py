"""The live rows that a filter matches. They can be tested, sampled or listed, each at the cost of what is asked."""

from collections.abc import Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Protocol

import numpy as np

from annsvc import progress
from annsvc.errors import InvalidArgument
from annsvc.filters import ID, All, Clause, Either, Exists, Not, OneOf, Range, Scalar
from annsvc.kernels import postings
from annsvc.storage.fields.column import Column
from annsvc.storage.fields.keys import bounds_of

if TYPE_CHECKING:
    from annsvc.storage.rows import RowSet

_GOLDEN = 0.6180339887
_BYTES, _LONGS = np.dtype(np.uint8), np.dtype(np.int64)


class Condition(Protocol):
    entries: int  # What listing its rows passes over, and so at least their number.

    def test(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row matches, live or dead."""

    def collect(self, stride: int, died: np.ndarray, version: int) -> np.ndarray:
        """The live rows that match, or about one in `stride` of them: each once, in no order."""


class Leaf:
    def __init__(self, clause: OneOf | Range | Exists, column: Column, negated: bool) -> None:
        bounds = bounds_of(clause)
        keys, lengths = np.frombuffer(b"".join(bounds), _BYTES), np.array([*map(len, bounds)], _LONGS)
        self._column, self._negated = column, negated
        self._edges, inside = postings.locate(keys, lengths, *column.dictionaries)
        self.entries: int = column.entries - inside if negated else inside

    def test(self, rows: np.ndarray) -> np.ndarray:
        return postings.matches(rows, self._edges, self._negated, *self._column.reverses)

    def collect(self, stride: int, died: np.ndarray, version: int) -> np.ndarray:
        column = self._column
        runs = column.base.run.rows, column.recent.rows
        return postings.collect(
            self._edges, self._negated, stride, self.entries, *runs, *column.reverses, died, version
        )


class _All:
    """The narrowest part lists its rows, and the others only test them."""

    def __init__(self, parts: list[Condition]) -> None:
        self._narrowest, *self._others = sorted(parts, key=attrgetter("entries"))
        self.entries = self._narrowest.entries

    def test(self, rows: np.ndarray) -> np.ndarray:
        passed = self._narrowest.test(rows)
        for part in self._others:
            progress.checkpoint()
            passed &= part.test(rows)
        return passed

    def collect(self, stride: int, died: np.ndarray, version: int) -> np.ndarray:
        rows = self._narrowest.collect(stride, died, version)
        for part in self._others:
            progress.checkpoint()
            rows = rows.compress(part.test(rows))
        return rows


class _Either:
    def __init__(self, parts: list[Condition]) -> None:
        self._parts, self.entries = parts, sum(part.entries for part in parts)

    def test(self, rows: np.ndarray) -> np.ndarray:
        passed = np.zeros(len(rows), bool)
        for part in self._parts:
            progress.checkpoint()
            passed |= part.test(rows)
        return passed

    def collect(self, stride: int, died: np.ndarray, version: int) -> np.ndarray:
        """In a sample, a row that several parts match is the likelier to be drawn."""
        if stride == 1 and self.entries > len(died):  # The lists could be many times as long as the store.
            wanted = np.zeros(len(died), bool)
            for part in self._parts:
                progress.checkpoint()
                wanted[part.collect(1, died, version)] = True
            return np.flatnonzero(wanted).astype(np.int32)
        rows = np.sort(np.concatenate([part.collect(stride, died, version) for part in self._parts]))
        first = np.ones(len(rows), bool)
        first[1:] = rows[1:] != rows[:-1]
        return rows.compress(first)


class _Named:
    """The rows with some ids, or all the others. The store knows its ids, so this needs no index."""

    def __init__(self, rows: np.ndarray, size: int, negated: bool) -> None:
        self._rows, self._negated = np.unique(rows[rows >= 0]).astype(np.int32), negated
        self.entries = size if negated else len(self._rows)

    def test(self, rows: np.ndarray) -> np.ndarray:
        return (self._rows.searchsorted(rows) == self._rows.searchsorted(rows, "right")) == self._negated

    def collect(self, stride: int, died: np.ndarray, version: int) -> np.ndarray:
        rows = _spread(self.entries, stride)
        return rows.compress(self.test(rows) & (died.take(rows) > version)) if self._negated else self._rows[rows]


def _spread(count: int, stride: int) -> np.ndarray:
    """One in each `stride` of the numbers below `count`. They are jittered, or could fall in step with a pattern."""
    numbers = np.arange(0, count, stride, dtype=np.int32)
    if stride > 1:
        numbers[:-1] += (np.arange(len(numbers) - 1) * _GOLDEN % 1 * stride).astype(np.int32)
    return numbers


def bind(clause: Clause, columns: Mapping[str, Column], rows: "RowSet", negated: bool = False) -> Condition:
    """Look a filter's values up in the indexes. Negations are pushed down to its leaves."""
    if isinstance(clause, Not):
        return bind(clause.clause, columns, rows, not negated)
    if isinstance(clause, (All, Either)):  # A tuple is quicker than a union.
        parts = [bind(part, columns, rows, negated) for part in clause.clauses]
        return _All(parts) if isinstance(clause, All) != negated else _Either(parts)
    if clause.field == ID and not isinstance(clause, Exists):
        values = clause.values if isinstance(clause, OneOf) else [operand for _, operand in clause.bounds]
        ids = _as_ids(values, rows.ids.dtype)
        if isinstance(clause, OneOf):
            return _Named(rows.rows_of(ids), len(rows), negated)
    return Leaf(clause, columns[clause.field], negated)


def _as_ids(values: list[Scalar], dtype: np.dtype) -> np.ndarray:
    """Those that a row could have. An id of the other type is a mistake, which should not pass as no match."""
    texts = dtype.kind == "O"
    for value in values:
        if isinstance(value, str) != texts:
            kind = "string" if texts else "integer"
            raise InvalidArgument(f"the filter compares $id with {value!r:.60}, but the collection has {kind} ids")
    return np.array([value for value in values if isinstance(value, str) or -(2**63) <= value < 2**63], dtype)


class Selection:
    """Some of the rows of a store. A row is live if `died[row] > version`; `live` is how many are."""

    def __init__(self, died: np.ndarray, version: int, live: int, condition: Condition | None = None) -> None:
        self._died, self._version, self._condition = died, version, condition
        self.size, self.is_filtered = len(died), condition is not None
        self._none_dead = live == self.size
        self.is_everything = self._none_dead and condition is None
        self.entries = self.size if condition is None else condition.entries  # What a listing passes over.
        self.bound = min(live, self.entries)  # At least the number of matches, and just that once they are listed.
        self._rows: np.ndarray | None = None
        self._mask: np.ndarray | None = None

    @staticmethod
    def of(mask: np.ndarray) -> "Selection":
        return Selection(mask.astype(np.int32), 0, int(np.count_nonzero(mask)))

    @property
    def count(self) -> int:
        return len(self.rows()) if self.is_filtered else self.bound

    def test(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of these int32 rows is selected."""
        if self._condition is None:
            return self._died.take(rows) > self._version
        passed = self._condition.test(rows)
        return passed if self._none_dead else passed & (self._died.take(rows) > self._version)

    def rows(self) -> np.ndarray:
        """All of them, in no order. The array is shared, so leave it as it is."""
        if self._rows is None:
            rows = self.sample(1)
            self.bound, self._rows = len(rows), rows
        return self._rows

    def sample(self, stride: int) -> np.ndarray:
        """About one in `stride` of them."""
        if self._condition is not None:
            return self._condition.collect(stride, self._died, self._version)
        rows = _spread(self.size, stride)
        return rows if self._none_dead else rows.compress(self.test(rows))

    def around(self, start: int, stop: int) -> np.ndarray:
        """Those in a range of rows, by testing it; or all of them, if listing them costs less."""
        if self.is_filtered and (self._rows is not None or self.entries < stop - start):
            return self.rows()
        rows = np.arange(start, stop, dtype=np.int32)
        return rows if self.is_everything or start == stop else rows.compress(self.test(rows))

    def between(self, start: int, stop: int) -> np.ndarray:
        """Just those in a range of rows, in no order."""
        rows = self.around(start, stop)
        return rows.compress((rows >= start) & (rows < stop)) if rows is self._rows else rows

    def mask(self) -> np.ndarray:
        if self._mask is None:
            mask = np.zeros(self.size, bool) if self.is_filtered else self._died > self._version
            if self.is_filtered:
                mask[self.rows()] = True
            self._mask = mask
        return self._mask
