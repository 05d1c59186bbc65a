"""Labels of relevance, in TREC's or BEIR's qrels format."""

import io
import math
import os
import zlib
from collections.abc import Iterator, Sequence

from annsvc.errors import InvalidArgument
from annsvc.formats.files import File

_LAYOUTS = "QUERY 0 ID GRADE, as in TREC, or QUERY, ID and GRADE with tabs between them, as in BEIR"


def read_qrels(path: str | os.PathLike[str], query_ids: Sequence[int | str]) -> tuple[list[dict[str, float]], int]:
    """The grade of each labelled id for each of these queries, and how many other queries the file labels."""
    file, labels = File(path), dict[str, dict[str, float]]()
    for number, query, row_id, grade in _lines(file):
        if labels.setdefault(query, {}).setdefault(row_id, grade) != grade:
            raise InvalidArgument(f"line {number:,} of {file.name} gives {row_id!r:.60} a second grade for its query")
    if not labels:
        raise InvalidArgument(f"{file.name} holds no labels; each line is {_LAYOUTS}")
    names = list(map(str, query_ids))
    if labels.keys().isdisjoint(names):
        raise InvalidArgument(
            f"{file.name} labels none of the queries: it names ones such as {next(iter(labels))!r:.60}, but theirs are "
            f"ids such as {names[0]!r:.60}. Queries without an id column are numbered from 0"
        )
    return [labels.get(name, {}) for name in names], len(labels.keys() - set(names))


def _lines(file: File) -> Iterator[tuple[int, str, str, float]]:
    try:
        with file.open() as stream, io.TextIOWrapper(stream, "utf-8-sig") as text:
            for number, line in enumerate(text, 1):
                tabbed = [field.strip() for field in line.strip().split("\t")]  # Between tabs, an id may have spaces.
                if not (fields := tabbed if len(tabbed) in (3, 4) else line.split()):
                    continue
                grade = _number(fields[-1])
                if len(fields) in (3, 4) and grade is None and number == 1:
                    continue  # BEIR's header.
                if len(fields) not in (3, 4) or grade is None or not math.isfinite(grade):
                    raise InvalidArgument(f"line {number:,} of {file.name} is {line.strip()!r:.80}; write {_LAYOUTS}")
                yield number, fields[0], fields[-2], grade
    except (UnicodeError, EOFError, OSError, zlib.error) as error:
        raise InvalidArgument(f"{file.name} cannot be read as UTF-8 text: {error}") from None


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
