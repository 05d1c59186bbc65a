"""Find the columns that a flag names, and write the flag that names some columns."""

import fnmatch
import re
import shlex
from collections.abc import Iterator, Sequence

from annsvc.formats.files import natural_order
from annsvc.formats.frame import BadFile, Column
from annsvc.formats.names import fold, listed, naming
from annsvc.formats.nested import dig, paths_into

_MAX_DEPTH = 10
_MAX_FIELDS = 4096  # More fields make a bag of words, not a record.


def fields_in(columns: Sequence[Column]) -> Iterator[Column]:
    """The fields nested in these columns, at every depth."""
    for column in columns:
        if column.kind == "object" and len(column.path) < _MAX_DEPTH:
            paths = paths_into(column.present)
            if len(paths) > _MAX_FIELDS and not naming(column.name):
                continue
            inner = [Column((*column.path, *path), [dig(value, path) for value in column.values]) for path in paths]
            yield from inner
            yield from fields_in(inner)


def find_name(names: Sequence[str], wanted: str, option: str) -> str:
    matches = [wanted] if wanted in names else [name for name in names if fold(name) == fold(wanted)]
    if len(matches) != 1:
        raise BadFile(f'{option} asks for "{wanted}", but the choices are {listed(names)}')
    return matches[0]


def find(columns: Sequence[Column], wanted: str, option: str) -> Column:
    """A column of that very name, or else the one nested field whose path is or ends in it."""
    if fold(wanted) not in (fold(column.name) for column in columns):
        columns, steps = [*columns, *fields_in(columns)], _steps(wanted)
        for matches in (steps.__eq__, lambda path: path[-len(steps) :] == steps):
            found = [column for column in columns if matches(_steps(column.name))]
            if len(found) == 1:
                return found[0]
    by_name = {column.name: column for column in columns}
    return by_name[find_name(list(by_name), wanted, option)]


def _steps(path: str) -> list[str]:
    """The same for "data.0.embedding", "data[0].embedding" and "data.embedding"."""
    return re.sub(r"\[0?\]|\.0(?=\.)", "", fold(path)).split(".")


def select(columns: Sequence[Column], wanted: str) -> list[Column]:
    """The columns of a name, a path, a pattern, a range, or a list of those."""
    if fold(wanted) not in (fold(column.name) for column in columns):
        if "," in wanted:
            return [column for piece in wanted.split(",") for column in select(columns, piece)]
        if wanted.count(":") == 1:
            names = [column.name for column in columns]
            first, last = (names.index(find_name(names, end, "--vector-column")) for end in wanted.split(":"))
            if first > last:
                raise BadFile(f'--vector-column "{wanted}" runs backwards: the columns are {listed(names)}')
            return list(columns[first : last + 1])
        if matches := _matching(columns, wanted) or ("*" in wanted and _matching(list(fields_in(columns)), wanted)):
            return matches
    return [find(columns, wanted, "--vector-column")]


def _matching(columns: Sequence[Column], pattern: str) -> list[Column]:
    matches = [column for column in columns if fnmatch.fnmatchcase(fold(column.name), fold(pattern))]
    return sorted(matches, key=lambda column: natural_order(column.name))


def selector(chosen: Sequence[Column], columns: Sequence[Column]) -> str:
    """A short text for which `select` gives the chosen columns."""
    names, everyone = [column.name for column in chosen], [column.name for column in columns]
    if len(names) > 1 and names[0] in everyone and everyone[everyone.index(names[0]) :][: len(names)] == names:
        return f"{names[0]}:{names[-1]}"
    pattern = re.sub("[0-9]+", "*", names[-1])
    found = _matching([*columns, *fields_in(columns)], pattern) if len(names) > 1 else []
    return pattern if [column.name for column in found] == names else ",".join(names)


def flag(option: str, value: str) -> str:
    return f"{option} {shlex.quote(value)}"
