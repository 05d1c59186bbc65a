"""JSON and JSON Lines: a row is an object with a vector in some field, or a bare array of numbers."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, TextIO

from annsvc.formats import columns
from annsvc.formats.cells import as_metadata, is_number, is_vector, parse_numbers, parse_vector
from annsvc.formats.columns import Layout, fold
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import EMPTY, BadFile, BadRow, Part, Record, gather
from annsvc.formats.text import Text

Item = tuple[int, Any]  # The line or position, and the value or the `BadRow` that stands for it.

_BLOCK = 1 << 20
_MAX_VALUE = 128 << 20  # Characters of one value, which has to be parsed whole.
_SPACE = re.compile(r"[\s\ufeff\x1a\x1e]*")
_DECODER = json.JSONDecoder(strict=False)


class _Scanner:
    """Takes JSON values off a stream one at a time."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._text, self._at = stream, "", 0
        self.line = 1

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end."""
        while True:
            self._advance(_SPACE.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._fill():
                return self._text[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        if found := self.peek() == character:
            self._at += 1
        return found

    def value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                # Only an error at the end of what has been read can be mended by reading more.
                cut = error.pos > len(self._text) - 16 or error.msg.startswith("Unterminated")
                if cut and self._fill():
                    continue
                line = self.line + self._text.count("\n", self._at, error.pos)
                cause = "the file ends too early" if cut and error.pos >= len(self._text) - 1 else error.msg
                raise BadFile(f"line {line} is not valid JSON: {cause}") from None
            except (ValueError, RecursionError) as error:
                raise BadFile(f"line {self.line} is not valid JSON: {error}") from None
            self._advance(end)
            return value

    def _advance(self, end: int) -> None:
        self.line += self._text.count("\n", self._at, end)
        self._at = end

    def _fill(self) -> bool:
        held = len(self._text) - self._at
        if held >= _MAX_VALUE:
            raise BadFile(
                f"the value at line {self.line} has over {_MAX_VALUE:,} characters; "
                "save a data set of this size as JSON Lines, or as one array of rows"
            )
        if more := self._stream.read(max(_BLOCK, held)):
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)


def _values(text: Text, *, in_array: bool) -> Iterator[Item]:
    """The file's top-level values, or else the elements of each."""
    with text.open() as stream:
        scanner = _Scanner(stream)
        while scanner.peek():
            if not in_array:
                yield scanner.line, scanner.value()
                continue
            if not scanner.take("["):
                raise BadFile(f"line {scanner.line} is not valid JSON: there is more after the end of the array")
            while not scanner.take("]"):
                yield scanner.line, scanner.value()
                if not scanner.take(",") and scanner.peek() != "]":
                    cause = "a comma is missing" if scanner.peek() else "the file ends too early"
                    raise BadFile(f"line {scanner.line} is not valid JSON: {cause}")


def _lines(text: Text) -> Iterator[Item]:
    for number, line in enumerate(text.lines(), 1):
        if line := line.strip().removesuffix(","):
            try:
                yield number, _DECODER.decode(line)
            except (ValueError, RecursionError) as error:
                where = f"{error.msg}, column {error.colno}" if isinstance(error, json.JSONDecodeError) else error
                yield number, BadRow(f"the line is not valid JSON ({where})")


def _has_a_row_a_line(text: Text) -> bool:
    """Reading by lines lets a load go on after a broken one."""
    lines = [line.strip() for line in text.head(4 * _BLOCK).split("\n", 20)[:20] if line.strip()]
    whole = sum(line[0] in "{[" and line.removesuffix(",")[-1:] in ("}", "]") for line in lines)
    return len(lines) > 1 and 2 * whole >= len(lines) and lines[0] not in ("{", "[") and not lines[0].endswith("[")


