"""Copy every row that can be verified out of a damaged collection, which is only read."""

import errno
import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from annsvc.errors import DataLoss, Error, InvalidArgument, NotFound
from annsvc.runtime import progress
from annsvc.shard import manifest
from annsvc.shard.folder import COLLECTIONS, DataFolder
from annsvc.shard.manifest import Manifest
from annsvc.storage import files, version1
from annsvc.storage.files import File
from annsvc.storage.journal import HEADER_COPY, JOURNAL, Journal
from annsvc.storage.metadata import MetadataPlaces, read_texts
from annsvc.storage.originals import ORIGINALS, high_water_mark, read_vectors, row_checksums
from annsvc.storage.records import Replay
from annsvc.storage.rows import block_rows
from annsvc.storage.store import Store
from annsvc.types import Batch

_BLOCK = 4096


@dataclass(frozen=True)
class Salvaged:
    collection: str
    rows: int
    lost_ids: tuple[int | str, ...]
    gaps: bool  # Whether some writes left no trace at all, so that other rows may be missing, or out of date.


class _Tolerant(File):
    """Reads zeros in place of a block that the disk cannot give."""

    def read(self, offset: int, size: int) -> bytes:
        try:
            return super().read(offset, size)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
        first = min(size, _BLOCK - offset % _BLOCK)
        if first == size:
            return bytes(size)
        half = max(first, (offset + size // 2) // _BLOCK * _BLOCK - offset)
        return self.read(offset, half) + self.read(offset + half, size - half)


def _open(path: Path) -> File:
    return _Tolerant(path) if path.exists() else files.MemoryFile(path)


def _journal(store: Path) -> Journal:
    return Journal(_open(store / JOURNAL), _open(store / HEADER_COPY))


def _find_manifest(folder: Path) -> Manifest:
    """Failing the file itself, the copy in the newest store that was ever complete."""
    try:
        with files.typed_errors(f"read {manifest.NAME}"):
            return Manifest.load(folder)
    except Error as error:
        stores = [folder / name for name in files.names_in(folder) if name.startswith(manifest.STORE_PREFIX)]
        copies = [Replay(_journal(store).commits(lenient=True)).settings.get(manifest.SETTING) for store in stores]
        if found := [Manifest.from_json(folder.name, json.loads(copy)) for copy in copies if copy]:
            return max(found, key=lambda each: each.serial)
        raise DataLoss(f'the schema of collection "{folder.name}" is lost: {error}') from error


class _Wreck:
    def __init__(self, folder: Path) -> None:
        found = _find_manifest(folder)
        self.schema, store = found.schema, folder / found.store
        self._originals = _open(store / ORIGINALS)
        self._journal = (
            _journal(store) if found.serial else version1.in_memory(store, self.schema.id_type, lenient=True)
        )
        self._replay = Replay(self._journal.commits(lenient=True))
        is_complete = (manifest.SETTING if found.serial else version1.WHOLE) in self._replay.settings
        self.gaps = self._journal.gaps or self._journal.end < high_water_mark(self._originals) or not is_complete
        self.lost_ids: list[int | str] = []
        self.saved = 0

    def _batches(self) -> Iterator[Batch]:
        replay, step = self._replay, block_rows(self.schema.dim)
        ids, places = replay.ids(self.schema.id_type), MetadataPlaces(replay)
        for start in range(0, len(ids), step):
            progress.advance(start / len(ids))
            rows = start + np.flatnonzero(replay.live[start : start + step])
            vectors = read_vectors(self._originals, self.schema.dim, start, start + step)[rows - start]
            texts = read_texts(self._journal.file, places.find(rows, len(places.revised)))
            sound = row_checksums(ids[rows], vectors) == replay.checksums[rows]
            sound &= np.array([text is not None for text in texts], bool)
            self.lost_ids += ids[rows[~sound]].tolist()
            if sound.any():
                yield Batch(
                    ids[rows[sound]], vectors[sound], [(texts[at] or b"").decode() for at in sound.nonzero()[0]]
                )

    def copy_to(self, store: Store) -> None:
        for batch in self._batches():
            store.append(batch)
        manifest.carry_settings(self._replay.settings, store)
        self.saved = store.rows.count


def salvage(data: Path, name: str, into: Path) -> Salvaged:
    """The copy appears in the data folder `into` whole or not at all, and has no index yet."""
    if into.resolve().is_relative_to(data.resolve()):
        raise InvalidArgument(f"salvage leaves {data} untouched, so it needs a new folder outside it, not {into}")
    with files.typed_errors(f'salvage collection "{name}"'):
        if not (data / COLLECTIONS).is_dir() or name not in files.names_in(data / COLLECTIONS):
            raise NotFound(f'there is no collection named "{name}" in {data}')
        with files.lock_folder(data, create=False):
            wreck = _Wreck(data / COLLECTIONS / name)
            with closing(DataFolder(into)) as target:
                target.create(wreck.schema, wreck.copy_to)
    return Salvaged(name, wreck.saved, tuple(sorted(wreck.lost_ids)), wreck.gaps)
