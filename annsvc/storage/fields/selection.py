"""The live rows that a filter matches. They can be tested or listed, each at the cost of what is asked."""

import struct
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs import filters, times
from annsvc.inputs.filters import CONTAINS, EXISTS, ID, ONE_OF, STARTS, WITHIN, Scalar, Shape
from annsvc.kernels import selection as kernels
from annsvc.kernels.selection import Program
from annsvc.runtime import progress
from annsvc.storage.fields.column import Column
from annsvc.storage.fields.keys import AS_INSTANTS, bounds_of, instant_key, key_of
from annsvc.storage.fields.program import compiled
from annsvc.storage.fields.substrings import rows_containing
from annsvc.storage.indexed import IndexedRows

_TESTS_A_CALL = 1 << 24  # Of one row against one leaf, between two looks at the deadline.
_MOST_SHAPES = 32
_number = struct.Struct("<I").pack
_NO_OPERANDS = _number(0)
_NO_COLUMNS: dict[str, Column] = {}


class Deaths(NamedTuple):
    """A row is live if `died[row] > version`."""

    died: np.ndarray
    version: int
    live: int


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

    @cached_property
    def dead(self) -> np.ndarray:
        """The rows that no filter would select."""
        program = self.program
        return np.flatnonzero(program.died[: self.size * (program.live < self.size)] <= program.version).astype(
            np.int32
        )


def _program(shape: Shape, column_of: Callable[[str], Column], died: np.ndarray, version: int, live: int) -> Program:
    nodes, fields, leaves = compiled(shape)
    columns = [None if name is None else column_of(name).packed for name in fields]
    return Program(
        nodes=nodes, columns=columns, leaves=len(leaves), is_filtered=bool(shape), died=died, version=version, live=live
    )


_Leaf = tuple[str, str, Callable[[Any], bytes]]  # The condition, its field, and what makes keys of its values.


class Selector:
    """Selects among the rows of one snapshot. It keeps the program of each shape of filter that it has met."""

    def __init__(
        self,
        rows: IndexedRows,
        column_of: Callable[[str], Column],
        time_fields: frozenset[str] = frozenset(),
        deaths: Deaths | None = None,
    ) -> None:
        self._rows, self.column_of, self._time_fields = rows, column_of, time_fields
        self._deaths = deaths or Deaths(rows.died, rows.version, rows.count)
        self._programs: dict[Shape, tuple[Program, list[_Leaf]]] = {}
        self.everything = Selection(self._bound(())[0])

    def among(self, deaths: Deaths) -> "Selector":
        """The same, with fewer of the rows live."""
        return Selector(self._rows, self.column_of, self._time_fields, deaths)

    def index_name(self, field: str) -> str:
        """Of the index by which a field's values compare."""
        return AS_INSTANTS + field if field in self._time_fields else field

    def _bound(self, shape: Shape) -> tuple[Program, list[_Leaf]]:
        if len(self._programs) >= _MOST_SHAPES:
            self._programs.clear()
        timed, indexed = self._time_fields, shape
        if timed:
            compares = (ONE_OF, WITHIN, EXISTS)
            indexed = tuple((kind, self.index_name(field) if kind in compares else field) for kind, field in shape)
        leaves: list[_Leaf] = [
            (kind, field, partial(_instant_key, field) if field in timed and kind in (ONE_OF, WITHIN) else key_of)
            for kind, field in compiled(shape).leaves
        ]
        known = self._programs[shape] = _program(indexed, self.column_of, *self._deaths), leaves
        return known

    def select(self, where: filters.Checked) -> Selection:
        program, leaves = self._programs.get(where.shape) or self._bound(where.shape)
        parts: list[bytes] = []
        for (kind, field, key_for), values in zip(leaves, where.operands):  # noqa: B905 (`strict` takes 0.1 µs.)
            if kind == ONE_OF and field == ID:
                parts += _listed(np.unique(self._rows.rows_of(self._as_ids(values))))
                continue
            if kind == ONE_OF:
                keys = (key_for(values[0]),) if len(values) == 1 else tuple(sorted(set(map(key_for, values))))
            else:
                if field == ID:
                    self._as_ids([bound for _, bound in values])
                elif field in self._time_fields and kind in (STARTS, CONTAINS):
                    _check_spelling_alone(field, values)
                keys = bounds_of(values, key_for)
            if kind == CONTAINS:
                rows = rows_containing(self.column_of(field), dict(values)["$contains"], *keys or (b"", b""))
                parts += _listed(rows[rows < len(self._rows)])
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


def _listed(ascending: np.ndarray) -> tuple[bytes, bytes]:
    """The operands of a leaf that lists its rows."""
    rows = ascending[ascending >= 0]
    return _number(len(rows)), rows.astype("<u4").tobytes()


def _instant_key(field: str, value: Scalar) -> bytes:
    if not (instant := times.instant_of(value)):
        raise InvalidArgument(f"the filter compares the time field {field!r} with {times.not_a_time(value)}")
    return instant_key(instant)


def _check_spelling_alone(field: str, conditions: list[tuple[str, Any]]) -> None:
    if any(operator not in filters.ON_SPELLING for operator, _ in conditions):
        raise InvalidArgument(
            f"$prefix and $contains read the time field {field!r} as it is written, and bounds read it as an instant; "
            "give them as separate clauses of $and"
        )
