"""`annsvc query`: the nearest rows to vectors in files or typed by hand or to stored rows, and keyword search."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import click
import numpy as np

from annsvc.api import Collection
from annsvc.cli import output
from annsvc.cli.database import Location, location_options
from annsvc.cli.files import read_options
from annsvc.cli.selecting import fields_option, json_object, stored_ids
from annsvc.errors import InvalidArgument
from annsvc.formats import ReadOptions, Source, open_source
from annsvc.inputs.rows import to_json
from annsvc.runtime import limits
from annsvc.types import Neighbors, Schema

_BATCH = 1024


@dataclass(frozen=True, eq=False)
class _Answer:
    labels: np.ndarray  # What the queries are called: their ids or keywords, or else their positions.
    hits: Neighbors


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
@click.option("--text", "texts", multiple=True, help="Keywords: alone, or one --text for each other query.")
@click.option("--alpha", type=float, help="With --text: from 0 for keywords alone to 1 for vectors alone.")
@click.option("-k", "--k", type=click.IntRange(1, limits.MAX_K), default=10, show_default=True, help="Hits a query.")
@click.option("--where", callback=json_object, metavar="JSON", help="Keep to the rows that match this filter.")
@click.option("--max-distance", type=float, help="Leave out farther hits.")
@click.option("--offset", default=0, help="Leave out so many of the first hits.")
@click.option("--group-by", metavar="FIELD", help="Allow only --group-size hits for each value of this field.")
@click.option("--group-size", default=1, show_default=True, help="Hits a group.")
@click.option("--diversity", default=0.0, help="From 0 to 1: prefer hits that differ from each other.")
@click.option("--width", type=click.IntRange(1, limits.MAX_WIDTH), help="The search effort.  [default: tuned]")
@click.option("--target-recall", type=float, help="Take the width that gives this recall.")
@click.option("--exact", is_flag=True, help="Find the true neighbours.")
@click.option("--metadata", "include_metadata", is_flag=True, help="Show each hit's metadata.")
@fields_option
@click.option("--include-vectors", is_flag=True, help="Show each hit's vector.")
@click.option("--allow-partial", is_flag=True, help="Answer without the shards that are down.")
@read_options
@output.json_option
def query(
    name: str,
    files: tuple[str, ...],
    location: Location,
    typed: list[list[float]],
    ids: tuple[str, ...],
    texts: tuple[str, ...],
    read: ReadOptions,
    as_json: bool,
    **settings: Any,
) -> None:
    """Find the nearest rows of the collection NAME to each vector in FILE, each --vector or each --id.

    FILE is anything that `annsvc index` reads. An ann-benchmarks file gives its test set.
    --text searches the collection's text field by keyword; beside a vector, the two rankings are fused.
    """
    if bool(files) + bool(typed) + bool(ids) > 1 or not (files or typed or ids or texts):
        raise click.UsageError("give the queries in one way: as files, with --vector, or with --id; or give --text")
    settings["text"] = texts or None
    settings["include_metadata"] |= settings["fields"] is not None
    with location.open() as db:
        collection = db.collection(name)
        if files:
            source = open_source(files, read)
            answers: Iterable[_Answer] = _answer_files(collection, source.test_set() or source, settings)
        elif typed:
            answers = [_Answer(np.arange(len(typed)), collection.query(typed, **settings))]
        else:
            stored = stored_ids(collection, ids) or None
            answers = [_Answer(np.array(stored or texts, object), collection.query(ids=stored, **settings))]
        asked = {"scores": texts, "metadata": settings["include_metadata"], "vectors": settings["include_vectors"]}
        columns = ["ids", "distances", *(column for column, wanted in asked.items() if wanted)]
        if as_json:
            _print_json(list(answers), columns)
        else:
            _print_table(answers, columns)


def _answer_files(collection: Collection, source: Source, settings: dict[str, Any]) -> Iterator[_Answer]:
    if source.dim != collection.dim:
        raise InvalidArgument(
            f"{source.parts[0][0].name} holds {source.dim}-dimensional vectors, "
            f'but collection "{collection.name}" holds {collection.dim}-dimensional ones'
        )
    batches = source.batches(Schema(collection.name, source.dim, collection.metric, source.id_type))
    if settings["text"]:  # Each query has its --text, so there are few.
        all_labels, all_vectors, _ = zip(*batches, strict=True)
        yield _Answer(np.concatenate(all_labels), collection.query(np.vstack(all_vectors), **settings))
    else:
        hits = settings["k"] + max(settings["offset"], 0)
        if settings["group_by"] or settings["diversity"]:
            hits = limits.pool_for(hits)
        step = max(1, min(_BATCH, limits.MAX_RESULTS // hits, limits.MAX_CANDIDATES // (settings["width"] or 1)))
        for labels, vectors, _ in batches:
            for part in (slice(first, first + step) for first in range(0, len(labels), step)):
                yield _Answer(labels[part], collection.query(vectors[part], **settings))
    for line in source.skip_report():
        output.remark(line)


def _column(hits: Neighbors, name: str) -> list[list[Any]]:
    """A list for each query, without padding. Keywords alone have no distance, which shows as None."""
    values = getattr(hits, name)
    if name == "metadata":
        return values
    if name == "distances" and np.isnan(values).any():
        values = np.full(values.shape, None)
    return [own[:count].tolist() for own, count in zip(values, hits.counts.tolist(), strict=True)]


def _print_json(answers: list[_Answer], columns: list[str]) -> None:
    """One document, written a batch at a time: as Python lists all at once, the hits would take ten times the room."""
    output.echo("{", nl=False)
    for name in ["queries", *columns]:
        output.echo(f'"{name}":[', nl=False)
        for position, answer in enumerate(answers):
            part = answer.labels if name == "queries" else _column(answer.hits, name)
            output.echo("," * bool(position) + to_json(part)[1:-1], nl=False)
        output.echo("],", nl=False)
    output.echo(f'"partial":{to_json(any(answer.hits.partial for answer in answers))}}}')


def _print_table(answers: Iterable[_Answer], columns: list[str]) -> None:
    """Printed as the batches come, so the first batch sets the columns' widths."""
    aligned = 4 + ("scores" in columns)
    widths: list[int] = []
    partial = False
    for answer in answers:
        lines, partial = list(_lines(answer, columns)), partial or answer.hits.partial
        if lines and not widths:
            lines.insert(0, ["query", "rank", *(name.removesuffix("s") for name in columns)])
            widths = [max(len(line[column]) for line in lines) for column in range(aligned)]
        if lines:
            output.echo("\n".join("  ".join([*map(str.rjust, line, widths), *line[aligned:]]) for line in lines))
    if not widths:
        output.remark("no rows match")
    if partial:
        output.remark("some shards did not answer, so nearer rows may be missing")


def _lines(answer: _Answer, columns: list[str]) -> Iterator[list[str]]:
    for label, *found in zip(answer.labels.tolist(), *(_column(answer.hits, name) for name in columns), strict=True):
        for rank, hit in enumerate(zip(*found, strict=True), 1):
            yield [_cell(value) for value in (label, rank, *hit)]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:#.6g}"
    text = "-" if value is None else to_json(value) if isinstance(value, dict | list) else str(value)
    # Stored text must not break a line or steer the terminal.
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
