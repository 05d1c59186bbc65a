"""Rows as JSON Lines, one row a line. What a scan writes, a bulk load reads."""

from collections.abc import Iterable, Iterator

from annsvc.api import Collection
from annsvc.errors import InvalidArgument
from annsvc.inputs.rows import check_batch
from annsvc.rpc.gate import Arguments
from annsvc.types import Rows, Schema
from annsvc.web import values
from annsvc.web.shapes import Row


def write(rows: Rows) -> bytes:
    return b"".join(
        values.encode(
            {"id": row_id, **({"vector": vector} if len(vector) else {}), "metadata": values.verbatim(fields)}
        )
        for row_id, vector, fields in zip(values.safe_ids(rows.ids), rows.vectors, rows.metadata, strict=True)
    )


def batches(collection: Collection, blocks: Iterable[bytes]) -> Iterator[Arguments]:
    """A batch for each block of whole lines. The rows before a bad line are all given, and its error names it."""
    schema, first = Schema(collection.name, collection.dim, collection.metric, collection.id_type), 1
    for block in blocks:
        lines = block.split(b"\n")
        try:
            yield _batch(schema, lines)
        except InvalidArgument:
            for at, line in enumerate(lines):
                try:
                    _batch(schema, [line])
                except InvalidArgument as error:
                    yield _batch(schema, lines[:at])
                    cause = str(error).replace("row 0", f"line {first + at:,}", 1)
                    if not (line.lstrip().startswith(b"{") and line.rstrip().endswith(b"}")):
                        cause += "; a load takes JSON Lines: one whole object on each line"
                    raise InvalidArgument(cause) from None
            raise
        first += len(lines)


def _batch(schema: Schema, lines: list[bytes]) -> Arguments:
    rows: list[Row] = [values.decode(Row, line, "row 0") for line in lines if line and not line.isspace()]
    ids, metadata = [row.id for row in rows], [row.metadata for row in rows]
    spelled = values.as_integers(ids) if schema.id_type == "int" else ids
    checked = check_batch(schema, spelled, [row.vector for row in rows], metadata)
    return {"collection": schema.name, "ids": checked.ids, "vectors": checked.vectors, "metadata": metadata}
