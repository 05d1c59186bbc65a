"""A whole search in one call: from a filter's values and the queries as they were given, to hits.

It plans, gathers candidates, reranks them on the originals, and verifies those as it reads them. It leaves two things
to Python: inverted lists, which FAISS searches, and comparing many rows, which must be cut up so that a deadline is
noticed.
"""

import numpy as np

from annsvc.kernels import beam, system
from annsvc.kernels.candidates import Aim, Queries, Widths, counting, gather, project_queries, some_of, widest
from annsvc.kernels.checksum import failing
from annsvc.kernels.graph import Seen
from annsvc.kernels.jit import (
    Beams,
    Distances,
    HitRows,
    RowList,
    Vectors,
    inline,
    subroutine,
    typed_kernel,
)
from annsvc.kernels.packed import PackedIndex, PackedOriginals
from annsvc.kernels.plan import COMPARE, WALK, Plan, make_plan
from annsvc.kernels.rerank import COSINE, compare_all, compare_one, finish, rerank_to_depth, unit_length
from annsvc.kernels.selection import Filter, Program, between, bind, is_long, keep_between
from annsvc.kernels.signs import FIRST_CANDIDATES, Watch, note, read_signs

_MOST_COMPARED, _MOST_VALUES = 2048, 1 << 26  # In one call. Beyond so many rows, codes can rule most of them out.


@inline
def _searched_until(index: PackedIndex, selection: Filter, plan: Plan, values: int) -> int:
    """The row from which on the matches are too many to compare here. Each takes so many `values`."""
    size, most, matches = len(selection.program.died), min(_MOST_COMPARED, _MOST_VALUES // values), 0.0
    for count in plan.counts:
        matches += count
    at_most = len(plan.listed) if plan.is_listed else selection.bound
    if at_most > most and not plan.depth and (matches > most or not matches):
        return 0
    return index.end if min(at_most, size - index.end) > most else size


@subroutine
def _listed(index: PackedIndex, selection: Filter, plan: Plan, stop: int) -> np.ndarray:
    """At least the matches before `stop` that are to be scanned or compared."""
    if plan.is_listed:
        listed = plan.listed
        return listed if stop == len(selection.program.died) else listed[: keep_between(listed, 0, stop, True)]
    start = index.end
    for at in range(len(index.segments) - 1, -1, -1):
        if plan.methods[at] != WALK and (plan.methods[at] == COMPARE or not index.segments[at].lists):
            start = index.segments[at].rows[0]
    return between(selection, min(start, stop), stop)


@subroutine
def _rows_to_read(found: Beams, loose: RowList) -> np.ndarray:
    candidates = beam.first_rows(found, found.shape[1])
    rows = np.empty(len(candidates) + len(loose), np.int32)
    for at in range(len(rows)):
        rows[at] = candidates[at] if at < len(candidates) else loose[at - len(candidates)]
    return rows


@subroutine
def _search_once(
    originals: PackedOriginals,
    index: PackedIndex,
    selection: Filter,
    plan: Plan,
    stop: int,
    queries: Queries,
    aim: Aim,
    is_cold: bool,
    seen: Seen,
    widths: Widths,
    hits: Beams,
    signs: Distances,
) -> tuple[np.ndarray, int]:
    """Follow a plan. Returns the queries that need a deeper rerank, and a row that is damaged, or -1."""
    vectors, metric, k, count = originals.vectors, originals.metric, aim.k, len(hits)
    loose, displaced = _listed(index, selection, plan, stop), np.empty(0, np.int32)
    found = beam.new(count, max(widest(aim), aim.depth) if plan.depth else 1)
    projected = project_queries(index, queries.vectors if plan.depth else queries.vectors[:0])
    if plan.depth:
        loose, displaced = gather(index, selection, plan, loose, queries, projected, aim, seen, widths, found)
        beam.cut(found, widths, k, aim.width, aim.depth)
    read = loose[:0] if originals.all_verified[0] and not is_cold else _rows_to_read(found, loose)
    if is_cold:
        system.read_ahead(vectors, read)
    true = np.empty((count, FIRST_CANDIDATES), np.float32)
    late = rerank_to_depth(vectors, metric, queries.vectors, found, k, displaced, hits, true)
    if plan.depth and len(signs):
        is_filtered = selection.program.is_filtered
        read_signs(projected.vectors, projected.energy, found, true, widths, aim.width, metric, is_filtered, signs)
    if count == 1:
        compare_one(vectors, metric, loose, queries.vectors, queries.skip, k, hits)
    elif len(loose):
        compare_all(vectors, metric, loose, queries.vectors, queries.skip, k, hits)
    damaged = failing(originals.words, originals.checksums, originals.verified, read)
    return late, damaged[0] if len(damaged) else -1


@typed_kernel
def search(
    originals: PackedOriginals,
    index: PackedIndex,
    program: Program,
    operands: bytes,
    vectors: Vectors,
    skip: RowList,
    width: int,
    depth: int,
    hardness: float,
    watch: Watch,
    is_cold: bool,
    seen: Seen,
    hits: Beams,
    widths: Widths,
    signs: Distances,
    rows: HitRows,
    distances: Distances,
) -> tuple[int, int, int, int]:
    """Fill the last five arrays with each query's nearest matches, its signs, and its width, which is 0 if exact.

    Returns the row from which on it has not searched, the fewest hits of any query, a damaged row or -1, and how
    many queries the `watch` doubts. `is_cold` says that the originals come from the disk.

    Beyond rows that do not match, many lie at nearly the same distance, and codes rank them poorly. That shows when
    the last of a query's candidates still get into its hits. Such a query is searched again, deeper.
    """
    system.note_gil_released(originals.gil_taken_at)
    selection, k, pending, damaged = bind(program, operands), rows.shape[1], counting(len(vectors)), -1
    comparable = unit_length(vectors) if originals.metric == COSINE else vectors.copy()
    queries, stop = Queries(comparable, skip[: len(vectors)].copy(), originals.metric), -1
    unread, signs[:] = signs, np.nan
    hits[:], width = beam.EMPTY, width and max(width, k)
    while damaged < 0 and not is_long(selection):
        plan = make_plan(index, selection, k, width, depth)
        stop = _searched_until(index, selection, plan, comparable.size) if stop < 0 else stop
        if not stop:
            break
        aim = Aim(k, width, plan.depth, hardness)
        best, spent = beam.new(len(pending), k), np.zeros(len(pending), np.int32)
        late, damaged = _search_once(
            originals, index, selection, plan, stop, queries, aim, is_cold, seen, spent, best, unread
        )
        unread = signs[:0]  # Those of a deeper search would not compare with the usual.
        for at, i in enumerate(pending):
            widths[i] = spent[at] or widths[i]
            for place in range(k):
                hits[i, place] = best[at, place]
        if not len(late) or not index.costs.deepening:
            break
        queries, width = some_of(queries, late), max(width, index.costs.deepening * plan.depth)
        depth = max(depth, k) * index.costs.deepening
        for at in range(len(late)):
            late[at] = pending[late[at]]
        pending = late
    fewest, doubted = finish(hits, originals.metric, rows, distances), note(watch, signs)
    system.await_gil(originals.gil_taken_at)
    return max(stop, 0), fewest, damaged, doubted
