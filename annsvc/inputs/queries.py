"""The arguments of a query. A bad value or a senseless combination is refused here, and so on every interface."""

import operator
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument, ResourceExhausted
from annsvc.inputs import filters
from annsvc.inputs.requests import (
    check_field,
    check_fields,
    check_integer,
    check_target,
    check_width,
    check_work,
    is_unicode,
)
from annsvc.inputs.rows import check_ids, check_vectors
from annsvc.runtime import limits
from annsvc.types import Filter, Schema

_HUGE = sys.float_info.max


def _shaping(default: Any, *, is_ragged: bool = False) -> Any:
    """An option that `engine/shaping.py` applies to plain hits. A ragged one can leave a query short of hits."""
    return field(default=default, metadata={"is_ragged": is_ragged})


@dataclass(eq=False, slots=True)  # Not frozen: that would add microseconds to every query.
class QueryRequest:
    """The one list of a query's options. The wire, the server's batching and the engine all go by it."""

    vectors: np.ndarray | None  # One of `vectors` and `ids`; neither for keywords alone.
    ids: np.ndarray | None
    k: int
    where: Filter | None = None
    width: int | None = None
    target_recall: float | None = None
    exact: bool = False
    include_metadata: bool = False
    allow_partial: bool = False
    include_vectors: bool = False
    monitored: bool = True  # Whether it counts as live traffic.
    fields: tuple[str, ...] | None = None  # The part of each hit's metadata to give, if not all.
    max_distance: float | None = _shaping(None, is_ragged=True)
    offset: int = _shaping(0)
    group_by: str | None = _shaping(None, is_ragged=True)
    group_size: int = _shaping(1)
    diversity: float = _shaping(0.0)
    text: tuple[str, ...] | None = _shaping(None, is_ragged=True)  # One for each query.
    alpha: float | None = _shaping(None)  # The weight of nearness in a fusion with keywords.
    is_shaped: bool = False  # No option itself: `check_query` notes here whether any shaping one is set.

    def __len__(self) -> int:
        """The number of queries."""
        given = self.vectors if self.ids is None else self.ids
        return len((self.text or ()) if given is None else given)


# Each with its default.
OPTIONS = {each.name: each.default for each in fields(QueryRequest)[3:-1]}
SHAPING = {each.name: each.default for each in fields(QueryRequest) if each.metadata}
_RAGGED = [each.name for each in fields(QueryRequest) if each.metadata.get("is_ragged")]
_shaping_of, _PLAIN = operator.attrgetter(*SHAPING), tuple(SHAPING.values())
_PLAIN_TYPES = tuple(map(type, _PLAIN))


def is_ragged(options: Mapping[str, Any]) -> bool:
    return any(options.get(name) is not None for name in _RAGGED)


