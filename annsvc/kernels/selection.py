"""Run a filter: find its values in the field indexes, then test rows against it or list those that match.

A filter's *program* is a table of nodes in postfix order, with every negation pushed down to the leaves. It depends
only on the filter's shape. The *operands* hold the values. For each leaf they have a count, and then that many keys,
each after its length, or that many row numbers. All those numbers are 32-bit and little-endian.

To test a row, start at the first leaf, and go on to the leaf that it names for a match or for a miss. To list the
matches, take the rows of the *driver* leaves: the narrowest part of each "all", and every part of each "any".
"""

from typing import Any, NamedTuple

import numpy as np

from annsvc.kernels import postings
from annsvc.kernels.jit import RowList, RowTable, inline, subroutine, typed_kernel
from annsvc.kernels.postings import PackedColumn
from annsvc.kernels.structs import Struct

EQUAL, RANGE, ROWS, ALL, ANY = range(5)  # The kinds of node. RANGE takes its keys in pairs, and ROWS needs no index.
# The columns of a node. It is DECISIVE if all its rows match the whole filter.
KIND, PARENT, NEGATED, ON_MATCH, ON_MISS, DECISIVE = range(6)
ACCEPT, REJECT = -1, -2  # In place of a next leaf.
_START, _STOP, _ENTRIES, _NARROWEST, _DRIVES = range(5)  # The columns of `Filter.nodes`.
FEW_LEAVES, _LONG_WORK = 16, 1 << 26  # So many tests of a row against a leaf take about a tenth of a second.


class Program(Struct):
    """A filter's shape, over the rows of one snapshot. A row is live if `died[row] > version`."""

    nodes: RowTable
    columns: list[PackedColumn]  # For each node that needs one.
    leaves: int
    is_filtered: bool  # If not, its one leaf matches every row.
    died: RowList
    version: int
    live: int


class Filter(NamedTuple):
    """A program whose values have been looked up."""

    program: Program
    nodes: np.ndarray  # Where each leaf's edges lie, and how many entries a listing of each node passes over.
    edges: np.ndarray  # In the base run, and below them in the recent one.
    bound: int  # At least the number of matches.
    work: int  # What listing them takes, in tests of one row against one leaf.


@inline
def _number_at(operands: bytes, at: int) -> Any:
    return np.intp(operands[at]) | operands[at + 1] << 8 | operands[at + 2] << 16 | operands[at + 3] << 24


@inline
def _locate(program: Program, node: int, operands: bytes, at: int, edges: np.ndarray, edge: int) -> tuple[int, int]:
    """Turn one leaf's operands into edges. Returns where the next leaf's operands and edges begin."""
    kind, count, at = program.nodes[node, KIND], _number_at(operands, at), at + 4
    for _ in range(count):
        number, at = _number_at(operands, at), at + 4
        if kind == ROWS:
            edges[0, edge], edges[0, edge + 1], edges[1, edge], edges[1, edge + 1] = number, number + 1, 0, 0
        else:
            for run in range(2):
                keys = program.columns[node].recent if run else program.columns[node].base
                edges[run, edge], edges[run, edge + 1] = postings.span_of(keys, operands, at, at + number)
            at += number
        edge += 1 if kind == RANGE else 2
    return at, edge


@inline
def _entries(program: Program, node: int, edges: np.ndarray, start: int, stop: int) -> int:
    inside = 0
    for at in range(start, stop, 2):
        inside += np.intp(edges[0, at + 1]) - edges[0, at] + edges[1, at + 1] - edges[1, at]
    if not program.nodes[node, NEGATED]:
        return inside
    if program.nodes[node, KIND] == ROWS:
        return len(program.died) - inside
    return len(program.columns[node].base.rows) + len(program.columns[node].recent.rows) - inside


