"""`annsvc query`: the nearest rows to vectors in files or typed by hand, or to stored rows."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import click
import numpy as np

from annsvc import limits
from annsvc.api import Collection
from annsvc.cli import output
from annsvc.cli.database import Location, location_options
from annsvc.cli.files import read_options
from annsvc.errors import InvalidArgument
from annsvc.formats import ReadOptions, Source, open_source
from annsvc.inputs.rows import to_json
from annsvc.types import Filter, Neighbors, Schema

_BATCH = 1024


@dataclass(frozen=True, eq=False)
class _Answer:
    labels: np.ndarray  # What the queries are called: their ids, or else their positions.
    hits: Neighbors


def _filter(_context: click.Context, _option: click.Parameter, text: str | None) -> Filter | None:
    if text is None:
        return None
    example = """such as '{"price": {"$lt": 10}}'"""
    try:
        where = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise click.BadParameter(f"this is not JSON ({error}); write an object {example}") from None
    if not isinstance(where, dict):
        raise click.BadParameter(f"a filter is a JSON object, {example}")
    return where


def _vectors(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> list[list[float]]:
    try:
        return [[float(cell) for cell in re.split(r"\s*,\s*|\s+", text.strip("[] \n"))] for text in given]
    except ValueError as error:
        raise click.BadParameter(f'write numbers with commas between them, such as "0.1,0.2": {error}') from None


@click.command()
@click.argument("name")
@click.argument("files", metavar="[FILE]...", nargs=-1)
@location_options
@click.option("--vector", "typed", multiple=True, callback=_vectors, metavar="X,Y,...", help="A query; may repeat.")
@click.option("--id", "ids", multiple=True, metavar="ID", help="Start from this stored row; may repeat.")
@click.option("-k", "--k", type=click.IntRange(1, limits.MAX_K), default=10, show_default=True, help="Hits a query.")
@click.option("--where", callback=_filter, metavar="JSON", help="Keep to the rows whose metadata match this filter.")
@click.option("--width", type=click.IntRange(1, limits.MAX_WIDTH), help="The search effort.  [default: tuned]")
@click.option("--target-recall", type=float, help="Take the width that gives this recall.")
@click.option("--exact", is_flag=True, help="Find the true neighbours.")
@click.option("--metadata", "include_metadata", is_flag=True, help="Show each hit's metadata.")
@click.option("--allow-partial", is_flag=True, help="Answer without the shards that are down.")
@read_options
@output.json_option
def query(
    name: str,
    files: tuple[str, ...],
    location: Location,
    typed: list[list[float]],
    ids: tuple[str, ...],
    read: ReadOptions,
    as_json: bool,
    **settings: Any,
) -> None:
    """Find the nearest rows of the collection NAME to each vector in FILE, each --vector or each --id.

    FILE is anything that `annsvc index` reads. An ann-benchmarks file gives its test set.
    """
    if bool(files) + bool(typed) + bool(ids) != 1:
        raise click.UsageError("give the queries in one way: as files, with --vector, or with --id")
    with location.open() as db:
        collection = db.collection(name)
        if files:
            source = open_source(files, read)
            answers: Iterable[_Answer] = _answer_files(collection, source.test_set() or source, settings)
        elif typed:
            answers = [_Answer(np.arange(len(typed)), collection.query(typed, **settings))]
        else:
            stored = _stored_ids(collection, ids)
            answers = [_Answer(np.array(stored, object), collection.query(ids=stored, **settings))]
        if as_json:
            _print_json(list(answers), settings["include_metadata"])
        else:
            _print_table(answers)


def _stored_ids(collection: Collection, ids: Sequence[str]) -> list[Any]:
    """What is no integer stays text, for a collection of integer ids to refuse by name."""
    numeric = collection.id_type == "int"
    return [int(text) if numeric and re.fullmatch(r"-?[0-9]{1,20}", text) else text for text in ids]


def _answer_files(collection: Collection, source: Source, settings: dict[str, Any]) -> Iterator[_Answer]:
    if source.dim != collection.dim:
        raise InvalidArgument(
            f"{source.parts[0][0].name} holds {source.dim}-dimensional vectors, "
            f'but collection "{collection.name}" holds {collection.dim}-dimensional ones'
        )
    allowed = min(limits.MAX_RESULTS // settings["k"], limits.MAX_CANDIDATES // (settings["width"] or 1))
    step = max(1, min(_BATCH, allowed))
    for labels, vectors, _ in source.batches(Schema(collection.name, source.dim, collection.metric, source.id_type)):
        for first in range(0, len(labels), step):
            yield _Answer(labels[first : first + step], collection.query(vectors[first : first + step], **settings))
    for line in source.skip_report():
        output.remark(line)


def _print_json(answers: list[_Answer], with_metadata: bool) -> None:
    """One document, written a batch at a time: as Python lists all at once, the hits would take ten times the room."""
    columns: dict[str, Iterable[Any]] = {
        "queries": (answer.labels for answer in answers),
        "ids": (answer.hits.ids for answer in answers),
        "distances": (answer.hits.distances for answer in answers),
    }
    if with_metadata:
        columns["metadata"] = (answer.hits.metadata for answer in answers)
    click.echo("{", nl=False)
    for name, parts in columns.items():
        click.echo(f'"{name}":[', nl=False)
        for position, part in enumerate(parts):
            click.echo("," * bool(position) + to_json(part)[1:-1], nl=False)
        click.echo("],", nl=False)
    click.echo(f'"partial":{to_json(any(answer.hits.partial for answer in answers))}}}')


def _print_table(answers: Iterable[_Answer]) -> None:
    """Printed as the batches come, so the first batch sets the columns' widths."""
    widths: list[int] = []
    partial = False
    for answer in answers:
        lines, partial = list(_lines(answer)), partial or answer.hits.partial
        if lines and not widths:
            lines.insert(0, ["query", "rank", "id", "distance", "metadata"][: len(lines[0])])
            widths = [max(len(line[column]) for line in lines) for column in range(4)]
        if lines:
            click.echo("\n".join("  ".join([*map(str.rjust, line, widths), *line[4:]]) for line in lines))
    if not widths:
        output.remark("no rows match")
    if partial:
        output.remark("some shards did not answer, so nearer rows may be missing")


def _lines(answer: _Answer) -> Iterator[list[str]]:
    hits = answer.hits
    for position, label in enumerate(map(_printable, answer.labels.tolist())):
        found = zip(hits.ids[position].tolist(), hits.distances[position].tolist(), strict=True)
        for rank, (row_id, distance) in enumerate(found):
            fields = [_printable(to_json(hits.metadata[position][rank]))] if hits.metadata else []
            yield [label, str(rank + 1), _printable(row_id), f"{distance:#.6g}", *fields]


def _printable(value: object) -> str:
    """Stored text must not break a line or steer the terminal."""
    text = str(value)
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
