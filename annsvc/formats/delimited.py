"""CSV and TSV: a column for each coordinate, or the vector in one cell."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from annsvc.formats import columns, headerless, kinds
from annsvc.formats.cells import as_metadata, is_missing, is_number, parse_numbers, parse_vector
from annsvc.formats.columns import Layout, Sample, listed, mostly
from annsvc.formats.dialect import Dialect, Row, choose_decimal, sniff, split_rows
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import EMPTY, BadFile, BadRow, Part, Record, gather
from annsvc.formats.text import Text

_TOTAL = re.compile(r"\s*((grand )?totals?|sum|average|mean):?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class _Grid:
    """Where things are in a row of cells."""

    width: int  # Any cells after this many must be blank.
    id: int | None
    vector: list[int]
    packed: bool
    decimal: str
    metadata: dict[str, int]

    def vector_of(self, cells: list[str]) -> Any:
        if not _fits(cells, self.width):
            raise BadRow(f"the table has {self.width} columns, but this row has {len(cells)}")
        if self.packed:
            return parse_vector(cells[self.vector[0]])
        return parse_numbers([cells[at] for at in self.vector], self.decimal)

    def has_vector(self, cells: list[str]) -> bool:
        try:
            self.vector_of(cells)
        except BadRow:
            return False
        return True


@dataclass(frozen=True)
class _Survey:
    """What only the whole file can tell: "12" is no number if a later row has "12b"."""

    rows: int
    kinds: dict[str, str]  # Of the metadata columns that are not text.
    first_text: dict[int, tuple[int, str]]  # For each column of text, the line and the cell that made it so.
    totals: list[str] | None  # A spreadsheet's last row, of sums.


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(map(str.strip, cells[width:]))


def read_delimited(text: Text, options: ReadOptions) -> Part:
    sniffed = sniff(text, options)
    if sniffed is None:
        return EMPTY
    positions = _name_columns(sniffed)
    width = max(positions.values()) + 1
    whole = [cells for cells in sniffed.sample if _fits(cells, width)]
    if not whole:
        raise BadFile(
            f"the header has {width} columns, but line {sniffed.first_line} has {len(sniffed.sample[0])} "
            "and no row after it fits either; check the quotes, or pass --delimiter"
        )
    sample = {name: [cells[at].strip() for cells in whole] for name, at in positions.items()}
    dialect, notes = dataclasses.replace(sniffed, sample=[]), [*text.notes, *sniffed.notes]

    def rows() -> Iterator[Row]:
        for line, cells in split_rows(text.lines(), dialect.delimiter, dialect.quoted):
            if line >= dialect.first_line and not _is_remark(cells, dialect):
                yield line, cells

    def column(name: str) -> Iterator[str]:
        return (cells[positions[name]].strip() for _, cells in rows() if _fits(cells, width))

    if dialect.header is None:
        options = headerless.settle_columns(sample, options)
        notes.append("there is no header, so the columns are called 1, 2, 3 and so on")
    layout = columns.choose_layout(sample, column, options, notes)
    grid = _grid(layout, dialect, positions, sample, options)
    survey = _survey(rows(), grid, dialect.delimiter)
    notes = [*layout.notes, *(["numbers have decimal commas"] if grid.decimal == "," else [])]
    for name, at in positions.items():
        if at in survey.first_text and mostly(is_number, sample[name]):
            line, cell = survey.first_text[at]
            notes.append(f'"{name}" is read as text, because line {line} has {cell!r:.40}')
    integer_ids = grid.id not in survey.first_text and options.id_type != "str"
    return Part(
        layout.dim,
        lambda: gather(rows(), lambda cells: _record(cells, grid, survey, integer_ids), layout.dim),
        survey.rows,
        None if grid.id is None else "int" if integer_ids else "str",
        tuple(notes),
        "line",
        coordinates=layout.coordinates,
    )


def _is_remark(cells: list[str], dialect: Dialect) -> bool:
    """A comment line, or the header again where files were joined."""
    if cells[0].startswith("#") and len(cells) != dialect.width and not any(map(is_number, cells[1:])):
        return True
    return cells == dialect.header and not all(map(is_number, cells))


def _name_columns(dialect: Dialect) -> dict[str, int]:
    def blank(at: int) -> bool:
        return not any(cells[at].strip() for cells in dialect.sample if len(cells) == dialect.width)

    header = dialect.header or [""] * dialect.width
    used = [at for at, name in enumerate(header) if name or not blank(at)]
    if dialect.header is None:
        return {str(at + 1): at for at in range(used[0], used[-1] + 1)}
    names = [header[at] or ("" if at == used[0] else f"column {at + 1}") for at in used]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise BadFile(f"the header has {listed(repeated)} more than once; give each column a name of its own")
    return dict(zip(names, used, strict=True))


def _grid(layout: Layout, dialect: Dialect, positions: dict[str, int], sample: Sample, options: ReadOptions) -> _Grid:
    coordinates = [] if layout.packed else [cell for name in layout.vector for cell in sample[name]]
    return _Grid(
        max(positions.values()) + 1,
        None if layout.id is None else positions[layout.id],
        [positions[name] for name in layout.vector],
        layout.packed,
        options.decimal or choose_decimal(coordinates, dialect.delimiter),
        {name or "index": positions[name] for name in layout.metadata},
    )


def _survey(rows: Iterator[Row], grid: _Grid, delimiter: str) -> _Survey:
    possible = {at: kinds.possible_kinds(grid.decimal, delimiter) for at in grid.metadata.values()}
    first_text: dict[int, tuple[int, str]] = {}
    texts = [*possible, *([] if grid.id is None else [grid.id])]
    sure_of_comma = grid.decimal == "," or delimiter == ";"

    def look_at(line: int, cells: list[str]) -> None:
        """A bad row will not be stored, so it has no say."""
        if len(cells) < grid.width:
            return
        for at in texts:
            if "\n" in cells[at] and any(grid.has_vector(rest.split(delimiter)) for rest in cells[at].splitlines()[1:]):
                raise BadFile(f"a quote in the row at line {line} is never closed, and swallows the rows after it")
        if grid.id is not None and grid.id not in first_text and (cell := cells[grid.id].strip()):
            is_integer = kinds.integer_id(cell) is not None or kinds.is_rounded(cell)
            if not is_integer and grid.has_vector(cells):
                first_text[grid.id] = line, cell
        for at, before in possible.items():
            if before and not is_missing(cell := cells[at].strip()):
                after = [kind for kind in before if kinds.fits(cell, kind, sure_of_comma)]
                if after != before and grid.has_vector(cells):
                    possible[at] = after
                    if not after:
                        first_text[at] = line, cell

    count, last, totals = 0, None, None
    for row in rows:
        if last:
            look_at(*last)
        count, last = count + 1, row
    # In a first column of words, "total" is a word like any other.
    if last and count > 1 and 0 not in first_text and _TOTAL.fullmatch(last[1][0]):
        totals = last[1]
    elif last:
        look_at(*last)
    typed = {name: possible[at][0] for name, at in grid.metadata.items() if possible[at]}
    return _Survey(count, typed, first_text, totals)


def _record(cells: list[str], grid: _Grid, survey: _Survey, integer_ids: bool) -> Record:
    if cells == survey.totals:
        raise BadRow(f'the row "{cells[0]}" sums up the others, and is no vector')
    vector, fields = grid.vector_of(cells), {}
    row_id: Any = None if grid.id is None else cells[grid.id].strip()
    if row_id and integer_ids:
        if kinds.is_rounded(row_id):
            raise BadRow(f"the id {row_id} was rounded, as spreadsheets do to long numbers, and has lost digits")
        row_id = kinds.integer_id(row_id)
    for name, at in grid.metadata.items():
        cell, kind = cells[at].strip(), survey.kinds.get(name)
        if cell and not (kind and is_missing(cell)):
            fields[name] = kinds.typed(cell, kind) if kind else cell
    return Record(row_id, vector, as_metadata(fields))
