"""The live rows that a filter matches. They can be tested, sampled or listed, each at the cost of what is asked."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Protocol

import numpy as np

from annsvc import progress
from annsvc.filters import All, Clause, Either, Exists, Not, OneOf, Range
from annsvc.kernels import postings
from annsvc.storage.fields.column import Column
from annsvc.storage.fields.keys import bounds_of


class Condition(Protocol):
    entries: int  # What listing its rows passes over, and so at least their number.

    def test(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row matches, live or dead."""

    def collect(self, stride: int, died: np.ndarray, version: int) -> np.ndarray:
        """The live rows that match, or about one in `stride` of them: each once, in no order."""


class _Leaf:
    def __init__(self, clause: OneOf | Range | Exists, column: Column, negated: bool) -> None:
        bounds = bounds_of(clause)
        keys, lengths = np.frombuffer(b"".join(bounds), np.uint8), np.array([*map(len, bounds)], np.int64)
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


def bind(clause: Clause, columns: Mapping[str, Column], negated: bool = False) -> Condition:
    """Look a filter's values up in the indexes. Negations are pushed down to its leaves."""
    if isinstance(clause, Not):
        return bind(clause.clause, columns, not negated)
    if isinstance(clause, (All, Either)):
        parts = [bind(part, columns, negated) for part in clause.clauses]
        return _All(parts) if isinstance(clause, All) != negated and parts else _Either(parts)
    return _Leaf(clause, columns[clause.field], negated)


class Selection:
    """Some of the rows of a store. A row is live if `died[row] > version`; `live` is how many are."""

    def __init__(self, died: np.ndarray, version: int, live: int, condition: Condition | None = None) -> None:
        self._died, self._version, self._condition = died, version, condition
        self.size = len(died)
        self.bound = min(live, condition.entries) if condition else live  # At least the number of matches.
        self._rows: np.ndarray | None = None

    @staticmethod
    def of(mask: np.ndarray) -> "Selection":
        return Selection(mask.astype(np.int32), 0, int(np.count_nonzero(mask)))

    @property
    def count(self) -> int:
        return len(self.rows()) if self._condition else self.bound

    def test(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of these int32 rows is selected."""
        passed = self._died.take(rows) > self._version
        if self._condition:
            passed &= self._condition.test(rows)
        return passed

    def rows(self) -> np.ndarray:
        """All of them, in no order. The array is shared, so leave it as it is."""
        if self._rows is None:
            self._rows = self.sample(1)
        return self._rows

    def sample(self, stride: int) -> np.ndarray:
        """About one in `stride` of them."""
        if self._condition:
            return self._condition.collect(stride, self._died, self._version)
        return (np.flatnonzero(self._died[::stride] > self._version) * stride).astype(np.int32)

    def between(self, start: int, stop: int) -> np.ndarray:
        """Those in a range of rows, in no order: by testing the range or by listing them all, whichever is less."""
        if stop - start < self.size and (not self._condition or (self._rows is None and stop - start <= self.bound)):
            rows = np.arange(start, stop, dtype=np.int32)
            return rows.compress(self.test(rows)) if len(rows) else rows
        rows = self.rows()
        return rows if stop - start >= self.size else rows.compress((rows >= start) & (rows < stop))

    def mask(self) -> np.ndarray:
        if not self._condition:
            return self._died > self._version
        mask = np.zeros(self.size, bool)
        mask[self.rows()] = True
        return mask
