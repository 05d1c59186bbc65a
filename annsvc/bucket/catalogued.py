"""A database whose catalogue is in a bucket. A subclass says where the shards of its collections run."""

import atexit
import logging
import os
import threading
import time
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from annsvc.api import Collection, Database
from annsvc.bucket import catalogue
from annsvc.bucket.bucket import Bucket
from annsvc.bucket.catalogue import Listing
from annsvc.bucket.connection import Connection
from annsvc.bucket.folder import CacheFolder
from annsvc.bucket.replica import Notes
from annsvc.engine import naming, restoring
from annsvc.engine.aliases import AliasCollection
from annsvc.engine.scheduler import Scheduler
from annsvc.errors import Error, FailedPrecondition, NotFound, Unavailable
from annsvc.runtime import consistency, progress
from annsvc.storage.forks import Owner
from annsvc.types import Schema

logger = logging.getLogger("annsvc")
_LOADED_AT_ONCE, _RETRY_SECONDS = 8, 2
_CLOSED = "the database is closed"


class Opened(NamedTuple):
    listing: Listing
    collection: Collection
    close: Callable[[Error], None]  # Later calls get this error, which is `NotFound` after a drop.


class CataloguedDatabase(Database):
    is_replica = True

    def __init__(
        self, path: str | os.PathLike[str], bucket: Bucket, max_staleness: float, keep_log_seconds: float | None = None
    ) -> None:
        self._scheduler, self._owner = Scheduler(), Owner()
        self._connection = Connection(bucket, self._scheduler, max_staleness)
        self._catalogue, self.bucket = self._connection.catalogue, bucket
        self._folder = CacheFolder(Path(path).absolute(), bucket.url)
        self._known: dict[str, Opened] = {}
        self._opening: dict[Listing, threading.Lock] = {}
        self._lock, self._tidying, self._is_closed = threading.Lock(), threading.Lock(), False
        self._tidied: Notes = {}  # The catalogue that `_known` and the folder were last held against.
        try:
            self._join(keep_log_seconds)
        except BaseException:
            self._folder.close()
            raise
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

    def lags(self) -> dict[str, float]:
        """Of the logs that this process follows, by collection, with the catalogue's under no name."""
        return {"": self._catalogue.replica.lag_seconds}

    def warm_up(self) -> None:
        """Catch up with every collection, so that no call has to wait for a download."""

        def load(name: str) -> None:
            while True:
                try:
                    return self._await_ready(self._named(name, self._catalogue.replica.notes))
                except Error as error:  # Its callers are told the same.
                    logger.error('collection "%s" cannot be served: %s', name, error)
                    if not (isinstance(error, Unavailable) and self._catalogue.replica.follower.is_started):
                        return None
                time.sleep(_RETRY_SECONDS)

        with ThreadPoolExecutor(_LOADED_AT_ONCE, "annsvc-load") as threads:
            list(threads.map(load, catalogue.names_in(self._catalogue.replica.notes)))

    @abstractmethod
    def _open(self, listing: Listing) -> Opened: ...
    @abstractmethod
    def _await_ready(self, opened: Opened) -> None: ...

    def _close_the_rest(self, refusal: Error) -> None:
        """Whatever `_open` has begun for a collection, and not finished."""

    def _notes(self, max_staleness: float | None = None) -> Notes:
        if self._is_closed:
            raise FailedPrecondition(_CLOSED)
        return self._catalogue.read(max_staleness)

    def list_collections(self) -> list[str]:
        return catalogue.names_in(self._notes())

    def list_aliases(self) -> dict[str, str]:
        return catalogue.aliases_in(self._notes())

    def _set_alias(self, alias: str, name: str | None) -> None:
        self._catalogue.set_alias(alias, name)

    def _delete_alias(self, alias: str) -> None:
        self._set_alias(alias, None)

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        self._catalogue.create(schema, shards)
        self._await_ready(opened := self._named(schema.name, self._catalogue.replica.notes))
        return opened.collection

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

    def _named(self, name: str, notes: Notes) -> Opened:
        if (listing := catalogue.listing_in(notes, name)) is None:
            raise naming.no_such_collection(name, {})
        if (known := self._known.get(name)) and known.listing == listing:
            return known
        self._owner.check()
        with self._lock:
            opening = self._opening.setdefault(listing, threading.Lock())
        with progress.holding(opening):
            if not ((known := self._known.get(name)) and known.listing == listing):
                known = self._admit(self._open(listing))
            return known

    def _admit(self, opened: Opened) -> Opened:
        listing, name = opened.listing, opened.listing.schema.name
        known = opened._replace(collection=restoring.guarded(opened.collection, self._exists))
        with self._lock:
            if not self._is_closed and catalogue.listing_in(self._catalogue.replica.notes, name) == listing:
                replaced, self._known[name] = self._known.get(name), known
            else:
                replaced = known
        if replaced:
            replaced.close(FailedPrecondition(_CLOSED) if self._is_closed else _dropped(name))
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
                known.close(_dropped(known.listing.schema.name))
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
            each.close(FailedPrecondition(_CLOSED))
        self._close_the_rest(FailedPrecondition(_CLOSED))
        self._connection.close()
        self._catalogue.replica.close(FailedPrecondition(_CLOSED))
        self._folder.close()
        atexit.unregister(self.close)


def _dropped(name: str) -> Error:
    return NotFound(f'collection "{name}" was dropped')
