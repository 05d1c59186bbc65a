"""The filter language: a `where` dict is checked, and split into its shape and its values."""

import math
from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any
from uuid import UUID

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.runtime import limits

ID = "$id"  # Stands where a field's name does, for the row's id.
Scalar = bool | int | float | str
_MIDNIGHT = "T00:00:00"
_PLAIN = str, int  # These need no check.
_SEVERAL = list, tuple, set, frozenset, np.ndarray
ON_SPELLING = ("$prefix", "$contains")
_BOUNDS = ("$lt", "$lte", "$gt", "$gte", *ON_SPELLING)
_OPERATORS = ("$eq", "$ne", "$in", "$nin", *_BOUNDS, "$exists")


ONE_OF, WITHIN, EXISTS, NOT, ALL, ANY = "one of", "within", "exists", "not", "all", "any"
STARTS, CONTAINS = "starts", "contains"  # As WITHIN, where the operators include $prefix or $contains.
# A filter's clauses in postfix order: each condition with its field, and each connective with the number of its parts.
Shape = tuple[tuple[str, Any], ...]


class Checked(dict[str, Any]):
    """A filter that carries its parsed form, so that the layers it passes through parse it only once.

    `operands` has a list for each condition: the values for ONE_OF, and for WITHIN each operator with its bound, all of
    which some one value of the field must meet.
    """

    __slots__ = ("clauses", "has_midnight", "operands", "shape")
    shape: Shape
    operands: list[list[Any]]
    clauses: int
    has_midnight: bool


def checked(where: Any) -> Checked:
    """The filter in a form that means the same after a passage through JSON."""
    if type(where) is Checked:
        return where
    result = Checked()
    shape: list[tuple[str, Any]] = []
    result.operands, result.clauses, result.has_midnight = [], 0, False
    _parse(where, 1, shape, result)
    result.shape = tuple(shape)
    result.update(_written(result) if result.has_midnight else where)
    return result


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


def _written(parsed: Checked) -> dict[str, Any]:
    stack, operands = list[dict[str, Any]](), iter(parsed.operands)
    for kind, subject in parsed.shape:
        if kind == NOT:
            stack[-1] = {"$not": stack[-1]}
        elif kind in (ALL, ANY):
            stack[-subject:] = [{"$and" if kind == ALL else "$or": stack[-subject:]}]
        else:
            values = next(operands)
            stack.append({subject: {"$in": values} if kind == ONE_OF else dict(values) or {"$exists": True}})
    return stack[0]


def _parse(where: Any, depth: int, shape: list[tuple[str, Any]], parsed: Checked) -> None:
    """Add one clause to the shape, and its values to `parsed`."""
    if depth > limits.MAX_FILTER_DEPTH:
        raise InvalidArgument(f"the filter is nested more than {limits.MAX_FILTER_DEPTH} deep")
    if type(where) is not dict and not isinstance(where, Mapping):  # The general test is slow.
        raise InvalidArgument(f'a filter is a dict such as {{"colour": "red"}}, not {type(where).__name__}')
    if depth > 1 and not where:
        raise InvalidArgument("the filter holds an empty dict, which would match every row")
    parts = 0
    for name, condition in where.items():
        parsed.clauses += 1
        if parsed.clauses > limits.MAX_FILTER_CLAUSES:
            raise InvalidArgument(f"the filter has more than {limits.MAX_FILTER_CLAUSES} clauses; $in takes long lists")
        if not isinstance(name, str):
            raise InvalidArgument(f"a filter's field names are strings, not {name!r}")
        parts += 1
        if name[:1] != "$" or name == ID:
            if (is_plain := type(condition) in _PLAIN) or not (
                type(condition) is dict or isinstance(condition, Mapping)
            ):
                shape.append((ONE_OF, name))
                parsed.operands.append([condition] if is_plain else _operands(name, condition, parsed))
            else:
                parts += _conditions(name, condition, shape, parsed) - 1
        elif name == "$not":
            _parse(condition, depth + 1, shape, parsed)
            shape.append((NOT, 1))
        elif name in ("$and", "$or"):
            if not isinstance(condition, list | tuple) or not condition:
                raise InvalidArgument(f"{name} takes a non-empty list of filters")
            for part in condition:
                _parse(part, depth + 1, shape, parsed)
            if name == "$and":
                parts += len(condition) - 1
            else:
                shape.append((ANY, len(condition)))
        else:
            raise InvalidArgument(f"unknown filter operator {name[:80]!r}: use $and, $or, $not, $id or a field name")
    if parts > 1:
        shape.append((ALL, parts))


def _conditions(field: str, conditions: Mapping[Any, Any], shape: list[tuple[str, Any]], parsed: Checked) -> int:
    """As `_parse`, for the operators on one field. Returns how many clauses they make."""
    if not conditions:
        raise InvalidArgument(f"the filter has no condition for field {field!r}")
    bounds, texts = [], 0
    for operator, operand in conditions.items():
        if operator in _BOUNDS:
            bound = operand
            if type(bound) not in _PLAIN and not (type(bound) is float and field != ID and math.isfinite(bound)):
                bound = _operands(field, operand, parsed)[0 if operator in ("$gte", "$lt") else -1]
            if operator in ON_SPELLING and not isinstance(operand, str):
                raise InvalidArgument(f"{operator} on field {field!r} takes a string")
            bounds.append((operator, bound))
            texts += isinstance(bound, str)
            if type(bound) is bool or 0 < texts < len(bounds):
                raise InvalidArgument(f"the bounds on field {field!r} must be all numbers or all strings")
        elif operator in ("$eq", "$ne", "$in", "$nin"):
            given = [operand] if operator in ("$eq", "$ne") else operand
            values: list[Scalar] = []
            if not isinstance(given, _SEVERAL) or getattr(given, "ndim", 1) != 1:
                raise InvalidArgument(f"{operator} on field {field!r} takes a list")
            for value in given:
                values += [value] if type(value) in _PLAIN else _operands(field, value, parsed)
            parsed.operands.append(values)
            shape += [(ONE_OF, field)] if operator in ("$eq", "$in") else [(ONE_OF, field), (NOT, 1)]
        elif operator == "$exists":
            if not isinstance(operand, bool):
                raise InvalidArgument(f"$exists on field {field!r} takes true or false")
            parsed.operands.append([])
            shape += [(EXISTS, field)] if operand else [(EXISTS, field), (NOT, 1)]
        else:
            nested = isinstance(operator, str) and not operator.startswith("$")
            advice = f', or "{field}.{operator}" for a nested field' if nested else ""
            raise InvalidArgument(
                f"unknown operator {operator!r} on field {field!r}: use {', '.join(_OPERATORS)}{advice}"
            )
    if bounds:
        parsed.operands.append(bounds)
        shape.append((CONTAINS if "$contains" in conditions else STARTS if "$prefix" in conditions else WITHIN, field))
    return len(conditions) - len(bounds) + bool(bounds)


def _operands(field: str, value: Any, parsed: Checked) -> list[Scalar]:
    """The stored values that equal this one, in order. A midnight has two: a date, and a time on that date."""
    if isinstance(value, date | np.datetime64 | UUID):
        try:
            text = as_text(value)
        except ValueError as error:
            raise InvalidArgument(f"the filter on field {field!r} cannot be used: {error}") from None
        if text[10:] not in ("", _MIDNIGHT):
            return [text]
        parsed.has_midnight = True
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