def _is_table(value: Any) -> bool:
    """Whether this is a list of several rows or of one object, rather than one vector."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], list | dict)


def _unfold(document: dict[str, Any]) -> list[Any]:
    """The rows in a file that is one object."""
    values = list(document.values())
    if {"columns", "data"} <= document.keys() and _is_table(document["data"]):  # pandas, orient="split"
        names = [str(name) for name in document["columns"]]
        rows = [_pair(names, row) for row in document["data"]]
        return [_with_key("", key, row) for key, row in zip(document.get("index", ()), rows, strict=False)] or rows
    tables = {name: value for name, value in document.items() if _is_table(value)}
    matrices = [value for value in tables.values() if is_vector(value[0])]
    if matrices:  # An array for each column.
        count = len(matrices[0])
        lists = {name: value for name, value in document.items() if isinstance(value, list)}
        for name, value in lists.items():
            if len(value) != count and columns.is_id_name(name):
                raise BadFile(f'"{name}" has {len(value):,} entries for {count:,} vectors')
        lists = {name: value for name, value in lists.items() if len(value) == count}
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    named = any(map(columns.is_known_name, document))
    if values and all(map(is_vector, values)) and not (len(values) == 1 and named):
        return [{"id": key, "vector": value} for key, value in document.items()]
    if values and all(isinstance(value, dict) for value in values):
        if _is_by_column(document):
            keys = dict.fromkeys(key for value in values for key in value)
            return [_with_key("", key, {name: document[name].get(key) for name in document}) for key in keys]
        if len(values) == 1 and all(map(is_vector, values[0].values())):
            return _unfold(values[0])
        name = "" if any(map(columns.is_id_name, values[0])) else "id"
        return [_with_key(name, key, row) for key, row in document.items()]
    if tables and not any(is_vector(value) for value in values if not _is_table(value)):
        if len(tables) > 1:
            raise BadFile(f"the rows could be in any of {columns.listed(tables)}; save one of them as the file")
        return next(iter(tables.values()))
    return [document]


def _pair(names: list[str], row: Any) -> Any:
    if not isinstance(row, list) or len(row) != len(names):
        return BadRow(f"the row does not have the {len(names)} columns that the file names")
    return dict(zip(names, row, strict=True))


def _with_key(name: str, key: Any, row: Any) -> Any:
    if name == "" and isinstance(key, str) and re.fullmatch("0|[1-9][0-9]{0,17}", key):
        key = int(key)  # JSON made pandas's integer index into strings.
    return {name: key, **row} if isinstance(row, dict) else row


def _is_by_column(document: dict[str, dict[str, Any]]) -> bool:
    """Whether this is {column: {row: value}}, as pandas writes by default, and not {row: {column: value}}."""
    if any(inner and all(map(is_vector, inner.values())) for inner in document.values()):
        return not all(map(columns.is_known_name, next(iter(document.values()))))
    inner = next(iter(document.values()))
    return (
        not any(map(is_vector, inner.values()))
        and not any(map(columns.is_known_name, inner))
        and (all(map(is_number, inner)) or any(map(columns.is_known_name, document)))
    )


def _document_rows(text: Text) -> Iterator[Item]:
    (_, document), *_ = _values(text, in_array=False)
    return enumerate(_unfold(document) if isinstance(document, dict) else [document])


def read_json(text: Text, options: ReadOptions) -> Part:
    head, unit = text.head(_BLOCK).lstrip(), "line"
    if not head or re.fullmatch(r"\[\s*\]\s*", head):
        return EMPTY
    in_array = bool(re.match(r"\[\s*[\[{]", head))
    by_line = not in_array and _has_a_row_a_line(text)
    if not in_array and not by_line and len(list(islice(_values(text, in_array=False), 2))) == 1:
        unit = "row"

    def items() -> Iterator[Item]:
        if unit == "row":
            return _document_rows(text)
        return _lines(text) if by_line else _values(text, in_array=in_array)

    first = list(islice(items(), columns.SAMPLE_ROWS))
    rows = [_as_fields(value) for _, value in first if isinstance(value, dict | list)]
    if not rows:
        place, value = first[0]
        cause = value if isinstance(value, BadRow) else f"{value!r:.40} is neither an object nor an array"
        raise BadFile(f"it has no readable row; at {unit} {place}, {cause}")
    names = _field_names(rows)
    sample = {name: [_field(row, name) for row in rows] for name in names}

    def column(name: str) -> Iterator[Any]:
        return (_field(_as_fields(value), name) for _, value in items() if isinstance(value, dict | list))

    layout = columns.choose_layout(sample, column, options, text.notes)
    spent = {fold(name) for name in names if name not in layout.metadata}
    kept = set(layout.metadata)
    return Part(
        layout.dim,
        lambda: gather(items(), lambda value: _record(value, layout, spent, kept), layout.dim),
        id_type=None if layout.id is None else columns.id_type_of(sample[layout.id]),
        notes=layout.notes,
        unit=unit,
        coordinates=layout.coordinates,
    )


def _field_names(rows: list[dict[str, Any]]) -> list[str]:
    """Names that differ only in case are one field, unless some row has both."""
    names: dict[str, None] = {}
    folded: set[str] = set()
    for row in rows:
        new = [name for name in row if name not in names]
        new = [name for name in new if fold(name) not in folded or sum(fold(other) == fold(name) for other in row) > 1]
        names |= dict.fromkeys(new)
        folded.update(map(fold, new))
    return list(names)


def _as_fields(value: dict[str, Any] | list[Any]) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    if len(value) in (2, 3) and isinstance(value[1], list) and not isinstance(value[0], list):
        return dict(zip(("id", "vector", "metadata"), value, strict=False))
    return {"vector": value}


def _field(row: dict[str, Any], name: str) -> Any:
    return row[name] if name in row else next((row[other] for other in row if fold(other) == fold(name)), None)


def _record(value: Any, layout: Layout, spent: set[str], kept: set[str]) -> Record:
    if not isinstance(value, dict | list):
        raise value if isinstance(value, BadRow) else BadRow(f"{value!r:.40} is neither an object nor an array")
    row = _as_fields(value)
    cells = [_field(row, name) for name in layout.vector]
    return Record(
        None if layout.id is None else _field(row, layout.id),
        parse_vector(cells[0]) if layout.packed else parse_numbers(cells),
        as_metadata({name or "index": field for name, field in row.items() if name in kept or fold(name) not in spent}),
    )
