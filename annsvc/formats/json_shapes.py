"""The shapes that rows take in JSON: objects, bare arrays, pandas's layouts, and lists or mappings inside a wrapper."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from annsvc.formats import names, replies
from annsvc.formats.cells import BadRow, is_number, is_vector
from annsvc.formats.encoded import is_encoded
from annsvc.formats.frame import BadFile
from annsvc.formats.nested import as_object, dig

Item = tuple[int, Any]  # The line or position, and the value or the `BadRow` that stands for it.
_SAVED_NODES = {"embedding_dict", "text_id_to_ref_doc_id", "metadata_dict"}


def rows_of(items: Iterable[Item], lone_name: str | None) -> Iterator[Item]:
    """Every row as an object. In a table without vectors, a bare value is a field called `lone_name`."""
    for place, value in replies.join_actions(items):
        if isinstance(value, dict):
            rows = None if isinstance(value, replies.Exported) else replies.rows_in(value)
            for row in [value] if rows is None else rows:
                yield place, row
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
    if document.keys() <= _SAVED_NODES and isinstance(document.get("embedding_dict"), dict):
        return _saved_nodes(document)
    values = list(document.values())
    if {"columns", "data"} <= document.keys() and _is_table(document["data"]):  # pandas, orient="split"
        header = [str(name) for name in document["columns"]]
        rows = [_pair(header, row) for row in document["data"]]
        return [_with_key("", key, row) for key, row in zip(document.get("index", ()), rows, strict=False)] or rows
    if _primary_key(document) == "index" and _is_table(document.get("data")):  # What it calls one without a name.
        return [{"": row.pop("index", None), **row} if isinstance(row, dict) else row for row in document["data"]]
    if (columns := _lists_by_name(document, vectors)) is not None:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    tables = {name: value for name, value in document.items() if _is_table(value)}
    named = any(map(names.is_known, document))
    are_vectors = all(map(is_vector, values)) or (all(map(_is_packed, values)) and _is_uniform(values))
    if values and are_vectors and not (len(values) == 1 and named):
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


def _saved_nodes(store: dict[str, Any]) -> list[Any]:
    """What LlamaIndex's own vector store saves: vectors, documents and metadata, each by the id of the node."""
    documents, metadata = (as_object(store.get(name)) or {} for name in ("text_id_to_ref_doc_id", "metadata_dict"))
    rows = []
    for node, vector in store["embedding_dict"].items():
        document = {} if documents.get(node, "None") == "None" else {"ref_doc_id": documents[node]}
        rows.append({"id": node, "vector": vector, "metadata": document | (as_object(metadata.get(node)) or {})})
    return rows


def _lists_by_name(document: dict[str, Any], vectors: bool) -> dict[str, list[Any]] | None:
    """The columns, if the document has a list for each."""
    lists = {name: value for name, value in document.items() if isinstance(value, list)}
    count = next((len(value) for value in lists.values() if _is_table(value) and is_vector(value[0])), None)
    if count is None:
        has_ids = len(lists) > 2 and any(names.is_id(name) and float not in map(type, lists[name]) for name in lists)
        has_texts = any(names.promises_vectors(name) and any(map(_is_packed, lists[name][:1])) for name in lists)
        if not lists or any(map(_is_table, lists.values())) or (vectors and not (has_ids or has_texts)):
            return None
        count = max(map(len, lists.values()))
    for name, value in lists.items():
        if len(value) != count and names.is_id(name):
            raise BadFile(f'"{name}" has {len(value):,} entries for {count:,} vectors')
    return {name: value for name, value in lists.items() if len(value) == count}


def _is_row(document: dict[str, Any]) -> bool:
    """Whether this is the only line of a JSON Lines file: an id, and a vector that is no table of several."""
    has_id = any(names.is_id(name) and isinstance(value, int | str) for name, value in document.items())
    vectors = [value for name, value in document.items() if names.promises_vectors(name)]
    return has_id and any(not _is_table(value) or (len(value) == 1 and is_vector(value)) for value in vectors)


def _is_packed(value: Any) -> bool:
    return is_vector(value) or (is_encoded(value) and not is_number(value))


def _holds_rows(value: Any) -> bool:
    """Whether ids beside a matrix, or a list of records with vectors, lie somewhere inside this object."""
    if not isinstance(value, dict):
        return False
    if any(_is_table(inner) and is_vector(inner[0]) for inner in value.values()):
        return any(names.is_id(name) and isinstance(inner, list) for name, inner in value.items())
    return not any(map(is_vector, value.values())) and any(
        _holds_rows(inner) or (_is_table(inner) and _has_vector(inner[0])) for inner in value.values()
    )


def _has_vector(record: Any) -> bool:
    return isinstance(record, dict) and any(is_vector(value) or _has_vector(value) for value in record.values())


def index_of(document: Any, columns: Sequence[str]) -> str | None:
    """The column that holds a pandas frame's index."""
    return next((name for name in ("", _primary_key(document)) if name in columns), None)


def _primary_key(document: Any) -> Any:
    """The index in pandas's orient="table"."""
    return dig(document, ["schema", "primaryKey", 0])


def _pair(header: list[str], row: Any) -> Any:
    if not isinstance(row, list) or len(row) != len(header):
        return BadRow(f"the row does not have the {len(header)} columns that the file names")
    return dict(zip(header, row, strict=True))


def _with_key(name: str, key: Any, row: Any) -> Any:
    if name == "" and isinstance(key, str) and re.fullmatch("0|-?[1-9][0-9]{0,18}", key) and abs(int(key)) < 2**63:
        key = int(key)  # JSON made pandas's integer index into strings.
    return {name: key, **row} if isinstance(row, dict) else row


def _is_by_column(document: dict[str, dict[str, Any]]) -> bool:
    """Whether this is {column: {row: value}}, as pandas writes by default, and not {row: {column: value}}."""
    if any(inner and all(map(_is_packed, inner.values())) for inner in document.values()):
        return not all(map(names.is_known, next(iter(document.values()))))
    inner = next(iter(document.values()))
    if any(map(is_vector, inner.values())) or any(map(names.is_known, inner)):
        return False
    if all(map(is_number, inner)) or any(map(names.is_known, document)):
        return True
    # The values of a column are of one type, and those of a row need not be.
    outward = _is_uniform(values.get(next(iter(inner))) for values in document.values())
    if all(_is_uniform(values.values()) for values in document.values()) != outward:
        return not outward
    return _has_coordinates(document) and not _has_coordinates(inner)


def _is_uniform(values: Iterable[Any]) -> bool:
    return len({float if type(value) is int else type(value) for value in values if value is not None}) < 2


def _has_coordinates(keys: Iterable[str]) -> bool:
    return any(names.naming(key) or re.fullmatch(r"[xy]|([a-z]|dim|pc)[_.]?[01]", key.lower()) for key in keys)
