"""Write rows so that `open_source` reads them back unchanged.

Both formats have "id", "vector" and "metadata". Metadata stays one JSON object, because its fields may be called
anything and hold different types in different rows.
"""

import gzip
import json
from collections.abc import Iterable
from typing import IO

from annsvc.formats.part import chunk_rows
from annsvc.inputs.rows import to_json
from annsvc.types import Rows, Schema


def write_json_lines(stream: IO[bytes], batches: Iterable[Rows], *, zipped: bool = False) -> None:
    if zipped:
        with gzip.GzipFile("", "wb", compresslevel=4, fileobj=stream) as packed:
            return write_json_lines(packed, batches)  # type: ignore[arg-type]
    for rows in batches:
        for row_id, vector, metadata in zip(rows.ids.tolist(), rows.vectors, rows.metadata, strict=True):
            stream.write(to_json({"id": row_id, "vector": vector, "metadata": metadata}).encode() + b"\n")


def write_parquet(stream: IO[bytes], batches: Iterable[Rows], schema: Schema) -> None:
    from annsvc.formats.arrow import EXPORT_KEY, EXPORT_VERSION, pa, pq  # It imports pyarrow, an extra.

    id_type = pa.int64() if schema.id_type == "int" else pa.string()
    layout = pa.schema(
        [("id", id_type), ("vector", pa.list_(pa.float32(), schema.dim)), ("metadata", pa.string())],
        metadata={EXPORT_KEY: json.dumps({"version": EXPORT_VERSION, "metric": schema.metric})},
    )
    with pq.ParquetWriter(stream, layout, use_dictionary=["metadata"]) as writer:
        for rows in batches:
            table = pa.table(
                [
                    pa.array(rows.ids, id_type),
                    pa.FixedSizeListArray.from_arrays(rows.vectors.ravel(), schema.dim),
                    pa.array([to_json(fields) if fields else None for fields in rows.metadata], pa.string()),
                ],
                schema=layout,
            )
            writer.write_table(table, row_group_size=8 * chunk_rows(schema.dim))
