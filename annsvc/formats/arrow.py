"""Parquet and Arrow, with the index that pandas describes in their schemas."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from annsvc.formats.arrow_values import has_bytes, is_list, pa, plain, unwrap
from annsvc.formats.files import File
from annsvc.formats.frame import EMPTY, SAMPLE_ROWS, Array, BadFile, Block, Column, Frame, Values, as_rows
from annsvc.formats.names import listed
from annsvc.runtime import extras
from annsvc.types import METRICS

pq = extras.require("pyarrow.parquet", "formats", "Parquet or Arrow")

EXPORT_KEY = b"annsvc"  # In the schema's metadata: {"version": ..., "metric": ...}.
EXPORT_VERSION = 1

_SAMPLE_STEP = 50
_SAMPLED_BLOBS = 8  # Each may be an image or a recording.


@contextmanager
def _opened(file: File, format: str) -> Iterator[Any]:
    try:
        if format == "parquet":
            # With a buffer, pages are read as they are needed. Otherwise a row group is held whole, gigabytes or not.
            # Spark's and Hive's 96-bit times wrap around outside 1677 to 2262 if they are read as nanoseconds.
            options = {"buffer_size": 1 << 20, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
            with pq.ParquetFile(file.path(), **options) as reader:
                yield reader
        else:
            with pa.memory_map(str(file.path())) as mapped:
                yield (pa.ipc.open_file if file.head(6) == b"ARROW1" else pa.ipc.open_stream)(mapped)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise BadFile(f"it is damaged, cut short or no {format.title()} file ({error!s:.200})") from None


def _batches(reader: Any, size: int, names: list[str]) -> Iterator[Any]:
    if isinstance(reader, pq.ParquetFile):
        # One row group at a time: across groups, the reader keeps what it has read until the end.
        for group in range(reader.num_row_groups):
            yield from reader.iter_batches(size, [group], names, use_threads=False)
        return
    stored = map(reader.get_batch, range(reader.num_record_batches)) if hasattr(reader, "get_batch") else reader
    for batch in stored:
        batch.validate(full=True)  # Offsets that point outside the file would otherwise be followed.
        yield from (batch.slice(start, size) for start in range(0, len(batch), size))


def _is_real(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)


def _plain(batch: Any, name: str) -> list[Any]:
    return plain(batch.column(name), batch.schema.field(name))


def _values(batch: Any, name: str) -> Values:
    """Numbers, and lists of equally many, as one array. A null among those of a list becomes NaN."""
    column = unwrap(batch.column(name))
    # NumPy would turn integers with a null among them into floats, and lose digits.
    if _is_real(column.type) and not column.null_count and not batch.schema.field(name).metadata:
        return column.to_numpy()
    if is_list(column.type) and _is_real(column.type.value_type) and not column.null_count:
        lengths = column.value_lengths().to_numpy()
        if lengths[0] and (lengths == lengths[0]).all():
            return column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1)
    return _plain(batch, name)


def _sample(reader: Any, names: list[str], rows: int) -> dict[str, list[Any]]:
    sample: dict[str, list[Any]] = {name: [] for name in names}
    for batch in _batches(reader, min(rows, _SAMPLE_STEP), names) if names else ():
        for name in names:
            sample[name] += plain(batch.column(name), batch.schema.field(name), nulls=True)
        if len(sample[names[0]]) >= rows:
            break
    return sample


def _export_metric(schema: Any) -> Any:
    """The metric, if `annsvc export` wrote the file and no other tool has reshaped it."""
    try:
        facts = json.loads((schema.metadata or {})[EXPORT_KEY])
        if facts["version"] > EXPORT_VERSION:
            raise BadFile(f"it is an export of version {facts['version']}, which needs a newer annsvc")
        is_whole = schema.field("vector").type.list_size and schema.field("id")
        return facts["metric"] if is_whole and facts["metric"] in METRICS else None
    except (KeyError, ValueError, TypeError, AttributeError):
        return None


def _empty_export(schema: Any, format: str, metric: Any) -> Frame:
    """Even without rows, an export says what collection it came from."""
    ids = Array((0,), np.dtype("i8" if pa.types.is_integer(schema.field("id").type) else "U"))
    vectors = Array((0, schema.field("vector").type.list_size), np.dtype("f4"))
    return Frame(format, EMPTY.blocks, arrays={"id": ids, "vector": vectors}, metric=metric)


def _pandas_index(schema: Any, rows: int) -> tuple[str | None, range | None, bool]:
    """The index's name; its values, if it is a range and so has no column; and whether it has no name of its own."""
    try:
        (index,) = schema.pandas_metadata["index_columns"]
        if isinstance(index, str):
            return (None if pa.types.is_temporal(schema.field(index).type) else index), None, False
        name = "index" if index["name"] is None else str(index["name"])
        values = range(index["start"], index["stop"], index["step"])
    except (TypeError, ValueError, KeyError):
        return None, None, False
    # A table keeps the description when its rows are filtered or joined.
    return (
        (name, values, index["name"] is None)
        if len(values) == rows and name not in schema.names
        else (None, None, False)
    )


def read_arrow(file: File, format: str) -> Frame:
    with _opened(file, format) as reader:
        schema = reader.schema_arrow if format == "parquet" else reader.schema
        rows = reader.metadata.num_rows if format == "parquet" else sum(map(len, _batches(reader, 1 << 30, [])))
    if repeated := [name for name, count in Counter(schema.names).items() if count > 1]:
        raise BadFile(f"it has more than one column called {listed(repeated)}")
    metric = _export_metric(schema)
    if not rows or not schema.names:
        return _empty_export(schema, format, metric) if metric else EMPTY
    binary = [field.name for field in schema if has_bytes(field.type)]
    storable = [name for name in schema.names if name not in binary]
    sample: dict[str, list[Any]] = {}
    for names, count in ((storable, SAMPLE_ROWS), (binary, _SAMPLED_BLOBS)):
        with _opened(file, format) as reader:
            sample |= _sample(reader, names, count)
    columns = [Column((name,), sample[name], name not in binary) for name in schema.names]
    index, counted, is_unnamed = _pandas_index(schema, rows)
    ranges = {str(index): counted} if counted else {}
    columns += [Column((name,), values[:SAMPLE_ROWS], not is_unnamed) for name, values in ranges.items()]
    storable += [] if is_unnamed else ranges

    def blocks(names: Sequence[str], size: int, rest: bool) -> Iterator[Block]:
        others, start = [name for name in storable if rest and name not in names], 0
        stored = [name for name in (*names, *others) if name not in ranges]
        with _opened(file, format) as reader:
            for batch in filter(len, _batches(reader, size, stored)):
                stop = start + len(batch)
                made = {name: values[start:stop] for name, values in ranges.items()}
                found = {name: made.get(name) or _values(batch, name) for name in names}
                fields = as_rows({name: made.get(name) or _plain(batch, name) for name in others})
                yield Block(range(start, stop), found, fields)
                start = stop

    notes = (f"the metric is {metric}",) if metric else ()
    return Frame(format, blocks, columns, index=index, rows=rows, metric=metric, notes=notes)
