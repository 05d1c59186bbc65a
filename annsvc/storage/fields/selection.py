"""The live rows that a filter matches. They can be tested or listed, each at the cost of what is asked."""

import struct
from collections.abc import Callable
from functools import cached_property

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs import filters
from annsvc.inputs.filters import ID, Scalar, Shape
from annsvc.kernels import selection as kernels
from annsvc.kernels.selection import EQUAL, RANGE, Program
from annsvc.runtime import progress
from annsvc.storage.fields.column import Column
from annsvc.storage.fields.keys import bounds_of, key_of
from annsvc.storage.fields.program import compiled
from annsvc.storage.indexed import IndexedRows

_TESTS_A_CALL = 1 << 24  # Of one row against one leaf, between two looks at the deadline.
_MOST_SHAPES = 32
_number = struct.Struct("<I").pack
_NO_OPERANDS = _number(0)
_NO_COLUMNS: dict[str, Column] = {}


class Selection:
    """A filter's program and its operands, as `kernels/selection.py` takes them."""

    def __init__(self, program: Program, operands: bytes = _NO_OPERANDS) -> None:
        self.program, self.operands = program, operands

    @staticmethod
    def of(mask: np.ndarray) -> "Selection":
        return Selection(_program((), _NO_COLUMNS.__getitem__, mask.astype(np.int32), 0, int(np.count_nonzero(mask))))

    @property
    def size(self) -> int:
        """The rows that it chooses from, dead ones included."""
        return len(self.program.died)

    @cached_property
    def _estimate(self) -> tuple[int, bool]:
        program = self.program
        return kernels.estimate(program.address, self.operands) if program.is_filtered else (program.live, False)

    @property
    def bound(self) -> int:
        """At least the number of matches."""
        return self._estimate[0]

    @property
    def count(self) -> int:
        return len(self.rows) if self.program.is_filtered else self.program.live

    def test(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of these int32 rows is selected."""
        program = self.program
        if not program.is_filtered:
            return program.died.take(rows) > program.version
        passed, step = np.empty(len(rows), bool), _TESTS_A_CALL // program.leaves
        for first in range(0, len(rows), step):
            progress.checkpoint()
            part = slice(first, first + step)
            passed[part] = kernels.test_rows(program.address, self.operands, rows[part]) == kernels.ACCEPT
        return passed

    def between(self, start: int, stop: int) -> np.ndarray:
        """The selected rows of a range, in no order."""
        if self.program.is_filtered and (self.program.leaves <= kernels.FEW_LEAVES or not self._estimate[1]):
            return kernels.list_between(self.program.address, self.operands, start, stop)
        rows = np.arange(start, stop, dtype=np.int32)
        return rows.compress(self.test(rows))

    @cached_property
    def rows(self) -> np.ndarray:
        """All of them, in no order. The array is shared, so leave it as it is."""
        return self.between(0, self.size)

    @cached_property
    def mask(self) -> np.ndarray:
        mask = np.zeros(self.size, bool)
        mask[self.rows] = True
        return mask


def _program(shape: Shape, column_of: Callable[[str], Column], died: np.ndarray, version: int, live: int) -> Program:
    nodes, fields, leaves = compiled(shape)
    columns = [None if name is None else column_of(name).packed for name in fields]
    return Program(
        nodes=nodes, columns=columns, leaves=len(leaves), is_filtered=bool(shape), died=died, version=version, live=live
    )


class Selector:
    """Selects among the rows of one snapshot. It keeps the program of each shape of filter that it has met."""

    def __init__(self, rows: IndexedRows, column_of: Callable[[str], Column]) -> None:
        self._rows, self._column_of = rows, column_of
        self._programs: dict[Shape, tuple[Program, list[tuple[int, str]]]] = {}
        self.everything = Selection(self._bound(())[0])

    def _bound(self, shape: Shape) -> tuple[Program, list[tuple[int, str]]]:
        if len(self._programs) >= _MOST_SHAPES:
            self._programs.clear()
        rows = self._rows
        program = _program(shape, self._column_of, rows.died, rows.version, rows.count)
        known = self._programs[shape] = program, compiled(shape).leaves
        return known

    def select(self, where: filters.Checked) -> Selection:
        program, leaves = self._programs.get(where.shape) or self._bound(where.shape)
        parts: list[bytes] = []
        for (kind, field), values in zip(leaves, where.operands):  # noqa: B905 (`strict` takes 0.1 µs.)
            if kind == EQUAL:
                keys = (key_of(values[0]),) if len(values) == 1 else tuple(sorted(set(map(key_of, values))))
            elif kind == RANGE:
                if field == ID:
                    self._as_ids([bound for _, bound in values])
                keys = bounds_of(values)
            else:
                rows = np.unique(self._rows.rows_of(self._as_ids(values)))
                parts += _number(len(rows := rows[rows >= 0])), rows.astype("<u4").tobytes()
                continue
            parts.append(_number(len(keys)))
            for key in keys:
                parts += _number(len(key)), key
        return Selection(program, b"".join(parts))

    def _as_ids(self, values: list[Scalar]) -> np.ndarray:
        """Those that a row could have. An id of the other type is a mistake, which should not pass as no match."""
        dtype = self._rows.ids.dtype
        for value in values:
            if isinstance(value, str) != (dtype.kind == "O"):
                kind = "string" if dtype.kind == "O" else "integer"
                raise InvalidArgument(f"the filter compares $id with {value!r:.60}, but the collection has {kind} ids")
        return np.array([value for value in values if isinstance(value, str) or -(2**63) <= value < 2**63], dtype)
