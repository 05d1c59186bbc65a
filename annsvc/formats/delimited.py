"""CSV, TSV and PostgreSQL's COPY text, as columns of text cells."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any

from annsvc.formats.cells import BadRow, is_missing, is_number
from annsvc.formats.dialect import Dialect, is_value, sniff, split_rows
from annsvc.formats.frame import EMPTY, BadFile, Block, Column, Frame, Notation, grouped
from annsvc.formats.names import listed
from annsvc.formats.options import ReadOptions
from annsvc.formats.text import Text

_TOTAL = re.compile(r"\s*((grand )?totals?|sum|average|mean):?\s*", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class _Grid:
    text: Text
    dialect: Dialect
    positions: dict[str, int]
    width: int  # Any cells after this many must be blank.
    numeric: frozenset[int]  # The columns of numbers or vectors.
    may_total: bool  # In a first column of words, "total" is a word like any other.

    def blocks(self, names: Sequence[str], size: int, _rest: bool) -> Iterator[Block]:
        for places, rows, faults in grouped(self._rows(), size, [""] * self.width):
            cells = list(zip(*rows, strict=False))
            yield Block(places, {name: cells[self.positions[name]] for name in names}, None, faults)

    def _rows(self) -> Iterator[tuple[int, Any]]:
        dialect, width = self.dialect, self.width
        rows = split_rows(self.text.lines(), dialect.delimiter, dialect.quoting)
        rows = ((line, cells) for line, cells in rows if line >= dialect.first_line and not self._is_remark(cells))
        for (line, cells), (next_line, _) in pairwise(chain(rows, [(0, [])])):
            if next_line != line + 1 and dialect.quoting == "quotes" and self._swallows_rows(cells):
                raise BadFile(f"a quote in the row at line {line} is never closed, and swallows the rows after it")
            if not next_line and line > dialect.first_line and self.may_total and _TOTAL.fullmatch(cells[0]):
                yield line, BadRow(f'the row "{cells[0]}" sums up the others, and is no vector')
            elif len(cells) == width or _fits(cells, width):
                yield line, cells
            else:
                yield line, BadRow(f"the table has {width} columns, but this row has {len(cells)}")

    def _is_remark(self, cells: list[str]) -> bool:
        """A comment line, or the header again where files were joined."""
        if cells[0].startswith("#") and len(cells) != self.dialect.width and not any(map(is_number, cells[1:])):
            return True
        return self.width > 1 and cells == self.dialect.header and not all(map(is_number, cells))

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Whether a cell of text goes on with a line that would be a row."""
        texts = (cell for at, cell in enumerate(cells) if "\n" in cell and at not in self.numeric)
        for line in (line for cell in texts for line in cell.splitlines()[1:]):
            inner = line.split(self.dialect.delimiter)
            values = [inner[at] for at in self.numeric if not is_missing(inner[at])] if _fits(inner, self.width) else []
            if values and all(map(is_value, values)):
                return True
        return False


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(map(str.strip, cells[width:]))


def read_delimited(text: Text, options: ReadOptions, vectors: bool) -> Frame:
    dialect = sniff(text, options, vectors)
    if dialect is None:
        return EMPTY
    positions = _name_columns(dialect)
    width = max(positions.values()) + 1
    whole = [cells for cells in dialect.sample if _fits(cells, width)]
    if not whole:
        raise BadFile(
            f"the header has {width} columns, but line {dialect.first_line} has {len(dialect.sample[0])} "
            "and no row after it fits either; check the quotes, or pass --delimiter"
        )
    columns = [Column((name,), [cells[at].strip() for cells in whole]) for name, at in positions.items()]
    numeric = frozenset(positions[each.name] for each in columns if each.kind in ("number", "vector", "encoded"))
    may_total = width > 1 and all(is_value(cells[0]) or is_missing(cells[0]) for cells in whole[:-1] or whole)
    grid = _Grid(text, dataclasses.replace(dialect, sample=[]), positions, width, numeric, may_total)
    is_copy = dialect.quoting == "backslashes"
    unnamed = ["there is no header, so the columns are called 1, 2, 3 and so on"] * (dialect.header is None)
    return Frame(
        "copy" if is_copy else "tsv" if dialect.delimiter == "\t" else "csv",
        grid.blocks,
        columns,
        names="positions" if unnamed else "given",
        notation=Notation(dialect.delimiter, verbatim=is_copy),
        unit="line",
        notes=(*text.notes, *dialect.notes, *unnamed),
    )


def _name_columns(dialect: Dialect) -> dict[str, int]:
    def blank(at: int) -> bool:
        return not any(cells[at].strip() for cells in dialect.sample if len(cells) == dialect.width)

    header = dialect.header or [""] * dialect.width
    # A spreadsheet pads a table with blank columns, but a column of nulls is a column.
    used = [at for at, name in enumerate(header) if name or dialect.quoting == "backslashes" or not blank(at)]
    if dialect.header is None:
        return {str(at + 1): at for at in range(used[0], used[-1] + 1)}
    names = [header[at] or ("" if at == used[0] else f"column {at + 1}") for at in used]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise BadFile(f"the header has {listed(repeated)} more than once; give each column a name of its own")
    return dict(zip(names, used, strict=True))
