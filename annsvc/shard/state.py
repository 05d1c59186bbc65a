"""A collection's folder and its current snapshot: every change to either goes through here."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from annsvc.errors import DataLoss, Error
from annsvc.runtime import progress
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.manifest import GENERATIONS, STORE_PREFIX, Manifest, new_store_folder
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.write_queue import Waiting, WriteQueue
from annsvc.shard.writes import Resolution, Write
from annsvc.storage import files, version1
from annsvc.storage.forks import Owner
from annsvc.storage.store import Store
from annsvc.types import Schema

log = logging.getLogger("annsvc")
SCRUB_DELAY, SCRUB_PAUSE = 60.0, 1.0  # In seconds: after opening, and between blocks.
_SHARED_BYTES = 256 << 10  # A larger write gains little from company, and would hold up the small ones.


def create(folder: Path, schema: Schema, fill: Callable[[Store], None] = lambda _: None) -> None:
    fill(store := Store.create(new_store_folder(folder), schema))
    Manifest(schema, store.folder.name, 1).save(folder, store)


def save_records(store: Store, current: Record | None, previous: Record | None) -> None:
    store.set(GENERATIONS, [record and record.to_json() for record in (current, previous)])


def _is_small(write: Write) -> bool:
    return write.where is None and write.nbytes <= _SHARED_BYTES


class Indexes(NamedTuple):
    generation: Generation | None
    previous: Record | None
    queries: np.ndarray | None = None  # Those that a new generation was tuned on.


class State:
    """A shard's locks are taken in this order: the opener's, `LocalShard`'s for rebuilds, the index's, the writer's.

    The last is held only briefly, so writes go on while an index is built.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._manifest = folder, Manifest.load(folder)
        self.schema = self._manifest.schema
        self._indexing, self._writing = threading.Lock(), threading.Lock()
        self._owner, self._queue = Owner(), WriteQueue[Write]()
        self._refusal: Error | None = None
        self.was_written = False
        self._scrub_at = time.monotonic() + SCRUB_DELAY
        self._drafts: list[Record] = []  # Saved but not yet current, so their files stay.
        self.repairs: list[str] = []  # Damage found on opening, for the next check to report.
        self._store: Store | None = self._open_store()
        # Whether the disk is known to hold `_manifest`. A switch may have been cut off if anything is left of one.
        self._manifest_synced = not self._leftovers()
        self._load_generations()
        with suppress(OSError):  # Reading goes on without it.
            if self._manifest.serial:
                self._sync_manifest()
            for parent in (folder, self.store.folder):
                for name in files.names_in(parent):
                    if name.endswith(".tmp"):
                        files.remove(parent / name)
        self._remove_unused()

    def _open_store(self) -> Store:
        folder = self.folder / self._manifest.store
        if not self._manifest.serial:
            try:
                self._migrate()
            except OSError as error:
                log.warning('collection "%s" stays in format version 1 for now: %s', self.schema.name, error)
                return Store(folder, self.schema, partial(version1.in_memory, id_type=self.schema.id_type))
        return Store(folder, self.schema)

    def _migrate(self) -> None:
        version1.migrate(self.folder / self._manifest.store, self.schema.id_type)
        self._manifest = replace(self._manifest, serial=1)

    def _leftovers(self) -> list[Path]:
        current = self.store.folder
        stores = [self.folder / name for name in files.names_in(self.folder) if name.startswith(STORE_PREFIX)]
        catalogue = [current / name for name in files.names_in(current) if name.startswith(version1.CATALOGUE)]
        return [path for path in stores if path != current] + catalogue

    def _sync_manifest(self) -> None:
        """Until this succeeds, a restart could find either store, so nothing is written to one or deleted."""
        if self._manifest_synced:
            return
        if not self._manifest.serial:
            self._migrate()
        if self.store.in_memory:
            self._store = Store(self.store.folder, self.schema)
        if self._manifest.is_saved(self.folder):
            files.sync_folder(self.folder)
        else:
            self._manifest.save(self.folder, self.store)
        self._manifest_synced = True
        with suppress(OSError):
            for path in self._leftovers():
                files.remove(path)

    def mend_manifest(self) -> bool:
        """Write it again if it was damaged since opening."""
        self._owner.check()
        with self._writing:
            if not self._manifest_synced or self._manifest.is_saved(self.folder):
                return False
            self._manifest.save(self.folder, self.store)
            return True

    def _load_generations(self) -> None:
        record = previous = lost = generation = None
        try:
            stored = self.store.setting(GENERATIONS, [None, None])
            record, previous = (fields and Record.from_json(fields) for fields in stored)
            generation = generations.load(self.store.folder, record, self.schema.metric) if record else None
        except (DataLoss, KeyError, TypeError, ValueError) as error:
            log.warning('the index of "%s" is damaged (%s); it will be built again', self.schema.name, error)
            lost = record
            self.repairs.append(f"the index was damaged ({error}), and is built again from the originals")
        if record and generation and generation.record.segments != record.segments:
            self.repairs.append("a segment was damaged, and is built again from the originals")
        self._publish(generation, previous, lost)

    def _closed(self) -> Error:
        assert self._refusal
        return type(self._refusal)(*self._refusal.args)

    @property
    def store(self) -> Store:
        if (store := self._store) is None:
            raise self._closed()
        return store

    @property
    def snapshot(self) -> Snapshot:
        if (snapshot := self.current) is None:
            raise self._closed()
        self._owner.check_reading()
        snapshot.rows.notice_cut()
        return snapshot

    def _publish(self, generation: Generation | None, previous: Record | None, lost: Record | None) -> None:
        self.current: Snapshot | None = Snapshot(self.store.rows, generation, self.schema.metric, previous, lost)

    @contextmanager
    def writing(self) -> Iterator[Store]:
        """Exclusive use of the store. What was committed inside becomes visible on the way out."""
        self._owner.check()
        with self._writing, files.typed_errors(f'write to collection "{self.schema.name}"'):
            self._sync_manifest()
            self._catch_up()
            try:
                yield self.store
            finally:
                self._catch_up()

    def _catch_up(self) -> None:
        snapshot, store = self.snapshot, self.store
        store.recover()
        if store.rows is not snapshot.rows:
            self.was_written = True
            self._publish(snapshot.generation, snapshot.previous, snapshot.lost)

    def write(self, write: Write) -> int:
        """Store it durably, and count the rows that it patched or deleted. Callers who wait together share a sync."""
        self._owner.check()
        return self._queue.submit(write, self._lead)

    def _lead(self, own: Waiting[Write]) -> None:
        with self.writing() as store:
            progress.checkpoint()
            resolution = Resolution(self.snapshot)
            counts = {own: resolution.take(own.content)}
            for other in self._queue.others(own) if _is_small(own.content) else ():
                with suppress(Error):  # Its caller meets the error again in its own turn.
                    counts[other] = resolution.take(other.content) if _is_small(other.content) else None
            resolution.commit(store)
        for waiting, count in counts.items():  # Only now can their callers read them.
            waiting.outcome = count

    @property
    def is_verifying(self) -> bool:
        return not self.store.scrubbed

    def verify_some(self) -> None:
        """Verify more of the rows that are cached, and a few from the disk itself if it is time to."""
        store = self.store
        store.verify_cached()
        if store.scrubbed or time.monotonic() < self._scrub_at:
            return
        with files.typed_errors(f'verify collection "{self.schema.name}"'), suppress(FileNotFoundError):  # Compacted.
            store.scrub_some()
        self._scrub_at = time.monotonic() + SCRUB_PAUSE

    def change_index(self, change: Callable[[Snapshot], Indexes | None], *, wait: bool = True) -> None:
        """Make what `change` gives durable, and then current. No other change comes between its snapshot and that.

        Without `wait`, do nothing if another change is under way.
        """
        self._owner.check()
        if not self._indexing.acquire(blocking=wait):
            return
        try:
            if new := change(self.snapshot):
                self._install(new)
        finally:
            self._indexing.release()

    def _install(self, new: Indexes) -> None:
        try:
            if new.generation:
                self._save(new.generation, new.queries)
            with self.writing() as store:
                save_records(store, new.generation.record if new.generation else None, new.previous)
                self._publish(new.generation, new.previous, None)
        finally:
            self._remove_unused()

    def _save(self, generation: Generation, queries: np.ndarray | None) -> None:
        with files.typed_errors(f'save the index of collection "{self.schema.name}"'):
            generations.save(self.store.folder, generation, queries)

    def save_draft(self, generation: Generation, queries: np.ndarray | None) -> None:
        """Write its files, and keep them until `release_draft`, which must follow even if this fails."""
        with self._indexing:
            self._drafts.append(generation.record)
            self._save(generation, queries)

    def release_draft(self, draft: Record) -> None:
        with self._indexing:
            self._drafts = [each for each in self._drafts if each is not draft]
            self._remove_unused()

    def _remove_unused(self) -> None:
        """Delete the index files that no generation or draft names. What is left goes when the shard next opens."""
        store, snapshot = self._store, self.current
        if store and snapshot and store.synced and self._manifest_synced:
            with suppress(OSError):
                generations.remove_others(store.folder, snapshot.record, snapshot.previous, *self._drafts)

    def replace_store(self, store: Store, new: Indexes, catch_up: Callable[[Store], None]) -> None:
        """Switch to a compacted store, once `catch_up` has copied the last writes to it from the old one."""
        with self._indexing, self.writing() as old:
            catch_up(old)
            manifest = Manifest(self.schema, store.folder.name, self._manifest.serial + 1)
            self._manifest_synced = False
            try:
                manifest.save(self.folder, store)
                lost = self.snapshot.lost
                self._manifest, self._store = manifest, store
                self._publish(new.generation, new.previous, lost)
            finally:
                with suppress(OSError):
                    self._sync_manifest()

    def discard(self, store_folder: Path) -> None:
        """Delete a new store, unless the manifest names it or may."""
        if self._manifest_synced and store_folder.name != self._manifest.store:
            files.remove(store_folder)

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`. The files close once no reader holds their rows."""
        if self._owner.inherited:
            return
        with self._indexing, self._writing:
            if self._store and self._manifest_synced:
                with suppress(OSError, Error):
                    self._store.finish()
            self._refusal, self._store, self.current = refusal, None, None
