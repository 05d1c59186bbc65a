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
from annsvc.kernels.jit import Mask, RowList, RowTable, inline, typed_kernel

Bytes = Annotated[np.ndarray, jit._array(numba.uint8, 1)]
Ends = Annotated[np.ndarray, jit._array(numba.int64, 1)]

_AHEAD = 32  # The rows whose entries a test sends for before it needs them.


@inline
def _order(left: np.ndarray, left_at: int, left_end: int, right: np.ndarray, right_at: int, right_end: int) -> Any:
    """Negative, zero or positive, as the left key sorts before, with or after the right one."""
    for at in range(min(left_end - left_at, right_end - right_at)):
        difference = np.intp(left[np.uintp(left_at + at)]) - np.intp(right[np.uintp(right_at + at)])
        if difference:
            return difference
    return (left_end - left_at) - (right_end - right_at)


@inline
def _keys_before(heap: np.ndarray, ends: np.ndarray, bounds: np.ndarray, start: int, stop: int) -> int:
    low, high = 0, len(ends) - 1
    usual = len(heap) / max(high, 1)  # Keys are mostly of one length, so a key can be fetched before its end is known.
    while low < high:
        middle = (low + high) >> 1
        for eighths in range(1, 8):
            ahead = low + ((high - low) * eighths >> 3)
            simd.prefetch(np.intp(ends.ctypes.data) + 8 * ahead)
            simd.prefetch(np.intp(heap.ctypes.data) + np.intp(usual * ahead))
        if _order(heap, ends[middle], ends[middle + 1], bounds, start, stop) < 0:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _rank(ascending: np.ndarray, value: int) -> Any:
    """How many are at most `value`. It has no branch to mispredict."""
    first, size = np.uintp(0), np.uintp(len(ascending))
    while size > 1:
        half = size >> np.uintp(1)
        first += half * np.uintp(ascending[first + half] <= value)
        size -= half
    return np.intp(first) + (size > 0 and ascending[first] <= value)


@typed_kernel
def locate(
    bounds: Bytes,
    lengths: Ends,
    heap: Bytes,
    ends: Ends,
    offsets: RowList,
    recent_heap: Bytes,
    recent_ends: Ends,
    recent_offsets: RowList,
) -> tuple[np.ndarray, int]:
    """The edges in both runs of these ascending keys, laid end to end, and how many entries are inside."""
    edges, inside, start = np.empty((2, len(lengths)), np.int32), 0, 0
    for at in range(len(lengths)):
        stop = start + lengths[at]
        edges[0, at] = offsets[_keys_before(heap, ends, bounds, start, stop)]
        edges[1, at] = recent_offsets[_keys_before(recent_heap, recent_ends, bounds, start, stop)]
        inside += (np.intp(edges[0, at]) + edges[1, at]) * (1 if at & 1 else -1)
        start = stop
    return edges, inside


@inline
def _first_inside(reverse: np.ndarray, place: int, edges: np.ndarray) -> Any:
    """The first of a row's entries that is inside, or -1."""
    entry = np.intp(reverse[np.uintp(place)])
    if entry >= 0:
        return entry | ((_rank(edges, entry) & 1) - 1)
    at = ~entry
    while reverse[at] >= 0 and not _rank(edges, reverse[at]) & 1:
        at += 1
    return np.intp(reverse[at])


@inline
def _member(row: int, covered: int, members: np.ndarray, hints: np.ndarray) -> int:
    """The row's place among the members, or -1. The hints, a hash of the changed rows, spare most searches."""
    if row < covered and not hints[np.uintp(row & (len(hints) - 1))]:
        return -1
    place = _rank(members, row) - 1
    return place if place >= 0 and members[place] == row else -1


