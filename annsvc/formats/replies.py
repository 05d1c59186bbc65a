"""The rows inside the replies and dumps of OpenAI, Qdrant, Pinecone and Elasticsearch.

A wrapper is known by having none but its own fields, so an ordinary row with a field called "result" stays a row.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from annsvc.formats.cells import BadRow
from annsvc.formats.frame import BadFile, Page, Scope
from annsvc.formats.nested import dig

_OPENAI = {"object", "data", "model", "usage"}
_QDRANT = {"result", "status", "time", "usage", "points", "next_page_offset"}
_PINECONE = {"vectors", "matches", "results", "namespace", "usage", "pagination"}
_HIT = {"fields", "sort", "found", "highlight"}  # And any name that starts with an underscore.
_MARKS = frozenset(["custom_id", "object", "result", "points", "vectors", "matches", "hits", "docs", "_source"])
_ACTIONS = ("index", "create", "update", "delete")
_ACTION_OPTIONS = re.compile(r"_.*|routing|pipeline|version(_type)?|dynamic_templates|(if|require|retry|op)_.*")
_CONTINUATION = re.compile(r"has_?(more|next(_?page)?)|next(_?page)?(_?(offset|token|cursor))?", re.IGNORECASE)
_FAILURES = ("timed_out", "terminated_early", "is_partial", "truncated", "_shards.failed", "_clusters.skipped")


class Exported(dict[str, Any]):
    """A row that a service wrapped, with the namespace or index that the wrapper names."""

    scope: Scope | None = None


def exported(row: Any, wrapper: dict[str, Any]) -> Any:
    if not isinstance(row, dict) or isinstance(row, Exported):
        return row
    row = Exported(row)
    if isinstance(index := wrapper.get("_index"), str):
        row.scope = Scope("_index", index)
    elif isinstance(
        namespace := wrapper.get("namespace", "" if wrapper.keys() & {"vectors", "matches"} else None), str
    ):
        row.scope = Scope("namespace", "" if namespace == "__default__" else namespace)
    return row


def page_of(reply: dict[str, Any]) -> Page:
    total = dig(reply, ["hits", "total"])
    if isinstance(total, dict) and type(total.get("value")) is int:
        total = total["value"] + (total.get("relation") == "gte")  # It stopped counting there.
    failure = next(
        (name for name in _FAILURES if type(flag := dig(reply, name.split("."))) in (bool, int) and flag), ""
    )
    page = Page(total if type(total) is int else 0, failure=failure)
    for holder in (reply, *map(reply.get, ("result", "pagination", "meta"))):
        for name, value in holder.items() if isinstance(holder, dict) else ():
            if isinstance(value, int | str) and _CONTINUATION.fullmatch(name):
                if name == "next_page_offset":
                    return Page(page.total, name, str(value), failure)
                if value:
                    return Page(page.total, name, None, failure)
    return page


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
        records = _records(inner)
        return records and [exported(record, value) for record in records]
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
    """A document of Elasticsearch or OpenSearch, less its score and version."""
    if not _is_hit(hit):
        return hit
    return exported({name: hit[name] for name in ("_id", "_source", "fields") if name in hit}, hit)


def join_actions(items: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    """Elasticsearch's bulk format has a line such as {"index": {"_id": "a"}} before each document."""
    items = iter(items)
    for place, value in items:
        if (verb := _verb(value)) is None:
            yield place, value
            continue
        if verb in ("update", "delete"):
            raise BadFile(
                f'line {place} is an Elasticsearch bulk action "{verb}", but only "index" and "create" can be loaded; '
                "apply the file to Elasticsearch, and export the documents that result"
            )
        action, (at, document) = value[verb], next(items, (None, None))
        if at is None or _verb(document):
            raise BadFile(f"the Elasticsearch bulk action at line {place} is not followed by its document")
        has_id = "_id" in action and isinstance(document, dict)
        yield at, exported({"_id": action["_id"], "_source": document} if has_id else document, action)


def _verb(value: Any) -> str | None:
    if not (isinstance(value, dict) and len(value) == 1):
        return None
    [(verb, action)] = value.items()
    if verb not in _ACTIONS or not isinstance(action, dict):
        return None
    return verb if "_id" in action or "_index" in action or all(map(_ACTION_OPTIONS.fullmatch, action)) else None
