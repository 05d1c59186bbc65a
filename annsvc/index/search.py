"""Find the nearest selected rows. One kernel does that, and this does the little that it hands back."""

import math
from time import CLOCK_MONOTONIC, clock_gettime_ns, perf_counter

import numpy as np

from annsvc.index import exact, lists
from annsvc.index.effort import Effort
from annsvc.index.guard import NO_WATCH
from annsvc.index.layout import NO_INDEX, Index
from annsvc.index.linking import scratch, seen_bits
from annsvc.index.reads import SUSPICIOUS_SECONDS, disk
from annsvc.index.space import QUERIES_A_READ, Space, gil_taken_at
from annsvc.kernels import beam
from annsvc.kernels.rerank import finish
from annsvc.kernels.search import search as search_kernel
from annsvc.kernels.signs import SIGNS, Watch, note
from annsvc.runtime import threads
from annsvc.storage.fields import Selection

# Queries that one thread takes at once. Many walk before any is reranked, which flushes the graph from the cache.
_LEAST_CHUNK, _MOST_CHUNK = 24, 512
_CHUNK_CANDIDATES = 1 << 17
_NO_SKIP, _EXACT = np.full(_MOST_CHUNK, -1, np.int32), Effort(0, 0)
_INT32, _INT64, _FLOAT32 = np.dtype(np.int32), np.dtype(np.int64), np.dtype(np.float32)

# Each query's rows, distances, width and signs; and how many queries are in doubt. The width of an exact search is 0.
Found = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]


def search(
    space: Space,
    index: Index | None,
    selection: Selection,
    queries: np.ndarray,
    k: int,
    effort: Effort | None,
    skip: np.ndarray | None = None,
    watch: Watch = NO_WATCH,
) -> Found:
    """The min(k, matches) nearest rows to each query; exactly those if there is no `effort`.

    `skip` names, for each query, one row to treat as if it had never been stored.
    """
    count, program = len(queries), selection.program
    k = min(k, program.live) if count and skip is None else max(0, min(k, selection.count - (skip is not None)))
    if count > _LEAST_CHUNK and count > (chunk := _chunk(count, effort.widest if effort else k)):
        return _in_chunks(space, index, selection, queries, k, effort, skip, watch, chunk)
    hits, widths = np.empty((count, (k + 3) & -4)), np.zeros(count, _INT32)
    rows, distances = np.empty((count, k), _INT64), np.empty((count, k), _FLOAT32)
    signs = np.empty((count, SIGNS + 1), _FLOAT32)
    if not (count and k):
        return rows, distances, widths, signs, 0
    has_lists = bool(index and index.has_lists and effort)
    searched, fewest, doubted, skip = 0, 0, 0, _NO_SKIP if skip is None else skip
    if index or search_kernel.overloads:  # A first answer on a new machine does not wait for this to compile.
        packed, (width, depth, hardness) = index.packed if index else NO_INDEX, effort or _EXACT
        seen, started = scratch.seen, perf_counter()
        if seen.shape[1] <= packed.rows >> 6:
            seen = seen_bits(packed.rows)
        searched, fewest, damaged, doubted = search_kernel(
            space.packed.address, packed.address, program.address, selection.operands, queries, skip,
            width, depth, hardness, (NO_WATCH if has_lists else watch).address, disk.busy > 0, seen,
            hits, widths, signs, rows, distances,
        )  # fmt: skip
        gil_taken_at[0] = clock_gettime_ns(CLOCK_MONOTONIC)  # Again, since this thread may have slept for it.
        if disk.busy or perf_counter() - started > SUSPICIOUS_SECONDS:
            disk.note(started)
        if damaged >= 0:
            space.refuse(damaged)
    else:
        hits.fill(beam.EMPTY)
    if searched < len(program.died) or has_lists:
        _go_on(space, index, selection, queries, skip, k, effort, searched, hits, widths, signs)
        doubted = note(watch.address, signs) if has_lists else doubted
        fewest = finish(hits, space.kernel_metric, rows, distances)
    if fewest == k:
        return rows, distances, widths, signs, doubted
    if widths.any():  # Fewer than k match, or scores overflowed under an extreme model.
        return search(space, None, selection, queries, k, None, None if skip is _NO_SKIP else skip)
    return rows[:, :fewest].copy(), distances[:, :fewest].copy(), widths, signs, 0


def _go_on(
    space: Space,
    index: Index | None,
    selection: Selection,
    queries: np.ndarray,
    skip: np.ndarray,
    k: int,
    effort: Effort | None,
    searched: int,
    hits: np.ndarray,
    widths: np.ndarray,
    signs: np.ndarray,
) -> None:
    """Add to `hits` what the kernel has left: inverted lists, and the rows from `searched` on."""

    def quick_distances() -> np.ndarray:
        return search(space, index, selection, queries, k, Effort(2 * k + 16, 2 * k), own_skip)[1]

    comparable, own_skip = space.comparable(queries), None if skip is _NO_SKIP else skip
    if not searched:
        exact.search(space, index, selection, comparable, skip, k, None if effort else quick_distances, hits)
        return
    if index and index.has_lists and effort:
        lists.search(space, index, selection, comparable, skip, k, effort, hits, widths, signs)
    if searched < selection.size:
        space.compare_all(selection.between(searched, selection.size), comparable, skip, k, hits)


def _chunk(queries: int, width: int) -> int:
    """As many queries as have their candidates fit the cache, evened out between the threads."""
    if disk.busy:
        return QUERIES_A_READ
    most = min(max(_CHUNK_CANDIDATES // max(width, 1), _LEAST_CHUNK), _MOST_CHUNK)
    chunks = threads.count() * math.ceil(queries / (threads.count() * most))
    return max(_LEAST_CHUNK, math.ceil(queries / chunks))


def _in_chunks(
    space: Space,
    index: Index | None,
    selection: Selection,
    queries: np.ndarray,
    k: int,
    effort: Effort | None,
    skip: np.ndarray | None,
    watch: Watch,
    chunk: int,
) -> Found:
    parts: dict[int, Found] = {}

    def search_part(some: slice) -> None:
        own = None if skip is None else skip[some]
        parts[some.start] = search(space, index, selection, queries[some], k, effort, own, watch)

    threads.for_each_slice(search_part, len(queries), chunk)
    *tables, doubted = zip(*(parts[first] for first in sorted(parts)), strict=True)
    rows, distances, widths, signs = map(np.concatenate, tables)
    return rows, distances, widths, signs, sum(doubted)
