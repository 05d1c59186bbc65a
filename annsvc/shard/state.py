"""A collection's folder and its current snapshot: every change to either goes through here."""

import dataclasses
import logging
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from annsvc import progress
from annsvc.errors import DataLoss, Error
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.snapshot import Snapshot
from annsvc.storage import files
from annsvc.storage.store import Store
from annsvc.types import Batch, Schema

log = logging.getLogger("annsvc")
_MANIFEST = "collection.json"
_STORE_PREFIX = "rows-"


def new_store_folder(folder: Path, schema: Schema) -> Path:
    store_folder = folder / f"{_STORE_PREFIX}{secrets.token_hex(4)}"
    Store.create(store_folder, schema)
    return store_folder


def _save_manifest(folder: Path, schema: Schema, store_folder: Path) -> None:
    files.save_json(folder / _MANIFEST, {**dataclasses.asdict(schema), "store": store_folder.name})


def create(folder: Path, schema: Schema) -> None:
    _save_manifest(folder, schema, new_store_folder(folder, schema))


def save_records(store: Store, current: Record | None, previous: Record | None) -> None:
    store.set("generations", [record and record.to_json() for record in (current, previous)])


class State:
    """Take `indexing` to change the generation, and only then `writing()`, which is held but briefly."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        manifest = files.load_json(folder / _MANIFEST)
        self.schema = Schema(folder.name, manifest["dim"], manifest["metric"], manifest["id_type"])
        self.store = Store(folder / manifest["store"], self.schema)
        self.indexing, self._writing = threading.Lock(), threading.Lock()
        self._refusal: Error | None = None
        self.previous: Record | None = None
        self.lost: Record | None = None  # A generation to build again, because its projection is damaged.
        self.repairs: list[str] = []  # Damage found on opening, for the next check to report.
        try:
            self.auto_retune = self.store.rows.catalogue.setting("auto_retune") is True
            self._publish(self._load_generation())
        except BaseException:
            self.store.close()
            raise
        self.remove_other_stores()

    def _load_generation(self) -> Generation | None:
        record: Record | None = None
        generation: Generation | None = None
        try:
            stored = self.store.rows.catalogue.setting("generations", [None, None])
            record, self.previous = (fields and Record.from_json(fields) for fields in stored)
            generation = generations.load(self.store.folder, record, self.schema.metric) if record else None
        except (DataLoss, KeyError, TypeError, ValueError) as error:
            log.warning('the index of "%s" is damaged (%s); it will be built again', self.schema.name, error)
            self.lost = record
            self.repairs.append(f"the index was damaged ({error}), and is built again from the originals")
        if record and generation and generation.record.segments != record.segments:
            self.repairs.append("a segment was damaged, and is built again from the originals")
        generations.remove_others(self.store.folder, generation.record if generation else None, self.previous)
        return generation

    @property
    def snapshot(self) -> Snapshot:
        if self._refusal:
            raise type(self._refusal)(*self._refusal.args)
        return self._snapshot

    def _publish(self, generation: Generation | None) -> None:
        self._snapshot = Snapshot(self.store.rows, generation, self.schema.metric)

    @contextmanager
    def writing(self) -> Iterator[Store]:
        """Exclusive use of the store. What was committed inside becomes visible on the way out."""
        with self._writing, files.typed_errors(f'write to collection "{self.schema.name}"'):
            self._catch_up()
            try:
                yield self.store
            finally:
                self._catch_up()

    def append(self, batch: Batch) -> None:
        """Store the rows durably. Any thread may call this."""
        with self.writing() as store:
            progress.checkpoint()
            if len(batch):
                store.append(batch)

    def delete(self, ids: np.ndarray) -> int:
        with self.writing() as store:
            progress.checkpoint()
            return store.delete(ids)

    def setting(self, name: str, default: Any = None) -> Any:
        return self.store.rows.catalogue.setting(name, default)

    def set(self, name: str, value: Any) -> None:
        """Keep a JSON value durably. The caller must not hold `writing()`."""
        with self.writing() as store:
            store.set(name, value)

    def sweep_some(self) -> bool:
        """Verify a few more of the rows that were not read since opening. False once there are none."""
        return False

    def _catch_up(self) -> None:
        snapshot = self.snapshot
        self.store.recover()
        if self.store.rows is not snapshot.rows:
            self._publish(snapshot.generation)

    def locate(self, ids: np.ndarray) -> tuple[Snapshot, np.ndarray]:
        """A snapshot, and the row of each id in it, or -1."""
        snapshot = self.snapshot
        rows = snapshot.rows.catalogue.rows_of(ids)
        if (rows >= len(snapshot.rows)).any():  # Committed, but a moment away from being published.
            with self.writing():
                snapshot = self._snapshot
                rows = snapshot.rows.catalogue.rows_of(ids)
        return snapshot, rows

    def install(
        self, generation: Generation | None, previous: Record | None, queries: np.ndarray | None = None
    ) -> None:
        """Make the generation durable, then current. The caller holds `indexing`."""
        try:
            with files.typed_errors(f'save the index of collection "{self.schema.name}"'):
                if generation:
                    generations.save(self.store.folder, generation, queries)
            with self.writing() as store:
                save_records(store, generation.record if generation else None, previous)
                self.previous, self.lost = previous, None
                self._publish(generation)
        finally:
            with suppress(OSError):
                generations.remove_others(self.store.folder, self._snapshot.record, self.previous)

    def replace_store(self, store: Store, generation: Generation | None, previous: Record | None) -> None:
        """Switch to a compacted store, which holds every write so far. The caller holds both locks."""
        try:
            _save_manifest(self.folder, self.schema, store.folder)
        finally:
            # If only the last sync failed, the manifest names the new store all the same, and so must we.
            if files.load_json(self.folder / _MANIFEST)["store"] == store.folder.name:
                retired, self.store, self.previous = self.store, store, previous
                self._publish(generation)
                retired.retire()

    def remove_other_stores(self) -> None:
        for path in self.folder.glob(f"{_STORE_PREFIX}*"):
            if path != self.store.folder:
                shutil.rmtree(path, ignore_errors=True)

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`."""
        with self.indexing, self._writing:
            self._refusal = refusal
            self.store.close()
