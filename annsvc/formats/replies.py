"""The rows inside the replies and dumps of OpenAI, Qdrant, Pinecone and Elasticsearch.

A wrapper is known by having none but its own fields, so an ordinary row with a field called "result" stays a row.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from annsvc.formats.cells import BadRow
from annsvc.formats.nested import dig

_OPENAI = {"object", "data", "model", "usage"}
_QDRANT = {"result", "status", "time", "usage", "points", "next_page_offset"}
_PINECONE = {"vectors", "matches", "results", "namespace", "usage", "pagination"}
_HIT = {"fields", "sort", "found", "highlight"}  # And any name that starts with an underscore.
_MARKS = frozenset(["custom_id", "object", "result", "points", "vectors", "matches", "hits", "docs", "_source"])


def rows_in(value: dict[str, Any]) -> list[Any] | None:
    """None for an object that is no wrapper. A request that failed is a `BadRow`."""
    if _MARKS.isdisjoint(value):
        return None
    fields = value.keys()
    if {"custom_id", "response"} <= fields <= {"id", "custom_id", "response", "error"}:
        return _batch_result(value)
    if fields <= _OPENAI and value.get("object") == "list":
        return _records(value.get("data"))
    if fields <= _QDRANT:
        inner = value.get("result", value.get("points"))
        if isinstance(inner, dict):
            inner = inner.get("points", [inner] if "id" in inner else None)
        return _records(inner)
    if fields <= _PINECONE:
        inner = value.get("vectors", value.get("matches"))
        if isinstance(inner, dict) and all(dig(record, ["id"]) == key for key, record in inner.items()):
            inner = list(inner.values())
        return _records(inner)
    if fields == {"hits"} or ("hits" in fields and not {"took", "_shards"}.isdisjoint(fields)):
        hits = _records(dig(value, ["hits", "hits"]))
    else:
        hits = _records(value["docs"]) if fields == {"docs"} else [value] if _is_hit(value) else None
    return hits and list(map(_document, hits))


def _records(value: Any) -> list[Any] | None:
    return value if isinstance(value, list) and all(isinstance(record, dict) for record in value) else None


def _batch_result(result: dict[str, Any]) -> list[Any] | None:
    """A line of OpenAI's batch output, less its bookkeeping. The paths in it stay as they are."""
    body = dig(result, ["response", "body"])
    if error := result.get("error") or dig(body, ["error"]):
        return [BadRow(f"the request {result['custom_id']!r:.60} failed: {dig(error, ['message']) or error!s:.200}")]
    if not (data := _records(dig(body, ["data"]))):
        return None
    return [
        {"custom_id": result["custom_id"], "response": {"body": {"data": [{"embedding": entry.get("embedding")}]}}}
        | ({"index": entry.get("index")} if len(data) > 1 else {})
        for entry in data
    ]


def _is_hit(value: dict[str, Any]) -> bool:
    return {"_id", "_source"} <= value.keys() and all(name.startswith("_") for name in value.keys() - _HIT)


def _document(hit: dict[str, Any]) -> dict[str, Any]:
    """A document of Elasticsearch or OpenSearch, less its index, score and version."""
    return {name: hit[name] for name in ("_id", "_source", "fields") if name in hit} if _is_hit(hit) else hit


def join_actions(items: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    """Elasticsearch's bulk format has a line such as {"index": {"_id": "a"}} before each document."""
    action = None
    for place, value in items:
        if action is not None:
            has_id = "_id" in action and isinstance(value, dict)
            yield place, {"_id": action["_id"], "_source": value} if has_id else value
            action = None
        elif (action := _action(value)) is None:
            yield place, value


def _action(value: Any) -> dict[str, Any] | None:
    action = value.get("index", value.get("create")) if isinstance(value, dict) and len(value) == 1 else None
    return action if isinstance(action, dict) and all(name[:1] == "_" or name == "routing" for name in action) else None
