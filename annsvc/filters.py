"""The filter language: a `where` dict is checked and parsed into a small tree, whose fields are paths into metadata."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any
from uuid import UUID

import numpy as np

from annsvc import limits
from annsvc.errors import InvalidArgument

ID = "$id"  # Stands where a field's name does, for the row's id.
Scalar = bool | int | float | str
_MIDNIGHT = "T00:00:00"
_SEVERAL = list, tuple, set, frozenset, np.ndarray
_BOUNDS = ("$lt", "$lte", "$gt", "$gte", "$prefix")
_OPERATORS = ("$eq", "$ne", "$in", "$nin", *_BOUNDS, "$exists")


@dataclass(slots=True, eq=False)
class OneOf:
    field: str
    values: list[Scalar]


@dataclass(slots=True, eq=False)
class Range:
    """Some one value of the field lies within all the bounds, each an operator with its operand."""

    field: str
    bounds: list[tuple[str, Scalar]]


@dataclass(slots=True, eq=False)
class Exists:
    field: str


@dataclass(slots=True, eq=False)
class Not:
    clause: "Clause"


@dataclass(slots=True, eq=False)
class All:
    clauses: list["Clause"]


@dataclass(slots=True, eq=False)
class Either:
    clauses: list["Clause"]


Clause = OneOf | Range | Exists | Not | All | Either


class Checked(dict[str, Any]):
    """A filter that carries its tree, so that the layers it passes through parse it only once."""

    __slots__ = ("clause",)
    clause: Clause


@dataclass(slots=True)
class _Tally:
    clauses: int = 0
    midnights: int = 0


def checked(where: Any) -> Checked:
    """The filter in a form that means the same after a passage through JSON."""
    if type(where) is Checked:
        return where
    tally = _Tally()
    clause = _parse(where, 1, tally)
    result = Checked(_written(clause) if tally.midnights else where)
    result.clause = clause
    return result


def parse(where: object) -> Clause:
    return (where if type(where) is Checked else checked(where)).clause


def key_of(value: object) -> tuple[str, Any] | None:
    """A scalar with its kind, because Python holds True equal to 1 and a filter must not; None for anything else."""
    if isinstance(value, bool):
        return "bool", value
    if isinstance(value, int | float):
        return "number", value
    return ("text", value) if isinstance(value, str) else None


def found_at(fields: Any, path: str) -> list[Any]:
    """Whatever a dotted path leads to, through objects and lists of them. Null counts as nothing.

    An object that has a field named by the whole path, dots and all, is not searched any deeper.
    """
    if isinstance(fields, list):
        return [value for item in fields for value in found_at(item, path)]
    if not isinstance(fields, dict):
        return []
    if path in fields:
        return [] if fields[path] is None else [fields[path]]
    name, dot, rest = path.partition(".")
    return found_at(fields.get(name), rest) if dot else []


def values_at(fields: Any, path: str) -> list[Scalar]:
    """The strings, numbers and booleans in one row's metadata that a filter on this path compares, in order."""
    items = (item for found in found_at(fields, path) for item in (found if isinstance(found, list) else (found,)))
    return [item for item in items if isinstance(item, Scalar)]


def as_text(value: date | np.datetime64 | UUID) -> str:
    """The one form in which a moment or a UUID is stored. Raises ValueError if it has none.

    A moment is ISO 8601 in UTC. It has no suffix for the zone, which would sort a whole second after its fractions.
    """
    if isinstance(value, UUID):
        return str(value)
    if value != value:
        raise ValueError("NaT is not a moment")
    try:
        if isinstance(value, np.datetime64):
            return _numpy_text(value)
        if isinstance(value, datetime) and value.utcoffset() is not None:
            value = value.astimezone(UTC).replace(tzinfo=None)
        return value.isoformat()
    except OverflowError:
        raise ValueError(f"{value} lies outside the years 1 to 9999") from None


def _numpy_text(value: np.datetime64) -> str:
    unit, _ = np.datetime_data(value.dtype)
    if unit in ("ns", "ps", "fs", "as"):
        return str(value.astype("datetime64[ns]")).removesuffix("000").removesuffix(".000000")
    moment = value.item()
    if not isinstance(moment, date):
        raise OverflowError
    return moment.isoformat()


def _written(clause: Clause) -> dict[str, Any]:
    match clause:
        case OneOf():
            return {clause.field: {"$in": clause.values}}
        case Range():
            return {clause.field: dict(clause.bounds)}
        case Exists():
            return {clause.field: {"$exists": True}}
        case Not():
            return {"$not": _written(clause.clause)}
        case _:
            return {"$and" if isinstance(clause, All) else "$or": [_written(part) for part in clause.clauses]}


def _is_dict(value: object) -> bool:
    return type(value) is dict or (type(value) is not str and isinstance(value, Mapping))  # The general test is slow.


