"""Values inside others: in objects, in JSON text that holds an object, and in lists of one object."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

from annsvc.types import Metadata

Path = tuple[str | int, ...]  # A column's name, then fields' names, and 0 for the entry of a list.

_WRAPPERS = ("metadata", "metadatas", "meta", "payload", "payloads", "_source")


def dotted(path: Path) -> str:
    return ".".join(map(str, path))


def as_object(value: Any) -> dict[str, Any] | None:
    if isinstance(value, str) and value.startswith("{"):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            return None
    return value if isinstance(value, dict) else None


def dig(value: Any, steps: Sequence[str | int]) -> Any:
    """None if there is nothing. A list of several entries gives all of their values, so that none is lost unseen."""
    for at, step in enumerate(steps):
        if isinstance(step, str):
            value = (as_object(value) or {}).get(step)
        elif isinstance(value, list) and len(value) > 1:
            return [dig(entry, steps[at + 1 :]) for entry in value]
        else:
            value = value[0] if isinstance(value, list) and value else None
    return value


def paths_into(values: Iterable[Any]) -> list[Path]:
    """The way to each field of these objects, or of the objects in these lists."""
    paths: dict[Path, None] = {}
    for value in values:
        start, inner = ((0,), value[0]) if isinstance(value, list) and value else ((), value)
        paths.update(dict.fromkeys((*start, name) for name in as_object(inner) or ()))
    return list(paths)


def without(value: Any, steps: Sequence[str | int]) -> Any:
    """What is left of a value when a field inside it is taken out; None if nothing is."""
    if not steps:
        return None
    step = steps[0]
    if isinstance(step, int):
        entries = [without(entry, steps[1:]) for entry in value] if isinstance(value, list) else []
        return [entry for entry in entries if entry is not None] or None
    if (fields := as_object(value)) is None or step not in fields:
        return value
    left = fields | {step: without(fields[step], steps[1:])}
    if left[step] is None:
        del left[step]
    return left or None


def as_metadata(fields: dict[str, Any]) -> Metadata:
    """The fields of a row as its metadata. NaN means absent, and an object called "metadata" is unwrapped."""
    fields = {name: value for name, value in fields.items() if not (type(value) is float and math.isnan(value))}
    for name, value in fields.items():
        if name.casefold() in _WRAPPERS and (inner := {} if value is None else as_object(value)) is not None:
            outer = {other: value for other, value in fields.items() if other != name}
            return fields if outer.keys() & inner.keys() else outer | inner
    return fields
