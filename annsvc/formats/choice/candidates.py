"""Everything in a table that could be its vectors, each with the evidence for it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from annsvc.formats import encoded, names
from annsvc.formats.cells import BadRow, is_code, is_number, is_whole, mostly, parse_vector
from annsvc.formats.files import natural_order
from annsvc.formats.frame import Column
from annsvc.formats.names import Naming, fold
from annsvc.formats.nested import dig

Form = Literal["one column", "numbered columns", "axes", "numeric columns"]

FEW = 16  # Fewer values than this may well be a box, some scores or some flags.
_AXES = re.compile(r".|lat(itude)?|lon(g|gitude)?|lng")


@dataclass(frozen=True)
class Candidate:
    columns: tuple[Column, ...]
    form: Form
    dim: int
    fractional: bool = False
    ragged: bool = False
    flags: bool = False  # A few columns of zeros and ones.
    encoded_as: str | None = None
    fault: str = ""  # Why it cannot be read.

    @property
    def packed(self) -> bool:
        return self.form == "one column"

    @property
    def last_resort(self) -> bool:
        """Whether nothing ties the columns together but that they hold numbers."""
        return self.form in ("axes", "numeric columns")

    @property
    def is_weak(self) -> bool:
        return self.last_resort or not (self.naming or self.fractional or self.dim >= FEW)

    @property
    def size(self) -> tuple[int, bool]:
        return self.dim, self.fractional

    @property
    def nested(self) -> bool:
        return len(self.columns[0].path) > 1

    @cached_property
    def naming(self) -> Naming:
        return Naming.NONE if self.flags else _naming(self.columns[-1])

    def __str__(self) -> str:
        values = f"{self.dim:,} {'numbers with fractions' if self.fractional else 'whole numbers'}"
        return f"{values} in {self.form}{f', encoded as {self.encoded_as}' if self.encoded_as else ''}"


def _naming(column: Column) -> Naming:
    return max(names.naming(str(step)) for step in column.path)


def packed(column: Column, vector_type: str | None) -> Candidate:
    """A whole vector in each cell. Its dimension is the commonest."""
    if column.kind == "empty":
        return Candidate((column,), "one column", 0, fault="it is empty")
    encoded_as = (vector_type or "float32") if column.kind == "encoded" else None
    vectors: list[Any] = []
    faults = ["it is empty"]
    for value in column.present:
        try:
            vectors.append(encoded.decode(value, encoded_as) if encoded_as else parse_vector(value))
        except BadRow as error:
            faults.append(f"in the first row, {error}")
    lengths = Counter(filter(None, map(len, vectors)))
    dim, count = lengths.most_common(1)[0] if lengths else (0, 0)
    fault = "" if dim else faults[:2][-1]
    if encoded_as and not vector_type:
        # Only base64 has a convention, OpenAI's, and even so the values have to bear it out.
        is_base64 = isinstance(first := column.present[0], str) and not first.startswith("\\")
        if not (is_base64 and dim and encoded.is_float32(np.stack([each for each in vectors if len(each) == dim]))):
            held = "base64 that does not look like float32" if is_base64 else "raw bytes, which do not say their type"
            fault = f"it holds {held}; pass --vector-type with one of {', '.join(encoded.VECTOR_TYPES)}"
    fractional = not fault and any(np.isfinite(number) and number % 1 for vector in vectors for number in vector[:64])
    ragged = 4 * count < 3 * lengths.total()
    return Candidate((column,), "one column", dim, fractional, ragged, encoded_as=encoded_as, fault=fault)


def spread(columns: Sequence[Column], form: Form) -> Candidate:
    """A column for each coordinate."""
    fractional = any(map(has_fractions, columns))
    flags = len(columns) < FEW and all(re.fullmatch(r"[01](\.0)?", str(v)) for each in columns for v in each.present)
    return Candidate(tuple(columns), form, len(columns), fractional and not flags, flags=flags)


def has_fractions(column: Column) -> bool:
    return any(is_number(value) and not is_whole(value) for value in column.present)


def is_numeric(column: Column) -> bool:
    """In a column called "vector", the text "1,2" is two values and no decimal."""
    is_pair = fold(column.name) in ("vector", "embedding") and mostly(lambda value: "," in str(value), column.present)
    return column.kind == "number" and not is_pair


def in_cells(columns: Sequence[Column], vector_type: str | None) -> Iterator[Candidate]:
    """The columns that hold vectors, and those whose names promise vectors that cannot be read."""
    for column in columns:
        name = str(column.path[-1])
        if column.kind == "vector" or (column.kind == "number" and not is_numeric(column)):
            yield packed(column, vector_type)
        elif column.kind == "encoded" and not (names.is_label(name) or names.is_likely_id(name) or names.is_id(name)):
            found = packed(column, vector_type)
            if names.promises_vectors(name) or not (found.fault or found.ragged):
                yield found
        elif names.promises_vectors(name) and _may_hide_vectors(column):
            found = packed(column, vector_type)
            fault = found.fault or "most of its cells hold no vector"
            if _is_sparse(column):
                fault = "it holds sparse vectors; save them dense, as lists of all their values"
            yield Candidate((column,), "one column", 0, fault=fault)


def _is_sparse(column: Column) -> bool:
    return column.kind == "object" and any(dig(value, ["indices"]) for value in column.present)


def _may_hide_vectors(column: Column) -> bool:
    """Under "features" or "values" people also keep words, and a whole number may count something."""
    if column.kind == "number":
        return names.naming(column.name) > Naming.HINT and has_fractions(column)
    return column.kind == "empty" or _is_sparse(column) or names.naming(str(column.path[-1])) > Naming.HINT


def in_families(columns: Sequence[Column]) -> Iterator[Candidate]:
    """Columns whose names differ only in a number. Inside an object, they count if its name says so."""
    families: dict[str, list[Column]] = {}
    for column in columns:
        name = fold(column.name)
        stem = re.sub("[ _.-]?[0-9]+", "", name)
        is_numbered = stem != name and not names.is_label(stem) and not name.startswith(("unnamed:", "__index_level"))
        if is_numbered and (len(column.path) == 1 or _naming(column)):
            families.setdefault(re.sub("[0-9]+", "#", name), []).append(column)
    for pattern, members in families.items():
        members.sort(key=lambda column: natural_order(column.name))
        members[:0] = _unnumbered(pattern, members, columns)
        # A whole family goes in or stays out, so that one column of bad cells cannot silently shorten the vectors.
        if len(members) > 1 and 2 * sum(member.kind == "number" for member in members) >= len(members):
            yield spread(members, "numbered columns")


def _unnumbered(pattern: str, members: list[Column], columns: Sequence[Column]) -> list[Column]:
    """The "emb" before "emb.1" and "emb.2". pandas, R, DuckDB and Excel number only the repeats of a name."""
    at = columns.index(members[0])
    if not at or columns[at - 1].kind != "number" or (len(members) == 1 and not pattern.endswith(".#")):
        return []
    stem = re.escape(fold(columns[at - 1].name))
    numbers = [re.fullmatch(rf"{stem}[._]?([0-9]+)", fold(member.name)) for member in members]
    counted = [int(number[1]) if number else 0 for number in numbers]
    return [columns[at - 1]] if counted[0] in (1, 2) and counted[-1] - counted[0] == len(counted) - 1 else []


def last_resort(columns: Sequence[Column], others: Sequence[Candidate]) -> Iterator[Candidate]:
    """The axes, or else all the numeric columns that are no ids or labels, if they outnumber every other choice."""
    taken = {column for candidate in others for column in candidate.columns}
    loose = [column for column in columns if column not in taken and is_quantity(column)]
    axes = [column for column in loose if len(fold(column.name)) == 1]
    chosen = axes if len(axes) > 1 else loose
    if len(chosen) > 1 and all(len(chosen) + (chosen is axes) > candidate.dim for candidate in others):
        yield spread(chosen, "axes" if all(_AXES.fullmatch(fold(each.name)) for each in chosen) else "numeric columns")


def is_quantity(column: Column) -> bool:
    name = column.name
    is_label = names.is_known(name.rstrip("0123456789_ ")) or names.is_id(name) or names.is_row_index(name)
    return is_numeric(column) and not (
        is_label or name.startswith("__index_level") or any(map(is_code, column.present))
    )
