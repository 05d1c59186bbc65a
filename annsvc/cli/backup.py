"""`annsvc backup` and `annsvc restore`. Both use only the public interface, so they work wherever it does."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
from rich.progress import Progress

from annsvc.api import Collection, Database
from annsvc.cli import arguments, output, signals
from annsvc.cli.bucket import restore_from_bucket
from annsvc.cli.database import Location, location_options
from annsvc.errors import AlreadyExists, Error, FailedPrecondition, NotFound, ResourceExhausted
from annsvc.formats.backup import Archive, Entry, write
from annsvc.inputs import restore_marks
from annsvc.inputs.requests import check_name
from annsvc.runtime import limits
from annsvc.storage.files import replacing, typed_errors
from annsvc.types import SERVED_METHODS, CollectionInfo, IndexInfo, Rows

_BACKUP = click.Path(exists=True, dir_okay=False)
_names_argument = click.argument("names", metavar="[NAME]...", nargs=-1)


@click.command()
@click.argument("file", type=arguments.FILE)
@_names_argument
@location_options
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists, once the new backup is whole.")
@output.json_option
def backup(file: Path, names: tuple[str, ...], location: Location, overwrite: bool, as_json: bool) -> None:
    """Copy the named collections, or all, to FILE. Each is copied as of one moment, while writes go on."""
    arguments.check_output(file, overwrite)
    with signals.as_interrupts(), location.open() as db, output.progress_bar() as bar:
        aliases = db.list_aliases()
        named = [aliases.get(name, name) for name in names]
        wanted = named or [name for name in db.list_collections() if not restore_marks.is_mark(name)]
        collections = [db.collection(name) for name in dict.fromkeys(wanted)]
        if not collections:
            raise FailedPrecondition("there are no collections to back up")
        with typed_errors(f"write {file}"), replacing(file) as stream:
            entries = write(stream, (_contents(collection, bar) for collection in collections), aliases)
    size = file.stat().st_size
    if as_json:
        listed = [{"collection": entry.schema.name, "rows": entry.rows} for entry in entries]
        output.print_json({"file": str(file), "bytes": size, "collections": listed})
    else:
        counts = [("backed up", f"{entry.schema.name}: {entry.rows:,} rows") for entry in entries]
        output.print_facts([*counts, ("file", f"{file}, {output.size(size)}")])


def _contents(collection: Collection, bar: Progress) -> tuple[CollectionInfo, Iterator[Rows]]:
    info = collection.info()
    task = bar.add_task(collection.name, total=info.count)

    def blocks() -> Iterator[Rows]:
        try:
            for rows in collection.scan():
                yield rows
                bar.advance(task, len(rows))
        except Error as error:
            raise type(error)(f'no backup was written, as collection "{info.name}" cannot be read: {error}') from None

    return info, blocks()


@dataclasses.dataclass(frozen=True)
class _Restored:
    collection: str
    rows: int
    index: IndexInfo | None = None
    problem: str = ""  # Why the recorded index was not built.


@click.command()
@click.argument("names", metavar="FILE [NAME]...", nargs=-1)
@location_options
@click.option("--from-bucket", metavar="URL", help="Restore from this bucket's log to --data, and take no FILE.")
@click.option("--at", metavar="TIME", help="With --from-bucket, as of this time, with its zone.  [default: now]")
@click.option("--as", "new_name", metavar="NAME", help="Restore one collection under this name.")
@click.option("--shards", type=click.IntRange(1, limits.MAX_SHARDS), help="Of each collection.  [default: as it had]")
@click.option("--no-index", is_flag=True, help="Only restore the rows.")
@output.json_option
def restore(
    names: tuple[str, ...],
    location: Location,
    from_bucket: str | None,
    at: str | None,
    new_name: str | None,
    shards: int | None,
    no_index: bool,
    as_json: bool,
) -> None:
    """Create the named collections, or all, from the backup in FILE, and build their indexes as they were asked for.

    Nothing is created until the backup is verified, and no collection is overwritten. It exits with 1 if the rows
    are restored but an index could not be built.
    """
    if from_bucket:
        if location.data is None or location.server or location.bucket or new_name or shards or no_index:
            raise click.UsageError(
                "--from-bucket restores to a plain data folder: give --data, and at most --at and names"
            )
        return restore_from_bucket(from_bucket, at, location.data, names, as_json)
    if at or not names:
        raise click.UsageError("--at needs --from-bucket" if at else "give a backup FILE, or --from-bucket URL")
    _BACKUP.convert(names[0], None, click.get_current_context())
    file, names = Path(names[0]), names[1:]
    with signals.as_interrupts(), file.open("rb") as stream:
        archive = Archive(stream, str(file))
        entries = _chosen(archive, names, new_name)
        _verify(archive, list(entries.values()))
        with location.open(create=True) as db:
            _refuse_taken(db, list(entries))
            collections = []
            for name, entry in entries.items():
                collections.append(_restore_rows(db, archive, entry, name, shards or entry.shards))
                output.remark(f'restored {entry.rows:,} rows as collection "{name}"')
            # Rows first: an index can be built at any time, and the collections answer without one.
            results = [_rebuild(collection, entries[collection.name], no_index) for collection in collections]
    if as_json:
        output.print_json({"file": str(file), "collections": results})
    else:
        output.print_facts(fact for result in results for fact in _facts(result))
    if any(result.problem for result in results):
        sys.exit(1)


def _chosen(archive: Archive, names: Sequence[str], new_name: str | None) -> dict[str, Entry]:
    """By the names that they are to have."""
    held = f"{', '.join(archive.entries):.500}"
    for name in names:
        if name not in archive.entries:
            raise NotFound(f'the backup has no collection named "{name}"; it has {held}')
    entries = {name: archive.entries[name] for name in names or archive.entries}
    if not entries:
        raise FailedPrecondition("the backup holds no collections")
    if new_name is None:
        return entries
    if len(entries) > 1:
        raise click.UsageError(f"--as renames one collection, so name one of {held}")
    return {check_name(new_name): entries.popitem()[1]}


def _verify(archive: Archive, entries: list[Entry]) -> None:
    with output.progress_bar() as bar:
        task = bar.add_task("verifying", total=sum(entry.rows for entry in entries))
        for entry in entries:
            for rows in archive.verify(entry):
                bar.advance(task, rows)


def _refuse_taken(db: Database, names: list[str]) -> None:
    for name in sorted(set(names) & set(db.list_aliases())):
        raise AlreadyExists(f'"{name}" is an alias, so nothing was restored: delete it, name only others, or use --as')
    held = db.list_collections()
    taken = sorted(set(names) & set(held))
    for name in taken:
        if restore_marks.mark_of(name) in held:
            raise AlreadyExists(restore_marks.problem(name))
    for name in taken:
        raise AlreadyExists(
            f'collection "{name}" exists, so nothing was restored: drop it, name only others, or use --as'
        )


def _restore_rows(db: Database, archive: Archive, entry: Entry, name: str, shards: int) -> Collection:
    schema, mark = entry.schema, restore_marks.mark_of(name)
    with contextlib.suppress(AlreadyExists):
        db.create_collection(mark, 1)
    try:
        collection = db.create_collection(name, schema.dim, schema.metric, schema.id_type, shards=shards)
    except (FailedPrecondition, ResourceExhausted) as error:  # After any other, the database may be gone.
        if name in db.list_collections():
            _discard(db, name)
        else:
            db.drop_collection(mark)
        if shards > 1 and isinstance(error, FailedPrecondition):
            raise FailedPrecondition(f"{error}; or restore with --shards 1 in place of {shards}") from None
        raise
    try:
        with output.progress_bar() as bar:
            task = bar.add_task(name, total=entry.rows)
            collection.bulk_upsert(archive.batches(entry), lambda stored: bar.update(task, completed=stored))
        # After the rows, since a time field would refuse those that held something else before it was declared.
        collection.configure(
            auto_retune=entry.auto_retune,
            keep_queries=entry.keep_queries,
            text_field=entry.text_field,
            **entry.goal,
            **entry.field_settings,
        )
    except BaseException:
        _discard(db, name)
        raise
    # Now, since a restore that is repeated after a failure leaves out the collections that were finished.
    _restore_aliases(db, name, entry.aliases if name == schema.name else ())
    db.drop_collection(mark)
    return collection


def _restore_aliases(db: Database, name: str, aliases: Sequence[str]) -> None:
    """An alias that is in use stays as it is: moving it would send live traffic to old rows."""
    for alias in aliases:
        if alias in db.list_aliases() or alias in db.list_collections():
            output.remark(f'"{alias}" was an alias of "{name}", but that name is in use, so it was left as it is')
        else:
            db.set_alias(alias, name)


def _discard(db: Database, name: str) -> None:
    try:
        db.drop_collection(name)
    except Error as error:
        output.remark(f'Collection "{name}" is INCOMPLETE and could not be removed ({error}). Drop it, and try again.')
    else:
        output.remark(f'The restore of collection "{name}" did not finish, so it was removed.')


def _rebuild(collection: Collection, entry: Entry, no_index: bool) -> _Restored:
    old, restored = entry.index, _Restored(collection.name, entry.rows)
    if old is None or no_index or not collection.count():  # Its rows may all have expired since.
        return restored
    asked = dict(entry.asked)
    if old.method not in SERVED_METHODS:
        output.remark(
            f'Collection "{collection.name}" used a {old.method} model, which a backup does not hold. '
            f"The tuner picks a method; `annsvc reindex {collection.name} --model FILE` brings the model back."
        )
    # Any other target is only aimed at, as one of the collection's settings.
    is_demanded = old.target_met and not entry.automatic and old.target_recall == entry.goal["target_recall"]
    target, options = old.target_recall if is_demanded else None, asked.pop("options", {})
    try:
        job = collection.reindex(target_recall=target, automatic=entry.automatic, wait=False, **asked, **options)
        return dataclasses.replace(restored, index=output.follow(job))
    except Error as error:
        return dataclasses.replace(restored, problem=f"the rows are restored, but no index was built: {error}")


def _facts(result: _Restored) -> Iterator[tuple[str, object]]:
    yield "restored", f"{result.collection}: {result.rows:,} rows"
    if result.index:
        yield from output.index_facts(result.index)
    if result.problem:
        yield "problem", result.problem