@subroutine
def bind(program: Program, operands: bytes) -> Filter:
    shape, at, edge, work = program.nodes, 0, 0, 0
    nodes, edges = np.zeros((len(shape), 5), np.int64), np.empty((2, len(operands) // 2), np.int32)
    for node in range(len(shape)):
        own, parent = nodes[node], shape[node, PARENT]
        if shape[node, KIND] <= ROWS:
            own[_START] = edge
            at, edge = _locate(program, node, operands, at, edges, edge)
            own[_STOP], own[_ENTRIES] = edge, _entries(program, node, edges, own[_START], edge)
        if parent >= 0 and shape[parent, KIND] == ANY:
            nodes[parent, _ENTRIES] += own[_ENTRIES]
        elif parent >= 0 and (not nodes[parent, _NARROWEST] or own[_ENTRIES] < nodes[parent, _ENTRIES]):
            nodes[parent, _ENTRIES], nodes[parent, _NARROWEST] = own[_ENTRIES], node + 1
    for node in range(len(shape) - 1, -1, -1):
        parent = shape[node, PARENT]
        chosen = parent < 0 or shape[parent, KIND] == ANY or nodes[parent, _NARROWEST] == node + 1
        nodes[node, _DRIVES] = chosen and (parent < 0 or nodes[parent, _DRIVES] > 0)
        if nodes[node, _DRIVES] and shape[node, KIND] <= ROWS:
            work += nodes[node, _ENTRIES] * (1 if shape[node, DECISIVE] else program.leaves)
    return Filter(program, nodes, edges, min(nodes[-1, _ENTRIES], program.live), work)


@inline
def is_everything(selection: Filter) -> bool:
    return not selection.program.is_filtered and selection.program.live == len(selection.program.died)


@inline
def is_long(selection: Filter) -> bool:
    """Whether listing it must be done in steps, so that a deadline is noticed. A few leaves cost what a scan does."""
    return selection.program.leaves > FEW_LEAVES and selection.work > _LONG_WORK


@inline
def entries_of(selection: Filter) -> int:
    return selection.nodes[-1, _ENTRIES]


@subroutine
def verdicts(selection: Filter, rows: np.ndarray, known: int) -> np.ndarray:
    """ACCEPT for each of the rows that is live and matches, else REJECT. All of them match the leaf `known`."""
    program, places = selection.program, np.zeros(len(rows), np.int32)
    for node in range(len(program.nodes)):
        shape, (start, stop) = program.nodes[node], selection.nodes[node, :2]
        if shape[KIND] > ROWS:
            continue
        old, new, turned = selection.edges[0, start:stop], selection.edges[1, start:stop], shape[NEGATED] > 0
        inside, outside = (shape[ON_MISS], shape[ON_MATCH]) if turned else (shape[ON_MATCH], shape[ON_MISS])
        if node == known or shape[KIND] == ROWS:
            for at in range(len(rows)):
                if places[at] == node:
                    places[at] = (
                        shape[ON_MATCH] if node == known else inside if postings.is_inside(old, rows[at]) else outside
                    )
        else:
            postings.branch(program.columns[node], old, new, rows, places, node, inside, outside)
    died, version = program.died, program.version
    for at in range(len(rows) if program.live < len(died) else 0):
        places[at] = places[at] if died[np.uintp(rows[at])] > version else REJECT
    return places


@inline
def _keep_accepted(rows: np.ndarray, places: np.ndarray) -> int:
    count = 0
    for at in range(len(rows)):
        rows[np.uintp(count)] = rows[at]
        count += places[at] == ACCEPT
    return count


@inline
def _keep_live(program: Program, rows: np.ndarray) -> int:
    died, version, count = program.died, program.version, 0
    for row in rows:
        rows[np.uintp(count)] = row
        count += died[np.uintp(row)] > version
    return count


@inline
def keep_between(rows: np.ndarray, start: int, stop: int, inside: bool) -> int:
    """Move to the front the rows that are in a range, or else those that are not. Returns how many that is."""
    count = 0
    for row in rows:
        rows[np.uintp(count)] = row
        count += ((start <= row) & (row < stop)) == inside
    return count


@inline
def _add_new(rows: np.ndarray, table: np.ndarray, found: np.ndarray, count: int) -> int:
    """Append the rows that a hash table lacks. It holds each row plus one, and is never more than half full."""
    for row in rows:
        slot: Any = (np.intp(row) * 0x9E3779B1 & 0xFFFFFFFF) * len(table) >> 32
        while table[slot] and table[slot] != row + 1:
            slot = slot + 1 if slot + 1 < len(table) else 0
        found[count] = row
        count, table[slot] = count + (not table[slot]), row + 1
    return count


@subroutine
def sample(selection: Filter, stride: int) -> np.ndarray:
    """About one in `stride` of the matches, each once and in no order. A row that several drivers list is likelier."""
    program, count = selection.program, 0
    size, found, table = len(program.died), np.empty(0, np.int32), np.empty(0, np.int32)
    for node in range(len(program.nodes)):
        shape, own = program.nodes[node], selection.nodes[node]
        if shape[KIND] > ROWS or not own[_DRIVES]:
            continue
        old, new = selection.edges[0, own[_START] : own[_STOP]], selection.edges[1, own[_START] : own[_STOP]]
        rows = np.empty(own[_ENTRIES] // stride + 3, np.int32)
        if shape[KIND] == ROWS:
            rows = rows[: postings.list_entries(old, size, shape[NEGATED] > 0, stride, rows)]
        else:
            column = program.columns[node]
            rows = rows[: postings.list_rows(column, old, new, shape[NEGATED] > 0, stride, rows)]
            if column.size > size:  # The index has gone ahead of this snapshot.
                rows = rows[: keep_between(rows, 0, size, True)]
        if not shape[DECISIVE]:
            rows = rows[: _keep_accepted(rows, verdicts(selection, rows, node))]
        elif program.live < size:
            rows = rows[: _keep_live(program, rows)]
        if own[_ENTRIES] == entries_of(selection):  # No other driver has any.
            return rows
        if not len(table):
            most = min(entries_of(selection) // stride + 3 * program.leaves, size) + 1
            found, table = np.empty(most, np.int32), np.zeros(2 * most, np.int32)
        count = _add_new(rows, table, found, count)
    return found[:count]


@subroutine
def between(selection: Filter, start: int, stop: int) -> np.ndarray:
    """The matches in a range of rows: by listing them all, or by testing the range, whichever takes less."""
    if selection.program.is_filtered and selection.work <= (stop - start) * selection.program.leaves:
        rows = sample(selection, 1)
        return rows if stop - start == len(selection.program.died) else rows[: keep_between(rows, start, stop, True)]
    rows = np.empty(stop - start, np.int32)
    for at in range(len(rows)):
        rows[at] = start + at
    return rows if is_everything(selection) else rows[: _keep_accepted(rows, verdicts(selection, rows, -1))]


@typed_kernel
def estimate(program: Program, operands: bytes) -> tuple[int, bool]:
    """At least the number of matches, and whether listing them `is_long`."""
    selection = bind(program, operands)
    return selection.bound, is_long(selection)


@typed_kernel
def test_rows(program: Program, operands: bytes, rows: RowList) -> np.ndarray:
    return verdicts(bind(program, operands), rows.copy(), -1)


@typed_kernel
def list_between(program: Program, operands: bytes, start: int, stop: int) -> np.ndarray:
    return between(bind(program, operands), start, stop)
