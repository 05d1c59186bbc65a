"""What the console's Rows and Map show: a page with its place among the rows, facets, and the map."""

import hashlib
import re
from contextlib import suppress
from typing import Any

import msgspec

from annsvc import errors
from annsvc.api import Collection
from annsvc.inputs import filters
from annsvc.rpc import operations
from annsvc.rpc.gate import Arguments, Call
from annsvc.runtime import limits, progress
from annsvc.types import CollectionInfo, Filter, Rows
from annsvc.web import fields, legend, rowmap, values
from annsvc.web.shapes import Object

_PAGE = 25
_FACET_SAMPLE = 300  # The rows whose fields are offered.
_FACET_VALUES = 100
_FIRST_FACETS, _MOST_FACETS = 2, 8  # Each needs its field's index, so only a few are shown unasked.
_FEW_VALUES = 30


class _Filtered(msgspec.Struct, forbid_unknown_fields=True):
    where: Object | None = None


class PageRequest(_Filtered):
    order_by: str | None = None
    cursor: str | None = None  # A `previous` or `next` of an earlier answer.


class FacetsRequest(_Filtered):
    fields: list[str] | None = None  # Without them, telling fields are chosen.


class MapRequest(_Filtered):
    field: str | None = None  # Without one, a telling field is chosen, unless the map is to be plain.
    plain: bool = False


def stamp(collection: Collection, info: CollectionInfo) -> str:
    """Changes when rows come or go, and the first rows tell a namesake of the same size. It can miss an update."""
    digest = hashlib.sha256(repr((info.name, info.count, info.dead_rows, info.disk_bytes)).encode())
    with suppress(errors.Error):  # The status of a damaged collection must still show.
        first = collection.page(limit=_PAGE)
        digest.update(repr((list(first.ids), first.metadata)).encode() + first.vectors.tobytes())
    return digest.hexdigest()


class _Listing:
    """The rows under one filter, in one order."""

    def __init__(self, collection: Collection, where: Filter | None, order_by: str | None) -> None:
        self._collection, self._where, self._order_by = collection, where, order_by

    def read(self, after: Any, limit: int, names: list[str] | None = None) -> Rows:
        progress.checkpoint()
        return self._collection.page(
            self._where, order_by=self._order_by, after=after, limit=limit, fields=names, include_vectors=False
        )

    def place_of(self, page: Rows) -> int:
        """How many rows come before these. It is counted anew, since rows come and go behind a cursor."""
        wanted, passed, after = set(page.ids), 0, None
        while len(part := self.read(after, min(passed + 4 * _PAGE, limits.MAX_PAGE_ROWS), [])):
            for at, key in enumerate(part.ids):
                if key in wanted:
                    return passed + at
            passed, after = passed + len(part), part.cursor
        return passed

    def cursor_at(self, place: int) -> Any:
        after = None
        while place > 0 and len(part := self.read(after, min(place, limits.MAX_PAGE_ROWS), [])):
            place, after = place - len(part), part.cursor
        return after


def page(arguments: Arguments, call: Call) -> Arguments:
    """A cursor that has no rows left after it gives the last page, and one of another listing the first."""
    collection = call.collection(arguments["collection"])
    where, order_by = arguments.get("where"), arguments.get("order_by")
    listing, after, count = _Listing(collection, where, order_by), arguments.get("cursor"), collection.count(where)
    if order_by is None and collection.id_type == "int":
        after = values.as_integers(after)
    try:
        rows = listing.read(after, _PAGE)
    except errors.InvalidArgument:
        rows = listing.read(after := None, _PAGE)
    if after is not None and not len(rows):
        rows = listing.read(after := listing.cursor_at((count - 1) // _PAGE * _PAGE), _PAGE)
    before = 0 if after is None else listing.place_of(rows)
    names = _columns(rows, where, order_by)
    columns = names[: fields.MOST]
    following = rows.cursor if before + len(rows) < count else None
    cursors = {"cursor": after, "previous": listing.cursor_at(before - _PAGE), "next": following}
    return {
        "ids": values.safe_ids(rows.ids),
        "columns": columns,
        "cells": values.verbatim([[filters.found_at(row, name) for name in columns] for row in rows.metadata]),
        "more_columns": len(names) - len(columns),
        "before": before,
        "count": max(count, before + len(rows)),
        **{name: None if cursor is None else str(cursor) for name, cursor in cursors.items()},
    }


def _columns(rows: Rows, where: Filter | None, order_by: str | None) -> list[str]:
    """The filter's fields come first. That of the order keeps its place, so that a click does not move its heading."""
    filtered = [subject for _, subject in filters.checked(where).shape if isinstance(subject, str)] if where else []
    names = list(dict.fromkeys([*(name for name in filtered if name != filters.ID), *fields.paths(rows.metadata)]))
    if order_by and (ordered := re.sub(r"^[-+]", "", order_by)) not in names[: fields.MOST]:
        return [ordered, *(name for name in names if name != ordered)]
    return names


def facets(arguments: Arguments, call: Call) -> Arguments:
    """The fields are drawn from all the rows too, so that choosing a value does not take its facet away."""
    collection, where = call.collection(arguments["collection"]), arguments.get("where")
    found = _tallies(collection, None, call)
    # Words make better facets than amounts.
    telling = sorted(
        fields.telling(found, _FEW_VALUES), key=lambda name: any(kind == "number" for kind, _ in found[name])
    )
    names = arguments.get("fields", telling[:_FIRST_FACETS])
    if len(names) > _MOST_FACETS:
        raise errors.InvalidArgument(f"at most {_MOST_FACETS} facets are shown at once")
    offered = {*found, *(_tallies(collection, where, call) if where else ())}
    return {
        "facets": [_facet(collection, name, where) for name in names],
        "offered": sorted(offered - {*names}) if len(names) < _MOST_FACETS else [],
    }


def _tallies(collection: Collection, where: Filter | None, call: Call) -> dict[str, Any]:
    """Of the fields that can be both counted and named in a filter."""
    found = fields.tallies(_sample(collection, where, _FACET_SAMPLE, call).metadata)
    return {name: found[name] for name in found if 0 < len(name) <= limits.MAX_FIELD_CHARACTERS and name[0] != "$"}


def _facet(collection: Collection, name: str, where: Filter | None) -> Arguments:
    found = collection.facets(name, where=where, limit=_FACET_VALUES + 1)
    shown = found[:_FACET_VALUES]
    labels = fields.labels([value for value, _ in shown])
    lines = [{"value": value, "label": label, "count": n} for (value, n), label in zip(shown, labels, strict=True)]
    return {"field": name, "values": values.verbatim(lines), "is_cut": len(found) > len(shown)}


def row_map(arguments: Arguments, call: Call) -> Arguments:
    collection = call.collection(arguments["collection"])
    rows = _sample(collection, arguments.get("where"), rowmap.size(collection.dim), call)
    found = fields.tallies(rows.metadata)
    telling = next(iter(fields.telling(found, len(legend.CATEGORIES))), None)
    field = None if arguments.get("plain") else arguments.get("field", telling)
    chart = rowmap.chart(rows, collection.metric, field) if len(rows) else None
    return {"chart": chart, "fields": sorted({*found, field} - {None}), "field": field}


def _sample(collection: Collection, where: Filter | None, count: int, call: Call) -> Rows:
    asked = {"collection": collection.name, "where": where, "count": min(count, rowmap.size(collection.dim))}
    rows: Rows = operations.SAMPLE.handler(asked, call)["rows"]
    return rows
