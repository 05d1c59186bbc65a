"""Choose the links of a graph, on the codes themselves. Lengths are in steps of the codes.

A node links to its nearest candidates, but not to one that a nearer link already leads towards (the rule of
HNSW and Vamana). The few links then point every way.
"""

from typing import Annotated, Any

import numba
import numpy as np

from annsvc.kernels import beam, jit, simd
from annsvc.kernels.codes import ZERO, fetch_all, multiply, twice_dot
from annsvc.kernels.jit import Beams, Codes, Floats, RowList, inline, subroutine, typed_kernel

Links = Annotated[np.ndarray, jit._array(numba.int32, 2, written=True)]

_NEAR = 0.15  # Of two squared distances from a node, one below this share of the other is that of a near-copy.
_ORDINARY = 4  # The rank of the neighbour that a near-copy is told by.
# Up to so many links are kept although another leads nearer, unless that is by more than the slack, in squared
# distance. Queries that lie far from every row gain most from these. With no limit they would crowd out the long links.
_SPARE, _SLACK = 8, 1.12


@inline
def _as_query(code: np.ndarray, dim: int, levels: np.ndarray) -> tuple[tuple, Any]:
    """A code as a query, and that query's squared length. An 8-bit code loses its last bit."""
    size, total, squares = len(code), np.int32(0), np.int32(0)
    if len(levels) > size:
        for t in range(size):
            low = np.int32((2 * np.int32(code[t] & 15) - 15) * (2 * t < dim))
            high = np.int32((2 * np.int32(code[t] >> 4) - 15) * (2 * t + 1 < dim))
            levels[t], levels[np.uintp(size + t)] = 2 * low, 2 * high
            total, squares = np.int32(total + low + high), np.int32(squares + low * low + high * high)
        return (levels, np.float32(0.5), np.int32(15 * total)), np.float32(squares) / np.float32(4)
    for t in range(size):
        level = np.int32(np.maximum((np.int32(code[t]) - ZERO) >> 1, -63))
        levels[t] = level
        total, squares = np.int32(total + level), np.int32(squares + level * level)
    return (levels, np.float32(4), np.int32(ZERO * total)), np.float32(squares) * np.float32(4)


@inline
def _measure(table: tuple, node: int, others: np.ndarray, by_product: bool, scratch: tuple) -> None:
    """Fill the scratch's gaps with the squared distances from a node to others, or else their products times -2."""
    codes, dim, squares = table
    levels, dots, gaps = scratch[:3]
    query, own = _as_query(codes[node], dim, levels)
    multiply(codes, others, levels, dots)
    weight = np.float32(not by_product)
    for at in range(len(others)):
        gaps[at] = weight * (own + squares[np.uint32(others[at])]) - twice_dot(dots[at], query)


@inline
def _prune(table: tuple, node: int, count: int, by_product: bool, scratch: tuple, links: np.ndarray) -> None:
    """Make the links of a node from the `count` candidates in the scratch. A spare link covers no candidate."""
    _, _, gaps, candidates, reaches, ranked, covered = scratch
    _measure(table, node, candidates[:count], by_product, scratch)
    ranked[: count + 4] = beam.EMPTY
    for at in range(count):
        beam.insert(ranked, at + 1, beam.key_of(gaps[at], candidates[at]))
    for at in range(count):
        candidates[at], reaches[at] = beam.row_of(ranked[at]), beam.score_of(ranked[at])
    total, kept, spare, covered[:count] = count, 0, 0 if by_product else _SPARE, False
    while kept < min(count, len(links)):
        chosen, reach, is_spare = candidates[kept], reaches[kept], covered[kept]
        links[kept] = chosen
        kept, spare = kept + 1, spare - is_spare
        _measure(table, chosen, candidates[kept:count], by_product, scratch)
        left = kept
        for at in range(kept, count):
            gap, far = gaps[at - kept], reaches[at]
            # A near-copy is nearer than the node to half of everything, yet leads towards none of it.
            is_copy = (not by_product) & (reach < np.float32(_NEAR) * far)
            redundant = covered[at] | ((gap < far) & (not is_spare) & (not is_copy))
            candidates[left], reaches[left], covered[left] = candidates[at], far, redundant
            left += (not redundant) | ((spare > 0) & (is_copy | (np.float32(_SLACK) * gap >= far)))
        count = left
    if by_product:  # A few long rows make nearly every other link look redundant, so the best of those fill up.
        spread, passed = kept, 0
        for at in range(total):
            if passed < spread and links[passed] == beam.row_of(ranked[at]):
                passed += 1
            elif kept < len(links):
                links[kept] = beam.row_of(ranked[at])
                kept += 1
    links[kept:] = -1


