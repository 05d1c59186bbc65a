"""A database whose collections have several shards in this process, with no Ray."""

import json

from annsvc.engine.database import LocalDatabase
from annsvc.engine.residency import Resident
from annsvc.errors import FailedPrecondition, NotFound
from annsvc.shard.folder import DataFolder
from annsvc.shard.local import LocalShard
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.writes import Resolution, Write


class ShardedDatabase(LocalDatabase):
    """Shard 0 lies where an embedded collection would, and each other shard in a data folder inside that one."""

    def __init__(self, path, shards=3):
        super().__init__(path)
        self._more = [DataFolder(f"{path}/shard{number}") for number in range(1, shards)]
        self._others = {}

    def _create_collection(self, schema, shards):
        if schema.name not in {*self.list_collections(), *self.list_aliases()}:
            for folder in self._more:
                folder.create(schema)
        return super()._create_collection(schema, 1)

    def _resident(self, name):
        self._others[name] = [LocalShard(folder.path(name)) for folder in self._more]
        return Resident(LocalShard(self._folder.path(name)), self._residency, self._others[name])

    def _drop_collection(self, name):
        super()._drop_collection(name)
        for shard in self._others.pop(name, ()):
            shard.close(NotFound(f'collection "{name}" was dropped'))
        for folder in self._more:
            folder.remove(name)

    def close(self):
        super().close()
        while self._others:
            for shard in self._others.popitem()[1]:
                shard.close(FailedPrecondition("the database is closed"))
        for folder in self._more:
            folder.close()


def patch_rows(store, ids, patches):
    """Update metadata in a bare store, as a shard does."""
    resolution = Resolution(Snapshot(store.rows, None, "l2"))
    resolution.take(Write(ids=ids, patches=list(map(json.dumps, patches))))
    resolution.commit(store)
