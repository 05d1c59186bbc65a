"""The shapes that rows take in JSON: objects, bare arrays, pandas's layouts, and lists or mappings inside a wrapper."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from annsvc.formats import names, replies
from annsvc.formats.cells import BadRow, is_number, is_vector
from annsvc.formats.encoded import is_encoded
from annsvc.formats.frame import BadFile

Item = tuple[int, Any]  # The line or position, and the value or the `BadRow` that stands for it.


def rows_of(items: Iterable[Item], lone_name: str | None) -> Iterator[Item]:
    """Every row as an object. In a table without vectors, a bare value is a field called `lone_name`."""
    for place, value in replies.join_actions(items):
        if isinstance(value, dict):
            rows = replies.rows_in(value)
            yield from [(place, value)] if rows is None else ((place, row) for row in rows)
        elif isinstance(value, BadRow):
            yield place, value
        elif isinstance(value, list):
            yield place, _as_fields(value, lone_name is None)
        else:
            neither = BadRow(f"{value!r:.40} is neither an object nor an array")
            yield place, neither if lone_name is None else {lone_name: value}


def _as_fields(row: list[Any], vectors: bool) -> dict[str, Any]:
    if not vectors:
        return {str(number): value for number, value in enumerate(row, 1)}
    if len(row) in (2, 3) and isinstance(row[1], list) and not isinstance(row[0], list):
        return dict(zip(("id", "vector", "metadata"), row, strict=False))
    return {"vector": row}


def _is_table(value: Any) -> bool:
    """Whether this is a list of several rows or of one object, rather than one vector."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], list | dict)


def unfold(document: Any, vectors: bool) -> list[Any]:
    """The rows in a file that is one value."""
    if not isinstance(document, dict) or _is_row(document) or replies.rows_in(document) is not None:
        return [document]
    values = list(document.values())
    if {"columns", "data"} <= document.keys() and _is_table(document["data"]):  # pandas, orient="split"
        header = [str(name) for name in document["columns"]]
        rows = [_pair(header, row) for row in document["data"]]
        return [_with_key("", key, row) for key, row in zip(document.get("index", ()), rows, strict=False)] or rows
    tables = {name: value for name, value in document.items() if _is_table(value)}
    lists = {name: value for name, value in document.items() if isinstance(value, list)}
    matrices = [value for value in tables.values() if is_vector(value[0])]
    if not matrices and lists and not tables and (not vectors or any(map(_holds_encoded, lists.values()))):
        matrices = [max(lists.values(), key=len)]
    if matrices:  # An array for each column.
        count = len(matrices[0])
        for name, value in lists.items():
            if len(value) != count and names.is_id(name):
                raise BadFile(f'"{name}" has {len(value):,} entries for {count:,} vectors')
        lists = {name: value for name, value in lists.items() if len(value) == count}
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    named = any(map(names.is_known, document))
    if values and all(is_vector(value) or is_encoded(value) for value in values) and not (len(values) == 1 and named):
        return [{"id": key, "vector": value} for key, value in document.items()]
    holders = [value for value in values if _holds_rows(value)]
    if len(holders) == 1 and not (tables or any(map(names.is_id, document)) or any(map(is_vector, values))):
        return unfold(holders[0], vectors)
    if values and all(isinstance(value, dict) for value in values):
        if _is_by_column(document):
            keys = dict.fromkeys(key for value in values for key in value)
            return [_with_key("", key, {name: document[name].get(key) for name in document}) for key in keys]
        if len(values) == 1 and all(map(is_vector, values[0].values())):
            return unfold(values[0], vectors)
        name = "" if any(map(names.is_id, values[0])) else "id"
        return [_with_key(name, key, row) for key, row in document.items()]
    if tables and not any(is_vector(value) for value in values if not _is_table(value)):
        if len(tables) > 1:
            raise BadFile(f"the rows could be in any of {names.listed(tables)}; save one of them as the file")
        return next(iter(tables.values()))
    return [document]


def _is_row(document: dict[str, Any]) -> bool:
    """Whether this is the only line of a JSON Lines file: an id, and a vector that is no table of several."""
    has_id = any(names.is_id(name) and isinstance(value, int | str) for name, value in document.items())
    vectors = [value for name, value in document.items() if names.promises_vectors(name)]
    return has_id and any(not _is_table(value) or (len(value) == 1 and is_vector(value)) for value in vectors)


def _holds_encoded(values: list[Any]) -> bool:
    return bool(values) and is_encoded(values[0])


def _holds_rows(value: Any) -> bool:
    """Whether a list of records with vectors lies somewhere inside this object, and nothing else of note."""
    if not isinstance(value, dict) or any(map(is_vector, value.values())):
        return False
    return any(_holds_rows(inner) or (_is_table(inner) and _has_vector(inner[0])) for inner in value.values())


def _has_vector(record: Any) -> bool:
    return isinstance(record, dict) and any(is_vector(value) or _has_vector(value) for value in record.values())


def index_of(document: Any, columns: Sequence[str]) -> str | None:
    """The column that holds a pandas frame's index."""
    schema = document.get("schema") if isinstance(document, dict) else None
    keys = schema.get("primaryKey") if isinstance(schema, dict) else [""]  # orient="table" names it.
    return keys[0] if isinstance(keys, list) and len(keys) == 1 and keys[0] in columns else None


def _pair(header: list[str], row: Any) -> Any:
    if not isinstance(row, list) or len(row) != len(header):
        return BadRow(f"the row does not have the {len(header)} columns that the file names")
    return dict(zip(header, row, strict=True))


def _with_key(name: str, key: Any, row: Any) -> Any:
    if name == "" and isinstance(key, str) and re.fullmatch("0|[1-9][0-9]{0,17}", key):
        key = int(key)  # JSON made pandas's integer index into strings.
    return {name: key, **row} if isinstance(row, dict) else row


def _is_by_column(document: dict[str, dict[str, Any]]) -> bool:
    """Whether this is {column: {row: value}}, as pandas writes by default, and not {row: {column: value}}."""
    if any(inner and all(map(is_vector, inner.values())) for inner in document.values()):
        return not all(map(names.is_known, next(iter(document.values()))))
    inner = next(iter(document.values()))
    return (
        not any(map(is_vector, inner.values()))
        and not any(map(names.is_known, inner))
        and (all(map(is_number, inner)) or any(map(names.is_known, document)))
    )
