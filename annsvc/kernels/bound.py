"""Exact search that rules most rows out by their codes alone.

Under an orthonormal projection, a vector is its reduced part r plus a residual of length ρ. With r̂ the
quantised r, and e at least ‖r - r̂‖ plus a margin for rounding,

    ‖q - x‖ ≥ √(‖r̂q - r̂x‖² + (ρq - ρx)²) - eq - ex
    q·(x - mean) ≤ r̂q·r̂x + ρq·ρx + eq·(‖r̂x‖ + ρx) + ex·(‖rq‖ + ρq)

A row needs its true distance only where that bound does not exceed the k-th distance found so far.
"""

from typing import Any

import numpy as np

from annsvc.kernels import beam
from annsvc.kernels.codes import GROUP, bit, fetch_all, multiply, pop_lowest, quantise_queries, twice_dot
from annsvc.kernels.jit import Beams, Codes, Floats, RowList, Vectors, inline, subroutine, typed_kernel
from annsvc.kernels.rerank import IP, offer, separation

_FETCH_AHEAD = 1024  # Bytes.


@subroutine
def _query_shapes(reduced: np.ndarray, extras: np.ndarray) -> np.ndarray:
    """‖r̂‖, ρ and e for each query, then the most that q·mean can be."""
    levels, units, _ = quantise_queries(reduced, reduced.shape[1], np.float32(0.5))
    shapes = np.empty((len(reduced), 4), np.float32)
    for i in range(len(reduced)):
        energy = error = np.float32(0)
        for t in range(reduced.shape[1]):
            rounded = units[i] * np.float32(levels[i, t])
            energy += rounded * rounded
            error += (reduced[i, t] - rounded) * (reduced[i, t] - rounded)
        shapes[i, 0], shapes[i, 1] = np.sqrt(energy), extras[i, 0]
        shapes[i, 2], shapes[i, 3] = np.sqrt(error) + extras[i, 1], extras[i, 2]
    return shapes


@inline
def _within(ceiling: float, metric: int, query: tuple, shape: np.ndarray, dots: np.ndarray, group: np.ndarray) -> Any:
    """A mask of the nodes whose separation may be at most `ceiling`. `group` holds their shapes, in columns."""
    length_q, residual_q, error_q, offset = shape[0], shape[1], shape[2], shape[3]
    mask, lengths, residuals, errors = np.uint64(0), group[0], group[1], group[2]
    if metric == IP:
        for at in range(len(dots)):
            slack = error_q * (lengths[at] + residuals[at]) + errors[at] * (length_q + error_q + residual_q)
            most = twice_dot(dots[at], query) * np.float32(0.5) + residual_q * residuals[at] + slack
            mask |= bit(at, most >= -(ceiling + offset))
    else:
        distance = np.sqrt(ceiling) + error_q
        for at in range(len(dots)):
            gap, reach = residual_q - residuals[at], distance + errors[at]
            between = length_q * length_q + lengths[at] * lengths[at] - twice_dot(dots[at], query)
            mask |= bit(at, between + gap * gap <= reach * reach)
    return mask


@inline
def _search(table: tuple, nodes: np.ndarray, asked: tuple, scratch: tuple, k: int, hits: np.ndarray) -> None:
    originals, metric, codes, shapes, rows = table
    queries, levels, scales, zeros, query_shapes, ceilings, skip = asked
    dots, columns, compared = scratch
    for first in range(0, len(nodes), GROUP):
        group = nodes[first : first + GROUP]
        fetch_all(codes, nodes[first + GROUP : first + 2 * GROUP])
        for at, node in enumerate(group):
            columns[0, at], columns[1, at], columns[2, at] = shapes[node, 0], shapes[node, 1], shapes[node, 2]
        for i in range(len(queries)):
            multiply(codes, group, levels[i], dots)
            query = levels[i], scales[i], zeros[i]
            ceiling = np.float32(min(ceilings[i], beam.score_of(hits[i, k - 1])))
            near = _within(ceiling, metric, query, query_shapes[i], dots[: len(group)], columns)
            while near:
                at, near = pop_lowest(near)
                row, compared[first + at] = rows[group[at]], True
                ahead = np.intp(originals[row].ctypes.data) + _FETCH_AHEAD
                offer(hits[i], k, separation(queries[i], originals[row], metric, ahead), row, skip[i])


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
) -> np.ndarray:
    """Merge those of `nodes` that lie within each query's ceiling, a separation, into its `k` hits.

    Returns which of them had their originals read.

    `shapes` holds each node's ‖r̂‖, ρ and e. `extras` holds each query's ρ, its margin for rounding, and
    the most that q·mean can be.
    """
    levels, scales, zeros = quantise_queries(reduced, codes.shape[1], step)
    asked = queries, levels, scales, zeros, _query_shapes(reduced, extras), ceilings, skip
    scratch = np.empty(GROUP, np.int32), np.empty((3, GROUP), np.float32)
    compared = np.zeros(len(nodes), np.bool_)
    _search((originals, metric, codes, shapes, rows), nodes, asked, (*scratch, compared), k, hits)
    return compared
