"""Parquet and Arrow: a column of lists, or a column for each coordinate."""

import dataclasses
import datetime
import decimal
import json
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from annsvc import extras
from annsvc.formats import columns
from annsvc.formats.cells import as_metadata, parse_numbers, parse_vector
from annsvc.formats.columns import Layout, listed
from annsvc.formats.files import File
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import EMPTY, BadFile, Chunk, Part, Record, chunk_rows, gather, wrong_length
from annsvc.types import METRICS, Metadata

pa = extras.require("pyarrow", "formats", "Parquet or Arrow")
pq = extras.require("pyarrow.parquet", "formats", "Parquet or Arrow")

EXPORT_KEY = b"annsvc"  # In the schema's metadata: {"version": ..., "metric": ...}.
EXPORT_VERSION = 1

_SAMPLE_ROWS = 64


@contextmanager
def _opened(file: File, format: str) -> Iterator[Any]:
    try:
        if format == "parquet":
            # With a buffer, pages are read as they are needed. Otherwise a row group is held whole, gigabytes or not.
            with pq.ParquetFile(file.path(), buffer_size=1 << 20, pre_buffer=False) as reader:
                yield reader
        else:
            with pa.memory_map(str(file.path())) as mapped:
                yield (pa.ipc.open_file if file.head(6) == b"ARROW1" else pa.ipc.open_stream)(mapped)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise BadFile(f"it is damaged, cut short or no {format.title()} file ({error!s:.200})") from None


def _batches(reader: Any, size: int, names: list[str] | None = None) -> Iterator[Any]:
    if isinstance(reader, pq.ParquetFile):
        # One row group at a time: across groups, the reader keeps what it has read until the end.
        for group in range(reader.num_row_groups):
            yield from reader.iter_batches(size, [group], names, use_threads=False)
        return
    stored = map(reader.get_batch, range(reader.num_record_batches)) if hasattr(reader, "get_batch") else reader
    for batch in stored:
        batch.validate(full=True)  # Offsets that point outside the file would otherwise be followed.
        yield from (batch.slice(start, size) for start in range(0, len(batch), size))


def _is_list(kind: Any) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _is_real(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)


def _is_binary(kind: Any) -> bool:
    """Whether bytes occur anywhere in the type. JSON has no place for them."""
    if isinstance(kind, pa.DictionaryType):
        return _is_binary(kind.value_type)
    inner = (kind.field(at).type for at in range(kind.num_fields))
    return ("binary" in str(kind) and not kind.num_fields) or any(map(_is_binary, inner))


def _column(batch: Any, name: str) -> Any:
    column = batch.column(name)
    if isinstance(column.type, pa.BaseExtensionType) and _is_list(column.type.storage_type):
        return column.storage  # A tensor column.
    return column


def _json_value(value: Any) -> Any:
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list | tuple):
        return [_json_value(each) for each in value]
    if isinstance(value, dict):
        return {str(name): plain for name, each in value.items() if (plain := _json_value(each)) is not None}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return float(value) if isinstance(value, np.floating) else str(value)


def _values(column: Any) -> list[Any]:
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return column.to_pylist()
    if pa.types.is_timestamp(kind) and kind.unit == "ns":  # Python's own times end at microseconds.
        column = column.cast(pa.timestamp("us", kind.tz), safe=False)
    values = column.to_pylist()
    if pa.types.is_map(kind):
        values = [pairs and dict(pairs) for pairs in values]
    return [_json_value(value) for value in values]


def _metadata(batch: Any, names: tuple[str, ...]) -> list[Metadata] | None:
    rows = zip(*(_values(_column(batch, name)) for name in names), strict=True)
    present = ({name: value for name, value in zip(names, row, strict=True) if value is not None} for row in rows)
    return [as_metadata(fields) for fields in present] or None


