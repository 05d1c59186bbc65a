"""CSV has no types. A column gets the first kind that fits every one of its cells, and is text otherwise."""

import re
from typing import Any

from annsvc.formats.cells import MAYBE_THOUSANDS, ungroup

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


def possible_kinds(decimal: str, delimiter: str) -> list[str]:
    """A kind of fraction is named by its decimal mark. The coordinates' mark is evidence only if it is the comma."""
    return ["int", *("," if decimal == "," else "." if delimiter == "," else ".,"), "bool"]


def fits(cell: str, kind: str, sure_of_comma: bool) -> bool:
    if kind == "," and not sure_of_comma and MAYBE_THOUSANDS.fullmatch(cell):
        return False
    return bool(_PATTERNS[kind].fullmatch(cell) or (kind in ".," and ungroup(cell, kind) != cell))


def typed(cell: str, kind: str) -> Any:
    if kind == "bool":
        return cell.casefold() == "true"
    return int(cell) if _PATTERNS["int"].fullmatch(cell) else float(ungroup(cell, kind).replace(",", "."))


def integer_id(cell: str) -> int | None:
    """From "7", from "7.0" as pandas may write it, or from "7.000e+00" as NumPy does."""
    if plain := _INTEGER_ID.fullmatch(cell):
        return int(plain[1]) if -(2**63) <= int(plain[1]) < 2**63 else None
    if (parts := _SCIENTIFIC.fullmatch(cell)) and len(parts[2]) >= (power := int(parts[3])) and power < 15:
        return None if parts[2][power:].strip("0") else int(parts[1] + parts[2][:power])
    return None


def is_rounded(cell: str) -> bool:
    return bool(_SCIENTIFIC.fullmatch(cell)) and integer_id(cell) is None
