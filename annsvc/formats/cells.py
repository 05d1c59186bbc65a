"""Numbers, vectors and metadata as people write them in a cell or field."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

from annsvc.formats.part import BadRow
from annsvc.types import Metadata

MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", r"\n", "-"])

_DIGITS = r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+|[0-9]{1,3}(?:\.[0-9]{3})+,[0-9]+|[0-9]{1,3}(?:,[0-9]{3})+\.[0-9]+)"
MAYBE_THOUSANDS = re.compile(r"\s*-?[1-9][0-9]{0,2},[0-9]{3}\s*")
_NUMBER = re.compile(rf"[-+−]?(?:{_DIGITS}(?:e[-+−]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[0-9]{{1,3}}(?:[{group} \xa0\u202f'][0-9]{{3}})+[{mark}][0-9]+")
    for mark, group in ((".", ","), (",", "."))
}
_COMMA_DECIMAL = re.compile(r"[-+−]?[0-9]+(?:,[0-9]+)?(?:e[-+]?[0-9]+)?", re.IGNORECASE)
_CALL = re.compile(r"(?:\w+\.)?(?:array|tensor)\(\s*(\[.*\])[^\[\]]*\)", re.DOTALL)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_CLOSERS = {"[": "]", "{": "}", "(": ")"}
_METADATA_NAMES = ("metadata", "metadatas", "meta", "payload")


def is_number(value: Any) -> bool:
    """Whether this is a number, or the text of one with either decimal mark."""
    return bool(_NUMBER.fullmatch(value.strip())) if isinstance(value, str) else type(value) in (int, float)


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, str) and len(value) < 9 and value.strip().casefold() in MISSING)


def parse_numbers(cells: Sequence[Any], decimal: str = ".") -> Sequence[float]:
    kinds = set(map(type, cells))
    if kinds <= {int, float}:
        return cells
    if kinds == {str}:
        joined = "".join(cells)
        if "_" not in joined and (decimal == "." or "." not in joined):  # Python reads "1_0" as ten.
            try:
                return list(map(float, cells if decimal == "." else (cell.replace(",", ".") for cell in cells)))
            except ValueError:
                pass
    return [_parse_number(cell, position, decimal) for position, cell in enumerate(cells)]


def ungroup(text: str, decimal: str) -> str:
    """Drop thousands separators where a decimal mark after them proves that this is what they are."""
    return re.sub(rf"[^-0-9{decimal}]", "", text) if _GROUPED[decimal].fullmatch(text) else text


def _parse_number(cell: Any, position: int, decimal: str) -> float:
    if type(cell) in (int, float):
        return cell
    text = ungroup(cell.strip().replace("−", "-"), decimal) if isinstance(cell, str) else ""
    if not is_number(text):
        found = "no value" if cell is None or not str(cell).strip() else f"{cell!r:.40}, not a number,"
        raise BadRow(f"the vector has {found} at position {position}")
    if ("," if decimal == "." else ".") in text:
        raise BadRow(
            f"the vector has {cell!r:.40} at position {position}, but the decimal mark is {decimal!r} (see --decimal)"
        )
    return float(text.replace(",", "."))


def _split(text: str) -> tuple[list[str], str]:
    """The values' texts in a written vector, and their decimal mark."""
    text = text.strip()
    if "(" in text:
        text = _NUMPY_SCALAR.sub(r"\1", call[1] if (call := _CALL.fullmatch(text)) else text)
    while text[:1] in _CLOSERS and text.endswith(_CLOSERS[text[0]]):
        text = text[1:-1].strip()
    if "'" in text or '"' in text:
        text = text.replace("'", "").replace('"', "")
    for separator in ";|":
        if separator in text:
            return text.removesuffix(separator).split(separator), "," if "," in text else "."
    if "," not in text:
        return text.split(), "."
    if "." not in text and len(words := text.split()) > 1:
        for spaced in (words, text.split(", ")):  # "0,5 0,25" and "0,5, 0,25"
            if all(map(_COMMA_DECIMAL.fullmatch, spaced)):
                return spaced, ","
    return text.removesuffix(",").split(","), "."


def is_vector(value: Any) -> bool:
    """Whether this was meant as a vector. It may still be a damaged one."""
    if isinstance(value, list):
        value = value[0] if len(value) == 1 and isinstance(value[0], list) else value
        return 2 * sum(map(is_number, value[:8])) > len(value[:8])
    if not isinstance(value, str) or is_number(value):
        return False
    values = _split(value)[0][:8]
    numbers = sum(map(is_number, values))
    if value.lstrip().startswith(("[", "{")):
        return 2 * numbers > len(values)
    return len(values) > 1 and 8 * numbers >= 7 * len(values)


def parse_vector(value: Any) -> Sequence[float]:
    """From a list, or text such as "[0.1, 0.2]", "[0.1 0.2]", "{0.1,0.2}" or "0.1 0.2"."""
    if isinstance(value, list):
        return parse_numbers(value[0] if len(value) == 1 and isinstance(value[0], list) else value)
    if is_missing(value):
        raise BadRow("the row has no vector")
    if not isinstance(value, str):
        raise BadRow(f"{value!r:.40} is not a vector")
    if "..." in value or "…" in value:
        raise BadRow(
            'the vector was shortened with "..." when it was saved, so the file has lost values; '
            "save it again from the original arrays, as lists (array.tolist()) or as Parquet"
        )
    cells, decimal = _split(value)
    if "." not in value and decimal == "." and any(re.fullmatch("0[0-9]+|-0", cell.strip()) for cell in cells):
        raise BadRow(f"in {value!r:.40}, commas seem to mark both decimals and the ends of values")
    return parse_numbers(cells, decimal)


def as_metadata(fields: dict[str, Any]) -> Metadata:
    """The fields of a row as its metadata. NaN means absent, and an object called "metadata" is unwrapped."""
    fields = {name: value for name, value in fields.items() if not (type(value) is float and math.isnan(value))}
    for name in fields:
        if name.casefold() in _METADATA_NAMES and (inner := _as_object(fields[name])) is not None:
            outer = {other: value for other, value in fields.items() if other != name}
            return fields if outer.keys() & inner.keys() else outer | inner
    return fields


def _as_object(value: Any) -> dict[str, Any] | None:
    if isinstance(value, str) and value.startswith("{"):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            return None
    return {} if value is None else value if isinstance(value, dict) else None
