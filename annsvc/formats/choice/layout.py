"""A choice of columns, with its reasons."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from annsvc.formats import encoded
from annsvc.formats.cells import parse_numbers, parse_vector, wrong_length
from annsvc.formats.names import listed
from annsvc.formats.nested import Path, dotted
from annsvc.types import IdType


@dataclass(frozen=True)
class Ids:
    path: Path
    type: IdType
    why: str
    # An index is taken for ids only while no other file of the source repeats its values.
    tentative: bool = False

    @property
    def name(self) -> str:
        return dotted(self.path)

    def __str__(self) -> str:
        return listed([self.name]) if self.name else "the unnamed column"


@dataclass(frozen=True)
class Vectors:
    paths: tuple[Path, ...]  # A column for each coordinate, unless `packed`.
    packed: bool
    dim: int
    why: str
    decimal: str = "."
    encoded_as: str | None = None

    @property
    def names(self) -> list[str]:
        return list(map(dotted, self.paths))

    def __str__(self) -> str:
        return f"{'' if self.packed else f'the {self.dim} columns '}{listed(self.names)}"

    def parse(self, cells: Sequence[Any]) -> Any:
        """A row's vector from its cells in `paths`."""
        if self.encoded_as:
            vector: Any = encoded.decode(cells[0], self.encoded_as)
        else:
            vector = parse_vector(cells[0]) if self.packed else parse_numbers(cells, self.decimal)
        if len(vector) != self.dim:
            raise wrong_length(len(vector), self.dim)
        return vector


NO_VECTORS = Vectors((), False, 0, "")


@dataclass(frozen=True)
class Layout:
    ids: Ids | None
    vectors: Vectors
    metadata: tuple[str, ...] = ()
    counters: tuple[str, ...] = ()  # Unnamed columns of row numbers, which are left out.
    index: str | None = None  # The column that labels the rows, whether or not it gives the ids.
    queries: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return [*self.vectors.paths, *([self.ids.path] if self.ids else [])]

    def summary(self) -> str:
        facts = {
            f"ids from {self.ids}": self.ids,
            f"vectors from {self.vectors}": self.vectors.paths,
            f"metadata from {listed(self.metadata)}": self.metadata,
            f'queries from "{self.queries}"': self.queries,
            "the unnamed column of row numbers is left out": self.counters,
        }
        return "; ".join(fact for fact, holds in facts.items() if holds)
