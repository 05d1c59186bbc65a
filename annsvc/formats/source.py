"""Several files as one stream of checked rows."""

import dataclasses
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.formats import exports, folders, pairing
from annsvc.formats.choice.ids import is_unique
from annsvc.formats.files import File
from annsvc.formats.names import fold
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import Chunk, Part
from annsvc.inputs.rows import check_batch
from annsvc.types import IdType, Metadata, Metric, Schema

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
DEFAULTS = ReadOptions()

_MAX_LISTED = 1000


class FileRows(NamedTuple):
    """A batch as `Collection.bulk_upsert` takes it."""

    ids: np.ndarray
    vectors: np.ndarray
    metadata: list[Metadata] | None


class Source:
    """Files of one dimension, read as often as needed and in bounded memory."""

    def __init__(self, parts: list[Part], options: ReadOptions, notes: Iterable[str] = ()) -> None:
        self.parts, self._options = [(part.file, part) for part in parts], options
        _check_alike(parts)
        first, counts = parts[0], [part.rows for part in parts if part.rows is not None]
        self.dim = first.dim
        self.rows = sum(counts) if len(counts) == len(parts) else None
        self.metric: Metric | None = next((part.frame.metric for part in parts if part.frame.metric), None)
        self.numbered = first.id_type is None or options.number_rows  # The files have no ids.
        worded = any(part.id_type == "str" for part in parts)
        self.id_type: IdType = options.id_type or ("str" if worded and not self.numbered else "int")
        self.notes = [*notes, *_merged_notes(parts)]
        self._keeps_scopes = len(scopes := exports.scopes(parts, self.numbered)) > 1
        self.notes += exports.scope_notes(scopes)
        if self.numbered:
            self.notes.append(f"rows are numbered from {options.first_id}")
        # These describe the latest pass of `batches`.
        self.progress = 0.0
        self.rows_read = 0
        self.skipped = 0
        self.bad_rows: list[str] = []  # The first thousand of them.

    def batches(self, schema: Schema | None = None) -> Iterator[FileRows]:
        """The rows as float32, fit for a collection of `schema`. A skipped row keeps its number from the others."""
        schema = schema or Schema("", self.dim, id_type=self.id_type)
        self.progress, self.rows_read, self.skipped, self.bad_rows = 0.0, 0, 0, []
        bytes_done, size = 0, sum(file.size for file, _ in self.parts)
        tables = {part.table: pairing.table_rows(part.table) for _, part in self.parts if part.table}
        for file, part in self.parts:
            for chunk in part.chunks():
                chunk = pairing.with_table(chunk, tables[part.table]) if part.table else chunk
                chunk = exports.with_scopes(chunk) if self._keeps_scopes else chunk
                start, count = self._options.first_id + self.rows_read, len(chunk.places)
                ids = np.arange(start, start + count) if self.numbered else chunk.ids
                rows, faults = _screen(schema, _as_id_type(ids, schema.id_type), chunk)
                for row, cause in sorted(faults.items()):
                    self._bad_row(f"{file.name}, {part.frame.unit} {chunk.places[row]}: {cause}")
                self.rows_read += count
                self.progress = self.rows_read / self.rows if self.rows else (bytes_done + file.position()) / size
                if len(rows.ids):
                    yield rows
            bytes_done += file.size

    def test_set(self) -> "Source | None":
        """The queries that come with an ann-benchmarks file."""
        parts = [queries for _, part in self.parts if (queries := part.test_set())]
        return Source(parts, self._options) if parts else None

    def skip_report(self) -> list[str]:
        """Lines that count and list the skipped rows; none if there were none."""
        if not self.skipped:
            return []
        listed = f"; the first {_MAX_LISTED:,} are" if self.skipped > _MAX_LISTED else ""
        return [f"skipped {self.skipped:,} bad row{'s' * (self.skipped > 1)}{listed}:", *self.bad_rows]

    def _bad_row(self, message: str) -> None:
        if not self._options.skip_bad_rows:
            raise InvalidArgument(f"{message}. Mend the row, or pass --skip-bad-rows")
        self.skipped += 1
        if len(self.bad_rows) < _MAX_LISTED:
            self.bad_rows.append(message)


def open_source(paths: Paths, options: ReadOptions = DEFAULTS) -> Source:
    """Look at each file, and refuse any that cannot be read or does not match the rest. "-" is standard input."""
    groups, notes = [], []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        found: list[Any] = [os.fspath(given)]
        if found != ["-"] and Path(given).is_dir():
            found, ignored = folders.data_files(Path(given), any_name=options.format is not None)
            notes += ignored
        groups.append([File(path) for path in found])
    if not groups:
        raise InvalidArgument("no file was given")
    if options.with_file is None:
        parts = [part for files in groups for part in _open_group(files, options)]
    else:
        table = File(options.with_file)
        files = [file for file in chain(*groups) if Path(file.name).resolve() != Path(table.name).resolve()]
        parts = pairing.open_with(files or groups[0], table, options)
    # An empty shard says nothing about the dimension or the ids.
    filled = [part for part in parts if part.rows != 0] or [part for part in parts if part.dim][:1]
    if not filled:
        raise InvalidArgument(f"{parts[0].file.name} holds no rows")
    notes += [f"{part.file.name} holds no rows" for part in parts if part.rows == 0]
    notes += exports.partial_notes(parts)
    return Source(_agree_on_index(filled, options, notes), options, notes)


