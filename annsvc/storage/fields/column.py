"""The index of one field at one moment. `kernels/postings.py` explains its arrays."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np

from annsvc.kernels import postings
from annsvc.storage.fields.keys import LEAST_COMPARABLE

LEAST_RECENT = 2048  # So many recent entries are always tolerated.


class Run(NamedTuple):
    heap: np.ndarray
    ends: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray

    @staticmethod
    def of(keyed_rows: Iterable[tuple[int, list[bytes]]]) -> "Run":
        rows_with: dict[bytes, list[int]] = {}
        for row, keys in keyed_rows:
            for key in keys:
                rows_with.setdefault(key, []).append(row)
        keys = sorted(rows_with)
        lists = [rows_with[key] for key in keys]
        return Run(
            np.frombuffer(b"".join(keys), np.uint8),
            np.fromiter(accumulate(map(len, keys), initial=0), np.int64),
            np.fromiter(accumulate(map(len, lists), initial=0), np.int32),
            np.fromiter(chain.from_iterable(lists), np.int32),
        )

    def merged(self, newer: "Run", replaced: np.ndarray) -> "Run":
        """With the newer run's entries, and without its own for the `replaced` rows."""
        kept = np.isin(self.rows, replaced, invert=True) if len(replaced) else np.ones(len(self.rows), bool)
        return Run(*postings.merge(*self, kept, *newer))


class Extent(NamedTuple):
    """How far a store has come: the rows written, and the updates to them."""

    rows: int
    revised: int

    def since(self, other: "Extent") -> int:
        return self.rows - other.rows + self.revised - other.revised

    def reaches(self, other: "Extent") -> bool:
        return self.rows >= other.rows and self.revised >= other.revised


class Base:
    """The bulk of a column, which many of its versions share."""

    def __init__(self, run: Run, covered: int) -> None:
        self.run, self.covered = run, covered
        self.packed = postings.PackedRun(**run._asdict(), reverse=postings.invert(run.rows, covered))


_NO_ENTRIES, _NO_ROWS = Run.of(()), np.empty(0, np.int32)


class Side:
    """One of a column's two runs, for NumPy to read. Keys are numbered, and a row has a *place* in `reverse`."""

    def __init__(self, run: Run, reverse: np.ndarray, covered: int, members: np.ndarray, is_base: bool) -> None:
        self.run, self._reverse, self._covered, self._members, self._is_base = run, reverse, covered, members, is_base
        self._heap, self._ends, self.key_count = run.heap.data, run.ends.data, len(run.ends) - 1
        # Only two keys can come before: those for no value, and for one that nothing equals.
        self.first_comparable = sum(self.key(number) < LEAST_COMPARABLE for number in range(min(2, self.key_count)))

    def key(self, number: int) -> bytes:
        return self._heap[self._ends[number] : self._ends[number + 1]].tobytes()

    def keys(self, numbers: np.ndarray) -> list[bytes]:
        heap, spans = self._heap, zip(self.run.ends[numbers].tolist(), self.run.ends[numbers + 1].tolist(), strict=True)
        return [heap[start:stop].tobytes() for start, stop in spans]

    def rank_of(self, key: bytes) -> int:
        """How many keys come before this one."""
        return bisect_left(range(self.key_count), key, key=self.key)

    def places_of(self, rows: np.ndarray) -> tuple[Any, np.ndarray]:
        """Which of these rows this side speaks for, as an index into them, and the places of those."""
        if self._is_base and not (len(self._members) and self._members[0] < self._covered):
            own = rows < self._covered if len(self._members) else slice(None)
            return own, rows[own]
        at = self._members.searchsorted(rows)
        is_member = self._members.take(at, mode="clip") == rows
        return (~is_member, rows[~is_member]) if self._is_base else (is_member, at[is_member])

    def entries_at(self, places: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The first entry of each of these rows, and then all their others.

        If there are others, the first result says whose each entry is, as a position in `places`.
        """
        entries = self._reverse.take(places)
        if not len(owners := (entries < 0).nonzero()[0]):
            return None, entries
        at = ~entries[owners]
        entries[owners] = self._reverse.take(at)
        all_owners, all_entries = [np.arange(len(places))], [entries]
        while len(at):
            further = self._reverse.take(at := at + 1)
            if not (more := further >= 0).all():
                owners, at, further = owners[more], at[more], further[more]
            all_owners.append(owners)
            all_entries.append(further)
        return np.concatenate(all_owners), np.concatenate(all_entries)


class Column:
    """Immutable, so readers need no lock. A write makes a new one, which copies only the short run of recent rows."""

    def __init__(self, extent: Extent, base: Base, recent: Run = _NO_ENTRIES, members: np.ndarray = _NO_ROWS) -> None:
        self.extent, self.base, self.recent, self._members = extent, base, recent, members
        self._changed = members[: members.searchsorted(base.covered)]
        hints = np.zeros(1 << (8 * len(self._changed)).bit_length(), bool)
        hints[self._changed & (len(hints) - 1)] = True
        reverse = postings.invert(members.searchsorted(recent.rows).astype(np.int32), len(members))
        runs = {"base": base.packed, "recent": postings.PackedRun(**recent._asdict(), reverse=reverse)}
        self.packed = postings.PackedColumn(
            **runs, covered=base.covered, members=members, hints=hints, size=extent.rows
        )

    @staticmethod
    def empty(revised: int) -> "Column":
        return Column(Extent(0, revised), Base(_NO_ENTRIES, 0))

    @cached_property
    def sides(self) -> list[Side]:
        """The base, and then the recent run if it speaks for any row."""
        packed, covered, members = self.packed, self.base.covered, self._members
        base = Side(self.base.run, packed.base.reverse, covered, members, is_base=True)
        return (
            [base, Side(self.recent, packed.recent.reverse, covered, members, is_base=False)]
            if len(members)
            else [base]
        )

    @property
    def nbytes(self) -> int:
        packed = self.packed
        tables = packed.base.reverse, packed.recent.reverse, packed.members, packed.hints
        return sum(array.nbytes for array in (*self.base.run, *self.recent, *tables))

    def with_rows(self, extent: Extent, rows: np.ndarray, run: Run) -> "Column":
        """With new entries for these ascending rows: either the next ones, or some that it has already."""
        if len(rows) and rows[0] < self.extent.rows:
            recent, members = self.recent.merged(run, rows), np.union1d(self._members, rows)
        else:
            recent, members = self.recent.merged(run, _NO_ROWS), np.concatenate([self._members, rows])
        column = Column(extent, self.base, recent, members)
        # Each write copies the recent run, and a fold copies the base. This length makes the sum about the least.
        longest = LEAST_RECENT + 2 * math.isqrt(len(run.rows) * len(self.base.run.rows))
        return column.folded() if len(recent.rows) > longest else column

    @property
    def is_crowded(self) -> bool:
        """Whether to fold it in the background now, before a write has to."""
        return len(self.recent.rows) > LEAST_RECENT // 2

    def entries_of(self, live: np.ndarray) -> Run:
        """Those of the rows that the mask holds, in a form that does not depend on the column's history."""
        dead = np.flatnonzero(~np.append(live, np.zeros(max(self.extent.rows - len(live), 0), bool)))
        run = self.folded().base.run.merged(_NO_ENTRIES, dead)
        keys = np.arange(len(run.offsets) - 1).repeat(np.diff(run.offsets))
        return run._replace(rows=run.rows[np.lexsort((run.rows, keys))])

    def folded(self) -> "Column":
        if not len(self._members):
            return self
        return Column(self.extent, Base(self.base.run.merged(self.recent, self._changed), self.extent.rows))
