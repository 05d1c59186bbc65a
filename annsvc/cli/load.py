"""`annsvc index`: load files into a collection, and tune its index."""

import dataclasses
import functools
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click
import numpy as np

from annsvc.api import Collection, Database
from annsvc.cli import dry_run, output
from annsvc.cli.arguments import goal_options, queries_beside_data
from annsvc.cli.database import Location, location_options
from annsvc.cli.files import read_options
from annsvc.errors import Error, InvalidArgument, NotFound
from annsvc.formats import ReadOptions, Source, open_source
from annsvc.formats.numbering import count_stored
from annsvc.formats.source import FileRows
from annsvc.formats.table import all_vectors
from annsvc.inputs import requests
from annsvc.runtime import limits
from annsvc.types import METRICS, SERVED_METHODS, IndexInfo, Schema


@dataclasses.dataclass(frozen=True, eq=False)
class _Tuning:
    method: str | None
    reduced_dim: int | None
    target_recall: float | None
    k: int | None
    max_index_bytes: int | None
    queries: np.ndarray | None

    @property
    def goal(self) -> dict[str, Any]:
        return {"target_recall": self.target_recall, "k": self.k, "max_index_bytes": self.max_index_bytes}

    def check(self, schema: Schema) -> None:
        """Refuse a wrong option now, not after an hour of loading."""
        requests.check_reindex(schema, kind=None, model=None, seed=0, options={}, automatic=False, **vars(self))

    def run(self, collection: Collection) -> IndexInfo:
        return output.follow(collection.reindex(wait=False, **vars(self)))


