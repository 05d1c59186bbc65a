"""CSV and TSV: a column for each coordinate, or the vector in one cell."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from annsvc.formats import columns
from annsvc.formats.cells import as_metadata, is_missing, is_number, is_vector, parse_numbers, parse_vector
from annsvc.formats.columns import Layout, Sample, is_unique, is_whole, listed, mostly
from annsvc.formats.dialect import Dialect, Row, choose_decimal, sniff, split_rows
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import EMPTY, BadFile, BadRow, Part, Record, gather
from annsvc.formats.text import Text

# Whole numbers with leading zeros, such as postcodes, match none of these and stay text.
_INTEGER = r"(?:0|-?[1-9][0-9]{0,18})"
_PATTERNS = {
    "int": re.compile(_INTEGER),
    "bool": re.compile("true|false", re.IGNORECASE),
    ".": re.compile(r"-?(?:(?:0|[1-9][0-9]{0,18})(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"),
    ",": re.compile(r"-?(?:0|[1-9][0-9]{0,18})(?:,[0-9]+)?(?:[eE][-+]?[0-9]{1,2})?"),
}
_INTEGER_ID = re.compile(rf"({_INTEGER})(?:[.,]0+)?")
_SCIENTIFIC = re.compile(r"(-?[0-9])[.,]([0-9]+)[eE]\+([0-9]{1,2})")
_COUNTER_ROWS = 5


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
        if len(cells) < self.width or any(map(str.strip, cells[self.width :])):
            raise BadRow(f"the row has {len(cells)} cells, but the table has {self.width} columns")
        if self.packed:
            return parse_vector(cells[self.vector[0]])
        return parse_numbers([cells[at] for at in self.vector], self.decimal)


def read_delimited(text: Text, options: ReadOptions) -> Part:
    dialect = sniff(text, options)
    if dialect is None:
        return EMPTY
    positions = _name_columns(dialect)
    filled = max(positions.values()) + 1
    whole = [cells for cells in dialect.sample if len(cells) >= filled and not any(map(str.strip, cells[filled:]))]
    if not whole:
        raise BadFile(
            f"the header has {filled} columns, but line {dialect.first_line} has {len(dialect.sample[0])} cells "
            "and no row after it fits either; check the quotes, or pass --delimiter"
        )
    sample = {name: [cells[at].strip() for cells in whole] for name, at in positions.items()}
    notes = [*text.notes, *dialect.notes]
    if dialect.header is None:
        options = _settle_unnamed(sample, options)
        notes.append("there is no header, so the columns are called 1, 2, 3 and so on")
    layout = columns.choose_layout(sample, options, notes)
    grid = _grid(layout, dialect, positions, sample, options)
    dialect = dataclasses.replace(dialect, sample=[])

    def rows() -> Iterator[Row]:
        for line, cells in split_rows(text.lines(), dialect.delimiter, dialect.quoted):
            if line >= dialect.first_line and not _is_remark(cells, dialect):
                yield line, cells

    count, integer_ids, kinds = _survey(rows(), grid, dialect.delimiter)
    parse = _parser(grid, integer_ids and options.id_type != "str", kinds)
    return Part(
        layout.dim,
        lambda: gather(rows(), parse, layout.dim),
        count,
        None if grid.id is None else "int" if integer_ids else "str",
        layout.notes + ("numbers have decimal commas",) * (grid.decimal == ","),
        "line",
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


def _settle_unnamed(sample: Sample, options: ReadOptions) -> ReadOptions:
    """Without names, only the values can tell an id or a label from a coordinate."""
    names = [name for name in sample if name != options.id_column]
    packed = [name for name in names if mostly(is_vector, sample[name])]
    numeric = [name for name in names if name not in packed and mostly(is_number, sample[name])]
    first, wanted = next(iter(sample)), options.id_column is None and not options.number_rows
    if options.vector_column is not None or not (packed or numeric):
        return options
    if packed and len(numeric) < 8:
        if wanted and first not in packed and is_unique(sample[first]):
            options = dataclasses.replace(options, id_column=first)
        return dataclasses.replace(options, vector_column=packed[0]) if len(packed) == 1 else options
    # Inside the run of numbers, a column of text is a column of bad cells.
    span = names[names.index(numeric[0]) : names.index(numeric[-1]) + 1]
    odd = _odd_ends(span, sample)
    if wanted and is_unique(sample[first]) and (first not in span or (first in odd and len(sample[first]) > 2)):
        if first in span and not any(not is_whole(cell) for cell in sample[span[1]]):
            raise _unsure(first, span)
        options = dataclasses.replace(options, id_column=first)
        span = [name for name in span if name != first]
    for name in odd:
        if name in span:
            raise _unsure(name, span)
    return dataclasses.replace(options, vector_column=",".join(span))


def _odd_ends(span: list[str], sample: Sample) -> list[str]:
    """The first or last column, if it holds whole numbers beside fractions, or counts the rows."""
    if len(span) < 3 or len(sample[span[0]]) < 2:
        return []
    whole = {name for name in span if all(_integer_id(cell) is not None for cell in sample[name])}
    if whole.isdisjoint(span[1:-1]):
        return [name for name in (span[0], span[-1]) if name in whole]
    first = sample[span[0]]
    counts = len(first) >= _COUNTER_ROWS and is_whole(first[0]) and columns.counts_from(int(first[0]), first)
    return span[:1] if counts else []


def _unsure(name: str, span: list[str]) -> BadFile:
    others = [other for other in span if other != name]
    return BadFile(
        f"there is no header, and column {name} holds whole numbers, which could be ids, labels or a coordinate; "
        f"pass --id-column {name}, or --vector-column {others[0]}:{others[-1]} to keep it as metadata, "
        f"or --vector-column {span[0]}:{span[-1]} if it is a coordinate"
    )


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


def _integer_id(cell: str) -> int | None:
    """From "7", from "7.0" as pandas may write it, or from "7.000e+00" as NumPy does."""
    if plain := _INTEGER_ID.fullmatch(cell):
        return int(plain[1]) if -(2**63) <= int(plain[1]) < 2**63 else None
    if (parts := _SCIENTIFIC.fullmatch(cell)) and len(parts[2]) >= (power := int(parts[3])) and power < 15:
        return None if parts[2][power:].strip("0") else int(parts[1] + parts[2][:power])
    return None


def _is_rounded(cell: str) -> bool:
    return bool(_SCIENTIFIC.fullmatch(cell)) and _integer_id(cell) is None


def _survey(rows: Iterator[Row], grid: _Grid, delimiter: str) -> tuple[int, bool, dict[str, str]]:
    """Count the rows and type each column by all its cells, so that "12" is not a number above a row with "12b"."""
    marks = "," if grid.decimal == "," else ".," if delimiter == ";" else "."
    possible = {name: ["int", *marks, "bool"] for name in grid.metadata}
    count, integer_ids = 0, True

    def is_good(cells: list[str]) -> bool:
        try:
            grid.vector_of(cells)
        except BadRow:
            return False
        return True

    for _, cells in rows:
        count += 1
        if len(cells) < grid.width:
            continue
        if integer_ids and grid.id is not None and (cell := cells[grid.id].strip()) and _integer_id(cell) is None:
            integer_ids = _is_rounded(cell) or not is_good(cells)
        for name, kinds in possible.items():
            if kinds and not is_missing(cell := cells[grid.metadata[name]].strip()):
                fitting = [kind for kind in kinds if _PATTERNS[kind].fullmatch(cell)]
                if fitting != kinds and is_good(cells):
                    possible[name] = fitting
    return count, integer_ids, {name: kinds[0] if kinds else "text" for name, kinds in possible.items()}


def _typed(cell: str, kind: str) -> Any:
    if kind == "bool":
        return cell.casefold() == "true"
    return int(cell) if _PATTERNS["int"].fullmatch(cell) else float(cell.replace(",", "."))


def _parser(grid: _Grid, integer_ids: bool, kinds: dict[str, str]) -> Callable[[list[str]], Record]:
    def parse(cells: list[str]) -> Record:
        vector, row_id, fields = grid.vector_of(cells), None, {}
        if grid.id is not None:
            cell = cells[grid.id].strip()
            if integer_ids and _is_rounded(cell):
                raise BadRow(f"the id {cell} was rounded, as spreadsheets do to long numbers, and has lost digits")
            row_id = _integer_id(cell) if integer_ids else cell
        for name, at in grid.metadata.items():
            cell = cells[at].strip()
            if kinds[name] == "text" and cell:
                fields[name] = cell
            elif not is_missing(cell):
                fields[name] = _typed(cell, kinds[name])
        return Record(row_id, vector, as_metadata(fields))

    return parse
