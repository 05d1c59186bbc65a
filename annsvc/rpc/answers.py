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


def _check_rows(collection: Collection, count: int) -> None:
    if count > (most := splitting.rows_per_answer(collection.dim, limits.MAX_MESSAGE_BYTES)):
        raise AnswerTooLarge(f"{count:,} rows are too many for one answer; ask for {most:,} at a time")


def _parts(collection: Collection, ids: Any) -> Iterator[codec.EncodedRows]:
    for first in range(0, len(ids), PART_ROWS):
        yield codec.EncodedRows.of(collection.get(ids[first : first + PART_ROWS]))


def get(collection: Collection, ids: Any = ()) -> Rows:
    if not isinstance(ids, list | np.ndarray) or len(ids) <= 1:
        return collection.get(ids)
    _check_rows(collection, len(ids))
    parts, size = [], 0
    for part in _parts(collection, ids):
        check_size(size := size + sum(map(len, part.texts)))
        parts.append(part)
    return codec.EncodedRows.joined(parts)


def page(collection: Collection, where: Filter | None = None, after: Any = None, limit: Any = 100) -> tuple[Rows, bool]:
    """The rows, and whether the page was cut short to fit a message."""
    left = requests.check_integer("limit", limit, 1, limits.MAX_PAGE_ROWS)
    step = min(PART_ROWS, splitting.rows_per_answer(collection.dim, limits.MAX_MESSAGE_BYTES))
    parts, room = [], limits.MAX_MESSAGE_BYTES
    while True:
        part = codec.EncodedRows.of(collection.page(where, after=after, limit=min(step, left)))
        sizes = splitting.row_bytes(part.ids, collection.dim, part.texts)
        parts.append(part.run(splitting.runs(sizes, room)[0]))
        room, left = room - int(sizes.sum()), left - len(part)
        if room < splitting.ENVELOPE_BYTES:
            rows = codec.EncodedRows.joined(parts)
            # Even the first row of the last part may have been one too many.
            fitting = splitting.runs(
                splitting.row_bytes(rows.ids, collection.dim, rows.texts), limits.MAX_MESSAGE_BYTES
            )
            return rows.run(fitting[0]), True
        if not left or len(part) < step:
            return codec.EncodedRows.joined(parts), False
        after = part.ids[-1]


def sample(collection: Collection, count: Any = 1000, where: Filter | None = None, seed: Any = 0) -> Rows:
    count, _ = requests.check_sample(count, seed)
    most = splitting.rows_per_answer(collection.dim, limits.MAX_MESSAGE_BYTES)
    if count > min(most, PART_ROWS):
        expected = min(count, collection.count(where))
        _check_rows(collection, expected)
        trial = codec.EncodedRows.of(collection.sample(min(most, PART_ROWS), where, seed=seed))
        check_size(sum(map(len, trial.texts)) * expected // max(1, len(trial)))
    return collection.sample(count, where, seed=seed)


def scan(collection: Collection, where: Filter | None = None) -> Iterator[Rows]:
    for rows in map(codec.EncodedRows.of, collection.scan(where)):
        sizes = splitting.row_bytes(rows.ids, collection.dim, rows.texts)
        yield from map(rows.run, splitting.runs(sizes, min(_SCAN_BYTES, limits.MAX_MESSAGE_BYTES)))


def query(collection: Collection, arguments: dict[str, Any]) -> Neighbors:
    if arguments.get("include_metadata") or arguments.get("include_vectors"):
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
        _check_texts(part.texts for part in _parts(collection, _found(collection.query(**bare))))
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
