"""Gather a segment's candidates, by a walk or a scan, under the numbers of their rows.

Each of these is all that a query does in one step, because one query feels every return to Python.
"""

import math
from typing import Annotated

import numba
import numpy as np

from annsvc.kernels import jit
from annsvc.kernels.beam import EMPTY, key_of, merge, row_of, score_of
from annsvc.kernels.codes import scan
from annsvc.kernels.copies import MarkedNodes, Marks, add_followers, marked, put_first
from annsvc.kernels.graph import Seen, walk
from annsvc.kernels.jit import Beams, Codes, Floats, Keys, Mask, RowList, RowTable, Vectors, inline, typed_kernel

Widths = Annotated[np.ndarray, jit._array(numba.int32, 1, written=True)]
SHORTFALL_SIGMAS = 2.5  # Meeting this many fewer selected rows than expected is still chance.


@typed_kernel
def count_between(rows: RowList, ends: RowList) -> np.ndarray:
    """How many of the rows lie before each of the ascending ends, and not before the one before."""
    counts, earlier = np.empty(len(ends), np.int64), np.int32(0)
    for at in range(len(ends)):
        before, end = np.int32(0), ends[at]
        for each in range(len(rows)):
            before = np.int32(before + (rows[each] < end))
        counts[at], earlier = before - earlier, before
    return counts


@typed_kernel
def split(wanted: RowList, rows: RowList, table: RowList) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes and rows of the `wanted` rows that a segment holds, and the others. Without gaps it needs no table."""
    nodes, held, others = np.empty(len(wanted), np.int32), np.empty_like(wanted), np.empty_like(wanted)
    first, span, count, left = rows[0], rows[-1] - rows[0], 0, 0
    for row in wanted:
        node = row - first if np.uintp(row - first) <= np.uintp(span) else -1
        if len(table) and node >= 0:
            node = table[np.uintp(node)]
        if node >= 0:
            nodes[np.uintp(count)], held[np.uintp(count)] = node, row
            count += 1
        else:
            others[np.uintp(left)] = row
            left += 1
    return nodes[:count], held[:count], others[:left]


@inline
def _add_own(
    rows: RowList, table: MarkedNodes, held: RowList, marks: Marks, skip: RowList, pending: RowList, found: Beams
) -> None:
    """Put first in each `pending` beam those of the `held` rows that have the query's own vector."""
    for i in pending:
        start, end = marked(table, marks[i])
        for word in table[start:end]:
            own = rows[np.int32(word)]
            for row in held:
                if row == own and row != skip[i]:
                    put_first(row, found[i])


@typed_kernel
def scan_rows(
    codes: Codes,
    step: float,
    bias: Floats,
    rows: RowList,
    node_table: RowList,
    mark_table: MarkedNodes,
    wanted: RowList,
    queries: Vectors,
    marks: Marks,
    skip: RowList,
    pending: RowList,
    width: int,
    depth: int,
    widths: Widths,
    found: Beams,
) -> np.ndarray:
    """Merge the best of the `wanted` rows into the `pending` beams, and return those that the segment does not hold.

    Each of these queries has then spent at least `width`, and its beam holds that many, or `depth` if that is more.
    """
    nodes, held, others = split(wanted, rows, node_table)
    sizes = np.empty(len(widths), np.int32)
    for i in pending:
        widths[i] = max(widths[i], width)
        sizes[i] = max(widths[i], depth)
    scan(codes, step, bias, nodes, held, queries, skip, pending, sizes, found)
    _add_own(rows, mark_table, held, marks, skip, pending, found)
    return others


@typed_kernel
def explore(
    codes: Codes,
    step: float,
    bias: Floats,
    rows: RowList,
    links: RowTable,
    entries: RowList,
    leads: Mask,
    copies: RowTable,
    mark_table: MarkedNodes,
    seen: Seen,
    queries: Vectors,
    marks: Marks,
    offsets: Floats,
    skip: RowList,
    cutoffs: Keys,
    width: int,
    hardness: float,
    ranks: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`walk`, and add what no link leads to. Returns beams of rows, the widths, and all those rows in one list."""
    found, spent = walk(
        codes, step, bias, rows, links, entries, seen, queries, offsets, skip, cutoffs, width, hardness, ranks
    )
    if len(leads):
        add_followers(codes, step, bias, rows, leads, copies, queries, skip, spent, found)
    listed, count = np.empty(found.size, np.int32), 0
    for i in range(len(queries)):
        best = found[i]
        start, end = marked(mark_table, marks[i])
        for word in mark_table[start:end]:
            if rows[np.int32(word)] != skip[i]:
                put_first(np.int32(word), best)
        for at in range(len(best)):
            if best[at] >= EMPTY:
                break
            # A segment without gaps needs no look at its rows, each of which would be a wait for memory.
            row = rows[0] + row_of(best[at]) if rows[-1] - rows[0] < len(rows) else rows[row_of(best[at])]
            best[at], listed[np.uintp(count)] = key_of(score_of(best[at]), row), row
            count += 1
    return found, spent, listed[:count]


@typed_kernel
def admit(
    beams: Beams,
    passed: Mask,
    skip: RowList,
    spent: RowList,
    share: float,
    k: int,
    widest: int,
    pending: RowList,
    widths: Widths,
    found: Beams,
) -> np.ndarray:
    """Merge the rows that `passed` into what the `pending` queries have found. It is empty if all of them did.

    A `share` of all rows are selected, so the width that a query first `spent` says how many it should have met.
    `widths` rises to that. Returns the queries left untouched because their search did not reach far enough: it holds
    too few, and a row just past its end could still matter.
    """
    short, shorts, tested = np.empty(len(pending), np.int32), 0, 0
    admitted, earlier = np.empty(beams.shape[1] + 1), np.empty(found.shape[1] + 1)
    for j, i in enumerate(pending):
        likely = min(max(round(spent[i] * share), k), widest)
        needed = max(round(likely - SHORTFALL_SIGMAS * math.sqrt(likely * (1 - share))), k)
        widths[i], count, last = max(widths[i], likely), 0, -EMPTY
        for key in beams[j]:
            if key >= EMPTY:
                break
            admitted[np.uintp(count)] = last = key
            count += (not len(passed) or passed[np.uintp(tested)]) & (row_of(key) != skip[i])
            tested += 1
        if count < needed and last < found[i, needed - 1]:
            short[shorts] = i
            shorts += 1
        else:
            admitted[count] = EMPTY
            merge(admitted[: count + 1], found[i], earlier)
    return short[:shorts]
