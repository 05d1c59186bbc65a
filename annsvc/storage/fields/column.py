"""The index of one field at one moment. `kernels/postings.py` explains its arrays."""

import math
from collections.abc import Iterable
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from annsvc.kernels import postings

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
