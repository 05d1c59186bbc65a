"""`annsvc export`: a collection as a file that `annsvc index` reads back unchanged."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import click

from annsvc.cli import output
from annsvc.cli.database import Location, location_options
from annsvc.errors import AlreadyExists, NotFound
from annsvc.formats.writers import write_json_lines, write_parquet
from annsvc.types import Rows, Schema

_ENDINGS = {"parquet": (".parquet", ".pq"), "jsonl": (".jsonl", ".ndjson", ".jsonl.gz", ".ndjson.gz")}


@click.command()
@click.argument("name")
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@location_options
@click.option("--format", type=click.Choice(list(_ENDINGS)), help="The format, if the file's name does not tell.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@output.json_option
def export(name: str, file: str, location: Location, format: str | None, overwrite: bool, as_json: bool) -> None:
    """Write the ids, vectors and metadata of the collection NAME to FILE, as of one moment.

    FILE ends in .parquet, .jsonl or .jsonl.gz, or is - for JSON Lines on standard output.
    """
    named = (each for each, endings in _ENDINGS.items() if file.casefold().endswith(endings))
    format = format or next(named, "jsonl" if file == "-" else None)
    if format is None:
        raise click.UsageError("FILE must end in .parquet, .jsonl or .jsonl.gz, unless --format is given")
    if file == "-" and as_json:
        raise click.UsageError("the rows go to standard output, so --json has nowhere to print")
    count = 0
    with location.open() as db, _destination(file, overwrite) as stream, output.progress_bar() as bar:
        collection = db.collection(name)
        task = bar.add_task("exporting", total=collection.count())

        def batches() -> Iterator[Rows]:
            nonlocal count
            for rows in collection.scan():
                yield rows
                count += len(rows)
                bar.update(task, completed=count)

        if format == "parquet":
            write_parquet(stream, batches(), Schema(name, collection.dim, collection.metric, collection.id_type))
        else:
            write_json_lines(stream, batches(), zipped=file.casefold().endswith(".gz"))
    if format == "jsonl" and collection.metric != "l2":
        output.remark(f"JSON Lines has no place for the metric: load it with --metric {collection.metric}")
    if as_json:
        output.print_json({"collection": name, "file": file, "format": format, "rows": count})
    elif file != "-":
        output.print_facts([("exported", f"{count:,} rows to {file}")])


@contextmanager
def _destination(file: str, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file appears only once it is whole, so a failed export cannot pass for a short collection."""
    if file == "-":
        yield sys.stdout.buffer
        return
    if Path(file).exists() and not Path(file).is_file():  # A pipe or a device cannot be replaced.
        with open(file, "wb") as stream:
            yield stream
        return
    path = Path(file).resolve()
    if path.exists() and not overwrite:
        raise AlreadyExists(f"{file} exists; pass --overwrite to replace it")
    if not path.parent.is_dir():
        raise NotFound(f"there is no folder {path.parent} to write {path.name} in")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
