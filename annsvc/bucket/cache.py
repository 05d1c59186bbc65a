"""A shard's folder as the machine of its log: a checkpoint, and the entries after it."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from annsvc.bucket import checkpoints, effects
from annsvc.bucket.checkpoints import Content
from annsvc.bucket.log import Checkpoint, Entry, Log
from annsvc.errors import DataLoss, FailedPrecondition, PermissionDenied, ResourceExhausted, Unavailable
from annsvc.shard import compaction, state
from annsvc.shard.manifest import ADOPTED, EPOCH, POSITION
from annsvc.shard.opener import Opener
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import Indexes, State
from annsvc.storage import files
from annsvc.storage.records import NO_ROWS
from annsvc.storage.rows import RowSet
from annsvc.storage.store import Store
from annsvc.types import Schema

_LEAST_REACH, _ROWS_AN_ENTRY = 64, 200  # An entry takes about as long to fetch and apply as so many rows do to load.


class Cache:
    """`on_entry` hears of each entry once it is applied, with the settings that it changes."""

    def __init__(
        self, log: Log, schema: Schema, folder: Path, opener: Opener, on_entry: Callable[[Entry, dict], None]
    ) -> None:
        self._log, self._schema, self._folder, self._opener, self._on_entry = log, schema, folder, opener, on_entry
        self._recent: dict[int, tuple[int, np.ndarray]] = {}  # The size and the revised ids of entries with parts.

    def _rows(self) -> RowSet:
        with self._opener.unnoticed() as opened:
            return opened.snapshot.rows

    def position(self) -> int:
        with suppress(DataLoss):
            return self._rows().setting(POSITION, -1)
        return -1

    def reach(self) -> int:
        return _LEAST_REACH + self._rows().count // _ROWS_AN_ENTRY

    def is_of_epoch(self, checkpoint: Checkpoint) -> bool:
        return self._rows().setting(EPOCH) == Content.of(checkpoint).epoch

    def has_adopted(self, checkpoint: Checkpoint) -> bool:
        return self._rows().setting(ADOPTED) == checkpoint.number

    def bytes_since(self, checkpoint: Checkpoint) -> int:
        return sum(size for number, (size, _) in self._recent.copy().items() if number > checkpoint.position)

    def revised_since(self, checkpoint: Checkpoint, rows: RowSet) -> np.ndarray:
        ids = [ids for number, (_, ids) in self._recent.items() if number > checkpoint.position and len(ids)]
        found = rows.rows_of(np.concatenate(ids)) if ids else NO_ROWS
        return np.unique(found[found >= 0])

    def apply(self, entry: Entry) -> None:
        settings = {}
        if entry.parts:
            effect = effects.effect_in(entry.parts, self._schema)
            with _as_unavailable(), self._opener as opened, opened.writing() as store:
                settings = _apply(effect, entry.number, store)
            self._recent[entry.number] = sum(map(len, entry.parts)), effect.revised
        if checkpoint := entry.checkpoint:
            self._recent = {number: each for number, each in self._recent.items() if number > checkpoint.position}
        self._on_entry(entry, settings)

    def load(self, checkpoint: Checkpoint) -> None:
        if self.position() >= 0:
            with self._opener as opened, compaction.new_store(opened) as store:
                indexes = self.fill(opened, checkpoint, store)
                self.switch(opened, store, indexes, checkpoint.position)
            return
        self._opener.close_unused(lambda _: None)
        with files.typed_errors(f'load collection "{self._schema.name}" into the cache'):
            files.remove(self._folder)
            state.create(self._folder, self._schema, lambda store: self._fill(checkpoint, store))

    def _fill(self, checkpoint: Checkpoint, store: Store) -> None:
        checkpoints.load(self._log, checkpoint, self._schema, store)
        self.mark(store, checkpoint)

    def fill(self, opened: State, checkpoint: Checkpoint, store: Store) -> Indexes:
        """Load a checkpoint into a store that is to take the place of the open one."""
        self._fill(checkpoint, store)
        compaction.prepare_like(opened.store.rows, store)
        return checkpoints.indexes_in(checkpoint, store.folder, self._schema.metric)

    @staticmethod
    def mark(store: Store, checkpoint: Checkpoint) -> None:
        marks = {POSITION: checkpoint.position, EPOCH: Content.of(checkpoint).epoch, ADOPTED: checkpoint.number}
        store.set_all({name: json.dumps(value) for name, value in marks.items()})

    def replay(self, store: Store, until: int) -> None:
        """Bring a store that is not yet in use up to an entry."""
        for entry in self._log.entries(store.setting(POSITION), until):
            if entry.parts:
                _apply(effects.effect_in(entry.parts, self._schema), entry.number, store)

    def switch(self, opened: State, store: Store, indexes: Indexes, until: int) -> None:
        """The caller keeps the follower from applying anything meanwhile."""
        self.replay(store, until)
        if not store.folder.exists():
            raise FailedPrecondition("the cache was loaded afresh meanwhile; try again")
        opened.replace_store(store, indexes, lambda _: None)
        if opened.snapshot.lost:
            opened.change_index(lambda _: indexes)
        opened.repairs.clear()

    def adopt_index(self, opened: State, checkpoint: Checkpoint) -> None:
        """Take the index of a checkpoint of this epoch in place of our own."""

        def adopted(now: Snapshot) -> Indexes:
            with files.typed_errors(f'load the index of collection "{self._schema.name}" into the cache'):
                checkpoints.download_index(self._log, checkpoint, now.rows.folder)
            return checkpoints.indexes_in(checkpoint, now.rows.folder, self._schema.metric, now.generation)

        opened.change_index(adopted)
        self.note_adopted(opened, checkpoint.number)

    @staticmethod
    def note_adopted(opened: State, number: int | None) -> None:
        with opened.writing() as store:
            store.set(ADOPTED, number)


@contextmanager
def _as_unavailable() -> Iterator[None]:
    """The entry stands whatever befalls this disk, so a client should go on through another server."""
    try:
        yield
    except (ResourceExhausted, PermissionDenied) as error:
        raise Unavailable(f"this server's cache cannot be written ({error})") from error


def _apply(effect: effects.Effect, number: int, store: Store) -> dict:
    """The position is stored in the same commit, so the folder is a true cache after any crash."""
    if number <= store.setting(POSITION):
        return {}
    effect.apply(store, {POSITION: str(number)})
    return dict(effect.settings)
