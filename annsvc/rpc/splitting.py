"""Cut rows into runs that each fit a message, and put the answers back together."""

from collections.abc import Sequence

import numpy as np

from annsvc import limits
from annsvc.types import Batch, Neighbors, Rows

ENVELOPE_BYTES = 512  # A message's name, options and headers take less than this.
_INT_BYTES = 10  # The longest varint.
_TEXT_OVERHEAD = 6  # A string's tag and length.


def _text_bytes(texts: Sequence[str]) -> np.ndarray:
    return np.fromiter((len(text.encode()) for text in texts), np.int64, len(texts)) + _TEXT_OVERHEAD


def id_bytes(ids: np.ndarray) -> np.ndarray:
    """An upper bound on each id's size in a message."""
    return np.full(len(ids), _INT_BYTES) if ids.dtype.kind == "i" else _text_bytes(ids.tolist())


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


def split_batch(batch: Batch, message_bytes: int) -> list[Batch]:
    sizes = id_bytes(batch.ids) + 4 * batch.vectors.shape[1]
    if batch.metadata is not None:
        sizes += _text_bytes(batch.metadata)
    return [
        Batch(batch.ids[run], batch.vectors[run], batch.metadata and batch.metadata[run])
        for run in runs(sizes, message_bytes)
    ]


def join_rows(parts: list[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return Rows(
        np.concatenate([part.ids for part in parts]),
        np.concatenate([part.vectors for part in parts]),
        [fields for part in parts for fields in part.metadata],
    )


def join_neighbors(parts: list[Neighbors]) -> Neighbors:
    if len(parts) == 1:
        return parts[0]
    # A write between two calls can change how many rows match.
    hits = min(part.ids.shape[1] for part in parts)
    metadata = [query[:hits] for part in parts for query in part.metadata or ()]
    return Neighbors(
        np.concatenate([part.ids[:, :hits] for part in parts]),
        np.concatenate([part.distances[:, :hits] for part in parts]),
        None if parts[0].metadata is None else metadata,
        any(part.partial for part in parts),
    )
