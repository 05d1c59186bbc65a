"""The filter language: a `where` dict is checked and parsed into a small, hashable tree."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from annsvc import limits
from annsvc.errors import InvalidArgument

# A value with its kind, because Python holds True equal to 1 and a filter must not.
Key = tuple[str, Any]
RANGES = ("$lt", "$lte", "$gt", "$gte")
_OPERATORS = ("$eq", "$ne", "$in", "$nin", *RANGES, "$exists")


@dataclass(frozen=True)
class OneOf:
    field: str
    keys: frozenset[Key]


@dataclass(frozen=True)
class Range:
    """Some one value of the field lies within all the bounds."""

    field: str
    bounds: tuple[tuple[str, Key], ...]


@dataclass(frozen=True)
class Exists:
    field: str


@dataclass(frozen=True)
class Not:
    clause: "Clause"


@dataclass(frozen=True)
class All:
    clauses: tuple["Clause", ...]


Clause = OneOf | Range | Exists | Not | All


def key_of(value: object) -> Key | None:
    """The comparable form of a scalar; None for anything else."""
    if isinstance(value, bool):
        return "bool", value
    if isinstance(value, int | float):
        return "number", value
    if isinstance(value, str):
        return "text", value
    return None


def parse(where: object) -> Clause:
    return _parse(where, 1, count(1))


def _parse(where: object, depth: int, counter: Iterator[int]) -> Clause:
    if depth > limits.MAX_FILTER_DEPTH:
        raise InvalidArgument(f"the filter is nested more than {limits.MAX_FILTER_DEPTH} deep")
    if not isinstance(where, Mapping):
        raise InvalidArgument(f'a filter is a dict such as {{"colour": "red"}}, not {type(where).__name__}')
    if depth > 1 and not where:
        raise InvalidArgument("the filter holds an empty dict, which would match every row")
    clauses: list[Clause] = []
    for name, condition in where.items():
        if next(counter) > limits.MAX_FILTER_CLAUSES:
            raise InvalidArgument(f"the filter has more than {limits.MAX_FILTER_CLAUSES} clauses; $in takes long lists")
        if not isinstance(name, str):
            raise InvalidArgument(f"a filter's field names are strings, not {name!r}")
        if name == "$not":
            clauses.append(Not(_parse(condition, depth + 1, counter)))
        elif name in ("$and", "$or"):
            if not isinstance(condition, list | tuple) or not condition:
                raise InvalidArgument(f"{name} takes a non-empty list of filters")
            parts = [_parse(part, depth + 1, counter) for part in condition]
            clauses += parts if name == "$and" else [_any_of(parts)]
        elif name.startswith("$"):
            raise InvalidArgument(f"unknown filter operator {name[:80]!r}: use $and, $or or $not, or a field name")
        else:
            clauses += _conditions(name, condition if isinstance(condition, Mapping) else {"$eq": condition})
    return clauses[0] if len(clauses) == 1 else All(tuple(clauses))


def _any_of(clauses: list[Clause]) -> Clause:
    return Not(All(tuple(Not(clause) for clause in clauses)))


def _conditions(field: str, conditions: Mapping[Any, Any]) -> list[Clause]:
    if not conditions:
        raise InvalidArgument(f"the filter has no condition for field {field!r}")
    clauses: list[Clause] = []
    bounds = []
    for operator, operand in conditions.items():
        if operator in ("$eq", "$ne", "$in", "$nin"):
            values = [operand] if operator in ("$eq", "$ne") else operand
            if not isinstance(values, list | tuple | set | frozenset | np.ndarray):
                raise InvalidArgument(f"{operator} on field {field!r} takes a list")
            clause = OneOf(field, frozenset(_operand(field, value) for value in values))
            clauses.append(clause if operator in ("$eq", "$in") else Not(clause))
        elif operator in RANGES:
            bounds.append((operator, _operand(field, operand)))
        elif operator == "$exists":
            if not isinstance(operand, bool):
                raise InvalidArgument(f"$exists on field {field!r} takes true or false")
            clauses.append(Exists(field) if operand else Not(Exists(field)))
        else:
            raise InvalidArgument(f"unknown operator {operator!r} on field {field!r}: use {', '.join(_OPERATORS)}")
    if bounds:
        if {kind for _, (kind, _) in bounds} not in ({"number"}, {"text"}):
            raise InvalidArgument(f"the bounds on field {field!r} must be all numbers or all strings")
        clauses.append(Range(field, tuple(bounds)))
    return clauses


def _operand(field: str, value: object) -> Key:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        raise InvalidArgument(f"the filter compares field {field!r} with {value}; NaN and infinity are never stored")
    key = key_of(value)
    if key is None:
        raise InvalidArgument(
            f"the filter compares field {field!r} with {'null' if value is None else 'a ' + type(value).__name__}: "
            "use a string, number or boolean, $in for several values, or $exists for absence"
        )
    return key
