"""What every reader gives back: a description of one file, and its rows in chunks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from annsvc.types import IdType, Metadata, Metric

_CHUNK_BYTES = 8 << 20
_CHUNK_ROWS = 8192


class BadRow(Exception):
    """One row cannot be read, though the rest of its file can. The message is the cause."""


class BadFile(Exception):
    """The file cannot be read. The message is the cause, to follow the file's name."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive rows, not yet checked. A row named in `faults` is only a placeholder."""

    places: Sequence[int]  # Each row's line, or its position in a file without lines.
    vectors: np.ndarray
    ids: np.ndarray | list[Any] | None = None
    metadata: list[Metadata] | None = None
    faults: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Part:
    """One file of a source. It holds nothing open, so a source may have thousands."""

    dim: int
    chunks: Callable[[], Iterator[Chunk]]
    rows: int | None = None
    id_type: IdType | None = None  # None for a file without ids.
    notes: tuple[str, ...] = ()
    unit: str = "row"  # What `Chunk.places` counts.
    metric: Metric | None = None
    matrix: Callable[[], np.ndarray] | None = None  # All the vectors as a memory map, where the format allows.
    queries: "Part | None" = None
    coordinates: tuple[str, ...] = ()  # Their names, if each has a column.


EMPTY = Part(0, lambda: iter(()), 0)


class Record(NamedTuple):
    id: Any
    vector: Any
    metadata: Metadata


def chunk_rows(dim: int) -> int:
    return max(1, min(_CHUNK_ROWS, _CHUNK_BYTES // (4 * dim)))


def matrix_chunks(matrix: Any, dim: int) -> Iterator[Chunk]:
    """Slices of anything that slices like an array, with each row flattened."""
    step = chunk_rows(dim)
    for start in range(0, len(matrix), step):
        vectors = np.asarray(matrix[start : start + step]).reshape(-1, dim)
        yield Chunk(range(start, start + len(vectors)), vectors)


def wrong_length(length: int, dim: int) -> str:
    return f"the vector has {length} values, but the file's other rows have {dim}"


def gather(items: Iterable[tuple[int, Any]], parse: Callable[[Any], Record], dim: int) -> Iterator[Chunk]:
    """Chunks from (place, item) pairs, for formats that are parsed a row at a time."""
    items, step = iter(items), chunk_rows(dim)
    while True:
        vectors = np.zeros((step, dim), np.float32)
        places, ids, metadata, faults = [], [], [], {}
        for row, (place, item) in enumerate(islice(items, step)):
            try:
                record = parse(item)
                if len(record.vector) != dim:
                    raise BadRow(wrong_length(len(record.vector), dim))
                with np.errstate(over="ignore"):  # The infinity is reported when the row is checked.
                    vectors[row] = record.vector
            except (BadRow, OverflowError) as error:
                faults[row], record = str(error), Record(None, None, {})
            places.append(place)
            ids.append(record.id)
            metadata.append(record.metadata)
        if not places:
            return
        yield Chunk(places, vectors[: len(places)], ids, metadata if any(metadata) else None, faults)