def _parse(where: Any, depth: int, tally: _Tally) -> Clause:
    if depth > limits.MAX_FILTER_DEPTH:
        raise InvalidArgument(f"the filter is nested more than {limits.MAX_FILTER_DEPTH} deep")
    if not _is_dict(where):
        raise InvalidArgument(f'a filter is a dict such as {{"colour": "red"}}, not {type(where).__name__}')
    if depth > 1 and not where:
        raise InvalidArgument("the filter holds an empty dict, which would match every row")
    clauses: list[Clause] = []
    for name, condition in where.items():
        tally.clauses += 1
        if tally.clauses > limits.MAX_FILTER_CLAUSES:
            raise InvalidArgument(f"the filter has more than {limits.MAX_FILTER_CLAUSES} clauses; $in takes long lists")
        if not isinstance(name, str):
            raise InvalidArgument(f"a filter's field names are strings, not {name!r}")
        if name[:1] != "$" or name == ID:
            if _is_dict(condition):
                clauses += _conditions(name, condition, tally)
            else:
                clauses.append(OneOf(name, _operands(name, condition, tally)))
        elif name == "$not":
            clauses.append(Not(_parse(condition, depth + 1, tally)))
        elif name in ("$and", "$or"):
            if not isinstance(condition, list | tuple) or not condition:
                raise InvalidArgument(f"{name} takes a non-empty list of filters")
            parts = [_parse(part, depth + 1, tally) for part in condition]
            clauses += parts if name == "$and" else [Either(parts)]
        else:
            raise InvalidArgument(f"unknown filter operator {name[:80]!r}: use $and, $or, $not, $id or a field name")
    return clauses[0] if len(clauses) == 1 else All(clauses)


def _conditions(field: str, conditions: Mapping[Any, Any], tally: _Tally) -> list[Clause]:
    if not conditions:
        raise InvalidArgument(f"the filter has no condition for field {field!r}")
    clauses: list[Clause] = []
    bounds, texts = [], 0
    for operator, operand in conditions.items():
        if operator in _BOUNDS:
            bound = _operands(field, operand, tally)[0 if operator in ("$gte", "$lt") else -1]
            if operator == "$prefix" and not isinstance(operand, str):
                raise InvalidArgument(f"$prefix on field {field!r} takes a string")
            bounds.append((operator, bound))
            texts += isinstance(bound, str)
            if isinstance(bound, bool) or 0 < texts < len(bounds):
                raise InvalidArgument(f"the bounds on field {field!r} must be all numbers or all strings")
        elif operator in ("$eq", "$ne", "$in", "$nin"):
            values = [operand] if operator in ("$eq", "$ne") else operand
            if not isinstance(values, _SEVERAL) or getattr(values, "ndim", 1) != 1:
                raise InvalidArgument(f"{operator} on field {field!r} takes a list")
            clause = OneOf(field, [each for value in values for each in _operands(field, value, tally)])
            clauses.append(clause if operator in ("$eq", "$in") else Not(clause))
        elif operator == "$exists":
            if not isinstance(operand, bool):
                raise InvalidArgument(f"$exists on field {field!r} takes true or false")
            clauses.append(Exists(field) if operand else Not(Exists(field)))
        else:
            nested = isinstance(operator, str) and not operator.startswith("$")
            advice = f', or "{field}.{operator}" for a nested field' if nested else ""
            raise InvalidArgument(
                f"unknown operator {operator!r} on field {field!r}: use {', '.join(_OPERATORS)}{advice}"
            )
    if bounds:
        clauses.append(Range(field, bounds))
    return clauses


def _operands(field: str, value: Any, tally: _Tally) -> list[Scalar]:
    """The stored values that equal this one, in order. A midnight has two: a date, and a time on that date."""
    if type(value) is str or type(value) is int or (type(value) is float and field != ID and math.isfinite(value)):
        return [value]
    if isinstance(value, date | np.datetime64 | UUID):
        try:
            text = as_text(value)
        except ValueError as error:
            raise InvalidArgument(f"the filter on field {field!r} cannot be used: {error}") from None
        if text[10:] not in ("", _MIDNIGHT):
            return [text]
        tally.midnights += 1
        return [text[:10], text[:10] + _MIDNIGHT]
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        raise InvalidArgument(f"the filter compares field {field!r} with {value}; NaN and infinity are never stored")
    if not isinstance(value, Scalar):
        raise InvalidArgument(
            f"the filter compares field {field!r} with {'null' if value is None else 'a ' + type(value).__name__}: "
            "use a string, number, boolean, moment or UUID, $in for several values, or $exists for absence"
        )
    if field == ID and isinstance(value, bool | float):
        raise InvalidArgument(f"the filter compares $id with {value}, but an id is an integer or a string")
    return [value]
