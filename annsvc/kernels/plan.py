"""The planner: how to search each segment for one filter and one effort. Single queries and batches get the same plan.

A segment's matches can be *compared* with the query as originals, *scanned* as codes, or *walked* to through the
graph. The planner estimates how many there are, prices the three ways from `Costs`, and takes the cheapest.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from annsvc.kernels.jit import inline, subroutine, typed_kernel
from annsvc.kernels.packed import Costs, PackedIndex, PackedSegment
from annsvc.kernels.selection import Filter, Program, between, bind, entries_of, is_everything, sample

COMPARE, SCAN, WALK = range(3)
_SAMPLED, _TELLING = 128, 16  # The matches to draw, and the fewest to go by. With fewer, all are listed and counted.
_EVENLY_DEAD = 0.98  # With more of the indexed rows live, it hardly matters which segments hold the others.
_RANKS = 10  # Hardness is told from at least this many of the nearest rows.


class Plan(NamedTuple):
    methods: np.ndarray  # For each segment.
    counts: np.ndarray  # About how many matches each holds.
    reaches: np.ndarray  # The width of a walk there, which makes up for the rows that do not match.
    ranks: np.ndarray  # How many of a walk's nearest rows tell a query's hardness.
    depth: int  # Of the rerank. It is 0 if every match is compared.
    is_listed: bool  # Whether the matches had to be listed to be counted.
    listed: np.ndarray  # Then these are all of them.


@inline
def compare_cost(costs: Costs, dim: int, rows: float) -> float:
    return rows * (costs.row + costs.row_value * dim)


@inline
def scan_cost(costs: Costs, segment: PackedSegment, rows: float) -> float:
    if segment.lists:  # Inverted lists scan all their codes or none.
        return costs.segment + len(segment.rows) * costs.listed_code
    return costs.segment + rows * (costs.code + costs.code_byte * segment.codes.shape[1])


@inline
def walk_cost(costs: Costs, segment: PackedSegment, rows: float, reach: float) -> float:
    if reach >= len(segment.rows):
        return np.inf
    if segment.lists:
        return scan_cost(costs, segment, rows) * reach / (costs.width_a_list * segment.lists)
    excluded = 1 - rows / len(segment.rows)
    return scan_cost(costs, segment, reach * (costs.codes_a_step + costs.codes_an_excluded_step * excluded))


@inline
def _reach(costs: Costs, share: float, k: int, width: int) -> tuple[int, int]:
    """The width of a walk that meets enough matches where they are a `share` of the rows, and its ranks."""
    fewest = k + costs.sigmas * math.sqrt(width * (1 - share))
    return int(min(max(width, fewest) / share + 0.5, 1e9)), int(min(max(fewest, _RANKS) / share + 0.5, 1e9))


@inline
def _count_in_segments(index: PackedIndex, rows: np.ndarray, counts: np.ndarray) -> None:
    earlier: Any = 0
    for at in range(len(counts)):
        before, end = np.int32(0), np.int32(index.segments[at].end)
        for each in range(len(rows)):
            before = np.int32(before + (rows[each] < end))
        counts[at], earlier = before - earlier, before


@inline
def _live_share(index: PackedIndex, program: Program) -> float:
    """Of the indexed rows."""
    live, died, version = program.live, program.died[index.end :], program.version
    for at in range(len(died)):
        live -= died[at] > version
    return min(live / index.rows, 1.0)


@subroutine
def _count_matches(index: PackedIndex, selection: Filter, width: int, counts: np.ndarray) -> tuple[bool, np.ndarray]:
    """Fill `counts`. A walk needs no list, so many matches are only sampled. Returns `is_listed` and `listed`."""
    program, costs, largest = selection.program, index.costs, index.segments[0]
    size, stride, share = len(program.died), entries_of(selection) // _SAMPLED + 1, 1.0
    drawn = np.empty(0, np.int32)
    if program.is_filtered:
        most = selection.bound * len(largest.rows) / size
        scanned = min(scan_cost(costs, largest, most), compare_cost(costs, index.dim, most))
        if walk_cost(costs, largest, most, width * math.sqrt(size / max(selection.bound, 1))) < scanned:
            drawn = sample(selection, stride)
        if len(drawn) < _TELLING:
            listed = between(selection, 0, size)
            _count_in_segments(index, listed, counts)
            return True, listed
        share = min(len(drawn) * stride / size, 1.0)
    elif not is_everything(selection):
        share = _live_share(index, program)
        if 0 < share < _EVENLY_DEAD and len(counts) > 1:
            stride = stride // 4 + 1
            drawn = sample(selection, stride)
    _count_in_segments(index, drawn, counts)
    for at in range(len(counts)):  # A segment too small for the sample to tell gets the share of the whole.
        rows = len(index.segments[at].rows)
        counts[at] = rows * (min((counts[at] + 2) / (rows / stride + 2 / share), 1.0) if len(drawn) else share)
    return False, drawn[:0]


@subroutine
def make_plan(index: PackedIndex, selection: Filter, k: int, width: int, depth: int) -> Plan:
    """`width` and `depth` are the calibrated effort. The width is at least k, or 0 for exact search."""
    costs, size, is_filtered = index.costs, len(index.segments), selection.program.is_filtered
    methods, reaches, ranks = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64)
    counts, is_listed, listed = np.zeros(size, np.float64), False, np.empty(0, np.int32)
    if size and width:
        is_listed, listed = _count_matches(index, selection, width, counts)
    depth = max(depth, k)
    if is_filtered and costs.depth_margin > 1:
        depth = max(width, int(costs.depth_margin * depth))
    exact, approximate = 0.0, index.panels.size * costs.projected_value + compare_cost(costs, index.dim, depth)
    for at in range(size):
        segment = index.segments[at]
        count = counts[at] = min(counts[at], len(segment.rows))  # A selection may hold rows from its gaps.
        if count:
            reaches[at], ranks[at] = _reach(costs, count / len(segment.rows), k, width)
            compared, scanned = compare_cost(costs, index.dim, count), scan_cost(costs, segment, count)
            walked = walk_cost(costs, segment, count, reaches[at])
            least = min(compared, scanned, walked)
            methods[at] = COMPARE if compared == least else SCAN if scanned == least else WALK
            exact, approximate = exact + compared, approximate + least
    for at in range(size if exact <= approximate else 0):
        methods[at] = COMPARE
    return Plan(methods, counts, reaches, ranks, depth if exact > approximate else 0, is_listed, listed)


@typed_kernel
def explain(index: PackedIndex, program: Program, operands: bytes, k: int, width: int, depth: int) -> Plan:
    """The plan that a search would follow."""
    return make_plan(index, bind(program, operands), k, width and max(width, k), depth)
