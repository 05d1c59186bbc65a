"""Reads whose answers are bounded before they are built, so that a small request cannot take much memory.

The size of ids and vectors follows from the request. That of metadata does not, so it is read a part at a time, each
of which would fit a message even at the largest metadata allowed, until the answer is whole or known to be too large.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from annsvc.api import Collection
from annsvc.inputs import requests
from annsvc.inputs.queries import is_ragged
from annsvc.rpc import codec, splitting
from annsvc.rpc.status import AnswerTooLarge
from annsvc.runtime import limits
from annsvc.types import Filter, Neighbors, Rows, stacked

PART_ROWS = max(1, (64 << 20) // limits.MAX_METADATA_BYTES)
_SCAN_BYTES = 4 << 20  # What a gRPC client takes unless it is told otherwise.


def check_size(size: int, at_least: bool = True) -> None:
    if size > limits.MAX_MESSAGE_BYTES:
        raise AnswerTooLarge(
            f"the answer takes {'at least ' * at_least}{size:,} bytes, and the limit is {limits.MAX_MESSAGE_BYTES:,}; "
            "ask for less at once"
        )


def _check_rows(dim: int, count: int) -> None:
    if count > (most := splitting.rows_per_answer(dim, limits.MAX_MESSAGE_BYTES)):
        raise AnswerTooLarge(f"{count:,} rows are too many for one answer; ask for {most:,} at a time")


def _dim_sent(collection: Collection, options: dict[str, Any]) -> int:
    return collection.dim if options.get("include_vectors", True) else 0


def _parts(collection: Collection, ids: Any, **options: Any) -> Iterator[codec.EncodedRows]:
    for first in range(0, len(ids), PART_ROWS):
        yield codec.EncodedRows.of(collection.get(ids[first : first + PART_ROWS], **options))


def get(collection: Collection, ids: Any = (), **options: Any) -> Rows:
    if not isinstance(ids, list | np.ndarray) or len(ids) <= 1:
        return collection.get(ids, **options)
    _check_rows(_dim_sent(collection, options), len(ids))
    parts, size = [], 0
    for part in _parts(collection, ids, **options):
        check_size(size := size + sum(map(len, part.texts)))
        parts.append(part)
    return codec.EncodedRows.joined(parts)


def page(collection: Collection, after: Any = None, limit: Any = 100, **options: Any) -> tuple[Rows, bool]:
    """The rows, and whether the page was cut short to fit a message.

    A part that does not fit is asked for again with fewer rows, since only its last row has a cursor.
    """
    left, dim = requests.check_integer("limit", limit, 1, limits.MAX_PAGE_ROWS), _dim_sent(collection, options)
    step = min(PART_ROWS, splitting.rows_per_answer(dim, limits.MAX_MESSAGE_BYTES))
    parts, room, is_cut = list[codec.EncodedRows](), limits.MAX_MESSAGE_BYTES - splitting.ENVELOPE_BYTES, False
    while step:
        part = codec.EncodedRows.of(collection.page(after=after, limit=min(step, left), **options))
        sizes = splitting.row_bytes(part.ids, dim, part.texts)
        cursor_bytes = len(str(part.cursor)) if options.get("order_by") else 0
        fitting = max(int(sizes.cumsum().searchsorted(room - cursor_bytes, "right")), 0 if parts else 1)
        if fitting < len(part):
            step, is_cut = fitting, True
            continue
        if len(part) or not parts:
            parts.append(part)
        room, left, after = room - int(sizes.sum()), left - len(part), part.cursor
        if is_cut or not left or len(part) < step:
            break
    return codec.EncodedRows.joined(parts), is_cut


def facets(collection: Collection, field: Any = "", **options: Any) -> list[codec.Facet]:
    found = collection.facets(field, **options)
    check_size(sum(len(value) for value, _ in found if isinstance(value, str)))
    return [codec.Facet(*each) for each in found]


def sample(collection: Collection, count: Any = 1000, where: Filter | None = None, seed: Any = 0) -> Rows:
    count, _ = requests.check_sample(count, seed)
    most = splitting.rows_per_answer(collection.dim, limits.MAX_MESSAGE_BYTES)
    if count > min(most, PART_ROWS):
        expected = min(count, collection.count(where))
        _check_rows(collection.dim, expected)
        trial = codec.EncodedRows.of(collection.sample(min(most, PART_ROWS), where, seed=seed))
        check_size(sum(map(len, trial.texts)) * expected // max(1, len(trial)))
    return collection.sample(count, where, seed=seed)


def scan(collection: Collection, **options: Any) -> Iterator[Rows]:
    for rows in map(codec.EncodedRows.of, collection.scan(**options)):
        sizes = splitting.row_bytes(rows.ids, rows.vectors.shape[1], rows.texts)
        yield from map(rows.run, splitting.runs(sizes, min(_SCAN_BYTES, limits.MAX_MESSAGE_BYTES)))


def query(collection: Collection, arguments: dict[str, Any]) -> Neighbors:
    if "fields" in arguments:
        hits = _query_rows(collection, {**arguments, "include_metadata": True})
    elif arguments.get("include_metadata") or arguments.get("include_vectors"):
        hits = _query_rows(collection, arguments)
    else:
        hits = collection.query(**arguments)
    if hits.ids.dtype == object and hits.ids.size * limits.MAX_ID_BYTES > limits.MAX_MESSAGE_BYTES:
        check_size(sum(map(len, hits.ids.flat)))  # So far a repeated id takes only a pointer.
    return hits


def _query_rows(collection: Collection, arguments: dict[str, Any]) -> Neighbors:
    """The hits of queries that ask for metadata or vectors with them."""
    k = requests.check_integer("k", arguments.get("k", 10), 1, limits.MAX_K)
    each = {name: arguments[name] for name in ("vectors", "ids", "text") if _is_several(name, arguments.get(name))}
    queries = max(map(len, each.values()), default=1)
    if arguments.get("include_vectors") and 4 * queries * k * collection.dim > limits.MAX_MESSAGE_BYTES:
        check_size(4 * queries * min(k, collection.count(arguments.get("where"))) * collection.dim)
    if not arguments.get("include_metadata") or queries * k <= PART_ROWS:
        return collection.query(**arguments)
    if queries > 1 and queries * k > limits.MAX_PAGE_ROWS:
        raise AnswerTooLarge(
            f"an answer holds the metadata of at most {limits.MAX_PAGE_ROWS:,} hits; send fewer queries at once"
        )
    given = sum(arguments.get(name) is not None for name in ("vectors", "ids", "text"))
    aligned = len(each) == given and all(len(values) == queries for values in each.values())
    if k > PART_ROWS or not aligned:  # No part is small enough, or the call is about to be refused.
        bare = {**arguments, "include_metadata": False, "include_vectors": False, "monitored": False}
        fields = bare.pop("fields", None)
        found = _found(collection.query(**bare))
        _check_texts(part.texts for part in _parts(collection, found, fields=fields, include_vectors=False))
        return collection.query(**arguments)
    step, parts, size = PART_ROWS // k, [], 0
    for first in range(0, queries, step):
        part = collection.query(**arguments | {name: values[first : first + step] for name, values in each.items()})
        check_size(
            size := size + sum(len(text) for hits in part.metadata or () for text in codec.encode_metadata(hits))
        )
        parts.append(part)
    return stacked(parts, padded=is_ragged(arguments))


def _is_several(name: str, value: Any) -> bool:
    """Whether this argument holds an item for each query, as against being one bare query."""
    if not isinstance(value, list | np.ndarray):
        return False
    return name != "vectors" or (len(value) > 0 and isinstance(value[0], list | np.ndarray))


def _found(hits: Neighbors) -> np.ndarray:
    return hits.ids[hits.distances != np.inf]


def _check_texts(parts: Iterable[list[str]]) -> None:
    size = 0
    for texts in parts:
        check_size(size := size + sum(map(len, texts)))
