"""The requests that treat rows as documents: replacements, facets, pages in order, and chosen parts of rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from annsvc.errors import InvalidArgument
from annsvc.inputs import cursors
from annsvc.inputs.cursors import Cursor
from annsvc.inputs.requests import check_field, check_fields, check_filter, check_flag, check_integer, is_unicode
from annsvc.inputs.rows import check_batch, check_ids
from annsvc.runtime import limits
from annsvc.types import Batch, Filter, Metadata, Schema


@dataclass(frozen=True)
class RowParts:
    """What to read of each row, besides its id."""

    fields: tuple[str, ...] | None = None  # None for all its metadata.
    include_vectors: bool = True


WHOLE_ROWS, VECTORS_ONLY = RowParts(), RowParts(fields=())


@dataclass(frozen=True, eq=False)
class ReplaceRequest:
    where: Filter
    batch: Batch
    ids: ClassVar[None] = None  # Like any write by filter, it may touch every id.


@dataclass(eq=False)  # Not frozen, which would add a twentieth to the time of a small facet.
class FacetsRequest:
    field: str
    where: Filter | None = None
    text: str | None = None
    limit: int = 20


@dataclass(frozen=True, eq=False)
class PageRequest:
    where: Filter | None = None
    after: int | str | Cursor | None = None  # A cursor with `order_by`, and an id without.
    limit: int = 100
    order_by: str | None = None  # A field, after "-" for descending order.
    parts: RowParts = WHOLE_ROWS

    @property
    def order(self) -> tuple[str, bool]:
        """The field, and whether it descends."""
        assert self.order_by
        return self.order_by[self.order_by[0] in "+-" :], self.order_by[0] == "-"


def check_parts(fields: Any, include_vectors: object) -> RowParts:
    return RowParts(check_fields("fields", fields), check_flag("include_vectors", include_vectors) is not False)


def check_replace(schema: Schema, where: Filter | None, ids: Any, vectors: Any, metadata: Any) -> ReplaceRequest:
    if not (where := check_filter(where)):
        raise InvalidArgument('replace needs a filter for the rows that go, such as {"doc": "a"}; upsert only adds')
    return ReplaceRequest(where, check_batch(schema, ids, vectors, metadata))


def check_keywords(text: object) -> str | None:
    if text is None:
        return None
    if not (isinstance(text, str) and is_unicode(text)):
        raise InvalidArgument(f"text must be one string, not {text!r:.40}")
    if len(text) > limits.MAX_TEXT_CHARACTERS:
        raise InvalidArgument(f"text has {len(text):,} characters; the limit is {limits.MAX_TEXT_CHARACTERS:,}")
    return str(text)


def check_facets(field: object, where: Filter | None, text: object, limit: object) -> FacetsRequest:
    limit = check_integer("limit", limit, 1, limits.MAX_PAGE_ROWS)
    return FacetsRequest(check_field("field", field), check_filter(where), check_keywords(text), limit)


def check_page(
    schema: Schema, where: Filter | None, after: Any, limit: object, order_by: object, parts: RowParts
) -> PageRequest:
    order, cursor = None if order_by is None else _check_order(order_by), cursors.parsed(after)
    if cursor and cursor.order_by != order:
        wanted = repr(order) if order else "id"
        raise InvalidArgument(f"the cursor is for pages ordered by {cursor.order_by!r:.80}, not by {wanted:.80}")
    if order and after is not None and not cursor:
        raise InvalidArgument(f"with order_by, after must be the cursor of the previous page, not {after!r:.40}")
    if cursor:
        try:
            check_ids(schema, [cursor.id])
        except InvalidArgument:
            raise InvalidArgument(f'the cursor is not from a page of collection "{schema.name}"') from None
    elif after is not None:
        after = check_ids(schema, [after])[0].tolist()[0]
    limit = check_integer("limit", limit, 1, limits.MAX_PAGE_ROWS)
    return PageRequest(check_filter(where), cursor or after, limit, order, parts)


def _check_order(order_by: object) -> str:
    """In its one spelling: a plus sign stays only before a name that itself starts with a sign."""
    sign = order_by[:1] if isinstance(order_by, str) and order_by.startswith(("+", "-")) else ""
    field = check_field("order_by", str(order_by)[1:] if sign else order_by)
    return sign + field if sign == "-" or field[0] in "+-" else field


def picked(metadata: Metadata, paths: Iterable[str]) -> Metadata:
    """The fields that these paths lead to, nested as they are stored. Paths are read as `filters.found_at` does."""
    whole, deeper = set(), dict[str, list[str]]()
    for path in paths:
        name, dot, rest = path.partition(".")
        if path in metadata:
            whole.add(path)
        elif dot:
            deeper.setdefault(name, []).append(rest)
    kept = {}
    for name, value in metadata.items():
        if name in whole:
            kept[name] = value
        elif name in deeper and (inner := _picked_within(value, deeper[name])):
            kept[name] = inner
    return kept


def _picked_within(value: Any, paths: list[str]) -> Any:
    if isinstance(value, list):
        return [inner for item in value if (inner := _picked_within(item, paths))]
    return picked(value, paths) if isinstance(value, dict) else None
