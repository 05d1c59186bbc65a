"""`annsvc export`: a collection as a file that `annsvc index` reads back unchanged, or as a plain FAISS index."""

import dataclasses
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from annsvc.cli import arguments, output
from annsvc.cli.database import Location, location_options
from annsvc.errors import AlreadyExists, NotFound
from annsvc.formats import read_queries
from annsvc.formats.writers import write_json_lines, write_parquet
from annsvc.types import Rows, Schema

if TYPE_CHECKING:
    from annsvc.integrations.faiss_export import Exported

_ENDINGS = {
    "parquet": (".parquet", ".pq"),
    "jsonl": (".jsonl", ".ndjson", ".jsonl.gz", ".ndjson.gz"),
    "faiss": (".faiss",),
}
_KINDS = {"graph": "a graph (HNSW)", "ivf": "inverted lists", "exact": "exact search"}
_SOURCES = {"given": "given queries", "stand-in": "synthetic queries", "held-out": "held-out rows"}
_DISTANCES = {"l2": "squared distances", "cosine": "2 × (1 - cosine)", "ip": "inner products, the largest first"}


@click.command()
@click.argument("name")
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@location_options
@click.option("--format", type=click.Choice(list(_ENDINGS)), help="The format, if the file's name does not tell.")
@click.option("--queries", metavar="FILE", help="For FAISS: real queries, to set and measure its recall on.")
@click.option("-k", "--k", type=int, help="For FAISS: the neighbours that recall counts.  [default: the collection's]")
@click.option("--no-originals", is_flag=True, help="For FAISS: leave out the originals, and so the rerank.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@output.json_option
def export(
    name: str,
    file: str,
    location: Location,
    format: str | None,
    queries: str | None,
    k: int | None,
    no_originals: bool,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write the ids, vectors and metadata of the collection NAME to FILE, as of one moment.

    FILE ends in .parquet, .jsonl or .jsonl.gz, or is - for JSON Lines on standard output.

    FILE.faiss gets the ids and vectors as one index that faiss.read_index opens, set to reach the recall target.
    """
    named = (each for each, endings in _ENDINGS.items() if file.casefold().endswith(endings))
    format = format or next(named, "jsonl" if file == "-" else None)
    if format is None:
        raise click.UsageError("FILE must end in .parquet, .jsonl or .jsonl.gz, or in .faiss, unless --format is given")
    if format == "faiss":
        return _export_faiss(name, file, location, queries, k, not no_originals, overwrite, as_json)
    if queries or k is not None or no_originals:
        raise click.UsageError("--queries, -k and --no-originals are only for a FAISS index")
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


def _export_faiss(
    name: str,
    file: str,
    location: Location,
    queries: str | None,
    k: int | None,
    originals: bool,
    overwrite: bool,
    as_json: bool,
) -> None:
    from annsvc.integrations import faiss_export  # It loads the kernels, which other formats do without.

    if file == "-":
        raise click.UsageError("a FAISS index cannot go to standard output; name a file")
    arguments.check_output(path := Path(file), overwrite)
    given = read_queries(queries) if queries else None
    with location.open() as db, output.working("exporting"):
        result = faiss_export.export(
            db.collection(name), path, given, k, originals, lambda beside: arguments.check_output(beside, overwrite)
        )
    if as_json:
        output.print_json({"collection": name, "file": file, "format": "faiss", **dataclasses.asdict(result)})
    else:
        output.print_facts(list(_faiss_facts(result, file)))
    if result.recall is not None and result.recall < result.target_recall:
        output.remark(f"This is below the target of {result.target_recall:g}. {_advice(result)}")
    elif result.parameters and result.query_source != "given":
        output.remark("Real queries can be harder than these. Give --queries to measure on your own.")


def _faiss_facts(result: "Exported", file: str) -> Iterator[tuple[str, str]]:
    yield "exported", f"{result.rows:,} rows to {file}, {result.bytes:,} bytes"
    rerank = ", with a rerank on the originals" if result.originals else ", with no rerank"
    how = f"{_KINDS[result.kind]} in {result.reduced_dim:,} dimensions{'' if result.kind == 'exact' else rerank}"
    yield "index", how + (f", because {result.note}" if result.note else "")
    if result.parameters:
        yield "stored in it", ", ".join(f"{name} = {value:g}" for name, value in result.parameters.items())
    if result.query_source:
        measured = f"{result.recall:.3f} ({result.recall_low:.3f} to {result.recall_high:.3f})"
        queries = f"{result.query_count:,} {_SOURCES[result.query_source]}"
        queries += " that did not set its parameters" if result.parameters else ""
        yield f"recall@{result.k}", f"{measured} by FAISS itself, on {queries}; the target is {result.target_recall:g}"
    yield "it returns", _DISTANCES[result.metric] + ("" if result.originals else ", estimated from the codes")
    if result.ids_file:
        yield "ids", f"{result.ids_file}, a JSON list in which a hit's label is the position"


def _advice(result: "Exported") -> str:
    if not result.originals:
        return "Keep the originals, or reindex to more dimensions: `annsvc sweep --rerank 0` shows how many."
    if result.kind == "exact":
        return "FAISS's float32 arithmetic cannot tell the nearest of these rows apart."
    return "Export again with more --queries, or raise the parameters in FAISS."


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
