"""A data folder in this process. Its collections open when they are used, and `residency.py` closes them."""

import atexit
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from annsvc.api import Collection, Database
from annsvc.engine import naming, restoring
from annsvc.engine.aliases import AliasCollection
from annsvc.engine.collection import EngineCollection
from annsvc.engine.residency import Residency, Resident
from annsvc.engine.scheduler import Scheduler
from annsvc.errors import FailedPrecondition, NotFound
from annsvc.kernels.warmup import compile_in_background, load_cached
from annsvc.shard.folder import DataFolder
from annsvc.shard.local import LocalShard
from annsvc.types import Schema


class LocalDatabase(Database):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = DataFolder(path)
        self._scheduler = Scheduler()
        self._residency = Residency(self._scheduler)
        self._known: dict[str, tuple[Collection, Resident]] = {}
        self._lock = threading.RLock()
        compile_in_background()
        atexit.register(self.close)

    def warm_up(self) -> None:
        """Get ready to serve. Collections open only as they are used."""
        load_cached()

    def list_collections(self) -> list[str]:
        self._folder.check_open()
        return sorted(self._folder.names)

    def open_collections(self) -> list[Collection]:
        """Those whose files are open, so that asking for their `info` opens nothing."""
        return [collection for collection, resident in list(self._known.values()) if resident.shard.opener.state]

    def list_aliases(self) -> dict[str, str]:
        """An alias goes with its collection."""
        self._folder.check_open()
        while True:
            aliases, names = self._folder.aliases, self._folder.names
            if aliases is self._folder.aliases:  # Else the names may be of a later moment.
                return {alias: name for alias, name in sorted(aliases.items()) if name in names}

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        self._folder.check_owned()  # A forked child could wait for the lock for ever.
        with self._lock:
            self._folder.check_open()
            yield

    def _set_alias(self, alias: str, name: str | None) -> None:
        with self._exclusively():
            known = self.list_aliases()
            if refusal := naming.alias_refusal(alias, name, self._folder.names, known):
                raise refusal
            self._folder.save_aliases({each: target for each, target in {**known, alias: name}.items() if target})

    def _delete_alias(self, alias: str) -> None:
        self._set_alias(alias, None)

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        if shards > 1:
            raise FailedPrecondition(naming.SHARDS_NEED_RAY)
        with self._exclusively():
            if refusal := naming.name_refusal(schema.name, self._folder.names, known := self.list_aliases()):
                raise refusal
            if known != self._folder.aliases:  # Else the aliases of a dropped collection would come to name this one.
                self._folder.save_aliases(known)
            self._folder.create(schema)
            return self._named(schema.name)

    def _collection(self, name: str) -> Collection:
        if known := self._known.get(name):
            return known[0]
        self._folder.check_open()
        if name not in self._folder.names and name in self._folder.aliases:
            self._resolve(name)
            return AliasCollection(name, self._resolve)
        return self._named(name)

    def _resolve(self, alias: str) -> Collection:
        """Once an alias is deleted, a collection may take its name."""
        while True:
            aliases, found = self._folder.aliases, None
            with suppress(NotFound):
                found = self._named(aliases.get(alias, alias))
            if aliases is self._folder.aliases:  # Else its collection may have been dropped since, or made anew.
                if found is None:
                    raise NotFound(f'there is no collection or alias named "{alias}"')
                return found

    def _named(self, name: str) -> Collection:
        if known := self._known.get(name):
            return known[0]
        with self._exclusively():
            if name not in self._known:
                if name not in self._folder.names:
                    raise naming.no_such_collection(name, {})
                coordinator = (resident := self._resident(name)).coordinator
                collection = EngineCollection(coordinator.schema, coordinator.shards, coordinator)
                self._known[name] = restoring.guarded(collection, lambda each: each in self._folder.names), resident
            return self._known[name][0]

    def _resident(self, name: str) -> Resident:
        return Resident(LocalShard(self._folder.path(name)), self._residency)

    def _drop_collection(self, name: str) -> None:
        with self._exclusively():
            if name not in self._folder.names:
                raise naming.no_such_collection(name, self.list_aliases())
            if known := self._known.pop(name, None):
                known[1].close(NotFound(f'collection "{name}" was dropped'))
            self._folder.remove(name)

    def close(self) -> None:
        if self._folder.inherited:
            return
        self._scheduler.stop()
        with self._lock:
            while self._known:
                self._known.popitem()[1][1].close(FailedPrecondition("the database is closed"))
            self._folder.close()
        atexit.unregister(self.close)
