"""The first selected rows in the order of a field, or of their ids.

Each can be found in two ways. A *walk* takes rows in order and tests them, which suits common matches. Sorting out a
list of the matches suits rare ones. A walk is tried until the list would have cost less, so the cost follows the page
or the matches, whichever is less, and not the collection.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from annsvc.runtime import progress
from annsvc.storage.fields.column import Column, Side
from annsvc.storage.fields.keys import ABSENT
from annsvc.storage.fields.selection import Selection

Place = tuple[bytes, int | str]  # A row's key and its id. A row that has no value to compare has the key ABSENT.
_WALKED_COST = 4  # Taking a row on a walk costs about as much as sorting out so many listed ones.
SPARE = 16  # Matches that a step aims at beyond those wanted, so that one step mostly does.


class RowsById(Protocol):
    ids: np.ndarray
    count: int

    def page_rows(self, after: int | str | None, limit: int) -> np.ndarray: ...


def first_by_id(rows: RowsById, selection: Selection, after: int | str | None, limit: int) -> np.ndarray:
    if not selection.program.is_filtered and selection.count == rows.count:
        return rows.page_rows(after, limit)
    return _by_id(rows, selection.test, lambda: selection.rows, selection.bound, selection.bound, after, limit)


def _by_id(
    rows: RowsById,
    test: Callable[[np.ndarray], np.ndarray],
    listing: Callable[[], np.ndarray],
    expected: int,
    listed: int,
    after: int | str | None,
    limit: int,
) -> np.ndarray:
    """About `expected` rows pass the test, and `listing` passes over `listed` rows to give them all."""
    found, budget, ids = np.empty(0, np.int32), listed // _WALKED_COST, rows.ids
    step = (limit + SPARE) * rows.count // max(expected, 1)
    while 0 < step <= budget:
        some = rows.page_rows(after, step).astype(np.int32)
        found = np.concatenate([found, some[test(some)]])
        if len(found) >= limit or len(some) < step:
            return found[:limit]
        after, budget, step = ids[some[-1:]].item(), budget - step, 2 * step
    rest = listing()
    rest = rest if after is None else rest[ids[rest] > after]
    rest = rest[_least(ids[rest], limit - len(found))]
    return np.concatenate([found, rest[np.argsort(ids[rest])]])


def _least(values: np.ndarray, count: int) -> Any:
    return np.argpartition(values, count)[:count] if len(values) > count else slice(None)


def first_in_order(
    rows: RowsById, selection: Selection, column: Column, descending: bool, after: Place | None, limit: int
) -> tuple[np.ndarray, list[bytes]]:
    """The rows, and the key by which each is ordered: its least, or its greatest if the order descends."""
    found, keys = list[np.ndarray](), list[bytes]()
    for side in column.sides:
        order = _Order(rows, selection, side, descending, after)
        found.append(own := order.first(limit))
        keys += order.keys_of(own)
    joined = np.concatenate(found)
    best = in_order(keys, rows.ids[joined], descending)[:limit]
    return joined[best], [keys[at] for at in best]


def in_order(keys: Sequence[bytes], ids: np.ndarray, descending: bool) -> list[int]:
    """The positions of these rows, in order. Ties go by ascending id, and ABSENT comes last."""
    positions = sorted(np.argsort(ids).tolist(), key=keys.__getitem__, reverse=descending)
    absent = 0 if descending else keys.count(ABSENT)
    return positions[absent:] + positions[:absent]


class _Order:
    """One side of a column, with its entries numbered in the order wanted. A row stands at the first of its *ranks*.

    The ranks of one key are a *tie*. Those of the entries that do not compare are the last tie.
    """

    def __init__(self, rows: RowsById, selection: Selection, side: Side, descending: bool, after: Place | None) -> None:
        self._rows, self._selection, self._side, self._descending = rows, selection, side, descending
        self._size, self._skipped = len(side.run.rows), int(side.run.offsets[side.first_comparable])
        self._compared = self._size - self._skipped
        # Rows that stand before the start are behind the cursor, and so are those of its tie up to its id.
        self._start, self._tied_until = self._tie_of(after[0]) if after else (0, 0)
        self._after_id = after[1] if after else None

    def _ranks(self, entries: np.ndarray) -> np.ndarray:
        if self._descending:
            return self._size - 1 - entries
        return (entries - self._skipped) % self._size if self._skipped else entries

    def _entries(self, ranks: Any) -> Any:
        return self._size - 1 - ranks if self._descending else (ranks + self._skipped) % self._size

    def _ranks_between(self, first: int, stop: int) -> tuple[int, int]:
        """Of the comparable keys with these numbers."""
        low, high = (int(self._side.run.offsets[number]) for number in (first, stop))
        return (
            (self._size - high, self._size - low) if self._descending else (low - self._skipped, high - self._skipped)
        )

    def _tie_of(self, key: bytes) -> tuple[int, int]:
        first, stop = self._side.rank_of(key), self._side.rank_of(key + b"\0")
        is_compared = key != ABSENT and first >= self._side.first_comparable
        return self._ranks_between(first, stop) if is_compared else (self._compared, self._size)

    def _tie_at(self, rank: int) -> tuple[int, int]:
        if rank >= self._compared:
            return self._compared, self._size
        number = int(self._side.run.offsets.searchsorted(np.int32(self._entries(rank)), "right"))
        return self._ranks_between(number - 1, number)

    def _standing(self, rows: np.ndarray) -> np.ndarray:
        """The rank at which each row stands, or -1 if the other side speaks for it."""
        own, places = self._side.places_of(rows)
        owners, entries = self._side.entries_at(places)
        ranks = self._ranks(entries)
        if owners is not None:
            np.minimum.at(ranks, owners[len(places) :], ranks[len(places) :].copy())
        standing = np.full(len(rows), -1, np.int32)
        standing[own] = ranks[: len(places)]
        return standing

    def keys_of(self, rows: np.ndarray) -> list[bytes]:
        if not len(rows):
            return []
        ranks = self._standing(rows)
        keys = self._side.keys(self._side.run.offsets.searchsorted(self._entries(ranks), "right") - 1)
        return [key if rank < self._compared else ABSENT for key, rank in zip(keys, ranks.tolist(), strict=True)]

    def first(self, limit: int) -> np.ndarray:
        """In no order."""
        found, start, selection = [np.empty(0, np.int32)], self._start, self._selection
        step, budget = (limit + SPARE) * self._rows.count // max(selection.bound, 1), selection.bound // _WALKED_COST
        while limit and start < self._size:
            progress.checkpoint()
            if not 0 < step <= budget:
                some, stop = selection.rows, self._size
            elif (stop := self._tie_at(start)[1]) - start > step:
                some = self._first_of_tie(start, stop, limit)
            else:
                stop = self._tie_at(start + step)[0] if start + step < self._size else self._size
                some = self._listed(start, stop)
            found.append(self._best(some, start, limit))
            start, limit, budget, step = stop, limit - len(found[-1]), budget - step, 2 * step
        return np.concatenate(found)

    def _listed(self, start: int, stop: int) -> np.ndarray:
        """The selected rows that stand at these ranks."""
        ranks = np.arange(start, stop, dtype=np.int32)
        rows = self._side.run.rows[self._entries(ranks)]
        rows = rows[(self._standing(rows) == ranks) & (rows < self._selection.size)]
        return rows[self._selection.test(rows)]

    def _first_of_tie(self, start: int, stop: int, limit: int) -> np.ndarray:
        """A tie too long for one step, such as that of the rows without the field, has its own walk by id."""

        def is_tied(rows: np.ndarray) -> np.ndarray:
            ranks = self._standing(rows)
            return (start <= ranks) & (ranks < stop)

        def listing() -> np.ndarray:
            return self._listed(start, stop) if size < selection.bound else selection.rows[is_tied(selection.rows)]

        selection, size = self._selection, stop - start
        expected, after = size * selection.bound // selection.size, self._after_id if start < self._tied_until else None
        listed = min(size, selection.bound)
        return _by_id(
            self._rows, lambda rows: is_tied(rows) & selection.test(rows), listing, expected, listed, after, limit
        )

    def _best(self, rows: np.ndarray, start: int, limit: int) -> np.ndarray:
        """The first of those that stand at `start` or later, and are not behind the cursor."""
        ranks, ids = self._standing(rows), self._rows.ids
        kept = ranks >= start
        if start < self._tied_until:
            tied = (kept & (ranks < self._tied_until)).nonzero()[0]
            kept[tied] = ids[rows[tied]] > self._after_id
        rows, ranks = rows[kept], ranks[kept]
        if len(rows) <= limit:
            return rows
        low, high = self._tie_at(int(np.partition(ranks, limit - 1)[limit - 1]))
        sure, tied = rows[ranks < low], rows[(low <= ranks) & (ranks < high)]
        return np.concatenate([sure, tied[_least(ids[tied], limit - len(sure))]])