@typed_kernel
def matches(
    rows: RowList,
    edges: RowTable,
    negated: bool,
    covered: int,
    reverse: RowList,
    recent_reverse: RowList,
    members: RowList,
    hints: Mask,
) -> np.ndarray:
    """Whether each row has an entry inside; if `negated`, whether it has none."""
    passed, old, new = np.empty(len(rows), np.bool_), edges[0], edges[1]
    for at in range(min(len(rows), _AHEAD)):
        simd.prefetch(np.intp(reverse.ctypes.data) + 4 * rows[at])
    for at in range(len(rows)):
        simd.prefetch(np.intp(reverse.ctypes.data) + 4 * rows[min(at + _AHEAD, len(rows) - 1)])
        place = _member(rows[at], covered, members, hints)
        first = _first_inside(reverse, rows[at], old) if place < 0 else _first_inside(recent_reverse, place, new)
        passed[at] = (first < 0) == negated
    return passed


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
def _take(start: int, stop: int, stride: int, passed: int, entries: np.ndarray) -> int:
    """List the entries of a span that fall to a sample which has `passed` so many before. Returns how many."""
    count, turn = 0, passed // stride
    while True:
        # A sample is jittered, or it could fall in step with a pattern in the rows.
        entry = start - passed + turn * stride + ((turn * 2654435761 & 0xFFFFFFFF) * stride >> 32)
        if entry >= stop:
            return count
        entries[count] = entry
        count, turn = count + (entry >= start), turn + 1


@typed_kernel
def collect(
    edges: RowTable,
    negated: bool,
    stride: int,
    entries: int,
    rows: RowList,
    recent_rows: RowList,
    covered: int,
    reverse: RowList,
    recent_reverse: RowList,
    members: RowList,
    hints: Mask,
    died: RowList,
    version: int,
) -> np.ndarray:
    """The live rows that `matches` passes, found by taking one in each `stride` of the `entries` on their side."""
    found, count, passed = np.empty(entries // stride + 3, np.int32), 0, 0
    several = len(rows) > covered  # Some row has several entries, and must still be listed once.
    # A whole listing meets a row's first entry first, so a row whose hash is new needs no look at its other entries.
    hashed, words = several and stride == 1 and not negated, 1
    while hashed and words < min(entries, covered // 64 + 1):
        words *= 2
    unique = 64 * words > covered  # No two rows share a hash.
    met = np.zeros(words, np.uint64)
    for run in range(2):
        posted, spans = recent_rows if run else rows, edges[run]
        for span in range(0 if negated else 1, len(spans) + 1, 2):
            start: Any = np.intp(spans[span - 1]) if span else 0
            stop: Any = np.intp(spans[span]) if span < len(spans) else len(posted)
            first, taken = count, stop - start
            if stride > 1:
                taken = _take(start, stop, stride, passed, found[count:])
            passed += stop - start
            if stride == 1 and not (run or several) and len(hints) == 1:
                for at in range(taken):
                    found[np.uintp(first + at)] = rows[np.uintp(start + at)]
                count += taken
                continue
            if hashed and not run:
                for entry in range(start, stop):
                    row = found[np.uintp(count)] = rows[np.uintp(entry)]
                    if _member(row, covered, members, hints) < 0:
                        count += _is_new(met, row) or (not unique and _first_inside(reverse, row, spans) == entry)
                continue
            for at in range(taken):
                entry = start + at if stride == 1 else found[first + at]
                row = posted[np.uintp(entry)]
                place = _member(row, covered, members, hints)
                if run:
                    listed = _stands_for_row(entry, recent_reverse, place, spans, negated)
                elif place >= 0 or not several:
                    listed = place < 0
                else:
                    listed = _stands_for_row(entry, reverse, row, spans, negated)
                found[np.uintp(count)] = row
                count += listed
    if not version and covered <= len(died) and (not len(members) or members[-1] < len(died)):
        return found[:count]  # The version counts the dead rows.
    # In a loop of its own, many of these scattered reads wait for memory at once. Rows past `died` are yet to come.
    live, last = 0, len(died) - 1
    for at in range(count if len(died) else 0):
        row = found[np.uintp(live)] = found[at]
        live += (died[np.uintp(min(row, last))] > version) & (row <= last)
    return found[:live]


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
            order = _order(heap, ends[old], ends[old + 1], new_heap, new_ends[new], new_ends[new + 1])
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
