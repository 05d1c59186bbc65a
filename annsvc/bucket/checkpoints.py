"""A shard's rows and index as the files of a checkpoint, and back. Dead rows go too, so that all keep their numbers."""

import json
import secrets
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from annsvc.bucket import effects
from annsvc.bucket.log import Checkpoint, Log
from annsvc.runtime import progress
from annsvc.shard import generation as generations
from annsvc.shard import manifest
from annsvc.shard.generation import Generation, Record
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import Indexes, save_records
from annsvc.storage import files
from annsvc.storage.rows import RowSet
from annsvc.storage.store import Store
from annsvc.types import Metric, Schema

Item = TypeVar("Item")
Answer = TypeVar("Answer")
_AT_ONCE = 4  # Files of some megabytes each.
_MOST_REVISION_FILES = 32


@dataclass(frozen=True)
class Content:
    epoch: str = ""  # Checkpoints of one epoch number their rows alike.
    rows: Sequence[Sequence[Any]] = ()  # Each file, with the row after its last.
    revisions: Sequence[str] = ()  # Later metadata, to be applied in order.
    dead: Sequence[Any] = ("", 0)  # The file that marks the dead rows, and how many they are.
    settings: Mapping[str, str] = field(default_factory=dict)
    generations: Sequence[Any] = (None, None)  # The records of the current one and the previous one.
    index: Mapping[str, str] = field(default_factory=dict)  # The file for each that those records name.

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> "Content":
        return cls(**checkpoint.content)

    @property
    def records(self) -> list[Record | None]:
        return [fields and Record.from_json(fields) for fields in self.generations]

    def listed_in(self, checkpoint: Checkpoint) -> Checkpoint:
        names = [*(name for name, _ in self.rows), *self.revisions, self.dead[0], *self.index.values()]
        return replace(checkpoint, content=vars(self), files=list(filter(None, names)))


def index_files(snapshot: Snapshot, base: Content) -> dict[str, files.File]:
    """Those that are to be uploaded. Once they are open, a flush may delete them."""
    names = {name for record in (snapshot.record, snapshot.previous) if record for name in record.file_names}
    paths = [snapshot.rows.folder / name for name in names - base.index.keys()]
    for path in paths:
        files.load_arrays(path)  # Damage must not spread.
    return {path.name: files.File(path) for path in paths}


def upload(
    log: Log, number: int, base: Content, snapshot: Snapshot, index: Mapping[str, files.File], revised: np.ndarray
) -> Content:
    """What a snapshot has beyond `base`, the content of checkpoint `number`. These rows were `revised` since then."""
    rows, put, records = snapshot.rows, partial(log.upload, number, None), (snapshot.record, snapshot.previous)
    kept, start = _kept_files(base.rows, rows)
    blocks = rows.blocks(np.arange(start, len(rows)))
    new = _in_turns(log, lambda some: [put(effects.pack_batch(rows.batch(some))), int(some[-1]) + 1], blocks)
    pieces, revisions = [*kept, *new], base.revisions
    if len(revisions) > _MOST_REVISION_FILES and len(revised):
        revisions, revised = (), np.unique(rows.revised)

    def put_revisions(some: np.ndarray) -> str:
        return put([some.astype("<i4").tobytes(), effects.pack_texts(rows.texts(some))])

    revisions = [*revisions, *_in_turns(log, put_revisions, rows.blocks(revised[rows.is_live(revised)]))]
    dead = (
        base.dead
        if rows.version == base.dead[1]
        else (put([zlib.compress(np.packbits(~rows.live).data)]), rows.version)
    )
    uploaded = {**base.index, **{name: put([file.read(0, file.size())]) for name, file in index.items()}}
    named = {name: uploaded[name] for record in records if record for name in record.file_names}
    stored = json.loads(json.dumps([record and record.to_json() for record in records]))
    return Content(base.epoch, pieces, revisions, dead, manifest.users_settings(rows.settings), stored, named)


def new_epoch() -> Content:
    return Content(secrets.token_hex(4))


def _kept_files(pieces: Sequence[Sequence[Any]], rows: RowSet) -> tuple[Sequence[Sequence[Any]], int]:
    """Small files at the end are uploaded again with the new rows, so that the files stay few."""
    ends, count = [0, *(end for _, end in pieces)], len(pieces)
    while count and ends[count] - ends[count - 1] < min(rows.block_rows // 2, 2 * (len(rows) - ends[count])):
        count -= 1
    return pieces[:count], ends[count]


def _in_turns(log: Log, request: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
    remaining = iter(items)
    while some := list(islice(remaining, _AT_ONCE)):
        progress.checkpoint()
        yield from log.bucket.map(request, some)


def load(log: Log, checkpoint: Checkpoint, schema: Schema, store: Store) -> None:
    """Fill an empty store."""
    content = Content.of(checkpoint)

    def download(name: str) -> Sequence[Any]:
        return log.download(checkpoint, name)[1]

    for parts in _in_turns(log, download, [name for name, _ in content.rows]):
        store.append(effects.unpack_batch(parts, schema))
    for numbers, texts in _in_turns(log, download, content.revisions):
        store.commit(
            revised=dict(zip(np.frombuffer(numbers, "<i4").tolist(), effects.unpack_texts(texts), strict=True))
        )
    if name := content.dead[0]:
        dead = np.flatnonzero(np.unpackbits(np.frombuffer(zlib.decompress(download(name)[0]), np.uint8)))
        store.commit(killed=dead[store.rows.is_live(dead)])
    download_index(log, checkpoint, store.folder)
    save_records(store, *content.records)
    store.commit(settings=content.settings)


def download_index(log: Log, checkpoint: Checkpoint, folder: Path) -> None:
    """Within an epoch, a name says what a file holds. So one that this replica has built will do."""
    for name, uploaded in Content.of(checkpoint).index.items():
        if not (folder / name).exists():
            data = log.download(checkpoint, uploaded)[1][0]
            with files.replacing(folder / name) as file:
                file.write(data)


def indexes_in(checkpoint: Checkpoint, folder: Path, metric: Metric, loaded: Generation | None = None) -> Indexes:
    current, previous = Content.of(checkpoint).records
    return Indexes(generations.load(folder, current, metric, loaded) if current else None, previous)