def _vectors(batch: Any, layout: Layout) -> tuple[np.ndarray, dict[int, str]]:
    """The matrix and its faults. A null coordinate becomes NaN, which is reported when the row is checked."""
    parts = [_column(batch, name) for name in layout.vector]
    if not layout.packed and all(_is_real(part.type) for part in parts):
        return np.stack([part.to_numpy(zero_copy_only=False) for part in parts], axis=1), {}
    if not (_is_list(parts[0].type) and _is_real(parts[0].type.value_type)):
        rows = enumerate(zip(*map(_values, parts), strict=True))
        parse = (lambda cells: parse_vector(cells[0])) if layout.packed else parse_numbers
        (chunk,) = gather(rows, lambda cells: Record(None, parse(cells), {}), layout.dim)
        return chunk.vectors, dict(chunk.faults)
    lengths = parts[0].value_lengths().fill_null(-1).to_numpy()
    good = lengths == layout.dim
    column = parts[0] if good.all() else parts[0].filter(pa.array(good))
    values = column.flatten().to_numpy(zero_copy_only=False).reshape(-1, layout.dim)
    if good.all():
        return values, {}
    vectors = np.zeros((len(batch), layout.dim), values.dtype)
    vectors[good] = values
    return vectors, {
        row: "the row has no vector" if lengths[row] < 0 else wrong_length(lengths[row], layout.dim)
        for row in np.flatnonzero(~good).tolist()
    }


def _exported(schema: Any) -> Part | None:
    """What a file that `annsvc export` wrote says about itself. It says so even without rows."""
    try:
        facts = json.loads((schema.metadata or {})[EXPORT_KEY])
        if facts["version"] > EXPORT_VERSION:
            raise BadFile(f"it is an export of version {facts['version']}, which needs a newer annsvc")
        return dataclasses.replace(
            EMPTY,
            dim=schema.field("vector").type.list_size,
            id_type="int" if pa.types.is_integer(schema.field("id").type) else "str",
            metric=facts["metric"] if facts["metric"] in METRICS else None,
        )
    except (KeyError, ValueError, TypeError, AttributeError):
        return None  # Not an export, or one that another tool has reshaped.


def read_arrow(file: File, format: str, options: ReadOptions) -> Part:
    with _opened(file, format) as reader:
        schema = reader.schema_arrow if format == "parquet" else reader.schema
        if repeated := [name for name, count in Counter(schema.names).items() if count > 1]:
            raise BadFile(f"it has more than one column called {listed(repeated)}")
        exported = _exported(schema)
        binary = [field.name for field in schema if _is_binary(field.type)]
        unusable = [name for name in binary if columns.is_id_name(name)]
        if unusable and options.id_column is None and not options.number_rows:
            raise BadFile(f"the ids in {listed(unusable)} are raw bytes; save them as text, or pass --number-rows")
        names = [name for name in schema.names if name not in binary]
        sample: dict[str, list[Any]] = {name: [] for name in names}
        rows = 0
        for batch in _batches(reader, _SAMPLE_ROWS, names):
            if rows < columns.SAMPLE_ROWS:
                for name in names:
                    sample[name] += _values(_column(batch, name))
            elif format == "parquet":
                break
            rows += len(batch)
        rows = reader.metadata.num_rows if format == "parquet" else rows
    if not rows:
        return exported or EMPTY

    def column(name: str) -> Iterator[Any]:
        with _opened(file, format) as reader:
            for batch in _batches(reader, chunk_rows(1), [name]):
                yield from _values(batch.column(name))

    layout = columns.choose_layout(sample, column, options, [f"left out {listed(binary)}: raw bytes"] if binary else [])

    def chunks() -> Iterator[Chunk]:
        start = 0
        with _opened(file, format) as reader:
            for batch in _batches(reader, chunk_rows(layout.dim), names):
                vectors, faults = _vectors(batch, layout)
                ids = None if layout.id is None else _ids(batch.column(layout.id))
                yield Chunk(range(start, start + len(batch)), vectors, ids, _metadata(batch, layout.metadata), faults)
                start += len(batch)

    return Part(
        layout.dim,
        chunks,
        rows,
        None if layout.id is None else columns.id_type_of(sample[layout.id]),
        layout.notes + ((f"the metric is {exported.metric}",) if exported else ()),
        metric=exported.metric if exported else None,
        coordinates=layout.coordinates,
    )


def _ids(column: Any) -> np.ndarray | list[Any]:
    # NumPy would turn integers with a null among them into floats, and lose digits.
    return column.to_numpy() if pa.types.is_integer(column.type) and not column.null_count else _values(column)
