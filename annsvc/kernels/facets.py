"""The commonest keys of a column among some rows. `postings.py` explains its arrays.

Keys are numbered through the base and then through the recent run. They are tallied in a hash table, so the cost
follows the rows, however many keys the column has. A slot holds a key's number plus one, and its count.
"""

from typing import Any

import numpy as np

from annsvc.kernels import simd
from annsvc.kernels.jit import RowList, inline, typed_kernel
from annsvc.kernels.postings import PackedColumn, PackedRun, compare_keys, keys_before, member_place, rank_in

_AHEAD = 16  # The rows whose entries are sent for before they are needed.


@inline
def _add(table: np.ndarray, number: int, count: int) -> None:
    """A field mostly has few keys. Each is then its own slot, and none collide."""
    slot: Any = number if number < len(table) else (np.intp(number) * 0x9E3779B1 & 0xFFFFFFFF) * len(table) >> 32
    while table[slot, 0] and table[slot, 0] != number + 1:
        slot = slot + 1 if slot + 1 < len(table) else 0
    table[slot, 0] = number + 1
    table[slot, 1] += count


@inline
def _tally(run: PackedRun, first: int, place: int, count: int, table: np.ndarray) -> int:
    """Add to each key of the row at this place, unless the count is 0. Returns how many keys it has."""
    reverse, offsets, keys = run.reverse, run.offsets, 0
    is_single = reverse[place] >= 0
    at: Any = np.intp(place) if is_single else ~np.intp(reverse[place])
    while reverse[at + keys] >= 0:
        if count:
            _add(table, first + rank_in(offsets, reverse[at + keys]) - 1, count)
        keys += 1
        if is_single:
            break
    return keys


@inline
def _tally_rows(column: PackedColumn, rows: np.ndarray, count: int, table: np.ndarray) -> int:
    base, recent, keys = column.base, column.recent, 0
    covered, members, hints, reverse = column.covered, column.members, column.hints, base.reverse
    for at in range(-2 * _AHEAD, len(rows)):
        if at + 2 * _AHEAD < len(rows):
            simd.prefetch(np.intp(reverse.ctypes.data) + 4 * rows[at + 2 * _AHEAD])
        if 0 <= at + _AHEAD < len(rows) and rows[at + _AHEAD] < covered:  # Its list of entries, if it has several.
            listed: Any = ~np.intp(reverse[rows[at + _AHEAD]])
            simd.prefetch(np.intp(reverse.ctypes.data) + 4 * max(listed, 0))
        if at < 0:
            continue
        place = member_place(rows[at], covered, members, hints)
        run, first = recent if place >= 0 else base, len(base.ends) - 1 if place >= 0 else 0
        keys += _tally(run, first, place if place >= 0 else rows[at], count, table)
    return keys


@inline
def _key(column: PackedColumn, number: int) -> tuple[np.ndarray, Any, Any]:
    """The heap that holds it, and where."""
    olds = len(column.base.ends) - 1
    run, own = column.base if number < olds else column.recent, number if number < olds else number - olds
    return run.heap, run.ends[own], run.ends[own + 1]


@inline
def _fold(column: PackedColumn, table: np.ndarray) -> None:
    """Move the counts of the recent keys that the base has too."""
    heap, ends = column.base.heap, column.base.ends
    for slot in range(len(table)):
        if table[slot, 0] >= len(ends) and table[slot, 1]:
            own, start, stop = _key(column, table[slot, 0] - 1)
            at = keys_before(heap, ends, own, start, stop)
            if at < len(ends) - 1 and compare_keys(heap, ends[at], ends[at + 1], own, start, stop) == 0:
                _add(table, at, table[slot, 1])
                table[slot, 1] = 0


@inline
def _leads(column: PackedColumn, table: np.ndarray, one: int, other: int) -> bool:
    if table[one, 1] != table[other, 1]:
        return table[one, 1] > table[other, 1]
    if max(table[one, 0], table[other, 0]) < len(column.base.ends):
        return table[one, 0] < table[other, 0]
    left, left_at, left_end = _key(column, table[one, 0] - 1)
    right, right_at, right_end = _key(column, table[other, 0] - 1)
    return compare_keys(left, left_at, left_end, right, right_at, right_end) < 0


@inline
def _sift(column: PackedColumn, table: np.ndarray, slots: np.ndarray, at: int, size: int) -> None:
    """One step of a heapsort."""
    while 2 * at + 1 < size:
        left, right = 2 * at + 1, 2 * at + 2
        child = right if right < size and _leads(column, table, slots[right], slots[left]) else left
        if not _leads(column, table, slots[child], slots[at]):
            break
        slots[at], slots[child] = slots[child], slots[at]
        at = child


@typed_kernel
def commonest(column: PackedColumn, rows: RowList, are_left_out: bool, least: int, limit: int) -> tuple[Any, Any]:
    """Among these rows, or else among all the others. Keys whose first byte is below `least` do not count.

    Returns the keys end to end, and for each its start, its end and its count. Keys that are as common ascend.
    """
    base, recent, table = column.base, column.recent, np.zeros((0, 2), np.int32)
    olds, keys = len(base.ends) - 1, len(base.ends) + len(recent.ends) - 2
    for count in (0, -1 if are_left_out else 1):  # The first pass sizes the table. It is never more than half full.
        entries = _tally_rows(column, rows, count, table) if count or keys > len(rows) else keys
        if not count:
            table = np.zeros((2 * (keys if are_left_out else min(keys, 2 * entries)) + 1, 2), np.int32)
    if are_left_out:
        for number in range(keys):
            run, own = base if number < olds else recent, number if number < olds else number - olds
            _add(table, number, run.offsets[own + 1] - run.offsets[own])
        for row in column.members[: rank_in(column.members, column.covered - 1)]:
            _tally(base, 0, row, -1, table)
    _fold(column, table)
    slots, size = np.empty(len(table), np.int64), 0
    for slot in range(len(table)):
        if table[slot, 1]:
            heap, start, _ = _key(column, table[slot, 0] - 1)
            slots[size] = slot
            size += heap[start] >= least
    found, used = np.empty((min(size, limit), 3), np.int64), 0
    for step in range(-(size // 2), len(found)):  # Before step 0 it builds the heap.
        if step >= 0:
            _, start, stop = _key(column, table[slots[0], 0] - 1)
            found[step, 0], found[step, 1], found[step, 2] = used, used + stop - start, table[slots[0], 1]
            used, size = used + stop - start, size - 1
            slots[0], slots[size] = slots[size], slots[0]
        _sift(column, table, slots, max(-step - 1, 0), size)
    joined = np.empty(used, np.uint8)
    for step in range(len(found)):
        heap, start, stop = _key(column, table[slots[size + len(found) - 1 - step], 0] - 1)
        for at in range(stop - start):
            joined[found[step, 0] + at] = heap[start + at]
    return joined, found
