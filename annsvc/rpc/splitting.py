"""Cut rows into runs that each fit a message, and put the answers back together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from annsvc import limits
from annsvc.types import Batch, Neighbors, Rows

ENVELOPE_BYTES = 512  # A message's name, options and headers take less than this.
LEAST_ITEM_BYTES = 6  # What `runs` is told that any item takes, at least.
_INT_BYTES = 10  # The longest varint.
_TEXT_OVERHEAD = 6  # A string's tag and length.


def text_bytes(texts: Sequence[str]) -> np.ndarray:
    return np.fromiter((len(text.encode()) for text in texts), np.int64, len(texts)) + _TEXT_OVERHEAD


def id_bytes(ids: np.ndarray) -> np.ndarray:
    """An upper bound on each id's size in a message."""
    return np.full(len(ids), _INT_BYTES) if ids.dtype.kind == "i" else text_bytes(ids.tolist())


def rows_per_answer(dim: int, message_bytes: int) -> int:
    """The most rows that one call may read. It bounds the work that a short list of ids can ask for."""
    return max(
        1, min(limits.MAX_PAGE_ROWS, (message_bytes - ENVELOPE_BYTES) // (4 * dim + _INT_BYTES + _TEXT_OVERHEAD))
    )


def runs(sizes: np.ndarray, message_bytes: int, most: int | None = None) -> list[slice]:
    """Runs of at `most` so many items that each fit a message. There is always one; too large an item goes alone."""
    ends, found, start = np.cumsum(sizes), [], 0
    while start < len(sizes):
        room = message_bytes - ENVELOPE_BYTES + (ends[start - 1] if start else 0)
        fitting = int(np.searchsorted(ends, room, "right")) - start
        stop = start + max(1, min(fitting, most or fitting))
        found.append(slice(start, stop))
        start = stop
    return found or [slice(0, 0)]


def row_bytes(ids: np.ndarray, dim: int, metadata: Sequence[str] | None) -> np.ndarray:
    return id_bytes(ids) + 4 * dim + (0 if metadata is None else text_bytes(metadata))


def split_batch(batch: Batch, message_bytes: int) -> list[Batch]:
    sizes = row_bytes(batch.ids, batch.vectors.shape[1], batch.metadata)
    return [
        Batch(batch.ids[run], batch.vectors[run], batch.metadata and batch.metadata[run])
        for run in runs(sizes, message_bytes)
    ]


def join_rows(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return Rows(
        np.concatenate([part.ids for part in parts]),
        np.concatenate([part.vectors for part in parts]),
        [fields for part in parts for fields in part.metadata],
    )


def join_neighbors(parts: list[Neighbors], ragged: bool) -> Neighbors:
    """A write between two calls can change how many rows match. Hits that may be `ragged` are padded, others cut."""
    if len(parts) == 1:
        return parts[0]
    hits = (max if ragged else min)(part.ids.shape[1] for part in parts)

    def joined(arrays: list[Any], padding: object) -> Any:
        if arrays[0] is None:
            return None
        whole = np.full((sum(map(len, arrays)), hits, *arrays[0].shape[2:]), padding, arrays[0].dtype)
        for array, end in zip(arrays, np.cumsum([len(array) for array in arrays]), strict=True):
            whole[end - len(array) : end, : array.shape[1]] = array[:, :hits]
        return whole

    return Neighbors(
        joined([part.ids for part in parts], "" if parts[0].ids.dtype == object else -1),
        joined([part.distances for part in parts], np.inf),
        None if parts[0].metadata is None else [query[:hits] for part in parts for query in part.metadata or ()],
        any(part.partial for part in parts),
        joined([part.vectors for part in parts], 0),
        joined([part.scores for part in parts], 0),
    )


def is_ragged(fields: Mapping[str, Any]) -> bool:
    """Whether a query with these arguments can leave some of its queries with fewer hits than others."""
    return any(fields.get(name) is not None for name in ("max_distance", "group_by", "text"))