@click.command()
@click.argument("name")
@click.argument("files", nargs=-1, required=True, type=click.Path(allow_dash=True))
@location_options
@click.option("--metric", type=click.Choice(METRICS), help="Of a new collection.  [default: the file's own, or l2]")
@click.option("--id-type", type=click.Choice(["int", "str"]), help="Of a new collection.  [default: as in the files]")
@click.option("--shards", type=int, help="Of a new collection, on a server that runs on Ray.")
@read_options
@click.option("--first-id", type=int, default=0, help="Number rows without ids from here.")
@click.option("--overwrite", is_flag=True, help="Let rows without ids replace the stored rows of their numbers.")
@goal_options
@click.option("--method", type=click.Choice(SERVED_METHODS), help="The reduction method.  [default: tuned]")
@click.option("--reduced-dim", "--dim", type=int, help="The dimension to reduce to.  [default: tuned]")
@click.option("--queries", type=click.Path(exists=True, path_type=Path), help="Real queries to tune and measure on.")
@click.option("--no-index", is_flag=True, help="Only load the rows, and store the settings.")
@click.option("--dry-run", "is_dry", is_flag=True, help="Show what would be stored and why, and write nothing.")
@output.json_option
def index(
    name: str,
    files: tuple[str, ...],
    location: Location,
    metric: str | None,
    id_type: Any,
    shards: int | None,
    read: ReadOptions,
    first_id: int,
    overwrite: bool,
    queries: Path | None,
    no_index: bool,
    is_dry: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Load FILES into the collection NAME, creating it if needed, and tune its index.

    FILES may be folders of shards, gzipped, or - for standard input. A load that was interrupted can be run again.
    """
    requests.check_name(name)
    if no_index and (queries or settings["method"] or settings["reduced_dim"] is not None):
        raise click.UsageError("--no-index leaves nothing for --method, --dim or --queries to do")
    source = open_source(files, dataclasses.replace(read, id_type=id_type, first_id=first_id))
    for note in source.notes:
        output.remark(note)
    if first_id and not source.numbered:
        raise click.UsageError(
            "--first-id numbers rows without ids, but these have ids; add --number-rows to drop them"
        )
    tuning = _Tuning(queries=None if no_index else _queries(queries, source, read), **settings)
    if is_dry:
        schema = requests.check_schema(name, source.dim, metric or source.metric or "l2", source.id_type)
        tuning.check(schema)
        return dry_run.show(source, schema, _first_batch(source.batches(schema), source), as_json)

    with location.open(create=True) as db:
        collection = _existing(db, name, source, metric, id_type, shards)
        if collection:
            schema = Schema(name, collection.dim, collection.metric, collection.id_type)
        else:
            schema = requests.check_schema(name, source.dim, metric or source.metric or "l2", source.id_type)
        tuning.check(schema)
        resumed = count_stored(source, collection, schema) if collection and source.numbered and not overwrite else 0
        batches = _after(resumed, source.batches(schema))
        first = _first_batch(batches, source)
        if not collection:
            collection = db.create_collection(name, schema.dim, schema.metric, schema.id_type, shards=shards or 1)
        before = collection.count()
        if no_index or not before:  # Otherwise they become settings only once an index has met them.
            collection.configure(**tuning.goal)
        written = _store(collection, chain(first, batches), source)
        for line in source.skip_report():
            output.remark(line)
        count = collection.count()
        result = {
            "collection": name,
            "dim": schema.dim,
            "metric": schema.metric,
            "id_type": schema.id_type,
            "count": count,
            "written": written,
            "replaced": max(0, before + written - count),
            "already_stored": resumed,
            "skipped": source.skipped,
            "bad_rows": source.bad_rows,
            "notes": source.notes,
        }
        try:
            built = tuning.run(collection) if count and not no_index else None
        except Error as error:
            raise type(error)(f"the collection holds its {count:,} rows, but no new index was built: {error}") from None
    if as_json:
        output.print_json(result | {"index": built})
    else:
        output.print_facts(_load_facts(result) + (output.index_facts(built) if built else []))


def _queries(path: Path | None, source: Source, read: ReadOptions) -> np.ndarray | None:
    if path is None:
        test_set = source.test_set()
        return all_vectors(test_set)[: limits.MAX_AUDIT_QUERIES] if test_set else None
    return queries_beside_data(path, read)


def _existing(
    db: Database, name: str, source: Source, metric: str | None, id_type: str | None, shards: int | None
) -> Collection | None:
    try:
        collection = db.collection(name)
    except NotFound:
        if shards is not None:
            requests.check_integer("--shards", shards, 1, limits.MAX_SHARDS)
        return None
    wanted = (
        ("dimension", source.dim, collection.dim),
        ("metric", metric or source.metric, collection.metric),
        ("id type", id_type, collection.id_type),
        ("shard count", shards, shards is not None and collection.info().shards),
    )
    for what, given, held in wanted:
        if given is not None and given != held:
            raise InvalidArgument(f'collection "{name}" has {what} {held}, not {given}; load into another collection')
    return collection


def _after(count: int, batches: Iterator[FileRows]) -> Iterator[FileRows]:
    for ids, vectors, metadata in batches:
        if count < len(ids):
            yield FileRows(ids[count:], vectors[count:], metadata and metadata[count:])
        count = max(0, count - len(ids))


def _first_batch(batches: Iterator[FileRows], source: Source) -> list[FileRows]:
    """Read before a collection is created, so that a file that is wrong from its start leaves nothing behind."""
    try:
        first = next(batches, None)
    except InvalidArgument as error:
        raise InvalidArgument(f"{error}. Nothing was stored") from None
    if first is None and source.skipped and source.skipped == source.rows_read:
        raise InvalidArgument(f"all {source.skipped:,} rows are bad, so nothing was stored: {source.bad_rows[0]}")
    return [first] if first else []


def _store(collection: Collection, batches: Iterator[FileRows], source: Source) -> int:
    stored, failures = 0, []

    def until_failure() -> Iterator[FileRows]:
        # Ending the stream in good order lets the batches under way land, so the count in the message is exact.
        try:
            yield from batches
        except (Error, OSError) as error:
            failures.append(error)

    with output.progress_bar() as bar:
        update = functools.partial(bar.update, bar.add_task("loading", total=1))

        def on_stored(total: int) -> None:
            nonlocal stored
            stored = total
            update(completed=source.progress, description=f"{total:,} rows stored")

        again = "rows of this load are stored; it can be run again without making duplicates"
        try:
            stored = collection.bulk_upsert(until_failure(), on_stored)
        except KeyboardInterrupt:
            output.remark(f"Interrupted. At least the first {stored:,} {again}")
            raise
        except Error as error:
            raise type(error)(f"{error}. At least the first {stored:,} {again}") from None
    for failure in failures:
        kind = type(failure) if isinstance(failure, Error) else OSError
        raise kind(f"{failure}. The first {stored:,} {again}")
    return stored


def _load_facts(result: dict[str, Any]) -> list[tuple[str, object]]:
    asides = {
        "replaced": "replaced an earlier row of the same id",
        "already_stored": "more were already stored",
        "skipped": "skipped as bad",
    }
    loaded = [
        f"{result['written']:,} rows",
        *(f"{result[key]:,} {text}" for key, text in asides.items() if result[key]),
    ]
    return [
        ("loaded", "; ".join(loaded)),
        ("collection", "{collection}: {count:,} rows of {dim} dimensions, {metric}, {id_type} ids".format(**result)),
    ]
