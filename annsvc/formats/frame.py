"""What every reader gives: a file as typed columns. Which of them are the id and the vector is for `choice` to say."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np

from annsvc.formats.cells import BadRow, is_blank, is_number, is_vector, mostly
from annsvc.formats.encoded import is_encoded
from annsvc.formats.nested import Path, as_object, dig, dotted
from annsvc.types import Metadata, Metric

Values = np.ndarray | Sequence[Any]  # An entry for each row.
Kind = Literal["empty", "number", "vector", "object", "encoded", "text", "other"]

SAMPLE_ROWS = 200
_PARSED_ROWS = 32  # Of a block whose every number is a Python object. More would not stay in the processor's cache.


class Scope(NamedTuple):
    """The part of another store within which a row's id is unique."""

    field: str  # What that store calls it, such as "namespace".
    name: str


@dataclass(frozen=True)
class Page:
    """What a service's reply says of the rows that it does not hold."""

    total: int = 0  # The rows that the request matched.
    continuation: str = ""  # The field that leads to a next page, if there is one,
    next_id: str | None = None  # and the id that begins it, if the reply says.
    failure: str = ""  # The field that says that the search was cut short.


class BadFile(Exception):
    """The file cannot be read. The message is the cause, to follow the file's name."""


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table, or a field inside one, with its values in the first rows."""

    path: Path
    values: Sequence[Any]
    storable: bool = True  # As metadata, which has no place for raw bytes.

    @cached_property
    def name(self) -> str:
        return dotted(self.path)

    @cached_property
    def present(self) -> list[Any]:
        return [value for value in self.values if not is_blank(value)]

    @cached_property
    def kind(self) -> Kind:
        """What most values are. A few bad cells must not change that: they are reported as bad rows."""
        tests: dict[Kind, Callable[[Any], bool]] = {
            "number": is_number,
            "vector": is_vector,
            "object": lambda value: as_object(value[0] if isinstance(value, list) else value) is not None,
            "encoded": is_encoded,
            "text": lambda value: isinstance(value, str),
        }
        return next((kind for kind in tests if mostly(tests[kind], self.present)), "other" if self.present else "empty")


@dataclass(frozen=True)
class Array:
    """A column whose file declares its shape and type. The arrays of one file may differ in length."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fault: str = ""  # Why it cannot be read.

    def is_column(self, rows: int) -> bool:
        """Whether it has one plain value for each of so many rows."""
        return self.shape in ((rows,), (rows, 1)) and self.dtype.kind in "fiubSUM" and not self.fault


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows. A row named in `faults` is only a placeholder."""

    places: Sequence[int]  # Each row's line, or its position in a file without lines.
    columns: Mapping[str, Values]  # Those that were asked for.
    rest: list[Metadata] | None = None  # Each row's other fields.
    faults: Mapping[int, str] = field(default_factory=dict)
    scopes: Sequence[Scope | None] | None = None


@dataclass(frozen=True)
class Notation:
    """How a file whose cells are all text was written. `kinds` gives such cells their types."""

    delimiter: str
    verbatim: bool  # Whether spaces around a cell belong to it, and "NA" is a word like any other.


@dataclass(frozen=True, eq=False)
class Frame:
    """One file. It holds nothing open, so a source may have thousands."""

    format: str
    # blocks(names, size, rest) reads the file again, at most `size` rows at a time, with `Block.rest` if `rest`.
    blocks: Callable[[Sequence[str], int, bool], Iterator[Block]]
    columns: Sequence[Column] = ()
    arrays: Mapping[str, Array] = field(default_factory=dict)  # A file has these or `columns`.
    names: Literal["given", "positions", "none"] = "given"  # Without names, the format itself fixes the roles.
    index: str | None = None  # The column that the file declares to be its index.
    open_ended: bool = False  # Later rows may have more columns.
    notation: Notation | None = None
    rows: int | None = None
    unit: str = "row"  # What `Block.places` counts.
    metric: Metric | None = None
    mapped: Callable[[str], np.ndarray] | None = None  # An array as a memory map, where the format allows.
    notes: tuple[str, ...] = ()
    exported: bool = False  # The rows came wrapped by a service, and blocks have their scopes.
    pages: Sequence[Page] = ()

    def values(self, path: Path) -> Iterator[Any]:
        """A whole column, less the rows that cannot be read."""
        name, strip = str(path[0]), self.notation and not self.notation.verbatim
        for block in self.blocks([name], 8192, False):
            for row, value in enumerate(as_list(block.columns[name])):
                if row not in block.faults:
                    yield dig(value.strip() if strip else value, path[1:])


EMPTY = Frame("empty", lambda *_: iter(()), rows=0)


def as_list(values: Values) -> Sequence[Any]:
    return values.tolist() if isinstance(values, np.ndarray) else values


def as_rows(columns: Mapping[str, Sequence[Any]]) -> list[Metadata] | None:
    """Each row's fields, less those that are None."""
    rows = zip(*columns.values(), strict=True)
    fields = [{name: value for name, value in zip(columns, row, strict=True) if value is not None} for row in rows]
    return fields or None


def grouped(
    items: Iterable[tuple[int, Any]], size: int, placeholder: Any
) -> Iterator[tuple[list[int], list[Any], dict[int, str]]]:
    """The places, rows and faults of each block, for a format that is parsed a row at a time.

    An item is a place and a row, or the `BadRow` that stands for it.
    """
    items = iter(items)
    while group := list(islice(items, min(size, _PARSED_ROWS))):
        faults = {at: str(row) for at, (_, row) in enumerate(group) if isinstance(row, BadRow)}
        rows = [placeholder if at in faults else row for at, (_, row) in enumerate(group)]
        yield [place for place, _ in group], rows, faults
