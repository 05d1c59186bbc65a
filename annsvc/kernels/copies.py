"""Add to a beam what no link leads to: the duplicates of a node, and the rows that equal the query."""

from typing import Annotated, Any

import numba
import numpy as np

from annsvc.kernels import beam, jit
from annsvc.kernels.codes import AHEAD, fetch_all, keep_best, quantise_queries
from annsvc.kernels.graph import nodes_of
from annsvc.kernels.jit import Beams, Codes, Floats, Mask, RowList, RowTable, Vectors, inline, typed_kernel

Hashes = Annotated[np.ndarray, jit._array(numba.uint32, 1)]
HashedNodes = Annotated[np.ndarray, jit._array(numba.uint64, 1)]

MOST_NEAR_COPIES = 128  # Of one node. More are a cluster, which needs links of its own.
_FIRST = -3e38


@inline
def _list_duplicates(copies: np.ndarray, representative: int, most: int, listed: np.ndarray) -> int:
    """Near-copies come first. The rest all have one score, so a beam's worth of them is as good as any."""
    first, count = np.searchsorted(copies[0], representative), 0
    while count < most and first + count < copies.shape[1] and copies[0, first + count] == representative:
        listed[count] = copies[1, first + count]
        count += 1
    return count


@typed_kernel
def add_duplicates(
    codes: Codes,
    step: float,
    bias: Floats,
    rows: RowList,
    has_duplicates: Mask,
    copies: RowTable,
    queries: Vectors,
    skip: RowList,
    sizes: RowList,
    found: Beams,
) -> None:
    """Let the duplicates of each beam's nodes compete for its `sizes` places.

    `copies` has the representatives, ascending, above their duplicates.
    """
    skipped, most = nodes_of(rows, skip[: len(queries)]), 2 * MOST_NEAR_COPIES + found.shape[1]
    representatives, best = np.empty(found.shape[1] + 1, np.int32), np.empty(found.shape[1] + 4)
    duplicates = np.empty(2 * most, np.int32)
    table = codes, bias, np.empty(2 * most + 4, np.int32), np.empty(len(best) + beam.SPARE)
    for i in range(len(queries)):
        size, count, listed = sizes[i], 0, 0
        for at in range(size):
            representatives[count] = beam.row_of(found[i, at])
            count += has_duplicates[representatives[count]] & (found[i, at] < beam.EMPTY)
        if skipped[i] >= 0 and has_duplicates[skipped[i]]:  # They are still there when their representative is hidden.
            representatives[count], count = skipped[i], count + 1
        if not count:
            continue
        levels, scales, zeros = quantise_queries(queries[i : i + 1], codes.shape[1], step)
        for at in range(size + 4):
            best[at] = found[i, at] if at < size else beam.EMPTY
        for at in range(count):
            listed += _list_duplicates(copies, representatives[at], 2 * MOST_NEAR_COPIES + size, duplicates[listed:])
            if listed > most or at == count - 1:
                some, listed = duplicates[:listed], 0
                fetch_all(codes, some[:AHEAD])
                keep_best(table, some, some[AHEAD:], (levels[0], scales[0], zeros[0]), some, skipped[i], best[:size])
        for at in range(size):
            found[i, at] = best[at]


@inline
def _hash_at(table: np.ndarray, at: int) -> Any:
    return np.int64(table[at] >> np.uint64(32))


@inline
def span_of_hash(table: np.ndarray, wanted_hash: int) -> tuple[int, int]:
    """Where the words of a sorted table with this hash in their upper half start and end. The lower holds a node.

    Hashes are spread evenly, so their values say where to look.
    """
    wanted, at, last = np.int64(wanted_hash), 0, len(table) - 1
    for _ in range(4 if len(table) else 0):
        at = min(max(at + ((wanted - _hash_at(table, at)) * len(table) >> 32), 0), last)
    while at > 0 and _hash_at(table, at) >= wanted:
        at -= 1
    while at <= last and _hash_at(table, at) < wanted:
        at += 1
    end = at
    while end <= last and _hash_at(table, end) == wanted:
        end += 1
    return at, end


@inline
def put_first(name: int, best: np.ndarray) -> None:
    """Move or add a row or node to the front of a beam, whatever its code scores."""
    at = 0
    while at < len(best) - 1 and best[at] < beam.EMPTY and beam.row_of(best[at]) != name:
        at += 1
    if at < len(best) - 1 and best[at] >= beam.EMPTY:
        best[at + 1] = beam.EMPTY
    key = beam.key_of(_FIRST, name)
    while at > 0 and best[at - 1] > key:
        best[at], at = best[at - 1], at - 1
    best[at] = key
