"""Cut rows into runs that each fit a message."""

from collections.abc import Sequence

import numpy as np

from annsvc.runtime import limits
from annsvc.types import Batch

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
