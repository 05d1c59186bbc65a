"""A data folder in this process: one subfolder for each collection."""

import atexit
import logging
import os
import secrets
import shutil
import threading
from pathlib import Path

import numpy as np

from annsvc import reduce
from annsvc.api import Collection, Database
from annsvc.engine.collection import LocalCollection
from annsvc.errors import AlreadyExists, Error, FailedPrecondition, NotFound
from annsvc.reduce import measures
from annsvc.shard import state
from annsvc.storage import files
from annsvc.types import Schema

log = logging.getLogger("annsvc")
_SCRAP = ".scrap-"  # A collection half made or half removed. No collection's name starts with a dot.


def _compile_fitting_kernels() -> None:
    """These compile on first use, which would hold the GIL for seconds in the middle of serving."""
    rows = np.eye(4, dtype=np.float32)
    measures.pair_distances(rows, reduce.fit("diffred", rows, 2, k1=1).transform(rows))


class LocalDatabase(Database):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        root = Path(path).absolute()
        self._folder = root / "collections"
        with files.typed_errors(f"open the data folder {root}"):
            files.make_folder(self._folder)
            self._folder_lock = files.lock_folder(root)
            for scrap in self._folder.glob(f"{_SCRAP}*"):
                shutil.rmtree(scrap, ignore_errors=True)
        self._open: dict[str, LocalCollection] = {}
        self._lock = threading.Lock()
        self._served = False
        atexit.register(self.close)

    def warm_up(self) -> None:
        """Get ready to serve: compile what jobs need, open every collection, and have jobs leave a core for queries."""
        self._served = True
        _compile_fitting_kernels()
        for name in self.list_collections():
            try:
                self._collection(name)
            except Error as error:
                log.error("%s", error)

    def list_collections(self) -> list[str]:
        self._check_open()
        return sorted(path.name for path in self._folder.iterdir() if path.is_dir() and not path.name.startswith("."))

    def _check_open(self) -> None:
        if self._folder_lock.closed:
            raise FailedPrecondition("the database is closed")

    def _existing(self, name: str) -> Path:
        if name not in self.list_collections():  # Not `exists`, which some file systems answer without case.
            raise NotFound(f'there is no collection named "{name}"')
        return self._folder / name

    def _scrap_folder(self) -> Path:
        return self._folder / f"{_SCRAP}{secrets.token_hex(4)}"

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        if shards > 1:
            raise FailedPrecondition("several shards need a server on a Ray cluster: annsvc serve --ray ADDRESS")
        folder, draft = self._folder / schema.name, self._scrap_folder()
        with self._lock, files.typed_errors(f'create collection "{schema.name}"'):
            self._check_open()
            if folder.exists():
                raise AlreadyExists(f'a collection named "{schema.name}" already exists')
            try:
                state.create(draft, schema)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
            files.sync_folder(self._folder)
        return self._collection(schema.name)

    def _collection(self, name: str) -> Collection:
        if collection := self._open.get(name):
            return collection
        with self._lock:
            if name not in self._open:
                folder = self._existing(name)
                try:
                    with files.typed_errors("read its files"):
                        self._open[name] = LocalCollection(folder, lambda: self._served)
                except Error as error:
                    raise type(error)(f'collection "{name}" cannot be opened: {error}') from error
            return self._open[name]

    def _drop_collection(self, name: str) -> None:
        scrap = self._scrap_folder()
        with self._lock, files.typed_errors(f'drop collection "{name}"'):
            folder = self._existing(name)
            if collection := self._open.pop(name, None):
                collection._close(NotFound(f'collection "{name}" was dropped'))
            folder.rename(scrap)
            files.sync_folder(self._folder)
        shutil.rmtree(scrap, ignore_errors=True)

    def close(self) -> None:
        with self._lock:
            while self._open:
                self._open.popitem()[1]._close(FailedPrecondition("the database is closed"))
            self._folder_lock.close()
        atexit.unregister(self.close)
