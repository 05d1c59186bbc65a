"""Build a graph: nodes enter in batches, and each is linked to some of what a walk of the graph so far finds.

No node of a batch sees another, so the threads share no writes and the graph is the same however many there are.

A copy or near-copy of a node does not enter. It is a *duplicate*, scored whenever a walk finds that node, its
*representative*.
In the graph, copies would spend their links on one another, and fill the beam of any walk that came near.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from annsvc.index.codes import CodedRows
from annsvc.index.encoder import Encoder
from annsvc.index.memory import placed
from annsvc.index.order import entry_order
from annsvc.index.space import Space
from annsvc.index.whitening import ROWS_A_DIMENSION, Whitened
from annsvc.kernels import beam, linking
from annsvc.kernels.copies import MOST_NEAR_COPIES
from annsvc.kernels.graph import WALKERS, walk
from annsvc.runtime import progress, threads

_WAITING = 8  # Links that a full node collects before it chooses among them.
_FEWEST_INCOMING = 4
_GROWTH, _BATCHES = 8, 64  # A batch is at most an eighth of the nodes before it, and a 64th of them all.
_CHUNK = 256
_NO_SKIP, _NO_CUTOFF = np.full(_CHUNK, -1, np.int32), np.full(_CHUNK, beam.EMPTY)


class _Scratch(threading.local):
    seen = np.zeros((WALKERS, 0), np.uint64)


scratch = _Scratch()


class Linking(NamedTuple):
    """How a graph is linked. An index stores this, for the segments to come."""

    degree: int  # The most links of a node.
    width: int  # Of the walk that finds a node its candidates.
    whitened: bool


# For queries that are like the rows: more links, or a wider walk, only made those slower.
NEAR = Linking(32, 100, False)
# For queries that are not. On source code, whitening saves a quarter of the time and the rest of this another quarter.
FAR = Linking(48, 128, True)


@dataclass(frozen=True, eq=False)
class Graph:
    links: np.ndarray  # For each node, padded with -1.
    entries: np.ndarray  # The first nodes to enter. They hold the longest links, and stand in for HNSW's upper levels.
    copies: np.ndarray  # Representatives, ascending, above their duplicates.


def entry_count(nodes: int) -> int:
    return max(16, round(nodes**0.5))


def seen_bits(nodes: int) -> np.ndarray:
    """Clear bits for a walk to mark nodes in. A thread keeps its own, so that no query pays to clear them all."""
    if scratch.seen.shape[1] <= nodes // 64:
        scratch.seen = np.zeros((WALKERS, nodes // 64 + 1), np.uint64)
    return scratch.seen


def link(space: Space, coded: CodedRows, encoder: Encoder, how: Linking) -> Graph:
    if how.whitened and encoder.metric != "ip" and len(coded.rows) >= ROWS_A_DIMENSION * encoder.dim:
        encoder = Whitened(space, encoder, coded.rows)
        coded = CodedRows.encode(space, encoder, coded.rows, 0)
    builder, order = _Builder(coded, encoder, how), entry_order(coded.rows)
    builder.enter(order, progress.advance)
    # In a graph that is still sparse, any neighbour in a tight cluster looks like a near-copy. So they are asked again.
    builder.enter(builder.release_near_copies(order), lambda _: progress.checkpoint())
    return builder.finish()


class _Builder:
    def __init__(self, coded: CodedRows, encoder: Encoder, how: Linking) -> None:
        count, self._width = len(coded.rows), how.width
        self._coded, self._encoder, self._entered = coded, encoder, 0
        self._links, self._entries = placed(np.broadcast_to(np.int32(-1), (count, how.degree))), np.empty(0, np.int32)
        self._waiting = placed(np.broadcast_to(np.int32(-1), (count, _WAITING)))
        self._representatives, self._same = np.full(count, -1, np.int32), np.zeros(count, bool)
        self._near_copies = np.zeros(count, np.int32)
        self._squares = placed(np.zeros(count, np.float32))
        self._bias = np.zeros(count, np.float32) if encoder.metric == "ip" else self._squares
        self._table = coded.codes, encoder.dim, self._squares, encoder.metric == "ip"

    def enter(self, nodes: np.ndarray, report: Callable[[float], None]) -> None:
        done = 0
        while done < len(nodes):
            report(done / len(nodes))
            size = max(1, min(self._entered // _GROWTH, max(len(self._links) // _BATCHES, 32)))
            batch = nodes[done : done + size]
            chunk = min(max(-(-len(batch) // threads.count()), 32), _CHUNK)
            # Rows that were written together are often alike, so in their own order they share more of the cache.
            threads.for_each_slice(partial(self._link_out, np.sort(batch)), len(batch), chunk)
            self._link_back(self._without_duplicates(batch))
            done, self._entered = done + len(batch), self._entered + len(batch)

    def release_near_copies(self, order: np.ndarray) -> np.ndarray:
        self._near_copies[:] = 0
        return order[(self._representatives[order] >= 0) & ~self._same[order]]

    def finish(self) -> Graph:
        representatives, duplicates = self._representatives, np.flatnonzero(self._representatives >= 0)
        # Links that still wait are dropped. Choosing again would shape the graph around the last rows to enter, and
        # those are the ones that are held out as queries.
        linking.adopt(np.flatnonzero(representatives < 0).astype(np.int32), _FEWEST_INCOMING, self._links)
        duplicates = duplicates[np.lexsort([self._same[duplicates], representatives[duplicates]])]
        return Graph(self._links, np.sort(self._entries), np.array([representatives[duplicates], duplicates], np.int32))

    def _link_out(self, batch: np.ndarray, part: slice) -> None:
        nodes, coded = batch[part], self._coded
        queries = coded.levels(nodes, self._encoder)
        squares = self._squares[nodes] = np.einsum("ij,ij->i", queries, queries)
        graph = coded.codes, 1.0, self._bias, coded.rows, self._links, self._entries, seen_bits(len(coded.rows))
        found, _ = walk(*graph, queries, squares, _NO_SKIP, _NO_CUTOFF, self._width, 0.0, 0)
        self._representatives[nodes], self._same[nodes] = linking.link_out(*self._table, nodes, found, self._links)

    def _without_duplicates(self, batch: np.ndarray) -> np.ndarray:
        near = batch[(self._representatives[batch] >= 0) & ~self._same[batch]]
        full = self._near_copies[self._representatives[near]] >= MOST_NEAR_COPIES
        np.add.at(self._near_copies, self._representatives[near], 1)
        self._representatives[near[full]] = -1
        is_duplicate = self._representatives[batch] >= 0
        self._links[batch[is_duplicate]] = -1
        return batch[~is_duplicate]

    def _link_back(self, nodes: np.ndarray) -> None:
        self._entries = np.append(self._entries, nodes[: entry_count(len(self._links)) - len(self._entries)])
        pairs = (self._links[nodes].astype(np.int64) << 32 | nodes[:, None]).ravel()
        pairs = np.sort(pairs[pairs >= 0])
        sources, targets = pairs.astype(np.int32), (pairs >> 32).astype(np.int32)

        def link_back(part: slice) -> None:
            # All of a target's new links go to the part that holds its first one.
            start, stop = (at and np.searchsorted(targets, targets[at - 1], "right") for at in (part.start, part.stop))
            linking.link_back(*self._table, sources[start:stop], targets[start:stop], self._links, self._waiting)

        threads.for_each_slice(link_back, len(targets), 16 * _CHUNK)