def _open_group(files: list[File], options: ReadOptions) -> list[Part]:
    pair = pairing.open_pair(files, options) if len(files) == 2 else None
    return pair or [pairing.open_part(file, options) for file in files]


def _agree_on_index(parts: list[Part], options: ReadOptions, notes: list[str]) -> list[Part]:
    """The shards of one frame carry its index on from file to file. Separate frames each start theirs again."""
    taken = [part.layout.ids for part in parts if part.layout.ids and part.layout.ids.path == (part.layout.index,)]
    is_decided = len(taken) == len(parts) and not any(ids.tentative for ids in taken)
    if len(parts) == 1 or not taken or is_decided or options.with_file or options.id_column is not None:
        return parts
    indexes = [part.frame.values((part.layout.index,)) for part in parts if part.layout.index is not None]
    if len(indexes) == len(parts) and is_unique(chain(*indexes)):
        return [part if part.id_type else _again(part, options, id_column=part.layout.index) for part in parts]
    tentative = [part for part in parts if part.layout.ids and part.layout.ids.tentative]
    notes += ["the files' indexes overlap, so they give no ids"] * bool(tentative)
    return [_again(part, options, number_rows=True) if part in tentative else part for part in parts]


def _again(part: Part, options: ReadOptions, **changes: Any) -> Part:
    return pairing.open_part(part.file, dataclasses.replace(options, **changes))


def _check_alike(parts: list[Part]) -> None:
    first, metrics = parts[0], {part.frame.metric: part.file.name for part in parts if part.frame.metric}
    order = list(map(fold, first.layout.vectors.names))
    for part in parts:
        name, first_name, columns = part.file.name, first.file.name, list(map(fold, part.layout.vectors.names))
        if part.dim != first.dim:
            raise InvalidArgument(
                f"{name} holds {part.dim}-dimensional vectors, but {first_name} {first.dim}-dimensional ones. "
                "If one is a table of ids and metadata, pass it as --with"
            )
        if columns != order and set(columns) == set(order):
            raise InvalidArgument(
                f"{name} has the columns of {first_name} in another order; give the order with --vector-column A,B,C"
            )
        if (part.id_type is None) != (first.id_type is None):
            having, lacking = (name, first_name) if part.id_type else (first_name, name)
            raise InvalidArgument(
                f"{having} has ids and {lacking} has none, so their rows could overwrite each other; "
                "pass --id-column or --number-rows, or load them one at a time"
            )
    if len(metrics) > 1:
        raise InvalidArgument(
            "the files name different metrics: " + ", ".join(f"{metric} in {name}" for metric, name in metrics.items())
        )


def _merged_notes(parts: list[Part]) -> list[str]:
    names: dict[str, list[str]] = {}
    for part in dict.fromkeys([*parts, *(part.table for part in parts if part.table)]):
        for note in part.notes:
            names.setdefault(note, []).append(part.file.name)
    return [f"{who[0]}{f' and {len(who) - 1} more' if who[1:] else ''}: {note}" for note, who in names.items()]


def _as_id_type(ids: Any, id_type: IdType) -> Any:
    if isinstance(ids, np.ndarray):
        if id_type == "int" and ids.dtype.kind == "i":
            return ids
        ids = ids.tolist()
    return [_convert_id(value, id_type) for value in ids]


def _convert_id(value: Any, id_type: IdType) -> Any:
    """The id in the wanted type if no digit is lost on the way, and otherwise as it is, to be refused."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if id_type == "str":
        return str(value) if type(value) is int else value
    return int(value) if isinstance(value, str) and re.fullmatch(r"0|-?[1-9][0-9]{0,18}", value) else value


def _screen(schema: Schema, ids: Any, chunk: Chunk) -> tuple[FileRows, dict[int, str]]:
    """The rows that a collection would take, and the cause for each of the others."""
    faults, metadata = dict(chunk.faults), chunk.metadata
    if not faults:
        try:
            batch = check_batch(schema, ids, chunk.vectors, metadata)
            return FileRows(batch.ids, batch.vectors, metadata), faults
        except InvalidArgument:
            pass
    for row in range(len(ids)):
        if row not in faults and (cause := _fault(schema, ids[row], chunk.vectors[row], metadata and metadata[row])):
            faults[row] = cause
    good = [row for row in range(len(ids)) if row not in faults]
    batch = check_batch(schema, [ids[row] for row in good], chunk.vectors[good])
    return FileRows(batch.ids, batch.vectors, metadata and [metadata[row] for row in good]), faults


def _fault(schema: Schema, row_id: Any, vector: np.ndarray, fields: Any) -> str:
    if row_id is None or row_id == "":
        return "the row has no id"
    try:
        check_batch(schema, [row_id], vector, [fields])
    except InvalidArgument as error:
        cause = str(error).replace("row 0", "the row", 1).replace('collection ""', "the id column")
        if re.search("[\udc80-\udcff]", str(row_id)) or "surrogates" in cause:
            return "the row has bytes that are not valid in the file's encoding (--encoding names another)"
        return f"{cause} (--id-type str makes a collection of string ids)" if "integer ids" in cause else cause
    return ""
