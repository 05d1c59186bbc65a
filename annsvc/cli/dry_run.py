"""`annsvc index --dry-run`: what the files would be stored as, and why."""

from collections.abc import Iterator
from typing import Any

from annsvc.cli import output
from annsvc.formats import Source
from annsvc.formats.names import listed
from annsvc.formats.part import Part
from annsvc.formats.source import FileRows
from annsvc.inputs.rows import to_json
from annsvc.types import Schema

_ROWS = 5
_VALUES = 4


def show(source: Source, schema: Schema, first: list[FileRows], as_json: bool) -> None:
    parts = list(dict.fromkeys(each for _, part in source.parts for each in (part, part.table) if each))
    rows = [
        {"id": row_id, "vector": vectors[row], "metadata": metadata[row] if metadata else {}}
        for ids, vectors, metadata in first
        for row, row_id in enumerate(ids[:_ROWS].tolist())
    ]
    collection = {"collection": schema.name, "dim": schema.dim, "metric": schema.metric, "id_type": schema.id_type}
    for line in source.skip_report():
        output.remark(line)
    if as_json:
        files = list(map(_describe, parts))
        output.print_json(collection | {"rows": source.rows, "files": files, "first_rows": rows, "notes": source.notes})
        return
    alike: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for part in parts:
        alike.setdefault(tuple(_choices(part)), []).append(part.file.name)
    facts = [
        fact
        for choices, names in alike.items()
        for fact in (("file", names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)), *choices)
    ]
    count = "" if source.rows is None else f"{source.rows:,} "
    shape = "{dim} dimensions, {metric}, {id_type} ids".format(**collection)
    output.print_facts([*facts, ("would store", f"{count}rows of {shape}; nothing was written")])
    shown = [(row["id"], _shortened(row["vector"]), f"{to_json(row['metadata']):.200}") for row in rows]
    output.print_table(("id", "vector", "metadata"), shown, left=(0, 1, 2))


def _describe(part: Part) -> dict[str, Any]:
    ids, vectors = part.layout.ids, part.layout.vectors
    return {
        "file": part.file.name,
        "format": part.frame.format,
        "ids": ids and {"column": ids.name, "why": ids.why},
        "vectors": {"columns": vectors.names, "why": vectors.why} if vectors.paths else None,
        "metadata": part.layout.metadata,
    }


def _choices(part: Part) -> Iterator[tuple[str, str]]:
    layout = part.layout
    yield "format", part.frame.format
    if layout.ids or not part.table:
        yield "ids", f"{layout.ids}: {layout.ids.why}" if layout.ids else "no column is taken, so the rows are numbered"
    if layout.vectors.paths:
        yield "vectors", f"{layout.vectors}: {layout.vectors.why}"
    if layout.metadata:
        yield "metadata", listed(layout.metadata)


def _shortened(vector: Any) -> str:
    return f"[{', '.join(f'{value:g}' for value in vector[:_VALUES])}{', ...' * (len(vector) > _VALUES)}]"
