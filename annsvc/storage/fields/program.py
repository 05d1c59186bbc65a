"""Compile a filter's shape to the table of nodes that `kernels/selection.py` runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from annsvc.inputs import filters
from annsvc.inputs.filters import ID, Shape
from annsvc.kernels.selection import ACCEPT, ALL, ANY, EQUAL, RANGE, REJECT, ROWS

_EVERY_ROW: Shape = (filters.ONE_OF, ID), (filters.NOT, 1)


class Compiled(NamedTuple):
    nodes: np.ndarray
    fields: list[str | None]  # For each node, the field whose index it reads.
    leaves: list[tuple[str, str]]  # The condition and the field of each, in order.


@dataclass(eq=False)
class _Node:
    kind: int
    number: int
    first_leaf: int
    field: str = ""
    parts: Sequence["_Node"] = ()
    negated: bool = False


@lru_cache(128)
def compiled(shape: Shape) -> Compiled:
    """The empty shape has one leaf, which excludes a list of no rows."""
    nodes, stack, leaves = list[_Node](), list[_Node](), list[tuple[str, str]]()
    for kind, subject in shape or _EVERY_ROW:
        if kind == filters.NOT:
            stack[-1].negated ^= True
            continue
        if kind in (filters.ALL, filters.ANY):
            parts, stack = stack[-subject:], stack[:-subject]
            node = _Node(ALL if kind == filters.ALL else ANY, len(nodes), parts[0].first_leaf, parts=parts)
        else:
            is_listed = kind == filters.CONTAINS or (kind, subject) == (filters.ONE_OF, ID)
            leaf = ROWS if is_listed else EQUAL if kind == filters.ONE_OF else RANGE
            leaves.append((kind, subject))
            node = _Node(leaf, len(nodes), len(nodes), subject)
        nodes.append(node)
        stack.append(node)
    table = np.empty((len(nodes), 6), np.int32)
    _link(table, nodes[-1], -1, False, ACCEPT, REJECT, True)
    fields = [node.field if node.kind in (EQUAL, RANGE) else None for node in nodes]
    return Compiled(table, fields, leaves)


def _link(
    table: np.ndarray, node: _Node, parent: int, negated: bool, on_match: int, on_miss: int, decisive: bool
) -> None:
    """Fill in the rows of a node and its parts, with negations pushed down to the leaves by De Morgan's laws."""
    negated ^= node.negated
    kind = ALL + ANY - node.kind if node.parts and negated else node.kind
    table[node.number] = kind, parent, negated, on_match, on_miss, decisive
    for part, following in zip(node.parts, [*node.parts[1:], None], strict=False):
        if kind == ALL:
            _link(table, part, node.number, negated, following.first_leaf if following else on_match, on_miss, False)
        else:
            _link(table, part, node.number, negated, on_match, following.first_leaf if following else on_miss, decisive)
