"""Numbers and vectors as people write them in a cell or field."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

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


class BadRow(Exception):
    """One row cannot be read, though the rest of its file can. The message is the cause."""


def is_number(value: Any) -> bool:
    """Whether this is a number, or the text of one with either decimal mark."""
    return bool(_NUMBER.fullmatch(value.strip())) if isinstance(value, str) else type(value) in (int, float)


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, str) and len(value) < 9 and value.strip().casefold() in MISSING)


def is_blank(value: Any) -> bool:
    """Missing, or what stands for a missing vector: NaN, or a list of nothing."""
    if isinstance(value, list):
        return all(entry is None for entry in value)
    return is_missing(value) or value != value or value in ("[]", "{}", b"", {})


def is_whole(value: Any) -> bool:
    return type(value) is int or (isinstance(value, str) and bool(re.fullmatch(r"\s*-?[0-9]+\s*", value)))


def is_code(value: Any) -> bool:
    """Whether this is digits with a leading zero, as ids and postcodes have and quantities do not."""
    return isinstance(value, str) and value[:1] == "0" and value[1:].isdecimal()


def mostly(test: Callable[[Any], bool], values: Iterable[Any]) -> bool:
    """Whether at least half of the values that are not missing pass."""
    present = [value for value in values if not is_missing(value)]
    half = (len(present) + 1) // 2
    return sum(1 for _ in islice(filter(test, present), half)) == half > 0


def counts_from(start: int, values: Iterable[Any]) -> bool:
    return all(str(value).strip() == str(number) for number, value in enumerate(values, start))


def wrong_length(length: int, dim: int) -> BadRow:
    return BadRow(f"the vector has {length} values, but the file's other rows have {dim}")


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
        if len(value) > 1 and isinstance(value[0], list):
            raise BadRow(f"the row has {len(value):,} vectors; give each a row of its own")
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