@inline
def _copied(table: tuple, node: int, count: int, scratch: tuple) -> tuple[Any, bool]:
    """The candidate that a node is a copy of, or -1, and whether their codes are the same."""
    (codes, _, squares), gaps, candidates, nearest = table, scratch[2], scratch[3][:count], scratch[5]
    for other in candidates:
        if squares[other] == squares[node]:
            differing = 0
            for t in range(codes.shape[1]):
                differing += codes[other, t] != codes[node, t]
            if not differing:
                return other, True
    _measure(table, node, candidates, False, scratch)
    nearest[:_ORDINARY] = beam.EMPTY
    for at in range(count):
        beam.insert(nearest, _ORDINARY, beam.key_of(gaps[at], candidates[at]))
    is_near = count >= _ORDINARY and nearest[0] < _NEAR * nearest[_ORDINARY - 1]
    return (np.int32(beam.row_of(nearest[0])) if is_near else np.int32(-1)), False


@subroutine
def _scratch(codes: np.ndarray, dim: int, most: int) -> tuple:
    levels = np.empty(codes.shape[1] << (dim > codes.shape[1]), np.int8)
    dots, candidates = np.empty(most + 4, np.int32), np.empty(most, np.int32)
    gaps, reaches = np.empty(most, np.float32), np.empty(most, np.float32)
    return levels, dots, gaps, candidates, reaches, np.empty(most + 8), np.empty(most, np.bool_)


@typed_kernel
def link_out(
    codes: Codes, dim: int, squares: Floats, by_product: bool, nodes: RowList, found: Beams, links: Links
) -> tuple[np.ndarray, np.ndarray]:
    """Link each of `nodes` to some of those in its beam. Returns `_copied` of each."""
    table, scratch = (codes, dim, squares), _scratch(codes, dim, found.shape[1])
    copied, same = np.empty(len(nodes), np.int32), np.empty(len(nodes), np.bool_)
    for i, node in enumerate(nodes):
        count = 0
        while count < found.shape[1] and found[i, count] < beam.EMPTY:
            scratch[3][count] = beam.row_of(found[i, count])
            count += 1
        fetch_all(codes, scratch[3][:count])
        copied[i], same[i] = _copied(table, node, count, scratch)
        _prune(table, node, count, by_product, scratch, links[node])
    return copied, same


@inline
def _degree(links: np.ndarray) -> int:
    count = 0
    for at in range(len(links)):
        count += links[at] >= 0
    return count


@inline
def _choose_again(
    table: tuple, node: int, by_product: bool, scratch: tuple, links: np.ndarray, waiting: np.ndarray
) -> None:
    """Among a node's full list of links and those that wait for a place in it."""
    candidates, count = scratch[3], len(links) + _degree(waiting)
    for at in range(count):
        candidates[at] = links[at] if at < len(links) else waiting[at - len(links)]
    fetch_all(table[0], candidates[:count])
    _prune(table, node, count, by_product, scratch, links)
    waiting[:] = -1


@typed_kernel
def link_back(
    codes: Codes,
    dim: int,
    squares: Floats,
    by_product: bool,
    sources: RowList,
    targets: RowList,
    links: Links,
    waiting: Links,
) -> None:
    """Add a link from each target to its source. Where there is no room it waits, and several compete at once."""
    table, scratch = (codes, dim, squares), _scratch(codes, dim, links.shape[1] + waiting.shape[1])
    for at, node in enumerate(targets):
        ahead = targets[min(at + 8, len(targets) - 1)]
        simd.prefetch(np.intp(links[ahead].ctypes.data))
        simd.prefetch(np.intp(links[ahead].ctypes.data) + simd.LINE)
        simd.prefetch(np.intp(waiting[ahead].ctypes.data))
        count = _degree(links[node])
        if count < links.shape[1]:
            links[node, count] = sources[at]
        else:
            waiting[node, _degree(waiting[node])] = sources[at]
            if waiting[node, -1] >= 0:
                _choose_again(table, node, by_product, scratch, links[node], waiting[node])


@typed_kernel
def adopt(nodes: RowList, fewest: int, links: Links) -> None:
    """Let at least `fewest` links lead to each of `nodes`, as far as its own neighbours have room for them."""
    incoming = np.zeros(len(links) + 1, np.int32)
    for target in links.ravel():
        incoming[target] += 1
    for node in nodes:
        for parent in links[node]:
            if parent < 0 or incoming[node] >= fewest:
                break
            count, known = _degree(links[parent]), False
            for other in links[parent]:
                known |= other == node
            if count < links.shape[1] and not known:
                links[parent, count] = node
                incoming[node] += 1
