"""Postings: the rows of a field, sorted by their values.

A run holds distinct byte strings in ascending order, key i being heap[ends[i]:ends[i + 1]], and the rows
that have key i at rows[offsets[i]:offsets[i + 1]]. An entry is a position in `rows`. Any condition on
the field is then some spans of entries, given by their sorted edges: an entry is inside if an odd number
of edges lie at or before it.

The reverse table gives a row's entries. Where a row has one, the table holds it. Where it has several,
the table holds ~p, and from p on lists them in ascending order, ending in -1.

A column is two runs. The base has entries for every row below `covered`. The recent run speaks for its
`members`, which are the later rows and those whose metadata changed, and overrules the base.
"""

from typing import Annotated, Any

import numba
import numpy as np

from annsvc.kernels import jit, simd
from annsvc.kernels.jit import Mask, RowList, inline, subroutine, typed_kernel
from annsvc.kernels.structs import Struct

Bytes = Annotated[np.ndarray, jit._array(numba.uint8, 1)]
Ends = Annotated[np.ndarray, jit._array(numba.int64, 1)]

_AHEAD = 32  # The rows whose entries a test sends for before it needs them.


class PackedRun(Struct):
    heap: Bytes
    ends: Ends
    offsets: RowList
    rows: RowList
    reverse: RowList


class PackedColumn(Struct):
    base: PackedRun
    recent: PackedRun
    covered: int
    members: RowList
    hints: Mask  # A hash of the members that the base covers too.
    size: int  # The rows that it knows.


@inline
def compare_keys(left: np.ndarray, left_at: int, left_end: int, right: Any, right_at: int, right_end: int) -> Any:
    """Negative, zero or positive, as the left key sorts before, with or after the right one."""
    for at in range(min(left_end - left_at, right_end - right_at)):
        difference = np.intp(left[np.uintp(left_at + at)]) - np.intp(right[np.uintp(right_at + at)])
        if difference:
            return difference
    return (left_end - left_at) - (right_end - right_at)


@inline
def keys_before(heap: np.ndarray, ends: np.ndarray, bounds: bytes, start: int, stop: int) -> int:
    low, high = 0, len(ends) - 1
    usual = len(heap) / max(high, 1)  # Keys are mostly of one length, so a key can be fetched before its end is known.
    while low < high:
        middle = (low + high) >> 1
        for eighths in range(1, 8):
            ahead = low + ((high - low) * eighths >> 3)
            simd.prefetch(np.intp(ends.ctypes.data) + 8 * ahead)
            simd.prefetch(np.intp(heap.ctypes.data) + np.intp(usual * ahead))
        if compare_keys(heap, ends[middle], ends[middle + 1], bounds, start, stop) < 0:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def rank_in(ascending: np.ndarray, value: int) -> Any:
    """How many are at most `value`. It has no branch to mispredict."""
    first, size = np.uintp(0), np.uintp(len(ascending))
    while size > 1:
        half = size >> np.uintp(1)
        first += half * np.uintp(ascending[first + half] <= value)
        size -= half
    return np.intp(first) + (size > 0 and ascending[first] <= value)


@inline
def span_of(run: PackedRun, keys: bytes, start: int, stop: int) -> tuple[Any, Any]:
    """Where the entries of the key `keys[start:stop]` begin and end, or would if the run had it."""
    heap, ends = run.heap, run.ends
    at = keys_before(heap, ends, keys, start, stop)
    is_there = at < len(ends) - 1 and compare_keys(heap, ends[at], ends[at + 1], keys, start, stop) == 0
    return run.offsets[at], run.offsets[at + is_there]


@inline
def is_inside(edges: np.ndarray, entry: int) -> bool:
    return rank_in(edges, entry) & 1 == 1


@inline
def _first_inside(reverse: np.ndarray, place: int, edges: np.ndarray) -> Any:
    """The first of a row's entries that is inside, or -1."""
    entry = np.intp(reverse[np.uintp(place)])
    if entry >= 0:
        return entry | ((rank_in(edges, entry) & 1) - 1)
    at = ~entry
    while reverse[at] >= 0 and not rank_in(edges, reverse[at]) & 1:
        at += 1
    return np.intp(reverse[at])


@inline
def member_place(row: int, covered: int, members: np.ndarray, hints: np.ndarray) -> int:
    """The row's place among the members, or -1. The hints, a hash of the changed rows, spare most searches."""
    if row < covered and not hints[np.uintp(row & (len(hints) - 1))]:
        return -1
    place = rank_in(members, row) - 1
    return place if place >= 0 and members[place] == row else -1


@inline
def branch(
    column: PackedColumn,
    old: np.ndarray,
    new: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    here: int,
    inside: int,
    outside: int,
) -> None:
    """Move on each row whose place is `here`, by whether it has an entry inside the edges, `old` or `new`."""
    reverse, recent_reverse = column.base.reverse, column.recent.reverse
    covered, members, hints = column.covered, column.members, column.hints
    for at in range(min(len(rows), _AHEAD)):
        simd.prefetch(np.intp(reverse.ctypes.data) + 4 * rows[at])
    for at in range(len(rows)):
        simd.prefetch(np.intp(reverse.ctypes.data) + 4 * rows[min(at + _AHEAD, len(rows) - 1)])
        if places[at] == here:
            place = member_place(rows[at], covered, members, hints)
            first = _first_inside(reverse, rows[at], old) if place < 0 else _first_inside(recent_reverse, place, new)
            places[at] = outside if first < 0 else inside


@inline
def _stands_for_row(entry: int, reverse: np.ndarray, place: int, edges: np.ndarray, negated: bool) -> bool:
    """Of the entries of a row that matches, exactly one does, so that the row is listed once."""
    if reverse[place] >= 0:
        return True
    first = _first_inside(reverse, place, edges)
    return (first < 0 and entry == reverse[~reverse[place]]) if negated else entry == first


