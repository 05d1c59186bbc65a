"""One file of a source: its columns and their roles, put together as chunks of ids, vectors and metadata."""

import dataclasses
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from annsvc.formats.cells import BadRow
from annsvc.formats.choice import Layout, choose
from annsvc.formats.choice.layout import NO_VECTORS, Vectors
from annsvc.formats.files import File, reading
from annsvc.formats.frame import Block, Frame, Scope, Values, as_list
from annsvc.formats.kinds import Survey
from annsvc.formats.nested import Path, as_metadata, dig, without
from annsvc.formats.options import ReadOptions
from annsvc.types import IdType, Metadata

_CHUNK_BYTES = 8 << 20
CHUNK_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive rows, not yet checked. A row named in `faults` is only a placeholder."""

    places: Sequence[int]
    vectors: np.ndarray
    ids: Values | None
    metadata: list[Metadata] | None
    faults: Mapping[int, str]
    scopes: Sequence[Scope | None] | None = None


@dataclass(frozen=True, eq=False)
class Part:
    file: File
    frame: Frame
    layout: Layout
    table: "Part | None" = None  # Another file, with the ids and metadata of these rows.

    @property
    def dim(self) -> int:
        return self.layout.vectors.dim

    @property
    def rows(self) -> int | None:
        return self.frame.rows

    @property
    def id_type(self) -> IdType | None:
        """None for a file without ids."""
        return self.layout.ids.type if self.layout.ids else self.table.id_type if self.table else None

    @property
    def notes(self) -> list[str]:
        summary = self.layout.summary() if self.frame.names != "none" else ""
        return list(filter(None, [*self.frame.notes, *self.layout.notes, summary]))

    def mapped(self) -> np.ndarray | None:
        """All the vectors as a memory map, where the format allows."""
        return self.frame.mapped(self.layout.vectors.names[0]).reshape(-1, self.dim) if self.frame.mapped else None

    def test_set(self) -> "Part | None":
        if (name := self.layout.queries) is None:
            return None
        frame = dataclasses.replace(self.frame, rows=self.frame.arrays[name].shape[0], unit="query", notes=())
        return Part(self.file, frame, Layout(None, dataclasses.replace(self.layout.vectors, paths=((name,),))))

    def chunks(self) -> Iterator[Chunk]:
        size, layout = chunk_rows(self.dim), self.layout
        names = list(dict.fromkeys([*(str(path[0]) for path in layout.paths), *layout.counters]))
        with reading(self.file):
            blocks = self.frame.blocks(names, size, bool(layout.metadata) or self.frame.open_ended)
            yield from _joined((_chunk(block, layout) for block in blocks), size)


def make_part(file: File, frame: Frame, options: ReadOptions, *, vectors: bool = True) -> Part:
    if frame.rows == 0 and not frame.arrays:
        return Part(file, frame, Layout(None, NO_VECTORS))
    layout = choose(frame, options, vectors=vectors)
    if frame.arrays:
        first = layout.paths[0][0] if layout.paths else next(iter(layout.metadata), None)
        frame = dataclasses.replace(frame, rows=0 if first is None else frame.arrays[str(first)].shape[0])
    if frame.notation:
        frame, layout = _surveyed(frame, layout, options)
    return Part(file, dataclasses.replace(frame, columns=()), layout)  # The samples of many files would add up.


def _surveyed(frame: Frame, layout: Layout, options: ReadOptions) -> tuple[Frame, Layout]:
    """Read a file of text cells through, to count its rows and give the ids and metadata their types."""
    assert frame.notation
    ids = str(layout.ids.path[0]) if layout.ids and len(layout.ids.path) == 1 else None
    survey = Survey(frame, frame.notation, layout.vectors.decimal, ids, layout.metadata)
    if options.id_type == "str":
        survey.keep_ids_as_text()
    names = list(dict.fromkeys([*(str(path[0]) for path in layout.paths), *layout.metadata]))
    for block in frame.blocks(names, CHUNK_ROWS, False):
        survey.look_at(block, partial(_has_vector, block, layout.vectors))
    if layout.ids and ids is not None:
        id_type: IdType = "int" if survey.has_integer_ids else "str"
        layout = dataclasses.replace(layout, ids=dataclasses.replace(layout.ids, type=id_type))
    notes = (*frame.notes, *survey.notes)
    return dataclasses.replace(frame, blocks=survey.blocks, notation=None, rows=survey.rows, notes=notes), layout


def _has_vector(block: Block, vectors: Vectors, row: int) -> bool:
    try:
        vectors.parse([dig(block.columns[str(path[0])][row], path[1:]) for path in vectors.paths])
    except BadRow:
        return False
    return True


def chunk_rows(dim: int) -> int:
    return max(1, min(CHUNK_ROWS, _CHUNK_BYTES // (4 * dim or 1)))


def _chunk(block: Block, layout: Layout) -> Chunk:
    vectors, faults = _matrix(
        [_column(block, path) for path in layout.vectors.paths], layout.vectors, len(block.places)
    )
    ids = _column(block, layout.ids.path) if layout.ids else None
    return Chunk(block.places, vectors, ids, _metadata(block, layout), {**faults, **block.faults}, block.scopes)


def _column(block: Block, path: Path) -> Values:
    values = block.columns[str(path[0])]
    return [dig(value, path[1:]) for value in values] if path[1:] else values


def _matrix(columns: list[Any], vectors: Vectors, rows: int) -> tuple[np.ndarray, dict[int, str]]:
    """The vectors, and the cause for each that cannot be read."""
    if not columns:
        return np.empty((rows, 0), np.float32), {}
    if all(isinstance(column, np.ndarray) and column.dtype.kind in "fiub" for column in columns):
        matrix = columns[0].reshape(rows, -1) if vectors.packed else np.column_stack(columns)
        if matrix.shape[1] == vectors.dim:
            return matrix, {}
    cells, faults = list(zip(*map(as_list, columns), strict=True)), {}
    # This converts three times as fast as NumPy, and refuses all but numbers. True and False pass for those, though.
    pack = struct.Struct(f"{vectors.dim}d").pack
    with suppress(struct.error, OverflowError):
        lists = [row[0] if type(row[0]) is list else () for row in cells] if vectors.packed else cells
        matrix = np.frombuffer(b"".join(starmap(pack, lists))).reshape(rows, -1)
        doubtful = np.flatnonzero(((matrix == 0) | (matrix == 1)).any(axis=1))
        if not any(bool in set(map(type, lists[row])) for row in doubtful):
            return _narrowed(matrix), {}
    matrix = np.zeros((rows, vectors.dim))
    for row in range(rows):
        try:
            matrix[row] = vectors.parse(cells[row])
        except (BadRow, OverflowError) as error:
            faults[row] = str(error)
    return _narrowed(matrix), faults


def _narrowed(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):  # The infinity is reported when the row is checked.
        return matrix.astype(np.float32)


def _metadata(block: Block, layout: Layout) -> list[Metadata] | None:
    """The other fields, and what is left of an object once the vector or the id is taken out of it."""
    holders: dict[str, Any] = {}
    for path in layout.paths:
        if path[1:] and (name := str(path[0])) in layout.metadata:
            holders[name] = [without(value, path[1:]) for value in holders.get(name, block.columns[name])]
    if not (block.rest or holders):
        return None
    rows = block.rest or [{} for _ in block.places]
    for name, values in holders.items():
        for fields, value in zip(rows, values, strict=True):
            fields.update({} if value is None else {name: value})
    if "" in layout.metadata:
        rows = [{name or "index": value for name, value in fields.items()} for fields in rows]
    rows = list(map(as_metadata, rows))
    return rows if any(rows) else None


def _joined(chunks: Iterable[Chunk], size: int) -> Iterator[Chunk]:
    """Small chunks joined up to `size` rows, since each is stored with a sync of its own."""
    held: list[Chunk] = []
    count = 0
    for chunk in chunks:
        if count + len(chunk.places) > size:
            yield _join(held)
            held, count = [], 0
        held.append(chunk)
        count += len(chunk.places)
        if count == size:
            yield _join(held)
            held, count = [], 0
    if held:
        yield _join(held)


def _join(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    places: list[int] = []
    ids: list[Any] = []
    metadata: list[Metadata] = []
    faults = {}
    for chunk in chunks:
        faults.update({len(places) + row: cause for row, cause in chunk.faults.items()})
        places += chunk.places
        ids += () if chunk.ids is None else as_list(chunk.ids)
        metadata += chunk.metadata or ({} for _ in chunk.places)
    vectors = np.concatenate([chunk.vectors for chunk in chunks])
    scopes = [scope for chunk in chunks for scope in chunk.scopes or ()]
    return Chunk(places, vectors, ids or None, metadata if any(metadata) else None, faults, scopes or None)
