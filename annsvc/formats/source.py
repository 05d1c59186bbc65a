"""Several files as one stream of checked rows."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.formats import detect
from annsvc.formats.files import File, walk
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import BadFile, Chunk, Part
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

    def __init__(self, parts: list[tuple[File, Part]], options: ReadOptions, notes: Iterable[str] = ()) -> None:
        self.parts, self._options = parts, options
        _check_alike(parts)
        first, counts = parts[0][1], [part.rows for _, part in parts if part.rows is not None]
        self.dim = first.dim
        self.rows = sum(counts) if len(counts) == len(parts) else None
        self.metric: Metric | None = next((part.metric for _, part in parts if part.metric), None)
        self.numbered = first.id_type is None or options.number_rows  # The files have no ids.
        worded = any(part.id_type == "str" for _, part in parts)
        self.id_type: IdType = options.id_type or ("str" if worded and not self.numbered else "int")
        self.notes = [*notes, *_merged_notes(parts)]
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
        for file, part in self.parts:
            with _reading(file.name):
                for chunk in part.chunks():
                    start, count = self._options.first_id + self.rows_read, len(chunk.places)
                    ids = np.arange(start, start + count) if self.numbered else chunk.ids
                    rows, faults = _screen(schema, _as_id_type(ids, schema.id_type), chunk)
                    for row, cause in sorted(faults.items()):
                        self._bad_row(f"{file.name}, {part.unit} {chunk.places[row]}: {cause}")
                    self.rows_read += count
                    self.progress = self.rows_read / self.rows if self.rows else (bytes_done + file.position()) / size
                    if len(rows.ids):
                        yield rows
            bytes_done += file.size

    def test_set(self) -> "Source | None":
        """The queries that come with an ann-benchmarks file."""
        parts = [(file, part.queries) for file, part in self.parts if part.queries]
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
    parts, notes = [], []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        found: list[Any] = [os.fspath(given)]
        if found != ["-"] and Path(given).is_dir():
            found, ignored = _shards(Path(given), options)
            notes += ignored
        for path in found:
            file = File(path)
            with _reading(file.name):
                parts.append((file, detect.read(file, options)))
    # An empty shard says nothing about the dimension or the ids.
    filled = [(file, part) for file, part in parts if part.rows != 0] or [each for each in parts if each[1].dim][:1]
    if not filled:
        raise InvalidArgument(f"{parts[0][0].name} holds no rows" if parts else "no file was given")
    notes += [f"{file.name} holds no rows" for file, part in parts if part.rows == 0]
    return Source(filled, options, notes)


def _shards(folder: Path, options: ReadOptions) -> tuple[list[Path], list[str]]:
    files = walk(folder)
    shards = [path for path in files if detect.is_data(path)] or (files if options.format else [])
    if not shards:
        raise InvalidArgument(f"{folder} holds no file with the extension of a known format; name it with --format")
    others = sorted(path.name for path in set(files) - set(shards))
    return shards, [f"{folder}: left out {len(others)} other files: {', '.join(others):.200}"] if others else []


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except BadFile as error:
        raise InvalidArgument(f"{name}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InvalidArgument(f"{name}: the compressed data is damaged or cut short ({error})") from None


def _check_alike(parts: list[tuple[File, Part]]) -> None:
    (first_file, first), metrics = parts[0], {part.metric: file.name for file, part in parts if part.metric}
    for file, part in parts:
        if part.dim != first.dim:
            raise InvalidArgument(
                f"{file.name} holds {part.dim}-dimensional vectors, but {first_file.name} {first.dim}-dimensional ones"
            )
        if part.coordinates != first.coordinates and set(part.coordinates) == set(first.coordinates):
            raise InvalidArgument(
                f"{file.name} has the columns of {first_file.name} in another order; "
                "give the order with --vector-column A,B,C"
            )
        if (part.id_type is None) != (first.id_type is None):
            having, lacking = (file, first_file) if part.id_type else (first_file, file)
            raise InvalidArgument(
                f"{having.name} has ids and {lacking.name} has none, so their rows could overwrite each other; "
                "pass --id-column or --number-rows, or load them one at a time"
            )
    if len(metrics) > 1:
        raise InvalidArgument(
            "the files name different metrics: " + ", ".join(f"{metric} in {name}" for metric, name in metrics.items())
        )


def _merged_notes(parts: list[tuple[File, Part]]) -> list[str]:
    names: dict[str, list[str]] = {}
    for file, part in parts:
        for note in part.notes:
            names.setdefault(note, []).append(file.name)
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
