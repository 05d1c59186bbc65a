"""Open a shard's folder in its actor."""

from pathlib import Path

from annsvc.cluster import folders, remote
from annsvc.cluster.calls import Link
from annsvc.cluster.folders import Entry
from annsvc.cluster.holdings import Holdings
from annsvc.engine.residency import Residency, Resident
from annsvc.engine.scheduler import Scheduler
from annsvc.kernels.warmup import compile_in_background
from annsvc.shard import state
from annsvc.shard.local import LocalShard

_TICK_SECONDS = 0.5  # Each tick is a call to every shard.


def open_holdings(folder: Path, new: Entry | None) -> tuple[Entry, Holdings]:
    """The collection lies as in any data folder, so a shard can be opened alone with `--data`."""
    entry = new or folders.load_entry(folder)
    own = folder / "collections" / entry.schema.name
    if new:
        state.create(own, entry.schema)
        folders.save_entry(folder, entry)
    compile_in_background()
    if entry.shards.index(folder.name):
        shard = LocalShard(own)
        shard.open()
        return entry, Holdings(shard, None)
    others = [remote.RemoteShard(Link(entry, number)) for number in range(1, len(entry.shards))]
    resident = Resident(LocalShard(own), Residency(Scheduler(_TICK_SECONDS)), others, remote.waiters)
    return entry, Holdings(resident.shard, resident)
