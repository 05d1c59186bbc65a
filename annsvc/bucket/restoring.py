"""Make a data folder of a bucket's collections as they were at some moment. The bucket is only read."""

import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from itertools import takewhile
from pathlib import Path

from annsvc.bucket import catalogue, checkpoints, effects
from annsvc.bucket.bucket import Bucket
from annsvc.bucket.catalogue import Listing
from annsvc.bucket.ledger import Ledger
from annsvc.bucket.log import Behind, Checkpoint, Entry, Log
from annsvc.bucket.replica import Notes
from annsvc.engine import naming
from annsvc.errors import FailedPrecondition, InvalidArgument, NotFound
from annsvc.index.layout import rows_in
from annsvc.runtime import progress
from annsvc.shard import manifest
from annsvc.shard.folder import DataFolder
from annsvc.storage.store import Store
from annsvc.types import Schema


def restore(bucket: Bucket, at: float | None, data: Path, names: Sequence[str] = ()) -> dict[str, int]:
    """Each of the named collections, or of all, appears whole or not at all. Returns the rows of each."""
    if at is not None and at > time.time():
        raise InvalidArgument(f"{_shown(at)} lies in the future")
    moment, counts = math.inf if at is None else at, dict[str, int]()
    try:
        notes = _catalogue_at(bucket, moment)
        listings = [_listing(notes, name) for name in dict.fromkeys(names) or catalogue.names_in(notes)]
        if not listings:
            raise NotFound(f"{bucket.url} held no collections at that time")
        chosen = [listing.schema.name for listing in listings]
        aliases = {alias: name for alias, name in catalogue.aliases_in(notes).items() if name in chosen}
        with closing(DataFolder(data)) as folder:
            for name in (*chosen, *aliases):
                if refusal := naming.name_refusal(name, folder.names, folder.aliases):
                    raise refusal
            for number, listing in enumerate(listings):
                with progress.stage(f'restoring "{chosen[number]}"', number / len(chosen), (number + 1) / len(chosen)):
                    folder.create(listing.schema, partial(_fill, bucket, listing, moment, counts))
            if aliases:
                folder.save_aliases({**folder.aliases, **aliases})
    except Behind:
        raise FailedPrecondition("that part of the log has just been deleted; choose a later time") from None
    return counts


def _listing(notes: Notes, name: str) -> Listing:
    if listing := catalogue.listing_in(notes, name):
        return listing
    raise NotFound(f'the bucket had no collection named "{name}" at that time')


def _shown(moment: float) -> str:
    return f"{datetime.fromtimestamp(math.ceil(moment), UTC):%Y-%m-%dT%H:%M:%SZ}"


def _until(log: Log, moment: float) -> tuple[Checkpoint, Iterator[Entry]]:
    for checkpoint in log.history():
        if checkpoint.time <= moment:
            entries = log.entries(checkpoint.position, known=log.last_listed(checkpoint.position))
            return checkpoint, takewhile(lambda entry: entry.time <= moment, entries)
    raise FailedPrecondition(f"the log is no longer kept so far back: it starts at {_shown(checkpoint.time)}")


def _catalogue_at(bucket: Bucket, moment: float) -> Notes:
    if (log := Log(bucket, catalogue.NAME)).is_unused():
        raise NotFound(f"there is no database in {bucket.url}")
    checkpoint, entries = _until(log, moment)
    ledger = Ledger(checkpoint, {})
    for entry in entries:
        ledger.apply(entry)
    return ledger.notes


def _fill(bucket: Bucket, listing: Listing, moment: float, counts: dict[str, int], store: Store) -> None:
    """Several shards become one, which then tunes an index of its own."""
    schema, logs = listing.schema, [Log(bucket, name) for name in listing.logs]
    for log in reversed(logs):  # Shard 0's settings are the collection's.
        if log.is_unused():
            raise FailedPrecondition(f'collection "{schema.name}" was dropped, and its log is no longer kept')
        if len(logs) == 1:
            _replay(log, schema, moment, store)
            continue
        with tempfile.TemporaryDirectory(dir=store.folder.parent) as scratch:
            _replay(log, schema, moment, shard := Store.create(Path(scratch, "rows"), schema))
            for some in shard.rows.blocks(rows_in(shard.rows.live)):
                store.append(shard.rows.batch(some))
            manifest.carry_settings(shard.settings, store)
    counts[schema.name] = store.rows.count


def _replay(log: Log, schema: Schema, moment: float, store: Store) -> None:
    checkpoint, entries = _until(log, moment)
    checkpoints.load(log, checkpoint, schema, store)
    for entry in entries:
        progress.checkpoint()
        if entry.parts:
            effects.effect_in(entry.parts, schema).apply(store, {})
