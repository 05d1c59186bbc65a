"""Random metadata and filters, and the meaning of a filter written out as plainly as the manual gives it."""

import operator
from collections import Counter
from types import SimpleNamespace

import numpy as np

from annsvc.inputs import filters
from annsvc.storage.fields.column import Base, Column, Extent, Run
from annsvc.storage.fields.keys import key_of
from annsvc.storage.fields.selection import Selector

NUMBERS = [-(10**400), -(2**70) - 1, -(2**70), -2.5, -1, -0.0, 0, 1, 1.0, 2, 2.5, 2**53, 2**53 + 1, 1e300, 10**400]
TEXTS = ["", "\0", "a", "a\0", "ab", "abc", "b", "2", "é", "\uffff", "\U0001f600"]
FIELDS = ["a", "b", "n", "o.x", "o.y.z", "o"]
_COMPARE = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}
_ON_TEXT = {"$prefix": str.startswith, "$contains": operator.contains}
_COMPARE |= _ON_TEXT


def selection_of(mask, live=None):
    """A filter that matches just these rows, of which only the `live` ones count."""
    run = Run.of((row, [key_of(value)]) for row, value in enumerate(mask.tolist()))
    column, live = Column(Extent(len(mask), 0), Base(run, len(mask))), np.ones_like(mask) if live is None else live
    rows = SimpleNamespace(died=live.astype(np.int32), version=0, count=int(live.sum()))
    return Selector(rows, lambda _: column).select(filters.checked({"kept": True}))


def _scalar(rng):
    return rng.choice(rng.choice([NUMBERS, TEXTS, NUMBERS, TEXTS, [True, False]]))


def _value(rng):
    draw = rng.random()
    if draw < 0.25:
        return [_scalar(rng) for _ in range(rng.randrange(4))]
    return rng.choice([None, {}, [None], [[1]]]) if draw < 0.35 else _scalar(rng)


def random_metadata(rng):
    def nested():
        return {"x": _value(rng), "y": rng.choice([{"z": _value(rng)}, [{"z": _value(rng)}, 3], 7])}

    fields = {"a": _value(rng), "b": _scalar(rng), "n": rng.randrange(1000)}
    fields["o"] = nested() if rng.random() < 0.6 else [nested(), nested()]
    fields["o.x"] = _value(rng)
    return {name: value for name, value in fields.items() if rng.random() < (0.1 if name == "o.x" else 0.8)}


def random_filter(rng, ids, depth=0):
    draw = rng.random()
    if depth < 3 and draw < 0.35:
        parts = [random_filter(rng, ids, depth + 1) for _ in range(rng.randint(1, 3))]
        return rng.choice([{"$and": parts}, {"$or": parts}, {"$not": parts[0]}])
    field = rng.choice([*FIELDS, "$id"])
    pool = ids if field == "$id" else range(1000) if field == "n" else rng.choice([NUMBERS, TEXTS])
    bounds = [name for name in _COMPARE if name not in _ON_TEXT or isinstance(pool[0], str)]
    conditions = [
        rng.choice(pool) if field == "$id" else _scalar(rng),
        {"$ne": rng.choice(pool)},
        {rng.choice(["$in", "$nin"]): rng.choices(pool, k=rng.randrange(6))},
        {name: rng.choice(pool) for name in rng.sample(bounds, rng.randint(1, 2))},
        {"$exists": rng.random() < 0.5},
    ]
    return {field: rng.choice(conditions)}


def _found(value, path):
    if isinstance(value, list):
        return [found for item in value for found in _found(item, path)]
    if not isinstance(value, dict):
        return []
    if ".".join(path) in value:
        return [each for each in [value[".".join(path)]] if each is not None]
    return _found(value.get(path[0]), path[1:]) if len(path) > 1 else []


def _kind(value):
    return float if type(value) is int else type(value)


def _holds(found, conditions):
    values = [item for each in found for item in (each if isinstance(each, list) else [each])]
    bounds = {name: bound for name, bound in conditions.items() if name in _COMPARE}
    if bounds:
        return any(all(_kind(v) is _kind(b) and _COMPARE[name](v, b) for name, b in bounds.items()) for v in values)
    [(name, operand)] = conditions.items()
    if name == "$exists":
        return bool(found) == operand
    wanted = operand if name in ("$in", "$nin") else [operand]
    return any(_kind(v) is _kind(w) and v == w for v in values for w in wanted) == (name in ("$eq", "$in"))


def matches(where, row_id, metadata):
    """For the filters that `random_filter` makes."""
    [(name, condition)] = where.items()
    if name == "$not":
        return not matches(condition, row_id, metadata)
    if name in ("$and", "$or"):
        return (all if name == "$and" else any)(matches(part, row_id, metadata) for part in condition)
    found = [row_id] if name == "$id" else _found(metadata, name.split("."))
    return _holds(found, condition if isinstance(condition, dict) else {"$eq": condition})


def _comparable(metadata, field):
    """A row's distinct values, each after the place of its kind: booleans, then numbers, then strings."""
    found = _found(metadata, field.split("."))
    values = [item for each in found for item in (each if isinstance(each, list) else [each])]
    return {((bool, float, str).index(_kind(v)), v) for v in values if _kind(v) in (bool, float, str)}


def facets_of(model, field):
    counts = Counter(value for metadata in model.values() for value in _comparable(metadata, field))
    return [(value[1], counts[value]) for value in sorted(counts, key=lambda value: (-counts[value], value))]


def in_order(model, order_by):
    """The ids of a model's rows."""
    descending, ids = order_by.startswith("-"), sorted(model)
    values = {key: _comparable(model[key], order_by.removeprefix("-")) for key in ids}
    pick = max if descending else min
    ranked = sorted(filter(values.get, ids), key=lambda key: pick(values[key]), reverse=descending)
    return ranked + [key for key in ids if not values[key]]
