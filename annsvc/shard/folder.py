"""A data folder: its lock, a subfolder for each collection, and the aliases."""

import errno
import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from annsvc.errors import AlreadyExists, DataLoss, FailedPrecondition
from annsvc.shard import state
from annsvc.storage import files
from annsvc.storage.forks import Owner, reader_lock
from annsvc.storage.store import Store
from annsvc.types import Schema

COLLECTIONS = "collections"
CACHES = "caches"  # What a folder has in its place if it is the cache of a bucket.
_SCRAP = ".scrap-"  # A collection half made or half removed. No collection's name starts with a dot.
_DROPPED = ".dropped-"  # With a name after it, marks a collection that is being removed where it lies.
_ALIASES = "aliases.json"


class DataFolder:
    """Changes come from one thread at a time, and any may read. Each change happens whole or not at all."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._root, self._owner = Path(path).absolute(), Owner()
        self._collections = self._root / COLLECTIONS
        with files.typed_errors(f"open the data folder {self._root}"):
            if (self._root / CACHES).is_dir() and not self._collections.is_dir():
                raise FailedPrecondition(f"{self._root} is the cache of a bucket: give the bucket's URL as well")
            files.make_folder(self._collections)
            self._lock = files.lock_folder(self._root)
            try:
                found = files.names_in(self._collections, only_folders=True)
            except OSError:
                self._lock.close()
                raise
        self._dropped = [name.removeprefix(_DROPPED) for name in found if name.startswith(_DROPPED)]
        self.names = frozenset(name for name in found if not name.startswith(".") and name not in self._dropped)
        self._aliases: Mapping[str, str] | None = None
        self._reading_aliases = reader_lock()
        self._scraps = [self.path(name) for name in found if name.startswith(_SCRAP)]
        self._stray: str | None = None  # A collection whose creation failed, but which may be there.
        self._synced = False  # Whether the disk is known to hold `names`. A kill may have cut off a change.
        with suppress(OSError):  # Reading goes on without it.
            self._sync()

    @property
    def inherited(self) -> bool:
        """Whether this process is a fork of the one that opened the folder."""
        return self._owner.inherited

    def check_open(self) -> None:
        if self._lock.closed and not self.inherited:  # A child gives up the lock at once.
            raise FailedPrecondition("the database is closed")

    def check_owned(self) -> None:
        self._owner.check()
        self.check_open()

    def path(self, name: str) -> Path:
        return self._collections / name

    def _new_scrap(self) -> Path:
        self._scraps.append(self.path(f"{_SCRAP}{secrets.token_hex(4)}"))
        return self._scraps[-1]

    def _sync(self) -> None:
        """Make the renames so far durable. Until then a scrap may yet be a collection, and must be kept."""
        if self._stray and self.path(self._stray).exists():
            files.rename(self.path(self._stray), self._new_scrap())
        elif not self._synced:
            files.sync_folder(self._collections)
        self._stray, self._synced = None, True
        while self._scraps:
            files.remove(self._scraps.pop())
        for name in self._dropped.copy():
            files.remove(self.path(name))
            if not self.path(name).exists():
                files.sync_folder(self._collections)
                files.erase(self._collections, [_DROPPED + name])
                self._dropped.remove(name)

    def create(self, schema: Schema, fill: Callable[[Store], None] = lambda _: None) -> None:
        with files.typed_errors(f'create collection "{schema.name}"'):
            self._sync()
            if schema.name in self._dropped:  # Learn why its files could not be removed.
                files.erase(self._collections, [schema.name])
                self._sync()
            if self.path(schema.name).exists():  # Perhaps in another case, on a file system that ignores it.
                raise AlreadyExists(f'a collection named "{schema.name}" already exists')
            if not self.names:  # Whoever made these folders may not have lived to sync them.
                files.sync_folder(self._root)
                with suppress(PermissionError):
                    files.sync_folder(self._root.parent)
            try:
                state.create(draft := self._new_scrap(), schema, fill)
                self._stray, self._synced = schema.name, False
                files.rename(draft, self.path(schema.name))
                self._stray, self._synced = None, True
                self.names |= {schema.name}
            finally:
                with suppress(OSError):
                    self._sync()

    def remove(self, name: str) -> None:
        with files.typed_errors(f'drop collection "{name}"'):
            self._synced = False
            try:
                self._set_aside(name)
                self._synced = True
            finally:
                if self.path(_DROPPED + name).exists():
                    self._dropped.append(name)
                if name in self._dropped or not self.path(name).exists():
                    self.names -= {name}
                with suppress(OSError):
                    self._sync()

    def _set_aside(self, name: str) -> None:
        try:
            files.rename(self.path(name), self._new_scrap())
        except OSError as error:
            if error.errno != errno.EXDEV:  # An overlay does not rename a folder of its lower layer.
                raise
            files.make_folder(self.path(_DROPPED + name))

    @property
    def aliases(self) -> Mapping[str, str]:
        """The same object until they are saved again."""
        if (aliases := self._aliases) is None:
            self._owner.check_reading()
            with self._reading_aliases:
                if (aliases := self._aliases) is None:
                    aliases = self._aliases = self._load_aliases()
        return aliases

    def _load_aliases(self) -> Mapping[str, str]:
        path = self._root / _ALIASES
        try:
            with files.typed_errors("read the aliases"):
                return files.load_json(path) if path.exists() else {}
        except DataLoss as error:
            raise DataLoss(f"{error}. Delete it from the data folder, and set the aliases again") from error

    def save_aliases(self, aliases: Mapping[str, str]) -> None:
        try:
            with files.typed_errors("save the aliases"):
                self._sync()
                files.save_json(self._root / _ALIASES, aliases)
        finally:
            with self._reading_aliases:  # Or a reader of the old file could put its aliases back afterwards.
                self._aliases = None  # Even a save that failed may have taken effect.

    def close(self) -> None:
        if not self._lock.closed:
            with suppress(OSError):
                self._sync()
        self._lock.close()
