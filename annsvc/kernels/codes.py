"""Scoring 8-bit codes against a reduced query.

A code c stands for the reduced row x = step · (c - 128). Its score is bias - 2 q·x, where the bias
holds ‖x‖² under L2, so scores rank like distances and compare across segments.
"""

import numpy as np

from annsvc.kernels import beam, simd
from annsvc.kernels.jit import Beams, Codes, Floats, RowList, Vectors, inline, kernel, typed_kernel
from annsvc.kernels.simd import LINE

ZERO = 128  # The code of 0.
BLOCK_BYTES = 16 << 10  # Codes that stay in the first-level cache while every query passes over them.
_QUERY_LEVELS = 63


@kernel
def quantise_queries(queries: np.ndarray, size: int, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each query as `size` small integers, with the scale and zero for which 2 q·x ≈ scale · (c·levels - zero)."""
    levels = np.zeros((len(queries), size), np.int8)
    scales, zeros = np.empty(len(queries), np.float32), np.empty(len(queries), np.int32)
    for i in range(len(queries)):
        query, rounded = queries[i], levels[i]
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
        scales[i], zeros[i] = np.float32(2) * step * unit, total * ZERO
    return levels, scales, zeros


@inline
def twice_dot(codes: np.ndarray, node: int, query: tuple) -> float:
    """2 q·x, for a query given as its levels, scale and zero."""
    (levels, scale, zero), size = query, codes.shape[1]
    code = np.intp(codes.ctypes.data) + node * size
    return scale * np.float32(np.int32(simd.code_dot(code, np.intp(levels.ctypes.data), size // LINE) - zero))


@inline
def score(table: tuple, node: int, query: tuple) -> float:
    codes, bias = table
    return bias[node] - twice_dot(codes, node, query)


@inline
def prefetch_row(table: np.ndarray, row: int) -> None:
    size = table.shape[1] * table.itemsize
    start = np.intp(table.ctypes.data) + row * size
    end = start + size
    while start < end:
        simd.prefetch(start)
        start += LINE


@inline
def _scan_block(
    table: tuple, query: tuple, block: np.ndarray, rows: np.ndarray, skipped: int, best: np.ndarray
) -> None:
    worst = best[-1]
    for at in range(len(block)):
        node = np.uint32(block[at])
        estimate = score(table, node, query)
        if estimate < worst and rows[node] != skipped:
            beam.insert(best, len(best), beam.key_of(estimate, rows[node]))
            worst = best[-1]


@typed_kernel
def scan(
    codes: Codes,
    step: float,
    bias: Floats,
    rows: RowList,
    nodes: RowList,
    queries: Vectors,
    skip: RowList,
    pending: RowList,
    found: Beams,
) -> None:
    """Score every one of `nodes`, and merge the best into the beams of the `pending` queries."""
    levels, scales, zeros = quantise_queries(queries, codes.shape[1], step)
    size = max(1, BLOCK_BYTES // codes.shape[1])
    for first in range(0, len(nodes), size):
        block = nodes[first : first + size]
        for node in block:
            prefetch_row(codes, node)
        for i in pending:
            _scan_block((codes, bias), (levels[i], scales[i], zeros[i]), block, rows, skip[i], found[i])
