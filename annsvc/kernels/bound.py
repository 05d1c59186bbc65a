"""Exact search that rules most rows out by their codes alone.

Under an orthonormal projection, a vector is its reduced part r plus a residual of length ρ. With r̂ the
quantised r, and e at least ‖r - r̂‖ plus a margin for rounding,

    ‖q - x‖ ≥ √(‖r̂q - r̂x‖² + (ρq - ρx)²) - eq - ex
    q·(x - mean) ≤ r̂q·r̂x + ρq·ρx + eq·(‖r̂x‖ + ρx) + ex·(‖rq‖ + ρq)

A row needs its true distance only where that bound does not exceed the k-th distance found so far.
"""

import numpy as np

from annsvc.kernels import beam
from annsvc.kernels.codes import BLOCK_BYTES, prefetch_row, quantise_queries, twice_dot
from annsvc.kernels.jit import Beams, Codes, Floats, RowList, Vectors, inline, kernel, typed_kernel
from annsvc.kernels.rerank import IP, offer, separation


@kernel
def _query_shapes(reduced: np.ndarray, levels: np.ndarray, units: np.ndarray, extras: np.ndarray) -> np.ndarray:
    """‖r̂‖, ρ and e for each query, from `extras`: its ρ and its margin."""
    shapes = np.empty((len(reduced), 3), np.float32)
    for i in range(len(reduced)):
        energy = error = np.float32(0)
        for t in range(reduced.shape[1]):
            rounded = units[i] * np.float32(levels[i, t])
            energy += rounded * rounded
            error += (reduced[i, t] - rounded) * (reduced[i, t] - rounded)
        shapes[i, 0], shapes[i, 1], shapes[i, 2] = np.sqrt(energy), extras[i, 0], np.sqrt(error) + extras[i, 1]
    return shapes


@inline
def _survivors(
    codes: np.ndarray,
    shapes: np.ndarray,
    block: np.ndarray,
    query: tuple,
    shape: np.ndarray,
    ip: bool,
    limit: float,
    out: np.ndarray,
) -> int:
    """List the nodes that may lie within `limit`: a distance, or under inner product a value of -q·(x - mean)."""
    count, length_q, residual_q, error_q = 0, shape[0], shape[1], shape[2]
    for at in range(len(block)):
        node = np.uint32(block[at])
        length, residual, error = shapes[node, 0], shapes[node, 1], shapes[node, 2]
        product = twice_dot(codes, node, query)
        if ip:
            slack = error_q * (length + residual) + error * (length_q + error_q + residual_q)
            near = product * np.float32(0.5) + residual_q * residual + slack >= -limit
        else:
            gap, reach = residual_q - residual, limit + error_q + error
            near = length_q * length_q + length * length - product + gap * gap <= reach * reach
        out[np.uintp(count)] = node
        count += near
    return count


@typed_kernel
def bounded_search(
    originals: Vectors,
    metric: int,
    codes: Codes,
    step: float,
    shapes: Vectors,
    rows: RowList,
    nodes: RowList,
    queries: Vectors,
    reduced: Vectors,
    extras: Vectors,
    ceilings: Floats,
    skip: RowList,
    k: int,
    hits: Beams,
) -> None:
    """Merge those of `nodes` that lie within each query's ceiling, a separation, into its `k` hits.

    `shapes` holds each node's ‖r̂‖, ρ and e. `extras` holds each query's ρ, its margin for rounding, and
    the most that q·mean can be.
    """
    levels, scales, zeros = quantise_queries(reduced, codes.shape[1], step)
    query_shapes = _query_shapes(reduced, levels, quantise_queries(reduced, codes.shape[1], np.float32(0.5))[1], extras)
    size = max(1, BLOCK_BYTES // codes.shape[1])
    near, scratch = np.empty(size + 1, np.int32), np.empty(originals.shape[1], np.float32)
    for first in range(0, len(nodes), size):
        block = nodes[first : first + size]
        for node in block:
            prefetch_row(codes, node)
        for i in range(len(queries)):
            query, ceiling = (
                (levels[i], scales[i], zeros[i]),
                np.float32(min(ceilings[i], beam.score_of(hits[i, k - 1]))),
            )
            if metric == IP:
                count = _survivors(codes, shapes, block, query, query_shapes[i], True, ceiling + extras[i, 2], near)
            else:
                count = _survivors(codes, shapes, block, query, query_shapes[i], False, np.sqrt(ceiling), near)
            for at in range(count):
                row, due = rows[near[at]], originals[rows[near[min(at + 1, count - 1)]]]
                value = separation(queries[i], originals[row], metric, scratch, np.intp(due.ctypes.data))
                offer(hits[i], k, value, row, skip[i])