def _real(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    number = not isinstance(value, bool) and isinstance(value, int | float | np.integer | np.floating)
    if not (number and low <= value <= high):
        raise InvalidArgument(f"{name} must be {wanted}, not {value!r:.40}")
    return float(value)


def _texts(text: Any) -> tuple[str, ...]:
    several = hasattr(text, "__len__") and not isinstance(text, str | bytes | Mapping)
    texts = tuple(text) if several else (text,)
    for each in texts:
        if not is_unicode(each):
            raise InvalidArgument(f"text must be a string, or a list with one for each query, not {each!r:.40}")
        if len(each) > limits.MAX_TEXT_CHARACTERS:
            raise InvalidArgument(f"text has {len(each):,} characters; the limit is {limits.MAX_TEXT_CHARACTERS:,}")
    return tuple(map(str, texts))


def narrowed(where: Filter | None, condition: Filter) -> Filter:
    """The condition goes beside the caller's clauses, not around them: their filter may be as deep as one can be."""
    where = where or {}
    return {**where, "$and": [*where.get("$and", ()), condition]}


def check_query(schema: Schema, request: QueryRequest, text: Any) -> tuple[QueryRequest, bool]:
    """Turn a request of raw arguments into a checked one, in place. Also says whether the result is 1-D."""
    vectors, ids = request.vectors, request.ids
    if vectors is not None and ids is None:
        vectors, single = check_vectors(schema, vectors)
        queries = len(vectors)
    elif ids is not None and vectors is None:
        ids, single = check_ids(schema, ids)
        queries = len(ids)
    elif ids is None and text is not None and (queries := len(_texts(text))):
        single = isinstance(text, str)
    else:
        raise InvalidArgument("query takes either vectors or the ids of stored rows, or else text alone")
    if not (type(request.k) is int and 1 <= request.k <= limits.MAX_K):  # One query would feel each of these calls.
        request.k = check_integer("k", request.k, 1, limits.MAX_K)
    if (where := request.where) is not None:
        request.where = None if type(where) is dict and not where else filters.checked(where) or None
    if request.width is not None or request.target_recall is not None or request.exact:
        request.width, request.target_recall = check_width(request.width), check_target(request.target_recall)
        if (request.width is not None) + (request.target_recall is not None) + bool(request.exact) > 1:
            raise InvalidArgument("width, target_recall and exact each set the search effort: give at most one")
    request.exact, request.monitored = bool(request.exact), bool(request.monitored)
    request.include_metadata, request.include_vectors = bool(request.include_metadata), bool(request.include_vectors)
    request.allow_partial = bool(request.allow_partial)
    if request.fields is not None:
        request.fields, request.include_metadata = check_fields("fields", request.fields), True
    shaping = _shaping_of(request)
    if text is not None or tuple(map(type, shaping)) != _PLAIN_TYPES or shaping != _PLAIN:
        _check_shaping(schema, request, text, queries)
        request.is_shaped = _shaping_of(request) != _PLAIN
    if queries * (request.k + request.offset) > limits.MAX_RESULTS or request.width:
        check_work(queries, request.k + request.offset, request.width)
    if request.include_vectors and (size := 4 * queries * request.k * schema.dim) > limits.MAX_HIT_VECTOR_BYTES:
        raise ResourceExhausted(
            f"with include_vectors the hits would take {size:,} bytes, and the limit is "
            f"{limits.MAX_HIT_VECTOR_BYTES:,} a call; send fewer queries at once, or lower k"
        )
    request.vectors, request.ids = vectors, ids  # Last, so that a refused request can be checked against a new schema.
    return request, single


def _check_shaping(schema: Schema, request: QueryRequest, text: Any, queries: int) -> None:
    request.offset = check_integer("offset", request.offset, 0, limits.MAX_K)
    if request.offset + request.k > limits.MAX_K:
        raise InvalidArgument(f"offset + k must be at most {limits.MAX_K:,}, not {request.offset + request.k:,}")
    request.group_size = check_integer("group_size", request.group_size, 1, limits.MAX_K)
    if request.group_by is not None:
        request.group_by = check_field("group_by", request.group_by)
    elif request.group_size != 1:
        raise InvalidArgument("group_size needs group_by, the field to group by")
    request.diversity = _real("diversity", request.diversity, 0, 1, "a number from 0 to 1")
    wanted_hits = request.offset + request.k
    if request.diversity and wanted_hits > limits.MAX_DIVERSE_HITS:
        raise InvalidArgument(
            f"with diversity, offset + k must be at most {limits.MAX_DIVERSE_HITS:,}, not {wanted_hits:,}"
        )
    if request.diversity or request.group_by or text is not None:
        check_work(queries, limits.pool_for(wanted_hits), None, "candidates")
    if request.max_distance is not None:
        low, wanted = (-_HUGE, "a finite number") if schema.metric == "ip" else (0, "a finite number, 0 or more")
        request.max_distance = _real("max_distance", request.max_distance, low, _HUGE, wanted)
    if request.alpha is not None:
        request.alpha = _real("alpha", request.alpha, 0, 1, "a number from 0 to 1")
        if text is None or (request.vectors is None and request.ids is None):
            raise InvalidArgument("alpha weighs nearness against keywords, so it needs both text and vectors or ids")
    if text is None:
        return
    request.text = _texts(text)
    if len(request.text) != queries:
        raise InvalidArgument(f"text needs one string for each query: got {len(request.text):,} for {queries:,}")
    if request.vectors is None and request.ids is None:
        for name, value in (
            ("max_distance", request.max_distance),
            ("diversity", request.diversity or None),
            ("width", request.width),
            ("target_recall", request.target_recall),
        ):
            if value is not None:
                raise InvalidArgument(f"{name} needs vectors or ids; it has no meaning for text alone")
