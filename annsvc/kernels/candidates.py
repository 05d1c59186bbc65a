"""Gather candidates for a rerank, from each segment by the walk or the scan that the plan names."""

import math
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np

from annsvc.kernels import beam, jit
from annsvc.kernels.beam import EMPTY, key_of, row_of, score_of
from annsvc.kernels.codes import scan
from annsvc.kernels.copies import add_duplicates, put_first, span_of_hash
from annsvc.kernels.graph import WIDEST, walk
from annsvc.kernels.jit import Beams, RowList, Vectors, inline, subroutine, typed_kernel
from annsvc.kernels.packed import PackedIndex, PackedSegment
from annsvc.kernels.plan import COMPARE, SCAN, WALK, Plan, scan_cost, walk_cost
from annsvc.kernels.project import project
from annsvc.kernels.rerank import IP
from annsvc.kernels.selection import ACCEPT, Filter, between, is_everything, keep_between, verdicts

Widths = Annotated[np.ndarray, jit._array(numba.int32, 1, written=True)]


class Aim(NamedTuple):
    """The hits that are wanted, and the effort for them. `index/effort.py` describes that."""

    k: int
    width: int
    depth: int
    hardness: float


class Queries(NamedTuple):
    vectors: np.ndarray  # Of unit length, under cosine.
    skip: np.ndarray  # For each, a row to treat as never stored, or -1.
    metric: int


class Projected(NamedTuple):
    vectors: np.ndarray
    energy: np.ndarray  # The squared lengths before the projection.
    hashes: np.ndarray  # Of the vectors before the projection.


@inline
def widest(aim: Aim) -> int:
    return WIDEST * aim.width if aim.hardness else aim.width


@subroutine
def counting(count: int) -> np.ndarray:
    numbers = np.empty(count, np.int32)
    for at in range(count):
        numbers[at] = at
    return numbers


@subroutine
def some_of(queries: Queries, chosen: np.ndarray) -> Queries:
    vectors, skip = np.empty((len(chosen), queries.vectors.shape[1]), np.float32), np.empty(len(chosen), np.int32)
    for at, i in enumerate(chosen):
        skip[at] = queries.skip[i]
        for t in range(vectors.shape[1]):
            vectors[at, t] = queries.vectors[i, t]
    return Queries(vectors, skip, queries.metric)


@typed_kernel
def split(wanted: RowList, rows: RowList, table: RowList) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes and rows of the `wanted` rows that a segment holds, and the others. Without gaps it needs no table."""
    nodes, held = np.empty(len(wanted), np.int32), np.empty(len(wanted), np.int32)
    others, first, span, count, left = np.empty(len(wanted), np.int32), rows[0], rows[-1] - rows[0], 0, 0
    for row in wanted:
        node = row - first if np.uintp(row - first) <= np.uintp(span) else -1
        if len(table) and node >= 0:
            node = table[np.uintp(node)]
        if node >= 0:
            nodes[np.uintp(count)], held[np.uintp(count)] = node, row
            count += 1
        else:
            others[np.uintp(left)] = row
            left += 1
    return nodes[:count], held[:count], others[:left]


@inline
def _add_own(segment: PackedSegment, held: RowList, wanted_hash: int, skipped: int, best: np.ndarray) -> None:
    """Put first those of the `held` rows that have the query's own vector."""
    start, end = span_of_hash(segment.hashes, wanted_hash)
    for word in segment.hashes[start:end]:
        own = segment.rows[np.int32(word)]
        for row in held:
            if row == own and row != skipped:
                put_first(row, best)


@subroutine
def _scan(
    segment: PackedSegment,
    wanted: RowList,
    projected: Projected,
    skip: RowList,
    pending: RowList,
    aim: Aim,
    widths: Widths,
    found: Beams,
) -> np.ndarray:
    """Merge the best of the `wanted` rows into the `pending` beams, and return those that the segment does not hold."""
    nodes, held, others = split(wanted, segment.rows, segment.node_table)
    sizes = np.empty(len(widths), np.int32)
    for i in pending:
        widths[i] = max(widths[i], aim.width)
        sizes[i] = max(widths[i], aim.depth)
    scan(segment.codes, segment.step, segment.bias, nodes, held, projected.vectors, skip, pending, sizes, found)
    for i in pending:
        _add_own(segment, held, projected.hashes[i], skip[i], found[i])
    return others


