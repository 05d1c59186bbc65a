"""JSON and JSON Lines: values off a stream, which `json_shapes` turns into rows."""

import dataclasses
import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, TextIO

from annsvc.formats import json_shapes, replies
from annsvc.formats.cells import BadRow
from annsvc.formats.frame import EMPTY, SAMPLE_ROWS, BadFile, Block, Column, Frame, Page, grouped
from annsvc.formats.json_shapes import Item
from annsvc.formats.names import fold
from annsvc.formats.nested import dig
from annsvc.formats.text import Text

BLOCK = 1 << 20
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
        if more := self._stream.read(max(BLOCK, held)):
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
    lines = [line.strip() for line in text.head(4 * BLOCK).split("\n", 20)[:20] if line.strip()]
    whole = sum(line[0] in "{[" and line.removesuffix(",")[-1:] in ("}", "]") for line in lines)
    return len(lines) > 1 and 2 * whole >= len(lines) and lines[0] not in ("{", "[") and not lines[0].endswith("[")


def _document(text: Text) -> Any:
    (_, document), *_ = _values(text, in_array=False)
    return document


def read_json(text: Text, vectors: bool) -> Frame:
    head = text.head(BLOCK).lstrip()
    if not head or re.fullmatch(r"\[\s*\]\s*", head):
        return EMPTY
    in_array = bool(re.match(r"\[\s*[\[{]" if vectors else r"\[", head))
    by_line = not in_array and _has_a_row_a_line(text)
    documents = [] if in_array or by_line else [value for _, value in islice(_values(text, in_array=False), 2)]
    whole, unit = len(documents) == 1, "row" if len(documents) == 1 else "line"
    lone_name = None if vectors else text.file.stem

    def values() -> Iterator[Item]:
        if not whole:
            return _lines(text) if by_line else _values(text, in_array=in_array)
        return enumerate(json_shapes.unfold(_document(text), vectors))

    def rows() -> Iterator[Item]:
        found = json_shapes.rows_of(values(), lone_name)
        if not whole:
            return found
        return enumerate(replies.exported(row, {"namespace": namespace}) if namespace else row for _, row in found)

    def blocks(names: Sequence[str], size: int, _rest: bool) -> Iterator[Block]:
        for places, fields, faults in grouped(rows(), size, {}):
            scopes = [getattr(row, "scope", None) for row in fields] if exported else None
            # What is asked for is taken out, which leaves the rest.
            yield Block(places, {name: [_take(row, name) for row in fields] for name in names}, fields, faults, scopes)

    unfolded = json_shapes.unfold(documents[0], vectors) if whole else []
    wrapper = documents[0] if whole and unfolded != documents else None
    namespace = dig(wrapper, ["namespace"])
    first = list(islice(rows(), SAMPLE_ROWS))
    sample = [row for _, row in first if not isinstance(row, BadRow)]
    exported = any(isinstance(row, replies.Exported) for row in sample)
    pages = _pages(wrapper, iter(unfolded) if whole else (value for _, value in values()))
    if not first:
        return dataclasses.replace(EMPTY, pages=pages)
    if not sample:
        raise BadFile(f"it has no readable row; at {unit} {first[0][0]}, {first[0][1]}")
    names = _field_names(sample)
    return Frame(
        "jsonl" if by_line else "json",
        blocks,
        [Column((name,), [_take(row, name) for row in sample]) for name in names],
        index=json_shapes.index_of(documents[0], names) if whole else None,
        open_ended=True,
        unit=unit,
        notes=text.notes,
        exported=exported,
        pages=pages,
    )


def _pages(wrapper: Any, values: Iterator[Any]) -> list[Page]:
    """One for each reply in the file. A file that does not begin with one is not read through for them."""

    def is_reply(value: Any) -> bool:
        return (
            isinstance(value, dict)
            and value.keys().isdisjoint(("_source", "custom_id"))
            and replies.rows_in(value) is not None
        )

    first = list(islice(values, 2))
    found = filter(is_reply, chain(first, values)) if any(map(is_reply, first)) else ()
    return list(map(replies.page_of, chain([wrapper] * isinstance(wrapper, dict), found)))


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


def _take(row: dict[str, Any], name: str) -> Any:
    if name not in row:
        name = next((other for other in row if fold(other) == fold(name)), name)
    return row.pop(name, None)
