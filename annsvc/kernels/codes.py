"""Scoring codes against a reduced query.

An 8-bit value c stands for the coordinate step · (c - 128), and a 4-bit value for step · (c - 7.5). A code
with fewer bytes than the query has coordinates holds two values a byte, the even coordinate in the low half.
A row's score is bias - 2 q·x, where the bias holds ‖x‖² under L2, so scores rank like distances and
compare across segments.

Nodes are taken in groups of up to 64, and a bit mask tells which of a group need more work. That
costs no mispredicted branch, and no store whose address hangs on a score: where the processor may
not speculate past such stores, as in many virtual machines, they would make each node wait for the last.
"""

from typing import Any

import numpy as np

from annsvc.kernels import beam, simd
from annsvc.kernels.jit import Beams, Codes, Floats, RowList, Vectors, inline, subroutine, typed_kernel
from annsvc.kernels.simd import LINE

ZERO, PACKED_ZERO = 128, 7.5
GROUP = 64
AHEAD = 96  # Codes that are fetched ahead of the one being scored. On a million rows, 32 took a tenth longer.
_BLOCK = 4 * GROUP  # Codes that stay in the cache while every query of a scan passes over them.
_QUERY_LEVELS = 63


@typed_kernel
def quantise_rows(
    rows: Vectors, dim: int, step: float, packed: bool, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's code of `size` bytes, the length of what that stands for, and its distance from the row.

    Only the first `dim` coordinates count, since a query is zero in the padding.
    """
    codes, values = np.full((len(rows), size), ZERO, np.uint8), np.empty(rows.shape[1], np.uint8)
    lengths, errors = np.empty(len(rows), np.float32), np.empty(len(rows), np.float32)
    zero, least, most = np.float32(PACKED_ZERO if packed else ZERO), np.float32(not packed), 15 if packed else 255
    values[:] = 8 if packed else ZERO
    for i in range(len(rows)):
        row, code, energy, error = rows[i], codes[i], np.float32(0), np.float32(0)
        for t in range(dim):
            value = np.floor(row[t] / step + zero + np.float32(0.5))
            value = value if value > least else least
            value = value if value < np.float32(most) else np.float32(most)
            decoded, values[t] = (value - zero) * step, np.int32(value)
            energy += decoded * decoded
            error += (row[t] - decoded) * (row[t] - decoded)
        lengths[i], errors[i] = np.sqrt(energy), np.sqrt(error)
        if packed:
            for t in range(len(values) // 2):
                code[t] = values[2 * t] | values[2 * t + 1] << 4
        else:
            for t in range(len(values)):
                code[t] = values[t]
    return codes, lengths, errors


@subroutine
def quantise_queries(queries: np.ndarray, size: int, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each query as small integers, for codes of `size` bytes. Then 2 q·x ≈ scale · (c·levels - zero)."""
    packed = queries.shape[1] > size
    levels, rounded = np.zeros((len(queries), size << packed), np.int8), np.empty(queries.shape[1], np.int8)
    scales, zeros = np.empty(len(queries), np.float32), np.empty(len(queries), np.int32)
    for i in range(len(queries)):
        query, out = queries[i], levels[i]
        # Magnitudes order like their bits, and an integer maximum vectorises where a float one does not.
        top = np.int32(0)
        for t in range(len(query)):
            top = max(top, np.int32(np.float32(query[t]).view(np.int32) & 0x7FFFFFFF))
        unit = max(np.int32(top).view(np.float32), np.float32(1e-30)) / np.float32(_QUERY_LEVELS)
        total = np.int32(0)
        for t in range(len(query)):
            level = np.int32(np.rint(query[t] / unit))
            rounded[t] = level
            total = np.int32(total + level)
        if packed:  # Doubled, to keep the zero whole.
            for t in range(len(query) // 2):
                out[t], out[np.uintp(size + t)] = 2 * rounded[2 * t], 2 * rounded[2 * t + 1]
            scales[i], zeros[i] = step * unit, total * int(2 * PACKED_ZERO)
        else:
            for t in range(len(query)):
                out[t] = rounded[t]
            scales[i], zeros[i] = np.float32(2) * step * unit, total * ZERO
    return levels, scales, zeros


@inline
def bit(position: int, value: bool) -> Any:
    return np.uint64(value) << np.uint64(position)


@inline
def pop_lowest(mask: Any) -> tuple[int, Any]:
    return simd.lowest_bit(mask), mask & (mask - np.uint64(1))


@inline
def _four_rows(table: np.ndarray, nodes: np.ndarray, at: int) -> tuple:
    """The addresses of four nodes' rows from `at` on; the last node stands in for any past the end."""
    start, size, last = np.intp(table.ctypes.data), table.shape[1] * table.itemsize, len(nodes) - 1
    return (
        start + size * nodes[np.uintp(at)],
        start + size * nodes[np.uintp(min(at + 1, last))],
        start + size * nodes[np.uintp(min(at + 2, last))],
        start + size * nodes[np.uintp(min(at + 3, last))],
    )


@inline
def fetch(codes: np.ndarray, node: int) -> None:
    """Send for a node's code, which is needed soon."""
    start, offset = np.intp(codes.ctypes.data) + codes.shape[1] * node, 0
    while offset < codes.shape[1]:
        simd.prefetch_far(start + offset)
        offset += LINE


@inline
def fetch_score(codes: np.ndarray, bias: np.ndarray, node: int) -> None:
    """Send for all that scoring a node will read."""
    fetch(codes, node)
    simd.prefetch(np.intp(bias.ctypes.data) + 4 * node)


@inline
def fetch_all(codes: np.ndarray, nodes: np.ndarray) -> None:
    for node in nodes:
        fetch(codes, node)


@inline
def _multiply_four(codes: np.ndarray, nodes: np.ndarray, at: int, levels: np.ndarray, dots: np.ndarray) -> None:
    size, query, out = codes.shape[1], np.intp(levels.ctypes.data), np.intp(dots.ctypes.data) + 4 * at
    if len(levels) > size:
        simd.four_packed_dots(_four_rows(codes, nodes, at), query, size, out)
    else:
        simd.four_dots(_four_rows(codes, nodes, at), query, size, out)


@inline
def multiply(codes: np.ndarray, nodes: np.ndarray, levels: np.ndarray, dots: np.ndarray) -> None:
    """Fill `dots` with each node's code · levels, and up to three places more."""
    for at in range(0, len(nodes), 4):
        _multiply_four(codes, nodes, at, levels, dots)


@inline
def twice_dot(dot: int, query: tuple) -> float:
    """2 q·x, for a query given as its levels, scale and zero."""
    return query[1] * np.float32(np.int32(dot - query[2]))


@inline
def keep_best(
    table: tuple, nodes: np.ndarray, due: np.ndarray, query: tuple, names: np.ndarray, skipped: int, best: np.ndarray
) -> None:
    """Merge nodes into a beam, each under its name unless that is `skipped`. For each, one of those `due` is fetched.

    The table holds the codes, the biases, room for the nodes' products, and the beam's scratch.
    """
    (codes, bias, all_dots, scratch), waiting = table, 0
    for first in range(0, len(nodes), GROUP):
        group, dots = nodes[first : first + GROUP], all_dots[first:]
        for at in range(0, len(group), 4):
            for later in range(first + at, min(first + at + 4, len(due))):
                fetch_score(codes, bias, due[np.uintp(later)])
            _multiply_four(codes, group, at, query[0], dots)
        better, worst = np.uint64(0), np.float32(best[-1])
        for at in range(len(group)):
            better |= bit(at, bias[np.uint32(group[at])] - twice_dot(dots[at], query) < worst)
        while better:
            at, better = pop_lowest(better)
            if names[first + at] != skipped:
                key = beam.key_of(bias[group[at]] - twice_dot(dots[at], query), names[first + at])
                waiting = beam.add(key, waiting, best, scratch)
    beam.flush(waiting, best, scratch)


@subroutine
def keep_best_of_all(
    codes: np.ndarray,
    bias: np.ndarray,
    nodes: np.ndarray,
    names: np.ndarray,
    queries: tuple,
    pending: np.ndarray,
    sizes: np.ndarray,
    found: np.ndarray,
) -> None:
    """`keep_best` for each of the pending queries. They all pass over a block of nodes while it is in the cache."""
    levels, scales, zeros, skip = queries
    table = codes, bias, np.empty(_BLOCK, np.int32), np.empty(found.shape[1] + beam.SPARE)
    for node in nodes[:AHEAD]:
        fetch_score(codes, bias, node)
    for first in range(0, len(nodes), _BLOCK):
        block, due = nodes[first : first + _BLOCK], nodes[first + AHEAD :]
        for i in pending:
            query = levels[i], scales[i], zeros[i]
            keep_best(table, block, due, query, names[first:], skip[i], found[i, : sizes[i]])
            due = due[:0]


@typed_kernel
def scan(
    codes: Codes,
    step: float,
    bias: Floats,
    nodes: RowList,
    rows: RowList,
    queries: Vectors,
    skip: RowList,
    pending: RowList,
    sizes: RowList,
    found: Beams,
) -> None:
    """Score every one of `nodes`, which hold `rows`, into the first `sizes` places of the `pending` beams."""
    levels, scales, zeros = quantise_queries(queries, codes.shape[1], step)
    keep_best_of_all(codes, bias, nodes, rows, (levels, scales, zeros, skip), pending, sizes, found)
