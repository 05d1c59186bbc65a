"""Best-first search of a graph over 8-bit codes.

A walk spends its time waiting for memory: each step needs the links of a node, then the codes that
they lead to. So several queries take turns, and each one's memory arrives while the others compute.
"""

import numpy as np

from annsvc.kernels import beam, simd
from annsvc.kernels.codes import prefetch_row, quantise_queries, score
from annsvc.kernels.jit import Codes, Floats, Keys, RowList, RowTable, Vectors, inline, kernel, typed_kernel

_WALKERS = 4
_SEEDS = 4  # The entry points that a walk starts from.
_PATIENCE = 6  # The best nodes that a walk expands even when they lie beyond its cutoff.


@inline
def _visit(seen: np.ndarray, node: int) -> bool:
    """Mark the node, and tell whether it is new. Bit 0 stands for the -1 that pads a list of links."""
    position = np.uint32(node + 1)
    word, bit = position >> 6, np.uint64(1) << np.uint64(position & 63)
    marks = seen[word]
    seen[word] = marks | bit
    return marks & bit == 0


@kernel
def _node_of(rows: np.ndarray, row: int) -> int:
    node = int(np.searchsorted(rows, row)) if rows[0] <= row <= rows[-1] else 0
    return node if rows[node] == row else -1


@inline
def _start(table: tuple, query: tuple, entries: np.ndarray, skipped: int, best: np.ndarray, seen: np.ndarray) -> None:
    """Put the best few entry points in the beam."""
    best[:] = beam.EMPTY
    seen[:] = 0
    for at in range(len(entries)):
        node = np.uint32(entries[at])
        estimate = score(table, node, query)
        if estimate < best[_SEEDS - 1] and node != skipped:
            beam.insert(best, _SEEDS, beam.key_of(estimate, node))
    _visit(seen, -1)
    _visit(seen, skipped)
    for at in range(_SEEDS):
        if best[at] < beam.EMPTY:
            _visit(seen, beam.row_of(best[at]))


@inline
def _gather(links: np.ndarray, seen: np.ndarray, fresh: np.ndarray) -> int:
    """List the links that lead to new nodes, without a branch."""
    count = 0
    for at in range(len(links)):
        node = links[at]
        fresh[np.uintp(count)] = node
        count += _visit(seen, node)
    return count


@inline
def _fetch(table: tuple, node: int) -> None:
    codes, bias = table
    prefetch_row(codes, node)
    simd.prefetch(np.intp(bias.ctypes.data) + 4 * node)


@inline
def _score_all(table: tuple, query: tuple, nodes: np.ndarray, worst: float, keys: np.ndarray, due: np.ndarray) -> int:
    """List the keys of the nodes that beat `worst`, while fetching the nodes that are `due` next."""
    kept = 0
    for at in range(len(nodes)):
        if at < len(due):
            _fetch(table, due[at])
        node = np.uint32(nodes[at])
        key = beam.key_of(score(table, node, query), node)
        keys[np.uintp(kept)] = key
        kept += key < worst
    for at in range(len(nodes), len(due)):
        _fetch(table, due[np.uintp(at)])
    return kept


@inline
def _first_unexpanded(best: np.ndarray, width: int) -> int:
    at = 0
    while at < width:
        expanded = simd.first_even(np.intp(best.ctypes.data) + 8 * at)
        at += expanded
        if expanded < 16:
            break
    return at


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
    table, walkers = (codes, bias), min(_WALKERS, len(queries))
    found = np.empty((len(queries), width))
    levels, scales, zeros = quantise_queries(queries, codes.shape[1], step)
    beams = np.empty((walkers, width + 20))  # Vector instructions reach past the end.
    seen = np.empty((walkers, len(codes) // 64 + 1), np.uint64)
    fresh, counts = np.empty((walkers, links.shape[1] + 1), np.int32), np.zeros(walkers, np.int64)
    keys = np.empty(links.shape[1] + 1)
    serving, expanding = np.full(walkers, -1), np.full(walkers, -1)
    started = finished = turn = 0
    while finished < len(queries):
        after = turn + 1 if turn + 1 < walkers else 0
        if expanding[after] >= 0:
            counts[after] = _gather(links[expanding[after]], seen[after], fresh[after])
            expanding[after] = -1
        i, best = serving[turn], beams[turn]
        if i >= 0:
            nodes, due = fresh[turn, : counts[turn]], fresh[after, : counts[after]]
            for at in range(_score_all(table, (levels[i], scales[i], zeros[i]), nodes, best[width - 1], keys, due)):
                beam.insert(best, width, keys[at])
            counts[turn] = 0
            at = _first_unexpanded(best, width)
            if at < width and (at < _PATIENCE or best[at] < cutoffs[i]):
                expanding[turn] = beam.row_of(best[at])
                best[at] = beam.flagged(best[at])
                prefetch_row(links, expanding[turn])
            else:
                for at in range(width):
                    found[i, at] = best[at]
                serving[turn] = -1
                finished += 1
        elif started < len(queries):
            i = serving[turn] = started
            _start(table, (levels[i], scales[i], zeros[i]), entries, _node_of(rows, skip[i]), best, seen[turn])
            started += 1
        turn = after
    return found
