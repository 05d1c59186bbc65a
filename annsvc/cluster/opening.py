"""Open a shard's folder in its actor."""

import math
from contextlib import suppress
from pathlib import Path

from annsvc.bucket import catalogue
from annsvc.bucket.connection import Connection, bucket_at
from annsvc.bucket.shard import ReplicaShard
from annsvc.cluster import folders, remote
from annsvc.cluster.calls import Link
from annsvc.cluster.folders import Entry
from annsvc.cluster.holdings import Holdings
from annsvc.engine.residency import Residency, Resident
from annsvc.engine.scheduler import Scheduler
from annsvc.errors import Error
from annsvc.kernels.warmup import compile_in_background
from annsvc.shard import state
from annsvc.shard.folder import CACHES
from annsvc.shard.local import LocalShard
from annsvc.storage import files

_TICK_SECONDS = 0.5  # Each tick is a call to every shard.


def open_holdings(folder: Path, new: Entry | None) -> tuple[Entry, Holdings]:
    """The collection lies as in any data folder, so a shard can be opened alone with `--data`."""
    entry = new or folders.load_entry(folder)
    own = folder / "collections" / entry.schema.name
    if new:
        state.create(own, entry.schema)
        folders.save_entry(folder, entry)
    return entry, _holdings(LocalShard(own), entry, folder.name, Scheduler(_TICK_SECONDS))


def open_replica(folder: Path, url: str, entry: Entry) -> tuple[Entry, Holdings]:
    """The shard's folder is named as its log is. It answers once it has caught up."""
    connection = Connection(bucket_at(url), Scheduler(_TICK_SECONDS))
    shard = ReplicaShard(folder / CACHES / entry.schema.name, entry.schema, folder.name, connection)
    holdings = _holdings(shard, entry, folder.name, connection.scheduler)
    shard.await_index(math.inf)
    with suppress(Error):
        _remove_dropped_caches(folder.parent, connection)
    return entry, holdings


def _remove_dropped_caches(shards: Path, connection: Connection) -> None:
    """Those that shards have left behind on this node."""
    names = [name for name in files.names_in(shards) if (shards / name / CACHES).is_dir()]
    for name in set(names) - catalogue.logs_in(connection.catalogue.read(0)):
        with suppress(Error, OSError), files.lock_folder(shards / name):
            folders.remove(shards / name)


def _holdings(shard: LocalShard, entry: Entry, name: str, scheduler: Scheduler) -> Holdings:
    compile_in_background()
    if entry.shards.index(name):
        shard.open()
        return Holdings(shard, None)
    others = [remote.RemoteShard(Link(entry, number)) for number in range(1, len(entry.shards))]
    return Holdings(shard, Resident(shard, Residency(scheduler), others, remote.waiters))
