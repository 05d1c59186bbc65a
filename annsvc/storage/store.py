"""A store of rows in one folder, and the immutable views of it that readers hold."""

import json
import sqlite3
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from annsvc import limits, threads
from annsvc.errors import DataLoss, InvalidArgument, ResourceExhausted
from annsvc.inputs.rows import to_json
from annsvc.kernels.beam import MAX_ROWS
from annsvc.kernels.checksum import checksums
from annsvc.storage import files
from annsvc.storage.catalogue import Catalogue
from annsvc.storage.fields import Fields
from annsvc.storage.growing import Growing
from annsvc.storage.originals import Originals
from annsvc.types import Batch, Metadata, Rows, Schema

_ORIGINALS, _CATALOGUE = "originals.f32", "catalogue.sqlite"
_BLOCK_BYTES = 8 << 20
ALIVE = np.iinfo(np.int32).max


def _checksums(ids: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each row's checksum covers its id too, so a vector is never served under another's name."""
    if ids.dtype == object:
        of_ids = np.fromiter((zlib.crc32(text.encode()) for text in ids), np.uint32, len(ids))
    else:
        of_ids = (ids ^ ids >> 32).astype(np.uint32)
    return checksums(vectors.view(np.uint32)) ^ of_ids


@dataclass(frozen=True, eq=False)
class RowSet:
    """The store at one moment. Rows are numbered as they were written, and a write only adds rows or kills them."""

    vectors: np.ndarray
    ids: np.ndarray
    checksums: np.ndarray
    died: np.ndarray  # The version at which each row died, or ALIVE. Later writes change it in place.
    revised: np.ndarray  # The rows whose metadata was updated, in commit order and with repeats.
    folder: Path
    count: int  # Of the live rows.
    damaged: tuple[int, ...]  # Live rows known to fail their checksum.
    catalogue: Catalogue
    fields: Fields

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def version(self) -> int:
        """A row is live if `died[row] > version`. It counts the dead rows, so it rises only when a write kills one."""
        return len(self.ids) - self.count

    @cached_property
    def live(self) -> np.ndarray:
        """A mask of every row, for work that passes over them all."""
        return self.died > self.version

    def is_live(self, rows: Any) -> np.ndarray:
        return self.died[rows] > self.version

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or -1."""
        rows = self.catalogue.rows_of(ids)
        return np.where(rows < len(self), rows, -1)

    def page_rows(self, after: int | str | None, limit: int) -> np.ndarray:
        """The first `limit` live rows, in the order of their ids, whose ids come after `after`."""
        rows = np.flatnonzero(self.live if after is None else self.live & (self.ids > after))
        return rows[np.argsort(self.ids[rows])[:limit]].astype(np.int32)

    def texts(self, rows: np.ndarray) -> list[bytes | None]:
        """Each row's metadata as JSON: empty if it has none, and None if it is damaged."""
        return self.catalogue.metadata(rows)

    def metadata_between(self, start: int, stop: int) -> Iterator[list[tuple[int, bytes | None]]]:
        """The rows in the range that have metadata, live or dead, with their `texts`, in pages."""
        return self.catalogue.metadata_between(start, min(stop, len(self)))

    @property
    def block_rows(self) -> int:
        """How many rows to handle at once when passing over many."""
        return min(4096, max(1, _BLOCK_BYTES // (4 * self.vectors.shape[1])))

    def damage(self, rows: Any) -> DataLoss:
        ids = self.ids[list(rows)].tolist()
        named = ", ".join(map(repr, ids[:10])) + ", ..." * (len(ids) > 10)
        return DataLoss(
            f"{len(ids):,} stored row(s) fail their checksum, with ids {named}. "
            "Upsert or delete those ids, or restore the collection from a backup"
        )

    def _verified(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ids, vectors = self.ids[rows], self.vectors[rows]
        if len(wrong := rows[_checksums(ids, vectors) != self.checksums[rows]]):
            raise self.damage(wrong)
        return ids, vectors

    def vectors_of(self, rows: np.ndarray) -> np.ndarray:
        return self._verified(rows)[1]

    all_verified, waste = True, 0.0

    def verify(self, rows: np.ndarray) -> None:
        """Raise `DataLoss` if any of the rows is damaged. Opening has verified them all."""

    def prefetch(self, rows: np.ndarray) -> None:
        """Ask for the rows' pages together. Opening has read them all."""

    def _texts(self, rows: np.ndarray) -> list[bytes]:
        texts = self.catalogue.metadata(rows)
        if wrong := [row for row, text in zip(rows, texts, strict=True) if text is None]:
            raise self.damage(wrong)
        return [text or b"" for text in texts]

    def metadata(self, rows: np.ndarray) -> list[Metadata]:
        return json.loads(b"[%b]" % b",".join(text or b"{}" for text in self._texts(rows)))

    def read(self, rows: np.ndarray) -> Rows:
        return Rows(*self._verified(rows), self.metadata(rows))

    def batch(self, rows: np.ndarray) -> Batch:
        return Batch(*self._verified(rows), [text.decode() for text in self._texts(rows)])

    def find_damage(self) -> tuple[int, ...]:
        """Read everything, and return the live rows whose vector, id or metadata fails its checksum."""
        wrong = np.zeros(len(self), bool)

        def verify(part: slice) -> None:
            wrong[part] = _checksums(self.ids[part], self.vectors[part]) != self.checksums[part]

        threads.for_each_slice(verify, len(self), self.block_rows)
        for page in self.catalogue.metadata_between(0, len(self)):
            wrong[[row for row, text in page if text is None]] = True
        return tuple(np.flatnonzero(wrong & self.live).tolist())


class Store:
    """Owns the files. Its writing methods are for one thread at a time; `rows` may be read from any."""

    @staticmethod
    def create(folder: Path, schema: Schema) -> None:
        files.make_folder(folder)
        Originals.create(folder / _ORIGINALS, schema.dim)
        Catalogue.create(folder / _CATALOGUE)
        files.sync_folder(folder)

    def __init__(self, folder: Path, schema: Schema) -> None:
        self.folder = folder
        self._originals = Originals(folder / _ORIGINALS, schema.dim)
        self._catalogue = Catalogue(folder / _CATALOGUE)
        self._load(schema.id_type == "int")

    def _load(self, integer_ids: bool) -> None:
        self._checksums = Growing(self._catalogue.checksums())
        total = len(self._checksums.array)
        ids = np.zeros(total, np.int64) if integer_ids else np.full(total, "", object)
        live = np.zeros(total, bool)
        try:
            for page_ids, rows in self._catalogue.live():
                ids[rows], live[rows] = page_ids, True
        except (IndexError, ValueError, TypeError) as error:
            raise DataLoss(f"the ids in {_CATALOGUE} are damaged") from error
        self._ids, self._died = Growing(ids), Growing(np.where(live, ALIVE, 0).astype(np.int32))
        self._text_bytes = _text_bytes(ids[live])
        self.rows = RowSet(
            self._originals.view(total),
            ids,
            self._checksums.array,
            self._died.array,
            np.empty(0, np.int32),
            self.folder,
            int(live.sum()),
            (),
            self._catalogue,
            Fields(self.folder),
        )
        self.mark_damaged(self.rows.find_damage())
        self._in_doubt = False

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Ctrl-C or a lack of memory can strike between a commit and its effect on `rows`."""
        self._in_doubt = True
        try:
            yield
        except sqlite3.Error:  # It was rolled back.
            self._in_doubt = False
            raise
        self._in_doubt = False

    def recover(self) -> None:
        """After an interrupted write, learn from the catalogue whether it took place."""
        if self._in_doubt:
            self._load(self.rows.ids.dtype != object)

    @property
    def nbytes(self) -> int:
        """What the store holds in RAM."""
        rows = self.rows
        return rows.ids.nbytes + self._text_bytes + rows.checksums.nbytes + rows.died.nbytes + rows.fields.nbytes

    def append(self, batch: Batch) -> None:
        """Sync the vectors, then commit. Where an id comes twice, its last row is the live one."""
        first, total = len(self.rows), len(self.rows) + len(batch)
        if total > MAX_ROWS:
            raise ResourceExhausted(f"one collection or shard holds at most {MAX_ROWS:,} rows; use more shards")
        sums, replaced = _checksums(batch.ids, batch.vectors), self._catalogue.rows_of(batch.ids)
        try:
            self._originals.write(first, batch.vectors)
            vectors = self._originals.view(total)
            self._originals.sync()
        except OSError:
            with suppress(OSError):
                self._originals.release(first)
            raise
        with self._changing():
            with self._catalogue.transaction():
                self._catalogue.add(first, batch.ids, sums, batch.metadata)
            self._extend(batch, vectors, sums, replaced)

    def _extend(self, batch: Batch, vectors: np.ndarray, sums: np.ndarray, replaced: np.ndarray) -> None:
        latest = np.zeros(len(batch), bool)
        latest[len(batch) - 1 - np.unique(batch.ids[::-1], return_index=True)[1]] = True
        self._ids.extend(batch.ids)
        self._checksums.extend(sums)
        self._died.extend(np.where(latest, ALIVE, 0))
        self._text_bytes += _text_bytes(batch.ids)
        count = self.rows.count + int(latest.sum())
        self._publish(replaced, vectors=vectors, ids=self._ids.array, checksums=self._checksums.array, count=count)

    def delete(self, ids: np.ndarray) -> int:
        before, rows = self.rows.count, self._catalogue.rows_of(ids)
        if (rows >= 0).any():
            with self._changing():
                with self._catalogue.transaction():
                    self._catalogue.remove(ids)
                self._publish(rows, count=before)
        return before - self.rows.count

    def _publish(self, killed: np.ndarray, *, count: int, **changes: Any) -> None:
        killed = np.unique(killed[killed >= 0])
        died, count = self._died.array, count - len(killed)
        died[killed] = len(died) - count
        damaged = tuple(row for row in self.rows.damaged if died[row] == ALIVE)
        self.rows = replace(self.rows, died=died, count=count, damaged=damaged, **changes)

    def update(self, rows: np.ndarray, patches: Sequence[str]) -> int:
        """Merge a JSON object into each live row's metadata, or one into them all. Returns how many rows that is."""
        merged = dict(zip(rows.tolist(), self.rows.metadata(rows), strict=True))
        for at, row in enumerate(rows.tolist()):
            patch = json.loads(patches[at % len(patches)])
            merged[row] = {
                name: value for name, value in (merged[row] | patch).items() if patch.get(name, 0) is not None
            }
        texts = {row: to_json(fields).encode() for row, fields in merged.items()}
        if max(map(len, texts.values()), default=0) > limits.MAX_METADATA_BYTES:
            raise InvalidArgument(f"the update would take a row's metadata past {limits.MAX_METADATA_BYTES:,} bytes")
        with self._catalogue.transaction():
            self._catalogue.revise(texts)
        self.rows = replace(self.rows, revised=np.append(self.rows.revised, np.array(list(texts), np.int32)))
        return len(texts)

    def mark_damaged(self, rows: tuple[int, ...]) -> None:
        self.rows = replace(self.rows, damaged=tuple(row for row in rows if self.rows.live[row]))

    def set(self, name: str, value: Any) -> None:
        with self._catalogue.transaction():
            self._catalogue.set(name, value)

    def retire(self) -> None:
        """Stop writing. Views of the rows stay readable, even once the folder is deleted."""
        self._catalogue.stop_writing()
        self._originals.close()

    def close(self) -> None:
        self._catalogue.stop_reading()
        self.retire()


def _text_bytes(ids: np.ndarray) -> int:
    return sum(map(sys.getsizeof, ids)) if ids.dtype == object else 0
