"""The collections of a bucket, in this process. Any number of others may have them open too."""

import atexit
import logging
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from annsvc.api import Collection, Database
from annsvc.bucket import catalogue
from annsvc.bucket.bucket import Bucket, Meter
from annsvc.bucket.catalogue import Listing
from annsvc.bucket.connection import Connection
from annsvc.bucket.folder import CacheFolder
from annsvc.bucket.jobs import SharedJobs
from annsvc.bucket.replica import Notes
from annsvc.bucket.shard import ReplicaShard
from annsvc.engine import naming, restoring
from annsvc.engine.aliases import AliasCollection
from annsvc.engine.collection import EngineCollection
from annsvc.engine.residency import Residency, Resident
from annsvc.engine.scheduler import Scheduler
from annsvc.errors import Error, FailedPrecondition, NotFound, Unavailable
from annsvc.kernels.warmup import compile_in_background, load_cached
from annsvc.runtime import consistency, progress
from annsvc.storage.forks import Owner
from annsvc.types import Schema

logger = logging.getLogger("annsvc")
_LOADED_AT_ONCE = 8
_NEEDS_RAY = "several shards need a server on a Ray cluster: annsvc serve --ray ADDRESS"


class _Known(NamedTuple):
    listing: Listing
    collection: Collection
    resident: Resident
    shard: ReplicaShard