@inline
def _offset(index: PackedIndex, segment: PackedSegment, metric: int, reduced: np.ndarray, energy: float) -> Any:
    """What makes a query's scores squared distances.

    Under inner product they are those from a query as long as the longest row, to rows padded to that length.
    """
    if metric != IP and index.is_orthonormal:
        return energy
    squares = np.float32(0)
    for t in range(len(reduced)):
        squares += reduced[t] * reduced[t]
    return np.float32(2) * segment.longest * np.sqrt(squares) if metric == IP else squares


@inline
def _name_by_row(segment: PackedSegment, wanted_hash: int, skipped: int, best: np.ndarray, listed: np.ndarray) -> int:
    """Add the nodes that have the query's own vector, turn all nodes into rows, and list those. Returns how many."""
    rows, (start, end) = segment.rows, span_of_hash(segment.hashes, wanted_hash)
    for word in segment.hashes[start:end]:
        if rows[np.int32(word)] != skipped:
            put_first(np.int32(word), best)
    for at in range(len(best)):
        if best[at] >= EMPTY:
            return at
        # A segment without gaps needs no look at its rows, each of which would be a wait for memory.
        row = rows[row_of(best[at])] if len(segment.node_table) else rows[0] + row_of(best[at])
        best[at], listed[at] = key_of(score_of(best[at]), row), row
    return len(best)


@typed_kernel
def admit(
    beams: Beams,
    verdicts: RowList,
    skip: RowList,
    spent: RowList,
    share: float,
    sigmas: float,
    k: int,
    widest: int,
    pending: RowList,
    widths: Widths,
    found: Beams,
) -> np.ndarray:
    """Merge the accepted rows of `beams` into what the `pending` queries have found. No `verdicts` accepts all.

    A `share` of all rows match, so the width that a query first `spent` says how many it should have met. `widths`
    rises to that. Returns the queries left untouched because their search did not reach far enough: it holds too
    few, and a row just past its end could still matter.
    """
    short, shorts, tested = np.empty(len(pending), np.int32), 0, 0
    admitted, earlier = np.empty(beams.shape[1] + 1), np.empty(found.shape[1] + 1)
    for j, i in enumerate(pending):
        likely = min(max(int(spent[i] * share + 0.5), k), widest)
        needed = max(int(likely - sigmas * math.sqrt(likely * (1 - share)) + 0.5), k)
        widths[i], count, last = max(widths[i], likely), 0, -EMPTY
        for key in beams[j]:
            if key >= EMPTY:
                break
            admitted[np.uintp(count)] = last = key
            count += (not len(verdicts) or verdicts[np.uintp(tested)] == ACCEPT) & (row_of(key) != skip[i])
            tested += 1
        if count < needed and last < found[i, needed - 1]:
            short[shorts] = i
            shorts += 1
        else:
            admitted[count] = EMPTY
            beam.merge(admitted[: count + 1], found[i], earlier)
    return short[:shorts]


