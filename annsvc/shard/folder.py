"""A data folder: its lock, a subfolder for each collection, and the aliases."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from annsvc.errors import AlreadyExists, FailedPrecondition
from annsvc.shard import state
from annsvc.storage import files
from annsvc.storage.forks import Owner
from annsvc.types import Schema

_SCRAP = ".scrap-"  # A collection half made or half removed. No collection's name starts with a dot.
_ALIASES = "aliases.json"


class DataFolder:
    """Changes come from one thread at a time."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._root = Path(path).absolute()
        self._collections = self._root / "collections"
        self._owner = Owner()
        with files.typed_errors(f"open the data folder {self._root}"):
            files.make_folder(self._collections)
            self._lock = files.lock_folder(self._root)
            with os.scandir(self._collections) as entries:
                found = [entry.name for entry in entries if entry.is_dir()]
            for name in found:
                if name.startswith(_SCRAP):
                    shutil.rmtree(self._collections / name, ignore_errors=True)
        self.names = {name for name in found if not name.startswith(".")}
        self._aliases: Mapping[str, str] | None = None

    @property
    def inherited(self) -> bool:
        """Whether this process is a fork of the one that opened the folder."""
        return self._owner.inherited

    def check_open(self) -> None:
        if self._lock.closed:
            raise FailedPrecondition("the database is closed")

    def check_owned(self) -> None:
        self._owner.check()
        self.check_open()

    def path(self, name: str) -> Path:
        return self._collections / name

    def _scrap(self) -> Path:
        return self._collections / f"{_SCRAP}{secrets.token_hex(4)}"

    def create(self, schema: Schema) -> None:
        folder, draft = self.path(schema.name), self._scrap()
        with files.typed_errors(f'create collection "{schema.name}"'):
            if folder.exists():  # Perhaps in another case, on a file system that ignores it.
                raise AlreadyExists(f'a collection named "{schema.name}" already exists')
            try:
                state.create(draft, schema)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
            self.names.add(schema.name)
            files.sync_folder(self._collections)

    def remove(self, name: str) -> None:
        scrap = self._scrap()
        with files.typed_errors(f'drop collection "{name}"'):
            self.path(name).rename(scrap)
            self.names.remove(name)
            files.sync_folder(self._collections)
        shutil.rmtree(scrap, ignore_errors=True)

    @property
    def aliases(self) -> Mapping[str, str]:
        if (aliases := self._aliases) is None:
            path = self._root / _ALIASES
            with files.typed_errors("read the aliases"):
                aliases = self._aliases = files.load_json(path) if path.exists() else {}
        return aliases

    def save_aliases(self, aliases: Mapping[str, str]) -> None:
        try:
            with files.typed_errors("save the aliases"):
                files.save_json(self._root / _ALIASES, aliases)
        finally:
            self._aliases = None  # Even a save that failed may have taken effect.

    def close(self) -> None:
        self._lock.close()