class BucketDatabase(Database):
    is_replica = True

    def __init__(
        self, path: str | os.PathLike[str], bucket: Bucket, max_staleness: float, keep_log_seconds: float | None = None
    ) -> None:
        self._scheduler, self._owner = Scheduler(), Owner()
        self._connection = Connection(bucket, self._scheduler, max_staleness)
        self._catalogue, self._residency = self._connection.catalogue, Residency(self._scheduler)
        self._folder = CacheFolder(Path(path).absolute(), bucket.url)
        self._known: dict[str, _Known] = {}
        self._opening: dict[Listing, threading.Lock] = {}
        self._lock, self._tidying, self._is_closed = threading.Lock(), threading.Lock(), False
        self._tidied: Notes = {}  # The catalogue that `_known` and the folder were last held against.
        try:
            self._join(keep_log_seconds)
        except BaseException:
            self._folder.close()
            raise
        compile_in_background()
        self._scheduler.watch(self._connection)
        self._scheduler.watch(self)
        atexit.register(self.close)

    def _join(self, keep_log_seconds: float | None) -> None:
        try:
            self._catalogue.join(keep_log_seconds)
        except Unavailable as error:
            if (notes := self._folder.load_notes()) is None:
                raise
            logger.warning("starting from the cache, which may be stale: %s", error)
            self._catalogue.replica.assume(notes)

    @property
    def meter(self) -> Meter:
        return self._connection.bucket.meter

    def lags(self) -> dict[str, float]:
        """Of each collection that has been used, and of the catalogue under ""."""
        lags = {name: known.shard.replica.lag_seconds for name, known in self._known.copy().items()}
        return {"": self._catalogue.replica.lag_seconds, **lags}

    def warm_up(self) -> None:
        """Catch up with every collection, so that no call has to wait for a download."""

        def load(name: str) -> None:
            try:
                self._named(name, self._catalogue.replica.notes).shard.await_index(float("inf"))
            except Error as error:  # Its callers are told the same.
                logger.error('collection "%s" cannot be served: %s', name, error)

        with ThreadPoolExecutor(_LOADED_AT_ONCE, "annsvc-load") as threads:
            loads = threads.map(load, catalogue.names_in(self._catalogue.replica.notes))
            load_cached()
            list(loads)

    def _notes(self, max_staleness: float | None = None) -> Notes:
        if self._is_closed:
            raise FailedPrecondition("the database is closed")
        return self._catalogue.read(max_staleness)

    def list_collections(self) -> list[str]:
        return catalogue.names_in(self._notes())

    def open_collections(self) -> list[Collection]:
        return [known.collection for known in self._known.copy().values() if known.shard.opener.state]

    def list_aliases(self) -> dict[str, str]:
        return catalogue.aliases_in(self._notes())

    def _set_alias(self, alias: str, name: str | None) -> None:
        self._catalogue.set_alias(alias, name)

    def _delete_alias(self, alias: str) -> None:
        self._set_alias(alias, None)

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        if shards > 1:
            raise FailedPrecondition(_NEEDS_RAY)
        self._catalogue.create(schema)
        return self._named(schema.name, self._catalogue.replica.notes).collection

    def _collection(self, name: str) -> Collection:
        notes = self._notes()
        if notes is self._tidied and (known := self._known.get(name)):
            return known.collection
        collection = self._resolve(name)
        return collection if collection.name == name else AliasCollection(name, self._resolve)

    def _resolve(self, name: str) -> Collection:
        """A name is missing only if it is so now. A write follows an alias to where it points now."""
        notes, demand = self._notes(), consistency.current.get()
        target = catalogue.target_in(notes, name)
        if not catalogue.listing_in(notes, target) or (target != name and demand and demand.call):
            notes = self._notes(0)
        return self._named(catalogue.target_in(notes, name), notes).collection

    def _named(self, name: str, notes: Notes) -> _Known:
        if (listing := catalogue.listing_in(notes, name)) is None:
            raise naming.no_such_collection(name, {})
        if (known := self._known.get(name)) and known.listing == listing:
            return known
        self._owner.check()
        with self._lock:
            opening = self._opening.setdefault(listing, threading.Lock())
        while not opening.acquire(timeout=0.05):
            progress.checkpoint()
        try:
            if not ((known := self._known.get(name)) and known.listing == listing):
                with progress.watched_by(None):  # A caller who gives up must not waste the download.
                    known = self._open(listing)
            return known
        finally:
            opening.release()

    def _open(self, listing: Listing) -> _Known:
        name = listing.schema.name
        if len(listing.logs) > 1:
            raise FailedPrecondition(f'collection "{name}" has {len(listing.logs)} shards, and {_NEEDS_RAY}')
        shard = ReplicaShard(self._folder.path(listing), listing.schema, listing.logs[0], self._connection)
        try:
            resident = Resident(shard, self._residency, jobs=SharedJobs(self._scheduler.job_pool, shard))
        except Error as error:
            shard.close(error)
            raise
        collection = EngineCollection(listing.schema, resident.coordinator.shards, resident.coordinator)
        known = _Known(listing, restoring.guarded(collection, self._exists), resident, shard)
        with self._lock:
            if not self._is_closed and catalogue.listing_in(self._catalogue.replica.notes, name) == listing:
                replaced, self._known[name] = self._known.get(name), known
            else:
                replaced = known
        if replaced:
            replaced.resident.close(NotFound(f'collection "{name}" was dropped'))
        return known

    def _exists(self, name: str) -> bool:
        return catalogue.listing_in(self._notes(), name) is not None

    def _drop_collection(self, name: str) -> None:
        self._catalogue.drop(name)
        self._tidy()

    def tick(self) -> bool:
        if self._catalogue.replica.notes is not self._tidied and not self._tidying.locked():
            self._connection.pool.submit(self._tidy)
        return True

    def _tidy(self) -> None:
        """Close and remove the collections that have been dropped, by this server or another."""
        with self._tidying:
            with self._lock:
                notes = self._catalogue.replica.notes
                if self._is_closed or notes is self._tidied:
                    return
                gone = [
                    name for name, known in self._known.items() if catalogue.listing_in(notes, name) != known.listing
                ]
                dropped = [self._known.pop(name) for name in gone]
            for known in dropped:
                known.resident.close(NotFound(f'collection "{known.listing.schema.name}" was dropped'))
                self._opening.pop(known.listing, None)
            self._folder.remove_unless(lambda: catalogue.logs_in(self._catalogue.replica.notes))
            self._folder.save_notes(notes)
            self._tidied = notes

    def close(self) -> None:
        if self._owner.inherited or self._is_closed:
            return
        self._scheduler.stop()
        self._tidy()
        with self._tidying, self._lock:
            self._is_closed, known, self._known = True, self._known, {}
        for each in known.values():
            each.resident.close(FailedPrecondition("the database is closed"))
        self._connection.close()
        self._catalogue.replica.close(FailedPrecondition("the database is closed"))
        self._folder.close()
        atexit.unregister(self.close)
