"""A matrix in one file, and the ids and metadata of its rows in another. Rows go together by position."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from annsvc.errors import InvalidArgument
from annsvc.formats import detect
from annsvc.formats.choice import could_be_table
from annsvc.formats.files import File, reading
from annsvc.formats.frame import Frame, as_list
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import Chunk, Part, make_part
from annsvc.types import Metadata

TableRow = tuple[Any, Metadata, str]  # An id, the metadata, and the cause if the row is bad.


def open_part(file: File, options: ReadOptions) -> Part:
    with reading(file):
        return make_part(file, detect.read(file, options), options)


def _read_table(file: File, options: ReadOptions) -> Frame:
    with reading(file):
        return detect.read(file, dataclasses.replace(options, format=None), vectors=False)


def _open_matrix(file: File, options: ReadOptions) -> Part:
    """The options for ids are the table's. So are those for a CSV file, unless the matrix cannot do without."""
    options = dataclasses.replace(options, id_column=None)
    try:
        return open_part(file, dataclasses.replace(options, header=None, delimiter=None, decimal=None))
    except InvalidArgument:
        return open_part(file, options)


def open_with(files: Sequence[File], table: File, options: ReadOptions) -> list[Part]:
    return _attach([_open_matrix(file, options) for file in files], table, _read_table(table, options), options)


def open_pair(files: Sequence[File], options: ReadOptions) -> list[Part] | None:
    """The matrix with its table, if these two files are nothing but such a pair."""
    if len({re.sub("[0-9]+", "", file.name) for file in files}) == 1:  # Numbered shards, which need no closer look.
        return None
    for first, second in (files, files[::-1]):
        try:
            frame = _read_table(second, options)
            matrix = _open_matrix(first, options) if could_be_table(frame) else None
        except InvalidArgument:
            continue
        if matrix and _is_bare(matrix) and not _is_shard(second, frame, matrix, options):
            return _attach([matrix], second, frame, options)
    return None


def _is_bare(part: Part) -> bool:
    return part.dim > 1 and part.rows not in (0, 1) and not (part.layout.ids or part.layout.metadata)


def _is_shard(file: File, frame: Frame, matrix: Part, options: ReadOptions) -> bool:
    """Whether the file has the matrix's columns, or reads as more of its rows. Named ids make it a table."""
    if frame.names == "given" and {*matrix.layout.vectors.paths} <= {column.path for column in frame.columns}:
        return True
    try:
        part = open_part(file, options)
    except InvalidArgument:
        return False
    is_table = bool(frame.arrays or (part.layout.ids and part.frame.names == "given"))
    return part.dim == matrix.dim and not is_table


def _attach(parts: list[Part], file: File, frame: Frame, options: ReadOptions) -> list[Part]:
    with reading(file):
        table = make_part(file, frame, dataclasses.replace(options, vector_column=None), vectors=False)
    rows, vectors = _count(table), sum(map(_count, parts))
    if rows != vectors:
        hints = {1: ". If its first line is a header, pass --header", -1: ". If it has no header, pass --no-header"}
        raise InvalidArgument(
            f"{file.name} has {rows:,} rows, but there are {vectors:,} vectors in {parts[0].file.name}"
            f"{' and the other files' if parts[1:] else ''}, so they cannot be matched"
            f"{hints.get(rows - vectors, '') if frame.notation else ''}"
        )
    return [dataclasses.replace(part, table=table) for part in parts]


def _count(part: Part) -> int:
    return sum(len(chunk.places) for chunk in part.chunks()) if part.rows is None else part.rows


def table_rows(table: Part) -> Iterator[TableRow]:
    for chunk in table.chunks():
        ids = [None] * len(chunk.places) if chunk.ids is None else as_list(chunk.ids)
        for row, place in enumerate(chunk.places):
            cause = row in chunk.faults and f"{table.file.name}, {table.frame.unit} {place}: {chunk.faults[row]}"
            yield ids[row], chunk.metadata[row] if chunk.metadata else {}, cause or ""


def with_table(chunk: Chunk, rows: Iterator[TableRow]) -> Chunk:
    """The chunk with the ids and metadata of the table's next rows."""
    ids, metadata, causes = map(list, zip(*islice(rows, len(chunk.places)), strict=True))
    faults = {row: cause for row, cause in enumerate(causes) if cause}
    if chunk.ids is not None:
        for row, (own, other) in enumerate(zip(as_list(chunk.ids), ids, strict=True)):
            if other is not None and str(own) != str(other):
                faults[row] = f"its id is {own!r:.40}, but the table has {other!r:.40} in its place"
    if chunk.metadata:
        metadata = [own | other for own, other in zip(chunk.metadata, metadata, strict=True)]
    merged = metadata if any(metadata) else None
    return dataclasses.replace(
        chunk, ids=ids if chunk.ids is None else chunk.ids, metadata=merged, faults=faults | {**chunk.faults}
    )
