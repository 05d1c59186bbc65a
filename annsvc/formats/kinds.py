"""CSV has no types. A column gets the first kind that fits every one of its cells, and is text otherwise."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from annsvc.formats.cells import MAYBE_THOUSANDS, is_missing, is_number, ungroup
from annsvc.formats.frame import BadFile, Block, Frame, Notation, as_rows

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


def choose_decimal(cells: Sequence[str], notation: Notation) -> str:
    """The decimal mark of the coordinates, by majority."""
    commas = [cell for cell in cells if cell.rfind(",") > cell.rfind(".") and is_number(cell)]
    if not commas or len(commas) <= sum(cell.rfind(".") > cell.rfind(",") and is_number(cell) for cell in cells):
        return "."
    if notation.delimiter != ";" and all(map(MAYBE_THOUSANDS.fullmatch, commas)):
        raise BadFile(
            f'"{commas[0]}" could have a decimal comma or a thousands separator; if decimal, pass --decimal ,'
        )
    return ","


class Survey:
    """What only the whole file can tell: "12" is no number if a later row has "12b"."""

    def __init__(self, frame: Frame, notation: Notation, decimal: str, ids: str | None, fields: Sequence[str]) -> None:
        self._blocks, self._ids, self._fields = frame.blocks, ids, fields
        self._trim: Callable[[str], str] = str if notation.verbatim else str.strip
        self._is_missing = "NaN".__eq__ if notation.verbatim else is_missing
        self._sure_of_comma = decimal == "," or notation.delimiter == ";"
        # A kind of fraction is named by its decimal mark. The coordinates' mark is evidence only if it is the comma.
        marks = "," if decimal == "," else "." if notation.delimiter == "," else ".,"
        self._kinds = {name: ["int", *marks, "bool"] for name in fields} | ({} if ids is None else {ids: ["id"]})
        self._numeric = {each.name for each in frame.columns if each.name in self._kinds and each.kind == "number"}
        self.rows = 0
        self.notes = ["numbers have decimal commas"] if decimal == "," else []

    def look_at(self, block: Block, is_good: Callable[[int], bool]) -> None:
        """A bad row will not be stored, so it has no say."""
        self.rows += len(block.places)
        for name, kinds in self._kinds.items():
            for row, cell in enumerate(map(self._trim, block.columns[name]) if kinds else ()):
                if not cell or (name != self._ids and self._is_missing(cell)):
                    continue
                fitting = [kind for kind in kinds if self._fits(cell, kind)]
                if fitting != kinds and row not in block.faults and is_good(row):
                    kinds[:] = fitting
                    if not kinds and name in self._numeric:
                        self.notes.append(
                            f'"{name}" is read as text, because line {block.places[row]} has {cell!r:.40}'
                        )

    def _fits(self, cell: str, kind: str) -> bool:
        if kind == "id":
            return integer_id(cell) is not None or _is_rounded(cell)
        if kind == "," and not self._sure_of_comma and MAYBE_THOUSANDS.fullmatch(cell):
            return False
        return bool(_PATTERNS[kind].fullmatch(cell) or (kind in ".," and ungroup(cell, kind) != cell))

    def keep_ids_as_text(self) -> None:
        if self._ids is not None:
            self._kinds[self._ids].clear()

    @property
    def has_integer_ids(self) -> bool:
        return self._ids is not None and bool(self._kinds[self._ids])

    def blocks(self, names: Sequence[str], size: int, rest: bool) -> Iterator[Block]:
        """`Frame.blocks`, with the ids and the metadata in their types."""
        fields = [name for name in self._fields if rest and name not in names]
        for block in self._blocks([*names, *fields], size, False):
            block = dataclasses.replace(block, rest=as_rows({name: self._typed(block, name) for name in fields}))
            yield self._with_ids(block, self._ids) if self._ids is not None and self._ids in names else block

    def _typed(self, block: Block, name: str) -> list[Any]:
        cells = map(self._trim, block.columns[name])
        if not self._kinds[name]:
            return [cell or None for cell in cells]
        kind = self._kinds[name][0]
        return [_typed(cell, kind) if self._fits(cell, kind) else None for cell in cells]

    def _with_ids(self, block: Block, name: str) -> Block:
        cells = list(map(self._trim, block.columns[name]))
        ids: list[Any] = list(map(integer_id, cells)) if self.has_integer_ids else cells
        lost = {
            row: f"the id {cell} was rounded, as spreadsheets do to long numbers, and has lost digits"
            for row, cell in enumerate(cells)
            if ids[row] is None and _is_rounded(cell)
        }
        return Block(block.places, {**block.columns, name: ids}, block.rest, {**lost, **block.faults})


def _typed(cell: str, kind: str) -> Any:
    if kind == "bool":
        return cell.casefold() == "true"
    if kind == "int" or _PATTERNS["int"].fullmatch(cell):
        return int(cell)
    return float(ungroup(cell, kind).replace(",", "."))


def integer_id(cell: str) -> int | None:
    """From "7", from "7.0" as pandas may write it, or from "7.000e+00" as NumPy does."""
    if cell.isdigit() and cell.isascii() and cell[0] != "0" and len(cell) < 19:
        return int(cell)
    if plain := _INTEGER_ID.fullmatch(cell):
        return int(plain[1]) if -(2**63) <= int(plain[1]) < 2**63 else None
    if (parts := _SCIENTIFIC.fullmatch(cell)) and len(parts[2]) >= (power := int(parts[3])) and power < 15:
        return None if parts[2][power:].strip("0") else int(parts[1] + parts[2][:power])
    return None


def _is_rounded(cell: str) -> bool:
    return bool(_SCIENTIFIC.fullmatch(cell)) and integer_id(cell) is None
