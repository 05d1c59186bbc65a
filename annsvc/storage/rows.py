"""The store at one moment, as readers hold it. No row is served before it has passed its checksum."""

import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from annsvc.errors import DataLoss
from annsvc.kernels.checksum import failing
from annsvc.storage import forks
from annsvc.storage.fields import Fields
from annsvc.storage.files import File
from annsvc.storage.footprint import Footprint
from annsvc.storage.ids import IdIndex
from annsvc.storage.metadata import MetadataPlaces, read_texts
from annsvc.storage.originals import Originals, read_vectors, row_checksums
from annsvc.storage.records import NO_ROWS
from annsvc.storage.text import TextIndex
from annsvc.types import Batch, Metadata, Rows

ALIVE = np.iinfo(np.int32).max
_BLOCK_BYTES = 8 << 20
_SAMPLED_ROWS = 256


def block_rows(dim: int) -> int:
    """How many rows to handle at once when passing over many."""
    return min(4096, max(1, _BLOCK_BYTES // (4 * dim)))


class Soundness:
    """Which vectors have been verified since opening, and which rows were found damaged."""

    def __init__(self, live: np.ndarray, checksums: np.ndarray) -> None:
        """The arrays cover the rows at opening. `checksums` are of the vectors alone, as the kernels compute them."""
        self.verified, self.checksums = ~live, checksums
        self.all_verified = np.array([not live.any()])  # An array, so that a kernel sees it change.
        self.damaged = NO_ROWS
        self._lock = forks.reader_lock()

    def note(self, damaged: np.ndarray, cleared: range = range(0)) -> None:
        with self._lock:
            if len(damaged) or len(self.damaged):
                kept = self.damaged[(self.damaged < cleared.start) | (self.damaged >= cleared.stop)]
                self.damaged = np.union1d(kept, damaged)


@dataclass(frozen=True, eq=False)
class Shared:
    """What all versions of a store's rows have in common."""

    originals: Originals
    journal: File
    places: MetadataPlaces
    index: IdIndex
    soundness: Soundness


@dataclass(eq=False)  # Never changed, but a frozen class would add microseconds to every write.
class RowSet:
    """Rows are numbered as they were written. A write adds rows, kills them, or revises their metadata."""

    vectors: np.ndarray  # Mapped, and not to be trusted before `verify`.
    ids: np.ndarray
    checksums: np.ndarray
    died: np.ndarray  # The version at which each row died, or ALIVE. Later writes change it in place.
    revised: np.ndarray  # The rows whose metadata was updated, in commit order and with repeats.
    count: int  # Of the live rows.
    footprint: Footprint
    settings: Mapping[str, str]  # As JSON.
    fields: Fields
    text: TextIndex | None  # Like `fields`, it knows rows by this store's numbers, so it serves no other store.
    shared: Shared
    end: int  # Of the vectors in their file.

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def folder(self) -> Path:
        return self.shared.journal.path.parent

    @property
    def version(self) -> int:
        """A row is live if `died[row] > version`. It counts the dead rows, so it rises only when a write kills one."""
        return len(self.ids) - self.count

    @property
    def changes(self) -> int:
        """It rises by one with each row that is written, updated or killed. A compaction takes it far away."""
        start = zlib.crc32(self.folder.name.encode()) >> 12 << 32
        return start + len(self) + self.version + len(self.revised)

    def setting(self, name: str, default: Any = None) -> Any:
        return json.loads(self.settings[name]) if name in self.settings else default

    @cached_property
    def live(self) -> np.ndarray:
        """A mask of every row, for work that passes over them all."""
        return self.died > self.version

    def is_live(self, rows: Any) -> np.ndarray:
        return self.died[rows] > self.version

    @property
    def block_rows(self) -> int:
        return block_rows(self.vectors.shape[1])

    def metadata_bytes(self, rows: np.ndarray) -> np.ndarray:
        return self.shared.places.find(rows, len(self.revised)).lengths

    def blocks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """These rows in parts, none of which has more than some megabytes of vectors or of metadata."""
        for first in range(0, len(rows), self.block_rows):
            some = rows[first : first + self.block_rows]
            sizes = self.metadata_bytes(some).cumsum()
            yield from np.split(some, np.flatnonzero(np.diff(sizes // _BLOCK_BYTES)) + 1)

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or -1."""
        rows = self.shared.index.newest(self.ids, ids)
        if self.version:
            rows[self.died[rows] <= self.version] = -1
        return rows

    def page_rows(self, after: int | str | None, limit: int) -> np.ndarray:
        """The first `limit` live rows, in the order of their ids, whose ids come after `after`."""
        return self.shared.index.page(self.ids, self.is_live, after, limit)

    @property
    def damaged(self) -> tuple[int, ...]:
        """The live rows that are known to fail a checksum. Any reader may find more."""
        rows = self.shared.soundness.damaged
        if not len(rows):
            return ()
        rows = rows[rows < len(self)]
        return tuple(rows[self.is_live(rows)].tolist())

    def damage(self, rows: Any) -> DataLoss:
        ids = self.ids[list(rows)].tolist()
        named = ", ".join(map(repr, ids[:10])) + ", ..." * (len(ids) > 10)
        return DataLoss(
            f"{len(ids):,} stored row(s) fail their checksum, with ids {named}. "
            f"Upsert or delete those ids{', which check lists in full' * (len(ids) > 10)}, "
            "or restore the collection from a backup"
        )

    def refuse(self, wrong: np.ndarray) -> None:
        """Note these rows as damaged, unless they are dead."""
        if len(wrong) and len(wrong := np.unique(wrong[self.is_live(wrong)])):
            self.shared.soundness.note(wrong)
            raise self.damage(wrong)

    def notice_cut(self) -> None:
        """Call this before using `vectors`: to touch a mapped page that the file has lost would end the process."""
        if self.shared.originals.length() < self.end:
            self.shared.soundness.note(np.arange(self.shared.originals.fill_cut(len(self)), len(self)))

    @property
    def soundness(self) -> Soundness:
        return self.shared.soundness

    def verify(self, rows: np.ndarray) -> None:
        """Raise `DataLoss` if one of these vectors is damaged. Each is read for this only once."""
        if not (soundness := self.soundness).all_verified[0]:
            rows = np.ascontiguousarray(rows.ravel(), np.int32)
            self.refuse(failing(self.vectors.view(np.uint32), soundness.checksums, soundness.verified, rows))

    def prefetch(self, rows: np.ndarray) -> None:
        """Start reading these rows' pages together. Left alone, the map reads one page at a time."""
        self.shared.originals.prefetch(rows)

    def cached(self, rows: np.ndarray | None = None) -> float:
        """The share of these rows, or of a sample of all, that lie in the page cache."""
        rows = np.arange(0, len(self), len(self) // _SAMPLED_ROWS + 1) if rows is None else rows
        return self.shared.originals.cached(rows)

    def vectors_of(self, rows: np.ndarray) -> np.ndarray:
        """Copies, verified afresh."""
        self.notice_cut()  # A scan may have paused for long.
        if len(rows) >= _SAMPLED_ROWS or (len(rows) > 1 and not self.soundness.all_verified[0]):
            self.prefetch(rows)
        vectors = self.vectors[rows]
        self.refuse(rows[row_checksums(self.ids[rows], vectors) != self.checksums[rows]])
        return vectors

    def _texts(self, file: File, rows: np.ndarray) -> list[bytes | None]:
        return read_texts(file, self.shared.places.find(rows, len(self.revised)))

    def texts(self, rows: np.ndarray) -> list[bytes]:
        """Each row's metadata as JSON, or nothing if it has none. A damaged row that is dead has none."""
        texts = self._texts(self.shared.journal, rows)
        if None in texts:
            self.refuse(rows[[text is None for text in texts]])
        return [text or b"" for text in texts]

    def metadata(self, rows: np.ndarray) -> list[Metadata]:
        return json.loads(b"[%b]" % b",".join(text or b"{}" for text in self.texts(rows)))

    def read(self, rows: np.ndarray) -> Rows:
        return Rows(self.ids[rows], self.vectors_of(rows), self.metadata(rows))

    def batch(self, rows: np.ndarray) -> Batch:
        return Batch(self.ids[rows], self.vectors_of(rows), [text.decode() for text in self.texts(rows)])

    def examine(self, start: int, stop: int, originals: File, journal: File) -> None:
        """Read a range of rows from these files, whole, and note which of them are damaged and which are not."""
        rows, part, soundness = np.arange(start, stop), slice(start, stop), self.shared.soundness
        vectors = read_vectors(originals, self.vectors.shape[1], start, stop)
        wrong = row_checksums(self.ids[part], vectors) != self.checksums[part]
        wrong |= [text is None for some in self.blocks(rows) for text in self._texts(journal, some)]
        soundness.note(rows[wrong & self.is_live(part)], cleared=range(start, stop))
        soundness.verified[part] = ~wrong[: len(soundness.verified[part])]