@subroutine
def _explore(
    index: PackedIndex,
    segment: PackedSegment,
    queries: Queries,
    projected: Projected,
    cutoffs: np.ndarray,
    pace: tuple,
    seen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Walk, and add what no link leads to. Returns beams of rows, the widths spent, and all those rows in one list."""
    reduced, skip, offsets = projected.vectors, queries.skip, np.empty(len(projected.energy), np.float32)
    for i in range(len(offsets)):
        offsets[i] = _offset(index, segment, queries.metric, reduced[i], projected.energy[i])
    codes, step, bias, rows = segment.codes, segment.step, segment.bias, segment.rows
    links, entries, (reach, hardness, ranks) = segment.links, segment.entries, pace
    beams, spent = walk(
        codes, step, bias, rows, links, entries, seen, reduced, offsets, skip, cutoffs, reach, hardness, ranks
    )
    if len(segment.has_duplicates):
        add_duplicates(codes, step, bias, rows, segment.has_duplicates, segment.copies, reduced, skip, spent, beams)
    listed, count = np.empty(beams.size, np.int32), 0
    for i in range(len(beams)):
        count += _name_by_row(segment, projected.hashes[i], skip[i], beams[i], listed[count:])
    return beams, spent, listed[:count]


@subroutine
def project_queries(index: PackedIndex, vectors: Vectors) -> Projected:
    reduced, energy, hashes = project(vectors, index.mean, index.panels)
    return Projected(reduced, energy, hashes)


@subroutine
def _walk(
    index: PackedIndex,
    selection: Filter,
    plan: Plan,
    number: int,
    queries: Queries,
    projected: Projected,
    aim: Aim,
    seen: np.ndarray,
    widths: Widths,
    found: Beams,
) -> np.ndarray:
    """Walk one segment, and further where a query meets too few matches, until a scan of them all is cheaper.

    Returns the queries whose first walk fell short.
    """
    segment, count, costs = index.segments[number], plan.counts[number], index.costs
    share = count / len(segment.rows)
    pace: tuple = plan.reaches[number], aim.hardness, plan.ranks[number]
    pending, some, theirs = counting(len(found)), queries, projected
    short = first_spent = pending[:0]
    while len(pending) and walk_cost(costs, segment, count, pace[0]) < scan_cost(costs, segment, count):
        if len(pending) < len(found):
            some = some_of(queries, pending)
            theirs = project_queries(index, some.vectors)
        cutoffs = np.empty(len(pending))  # What other segments have given already cuts this walk short.
        for at, i in enumerate(pending):
            cutoffs[at] = found[i, widths[i] - 1] if widths[i] and costs.cutoffs else EMPTY
        beams, spent, rows = _explore(index, segment, some, theirs, cutoffs, pace, seen)
        passed = rows[:0] if is_everything(selection) else verdicts(selection, rows, -1)
        is_first, first_spent = not len(first_spent), first_spent if len(first_spent) else spent
        skip, most = queries.skip, widest(aim)
        pending = admit(beams, passed, skip, first_spent, share, costs.sigmas, aim.k, most, pending, widths, found)
        short, pace = pending if is_first else short, (pace[0] * costs.widening, np.float32(0), np.intp(0))
    if len(pending):
        rows = between(selection, np.intp(segment.rows[0]), segment.end)
        _scan(segment, rows, projected, queries.skip, pending, aim, widths, found)
    return short if share < 1 else short[:0]


@inline
def _next_largest(plan: Plan, done: np.ndarray) -> int:
    """The segment with the most matches of those that are yet to be walked, or -1."""
    largest = -1
    for at in range(len(done)):
        if plan.methods[at] == WALK and not done[at] and (largest < 0 or plan.counts[at] > plan.counts[largest]):
            largest = at
    return largest


@subroutine
def gather(
    index: PackedIndex,
    selection: Filter,
    plan: Plan,
    listed: np.ndarray,
    queries: Queries,
    projected: Projected,
    aim: Aim,
    seen: np.ndarray,
    widths: Widths,
    found: Beams,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `found` from the graph segments, and raise `widths` to what each query spent.

    `listed` holds at least the matches that no walk will find. Returns those of them that are left to compare, and
    the queries that had to look past rows that do not match, in the segment with the most matches.
    """
    everyone = counting(len(found))
    done, displaced, most = np.zeros(len(index.segments), np.int64), everyone[:0], 0.0
    for _ in range(len(done)):
        largest = _next_largest(plan, done)
        if largest < 0:
            break
        done[largest] = 1
        if not index.segments[largest].lists:
            short = _walk(index, selection, plan, largest, queries, projected, aim, seen, widths, found)
            displaced, most = displaced if most else short, max(most, plan.counts[largest])
    for at in range(len(index.segments)):
        segment, before = index.segments[at], len(listed)
        if plan.methods[at] == SCAN and not segment.lists:
            listed = _scan(segment, listed, projected, queries.skip, everyone, aim, widths, found)
            held = before - len(listed)
            if held > most:
                displaced, most = everyone if held < len(segment.rows) else everyone[:0], float(held)
        elif plan.methods[at] != COMPARE:
            listed = listed[: keep_between(listed, segment.rows[0], segment.end, False)]
    return listed, displaced
