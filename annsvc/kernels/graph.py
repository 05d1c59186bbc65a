"""Best-first search of a graph over codes.

A walk spends its time waiting for memory: each step needs the links of a node, then the codes that
they lead to. So several queries take turns, and each one's memory arrives while the others compute.
"""

from typing import Any

import numpy as np

from annsvc.kernels import beam, simd
from annsvc.kernels.codes import GROUP, bit, fetch, keep_best, keep_best_of_all, pop_lowest, quantise_queries
from annsvc.kernels.jit import Codes, Floats, Keys, RowList, RowTable, Vectors, inline, kernel, typed_kernel
from annsvc.kernels.simd import LINE

_WALKERS = 4
_SEEDS = 4  # The entry points that a walk starts from.
_PATIENCE = 6  # The best nodes that a walk expands even when they lie beyond its cutoff.


@inline
def _place(node: int) -> tuple[Any, Any]:
    """The word and bit that mark a node as seen. The first bit stands for the -1 that pads a list of links."""
    position = np.uint32(node + 1)
    return np.uintp(position >> 6), bit(position & 63, True)


@inline
def _mark(seen: np.ndarray, node: int) -> None:
    word, mark = _place(node)
    seen[word] |= mark


@inline
def _start(seeds: np.ndarray, skipped: int, best: np.ndarray, seen: np.ndarray) -> None:
    best[:] = beam.EMPTY
    seen[:] = 0
    _mark(seen, -1)
    _mark(seen, skipped)
    for at, key in enumerate(seeds):
        best[at] = key
        _mark(seen, beam.row_of(key) if key < beam.EMPTY else -1)


@inline
def _gather(links: np.ndarray, seen: np.ndarray, codes: np.ndarray, bias: np.ndarray, fresh: np.ndarray) -> int:
    """List the linked nodes that have not been seen, mark them, and send for what scoring them will read."""
    unseen, count = np.uint64(0), 0
    for at in range(len(links)):
        word, mark = _place(links[at])
        unseen |= bit(at, seen[word] & mark == 0)
    while unseen:
        at, unseen = pop_lowest(unseen)
        node = fresh[np.uintp(count)] = links[np.uintp(at)]
        fetch(codes, node)
        simd.prefetch(np.intp(bias.ctypes.data) + 4 * node)
        _mark(seen, node)
        count += 1
    return count


@inline
def _first_unexpanded(best: np.ndarray, width: int) -> int:
    at = 0
    while at < width:
        expanded = simd.first_even(np.intp(best.ctypes.data) + 8 * at)
        at += expanded
        if expanded < 16:
            break
    return at


@inline
def _take_turns(
    graph: tuple, queries: tuple, walkers: tuple, dots: np.ndarray, seeds: np.ndarray, found: np.ndarray
) -> None:
    """On its turn a walker scores its fresh nodes and picks one to expand, while the next one's codes are fetched."""
    codes, bias, links = graph
    levels, scales, zeros, skip, cutoffs = queries
    beams, seen, fresh, counts, serving, expanding = walkers
    width = found.shape[1]
    started = finished = turn = 0
    while finished < len(found):
        after = turn + 1 if turn + 1 < len(beams) else 0
        if expanding[after] >= 0:
            counts[after] = _gather(links[expanding[after]], seen[after], codes, bias, fresh[after])
            expanding[after] = -1
        i, best = serving[turn], beams[turn]
        if i >= 0:
            nodes = fresh[turn, : counts[turn]]
            keep_best((codes, bias, dots), nodes, (levels[i], scales[i], zeros[i]), nodes, -1, best[:width])
            counts[turn] = 0
            at = _first_unexpanded(best, width)
            if at < width and (at < _PATIENCE or best[at] < cutoffs[i]):
                expanding[turn] = beam.row_of(best[at])
                best[at] = beam.flagged(best[at])
                start = np.intp(links[expanding[turn]].ctypes.data)
                simd.prefetch(start)
                simd.prefetch(start + LINE)
            else:
                for at in range(width):
                    found[i, at] = best[at]
                serving[turn] = -1
                finished += 1
        elif started < len(found):
            i = serving[turn] = started
            _start(seeds[i], skip[i], best, seen[turn])
            started += 1
        turn = after


@kernel
def _nodes_of(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    nodes = np.full(len(wanted), -1, np.int32)
    for i, row in enumerate(wanted):
        if rows[0] <= row <= rows[-1]:
            node = np.searchsorted(rows, row)
            nodes[i] = node if rows[node] == row else -1
    return nodes


@typed_kernel
def walk(
    codes: Codes,
    step: float,
    bias: Floats,
    rows: RowList,
    links: RowTable,
    entries: RowList,
    queries: Vectors,
    skip: RowList,
    cutoffs: Keys,
    width: int,
) -> np.ndarray:
    """Each query's `width` best nodes, as a beam. Its walk never touches the row in `skip`.

    A walk also ends once its next node lies beyond the query's cutoff, which other segments have set.
    """
    count, found = min(_WALKERS, len(queries)), np.empty((len(queries), width))
    levels, scales, zeros = quantise_queries(queries, codes.shape[1], step)
    walkers = (
        np.empty((count, (width + 20) & -4)),  # Vector instructions reach past the end of a beam.
        np.empty((count, len(codes) // 64 + 1), np.uint64),
        np.empty((count, GROUP), np.int32),
        np.zeros(count, np.int64),
        np.full(count, -1),
        np.full(count, -1),
    )
    dots, skipped = np.empty(GROUP, np.int32), _nodes_of(rows, skip[: len(queries)])
    seeds, everyone = np.full((len(queries), _SEEDS), beam.EMPTY), np.arange(len(queries))
    keep_best_of_all((codes, bias, dots), entries, entries, (levels, scales, zeros, skipped), everyone, seeds)
    _take_turns((codes, bias, links), (levels, scales, zeros, skipped, cutoffs), walkers, dots, seeds, found)
    return found
