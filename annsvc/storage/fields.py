"""Evaluate filters on metadata fields held as columns.

A field becomes a column when a filter first names it. Rows never change, so a column only ever
needs extending by the rows written since.
"""

import json
import math
import operator
import threading
from collections.abc import Iterator
from typing import Any, assert_never

import numpy as np

from annsvc import filters, progress
from annsvc.filters import All, Clause, Either, Exists, Not, OneOf, Range
from annsvc.storage.catalogue import Catalogue
from annsvc.storage.growing import Growing

_MAX_COLUMNS = 64
Key = tuple[str, Any]
_COMPARE: dict[str, Any] = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}
_COMPARE["$prefix"] = str.startswith
_PRESENT = ("present", None)  # Stands for a value that no comparison matches, such as a dict or an empty list.


def _key(value: object) -> Key:
    if isinstance(value, bool):
        return "bool", value
    if isinstance(value, int | float):
        return "number", value
    return ("text", value) if isinstance(value, str) else _PRESENT


def _as_float(number: float) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


class _Column:
    """One entry for each value of each row, a list giving several. Values are numbered as they appear."""

    def __init__(self) -> None:
        self.covered = 0
        self.rows, self.codes = Growing(np.empty(0, np.int32)), Growing(np.empty(0, np.int32))
        self._code_of: dict[Key, int] = {}
        self._keys: list[Key] = []
        self._numbers = Growing(np.empty(0))

    def extend(self, values: Iterator[tuple[int, Any]], covered: int) -> None:
        rows, codes, known = [], [], len(self._keys)
        for row, value in values:
            if value is None or row < self.covered:
                continue
            for item in value if isinstance(value, list) and value else (value,):
                key = _key(item)
                code = self._code_of.setdefault(key, len(self._keys))
                if code == len(self._keys):
                    self._keys.append(key)
                rows.append(row)
                codes.append(code)
        self.rows.extend(np.array(rows, np.int32))
        self.codes.extend(np.array(codes, np.int32))
        self._numbers.extend(np.array([_as_float(v) if kind == "number" else np.nan for kind, v in self._keys[known:]]))
        self.covered = max(self.covered, covered)

    def matching_rows(self, clause: OneOf | Range | Exists) -> np.ndarray:
        if isinstance(clause, Exists):
            return self.rows.array
        if isinstance(clause, OneOf):
            wanted = np.zeros(len(self._keys), bool)
            wanted[[self._code_of[key] for key in map(_key, clause.values) if key in self._code_of]] = True
        else:
            wanted = np.logical_and.reduce([self._compare(name, *_key(bound)) for name, bound in clause.bounds])
        return self.rows.array[wanted[self.codes.array]]

    def _compare(self, name: str, kind: str, bound: Any) -> np.ndarray:
        compare = _COMPARE[name]
        if kind == "text":
            return np.array([kind == "text" and compare(value, bound) for kind, value in self._keys], bool)
        wanted = compare(self._numbers.array, _as_float(bound))
        # Integers past 2⁵³ can round to one float, so ties are settled exactly.
        for code in np.flatnonzero(self._numbers.array == _as_float(bound)):
            wanted[code] = compare(self._keys[code][1], bound)
        return wanted

    @property
    def nbytes(self) -> int:
        return self.rows.array.nbytes * 2 + len(self._keys) * 200  # About what Python spends on a distinct value.


def _fields(clause: Clause) -> set[str]:
    if isinstance(clause, All | Either):
        return set().union(*map(_fields, clause.clauses))
    return _fields(clause.clause) if isinstance(clause, Not) else {clause.field}


class Fields:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._columns: dict[str, _Column] = {}  # The most recently used comes last.
        self._lock = threading.Lock()

    def matching(self, clause: Clause, count: int, ids: Any = None) -> np.ndarray:
        """Which of the first `count` rows match, whether live or dead."""
        with self._lock:
            columns = {name: self._columns.pop(name, _Column()) for name in _fields(clause)}
            self._columns = dict(list({**self._columns, **columns}.items())[-_MAX_COLUMNS:])
            if (column := columns.get(filters.ID)) and ids is not None:
                column.extend(enumerate(ids[column.covered :].tolist(), column.covered), count)
            start = min((column.covered for column in columns.values()), default=count)
            for page in self._catalogue.metadata_between(start, count):
                progress.checkpoint()
                parsed = json.loads(b"[%b]" % b",".join(text or b"{}" for _, text in page))
                for name, column in columns.items():
                    values = (
                        (row, value)
                        for (row, _), fields in zip(page, parsed, strict=True)
                        for value in filters.found_at(fields, name)
                    )
                    column.extend(values, page[-1][0] + 1)
            for column in columns.values():
                column.covered = max(column.covered, count)
            return _evaluate(clause, columns, count)

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in list(self._columns.values()))


def _evaluate(clause: Clause, columns: dict[str, _Column], count: int) -> np.ndarray:
    match clause:
        case Not():
            return ~_evaluate(clause.clause, columns, count)
        case All():
            mask = np.ones(count, bool)
            for part in clause.clauses:
                mask &= _evaluate(part, columns, count)
            return mask
        case Either():
            return np.logical_or.reduce([_evaluate(part, columns, count) for part in clause.clauses])
        case OneOf() | Range() | Exists():
            progress.checkpoint()
            mask, rows = np.zeros(count, bool), columns[clause.field].matching_rows(clause)
            mask[rows[rows < count]] = True
            return mask
        case _:
            assert_never(clause)
