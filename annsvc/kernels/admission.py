"""From a segment's nodes to the selected rows among them, and back."""

import math
from typing import Annotated

import numba
import numpy as np

from annsvc.kernels import jit
from annsvc.kernels.beam import EMPTY, depth_for, key_of, merge, row_of, score_of
from annsvc.kernels.jit import Beams, Mask, RowList, typed_kernel

Widths = Annotated[np.ndarray, jit._array(numba.int32, 1, written=True)]
SHORTFALL_SIGMAS = 2.5  # Meeting this many fewer selected rows than expected is still chance.


@typed_kernel
def split(wanted: RowList, rows: RowList, table: RowList) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes and rows of the `wanted` rows that a segment holds, and the others. Without gaps it needs no table."""
    lists, held, others = np.empty((3, len(wanted)), np.int32), 0, 0
    first, span = rows[0], rows[-1] - rows[0]
    for row in wanted:
        node = row - first if np.uintp(row - first) <= np.uintp(span) else -1
        if len(table) and node >= 0:
            node = table[np.uintp(node)]
        if node >= 0:
            lists[0, np.uintp(held)], lists[1, np.uintp(held)] = node, row
            held += 1
        else:
            lists[2, np.uintp(others)] = row
            others += 1
    return lists[0, :held], lists[1, :held], lists[2, :others]


@typed_kernel
def expect(spent: Widths, share: float, k: int, widest: int, widths: Widths) -> None:
    """Turn each walk's `spent` width into the selected rows that it must have met, if a `share` of all are selected.

    Raises `widths` to the likely number.
    """
    for i in range(len(spent)):
        likely = min(max(round(spent[i] * share), k), widest)
        spent[i] = max(round(likely - SHORTFALL_SIGMAS * math.sqrt(likely * (1 - share))), k)
        widths[i] = max(widths[i], likely)


@typed_kernel
def rows_in_beams(nodes: Beams, rows: RowList) -> np.ndarray:
    """The rows of all the beams' nodes, one beam after another."""
    found, count = np.empty(nodes.size, np.int32), 0
    for j in range(len(nodes)):
        for key in nodes[j]:
            if key >= EMPTY:
                break
            found[np.uintp(count)] = rows[row_of(key)]
            count += 1
    return found[:count]


@typed_kernel
def admit(
    nodes: Beams, rows: RowList, passed: Mask, skip: RowList, needed: RowList, pending: RowList, found: Beams
) -> np.ndarray:
    """Merge those of a segment's `nodes` that `passed` into the beams of the `pending` queries.

    `passed` follows `rows_in_beams`, or is empty if all did. Returns the queries left untouched because their search
    did not reach far enough: it holds fewer rows than they `needed`, and a row just past its end could still matter.
    """
    short, shorts, tested = np.empty(len(pending), np.int32), 0, 0
    admitted, earlier = np.empty(nodes.shape[1] + 1), np.empty(found.shape[1] + 1)
    for j, i in enumerate(pending):
        count, last = 0, -EMPTY
        for at in range(nodes.shape[1]):
            if nodes[j, at] >= EMPTY:
                break
            row, last = rows[row_of(nodes[j, at])], nodes[j, at]
            if (not len(passed) or passed[tested]) and row != skip[i]:
                admitted[count] = key_of(score_of(last), row)
                count += 1
            tested += 1
        if count < needed[i] and last < found[i, needed[i] - 1]:
            short[shorts] = i
            shorts += 1
        else:
            admitted[count] = EMPTY
            merge(admitted[: count + 1], found[i], earlier)
    return short[:shorts]


@typed_kernel
def late(queries: RowList, last: RowList, widths: RowList, k: int, width: int, depth: int, room: int) -> np.ndarray:
    """Those of the queries whose `last` hit came from the latter half of the spare depth of their rerank."""
    found, count = np.empty(len(queries), np.int32), 0
    for i in queries:
        found[count] = i
        count += last[i] >= (k + min(depth_for(widths[i], k, width, depth), room)) // 2
    return found[:count]