@inline
def _is_new(met: np.ndarray, row: int) -> bool:
    word, mark = np.uintp(row >> 6 & len(met) - 1), np.uint64(1) << np.uint64(row & 63)
    new = met[word] & mark == 0
    met[word] |= mark
    return new


@inline
def list_entries(edges: np.ndarray, size: int, negated: bool, stride: int, entries: np.ndarray) -> int:
    """List one in each `stride` of the entries that are inside, or of all the others. Returns how many that is."""
    count = passed = 0
    for span in range(0 if negated else 1, len(edges) + 1, 2):
        start: Any = np.intp(edges[span - 1]) if span else 0
        stop: Any = np.intp(edges[span]) if span < len(edges) else size
        for at in range(stop - start if stride == 1 else 0):
            entries[np.uintp(count + at)] = start + at
        count, turn = count + (stop - start) * (stride == 1), passed // stride
        while stride > 1:
            # A sample is jittered, or it could fall in step with a pattern in the rows.
            entry = start - passed + turn * stride + ((turn * 2654435761 & 0xFFFFFFFF) * stride >> 32)
            if entry >= stop:
                break
            entries[count] = entry
            count, turn = count + (entry >= start), turn + 1
        passed += stop - start
    return count


@subroutine
def list_rows(
    column: PackedColumn, old: np.ndarray, new: np.ndarray, negated: bool, stride: int, found: np.ndarray
) -> int:
    """List each row that has an entry inside, or each that has none, from one in `stride` entries. Returns how many."""
    rows, reverse, covered, members, hints = (
        column.base.rows,
        column.base.reverse,
        column.covered,
        column.members,
        column.hints,
    )
    entries, count = found[: list_entries(old, len(rows), negated, stride, found)], 0
    several = len(rows) > covered  # Some row has several entries, and must still be listed once.
    if not several and len(hints) == 1:
        count = len(entries)
        for at in range(count):
            found[at] = rows[np.uintp(entries[at])]
    else:
        # A whole listing meets a row's first entry first, so a row whose hash is new needs no look at its others.
        hashed, words = several and stride == 1 and not negated, 1
        while hashed and words < min(len(entries), covered // 64 + 1):
            words *= 2
        met, unique = np.zeros(words, np.uint64), 64 * words > covered
        for entry in entries:
            row = found[np.uintp(count)] = rows[np.uintp(entry)]
            if member_place(row, covered, members, hints) >= 0:
                continue
            if hashed:
                count += _is_new(met, row) or (not unique and _first_inside(reverse, row, old) == entry)
            else:
                count += not several or _stands_for_row(entry, reverse, row, old, negated)
    rows, reverse = column.recent.rows, column.recent.reverse
    for entry in found[count : count + list_entries(new, len(rows), negated, stride, found[count:])]:
        row = found[np.uintp(count)] = rows[np.uintp(entry)]
        count += _stands_for_row(entry, reverse, member_place(row, covered, members, hints), new, negated)
    return count


@typed_kernel
def invert(places: RowList, count: int) -> np.ndarray:
    """The reverse table of entries whose rows have these places, each of the `count` at least once."""
    sizes, total = np.zeros(count, np.int32), count
    for place in places:
        sizes[place] += 1
    for place in range(count):
        total += sizes[place] + 1 if sizes[place] > 1 else 0
    reverse, free = np.empty(total, np.int32), count
    for place in range(count):
        reverse[place] = 0
        if sizes[place] > 1:
            reverse[place], reverse[free + sizes[place]] = ~free, -1
            free += sizes[place] + 1
    for entry in range(len(places) - 1, -1, -1):
        place = places[entry]
        sizes[place] -= 1
        reverse[~reverse[place] + sizes[place] if reverse[place] < 0 else place] = entry
    return reverse


@typed_kernel
def merge(
    heap: Bytes,
    ends: Ends,
    offsets: RowList,
    rows: RowList,
    kept: Mask,
    new_heap: Bytes,
    new_ends: Ends,
    new_offsets: RowList,
    new_rows: RowList,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One run of the `kept` entries of the first and all those of the second. A key left without rows is dropped."""
    olds, news = len(ends) - 1, len(new_ends) - 1
    out_heap, out_ends = np.empty(len(heap) + len(new_heap), np.uint8), np.empty(olds + news + 1, np.int64)
    out_offsets, out_rows = np.empty(olds + news + 1, np.int32), np.empty(len(rows) + len(new_rows), np.int32)
    old = new = keys = count = out_ends[0] = out_offsets[0] = 0
    while old < olds or new < news:
        if old == olds or new == news:
            order = 1 if old == olds else -1
        else:
            order = compare_keys(heap, ends[old], ends[old + 1], new_heap, new_ends[new], new_ends[new + 1])
        source, start, stop = heap, 0, 0
        if order <= 0:
            for entry in range(offsets[old], offsets[old + 1]):
                out_rows[count] = rows[entry]
                count += kept[entry]
            start, stop, old = ends[old], ends[old + 1], old + 1
        if order >= 0:
            for entry in range(new_offsets[new], new_offsets[new + 1]):
                out_rows[count] = new_rows[entry]
                count += 1
            source, start, stop, new = new_heap, new_ends[new], new_ends[new + 1], new + 1
        if count > out_offsets[keys]:
            used = out_ends[keys]
            for at in range(stop - start):
                out_heap[np.uintp(used + at)] = source[np.uintp(start + at)]
            keys += 1
            out_ends[keys], out_offsets[keys] = used + stop - start, count
    return out_heap[: out_ends[keys]], out_ends[: keys + 1], out_offsets[: keys + 1], out_rows[:count]
