"""Choose among the columns of a table: the vectors first, then the ids. The others are metadata."""

from collections.abc import Sequence
from typing import Any

from annsvc.formats import kinds, names
from annsvc.formats.cells import counts_from, is_blank
from annsvc.formats.choice import headerless, vectors
from annsvc.formats.choice.candidates import Candidate
from annsvc.formats.choice.ids import ids_from, index_ids, named_ids
from annsvc.formats.choice.layout import NO_VECTORS, Ids, Layout, Vectors
from annsvc.formats.choice.lookup import find
from annsvc.formats.frame import SAMPLE_ROWS, BadFile, Column, Frame, as_list
from annsvc.formats.names import fold, listed
from annsvc.formats.options import ReadOptions


def choose_columns(frame: Frame, options: ReadOptions, wants_vectors: bool) -> Layout:
    columns, notes = list(frame.columns), list[str]()
    ids = None
    if options.id_column is not None:
        ids = ids_from(find(columns, options.id_column, "--id-column"), "--id-column names it")
    free = [column for column in columns if not ids or column.path != ids.path]
    # The row numbers that pandas and R write start again in every file, so they are neither ids nor worth keeping.
    unnamed = [column for column in free if names.is_row_index(column.name)]
    counters = [each for each in unnamed if any(counts_from(start, frame.values(each.path)) for start in (0, 1))]
    index = next((column for column in columns if column.name == frame.index), None)
    chosen = _choose_vectors(frame, free, [*counters, index], options) if wants_vectors else NO_VECTORS
    taken = set(chosen.paths)
    others = [column for column in free if column.path not in taken and column not in counters]
    if not ids and not options.number_rows:
        ids = _choose_ids(frame, others, chosen, options, notes)
    if not ids and index and index.path not in taken and not (options.number_rows or options.first_id):
        ids = index_ids(frame, index)
    taken |= {ids.path} if ids else set()
    others = [column for column in others if column.path not in taken]
    if binary := [column.name for column in others if not column.storable and column is not index]:
        notes.append(f"left out {listed(binary)}: raw bytes")
    metadata = tuple(column.name for column in others if column.storable)
    left_out = tuple(column.name for column in counters if column.path not in taken)
    label = index or next(iter(unnamed), None)
    return Layout(ids, chosen, metadata, left_out, label.name if label else None, notes=tuple(notes))


def _choose_vectors(frame: Frame, columns: list[Column], labels: list[Column | None], options: ReadOptions) -> Vectors:
    wanted = options.vector_column

    def decide(columns: list[Column]) -> tuple[Candidate, str]:
        if wanted is not None:
            return vectors.given(columns, wanted, options.vector_type), "--vector-column says so"
        free = [column for column in columns if column not in labels]
        if frame.names == "positions":
            return headerless.find_vectors(free, options.vector_type, not (options.id_column or options.number_rows))
        return vectors.weigh(vectors.gather(free, options.vector_type), free)

    try:
        best, why = decide(columns)
    except BadFile:
        best, why = decide(_look_further(frame, columns, wanted))
    else:
        if best.last_resort and wanted is None and (further := _look_further(frame, columns, None)) is not columns:
            best, why = decide(further)
    decimal = "."
    if frame.notation:
        cells = [] if best.packed else [cell for column in best.columns for cell in column.present]
        decimal = options.decimal or kinds.choose_decimal(cells, frame.notation)
    paths = tuple(column.path for column in best.columns)
    return Vectors(paths, best.packed, best.dim, why, decimal, best.encoded_as)


def _look_further(frame: Frame, columns: list[Column], wanted: str | None) -> list[Column]:
    """The columns, with later values for one that is named as vectors but is empty or absent in the first rows."""

    def is_sought(name: str) -> bool:
        return fold(name) == fold(wanted) if wanted else names.promises_vectors(name)

    known = {fold(column.name) for column in columns}
    empty = [column.name for column in columns if column.kind == "empty" and is_sought(column.name)]
    found: dict[str, list[Any]] = {}
    for block in frame.blocks(empty, SAMPLE_ROWS, frame.open_ended) if empty or frame.open_ended else ():
        cells = [(name, value) for name in empty for value in as_list(block.columns[name])]
        new = {name for name in set().union(*block.rest or ()) if fold(name) not in known and is_sought(name)}
        cells += [(name, fields[name]) for fields in block.rest or () for name in new & fields.keys()]
        for name, value in cells:
            if not is_blank(value):
                found.setdefault(name, []).append(value)
        if sum(map(len, found.values())) >= SAMPLE_ROWS:
            break
    if not found:
        return columns
    return [each for each in columns if each.name not in found] + [Column((name,), found[name]) for name in found]


def _choose_ids(
    frame: Frame, others: Sequence[Column], chosen: Vectors, options: ReadOptions, notes: list[str]
) -> Ids | None:
    if frame.names != "positions":
        return named_ids(frame, others, chosen.paths[0] if chosen.paths else (), notes)
    first = frame.columns[0]
    return headerless.find_ids(frame, first) if first in others and options.vector_column is None else None
