"""Copy a data folder's collections to a bucket, with their indexes, settings and aliases."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from annsvc.bucket import catalogue, checkpoints
from annsvc.bucket.bucket import Bucket
from annsvc.bucket.catalogue import Catalogue, Listing
from annsvc.bucket.follower import Follower
from annsvc.bucket.log import Log
from annsvc.engine import naming
from annsvc.errors import FailedPrecondition, NotFound
from annsvc.inputs import restore_marks
from annsvc.runtime import progress
from annsvc.shard.folder import COLLECTIONS, DataFolder
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.storage.records import NO_ROWS


def upload(data: Path, bucket: Bucket, names: Sequence[str] = ()) -> dict[str, int]:
    """The named collections, or all, appear in the bucket together or not at all. Returns the rows of each."""
    if not (data / COLLECTIONS).is_dir():
        raise NotFound(f"there is no data folder at {data}")
    with closing(DataFolder(data)) as folder:
        chosen = _chosen(folder, names)
        aliases = {alias: name for alias, name in folder.aliases.items() if name in chosen}
        (target := Catalogue(bucket, 0)).join()
        catalogue.check_free(target.replica.notes, [*chosen, *aliases])
        listings, counts = list[Listing](), {}
        try:
            for at, name in enumerate(chosen):
                with progress.stage(f'uploading "{name}"', at / len(chosen), (at + 1) / len(chosen)):
                    state = State(folder.path(name))
                    listings.append(Listing(state.schema, (catalogue.new_log_name(),)))
                    _start_log(Log(bucket, listings[-1].logs[0]), state.snapshot)
                    counts[name] = state.snapshot.rows.count
        except BaseException:
            target.discard(listings)
            raise
        target.add(listings, aliases)
    return counts


def _chosen(folder: DataFolder, names: Sequence[str]) -> list[str]:
    for name in set(names) - folder.names:
        raise naming.no_such_collection(name, folder.aliases)
    chosen = sorted(set(names) or folder.names)
    for name in chosen:
        if restore_marks.mark_of(name) in folder.names:
            raise FailedPrecondition(restore_marks.problem(name))
    if not chosen:
        raise FailedPrecondition("the data folder holds no collections")
    return chosen


def _start_log(log: Log, snapshot: Snapshot) -> None:
    log.create()
    (follower := Follower(log)).follow()
    epoch = checkpoints.new_epoch()
    content = checkpoints.upload(log, 0, epoch, snapshot, checkpoints.index_files(snapshot, epoch), NO_ROWS)
    follower.publish(content.listed_in(follower.draft()()))
