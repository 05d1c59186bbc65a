"""A store of rows in one folder: the one writer of its originals and its journal."""

import json
from bisect import bisect_left
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from annsvc.errors import DataLoss, ResourceExhausted
from annsvc.kernels.beam import MAX_ROWS
from annsvc.kernels.checksum import checksums
from annsvc.runtime import progress
from annsvc.storage import files, records
from annsvc.storage.fields import Fields
from annsvc.storage.footprint import Footprint, live_bytes
from annsvc.storage.growing import Growing
from annsvc.storage.ids import IdIndex
from annsvc.storage.journal import Journal
from annsvc.storage.metadata import MetadataPlaces
from annsvc.storage.originals import ORIGINALS, Originals, high_water_mark, id_checksums, row_checksums
from annsvc.storage.pages import uncached
from annsvc.storage.records import NO_ROWS, Change, Places, Replay
from annsvc.storage.rows import ALIVE, RowSet, Shared, Soundness
from annsvc.storage.text import TextIndex
from annsvc.types import Batch, Schema

SMALL_BYTES = 1 << 20  # A store up to this size is verified as it opens.
_CACHED_BLOCKS = 64
_STRING_BYTES = 48  # What Python spends on a string besides its text.
DAMAGED = "damaged"  # The setting that lists the blocks of rows known to be.
TEXT_FIELD, _TEXT_LANGUAGE = "text_field", "text_language"


class Store:
    """Its writing methods are for one thread at a time; `rows` may be read from any.

    It is never closed: its files close when the last reader lets go of its rows, even if they were deleted meanwhile.
    """

    @classmethod
    def create(cls, folder: Path, schema: Schema) -> "Store":
        files.make_folder(folder)
        Originals.create(folder, schema.dim)
        Journal.create(folder)
        files.sync_folder(folder)
        return cls(folder, schema)

    def __init__(self, folder: Path, schema: Schema, open_journal: Callable[[Path], Journal] = Journal.open) -> None:
        self.folder, self._schema, self._open_journal = folder, schema, open_journal
        self.journal_damaged = False  # In both copies, so that only memory still holds the rows whole.
        self._load()
        self.in_memory = isinstance(self._journal.file, files.MemoryFile)

    def _load(self) -> None:
        self._originals, self._journal = Originals(self.folder, self._schema.dim), self._open_journal(self.folder)
        self._written_ahead: np.ndarray | None = None  # The checksums of the vectors that follow the last row.
        replay = Replay(self._journal.commits())
        if self._journal.end < high_water_mark(self._originals.file):
            raise DataLoss("committed writes are missing from the end of the damaged journal")
        ids, places = replay.ids(self._schema.id_type), MetadataPlaces(replay)
        self._ids, self._checksums = Growing(ids), Growing(replay.checksums)
        self._died = Growing(replay.live * np.int32(ALIVE))
        self.settings, self._stored_id_bytes, self._id_bytes = replay.settings, replay.id_bytes, _string_bytes(ids)
        self._fields, self._text, self._scrubbed, self._looked_at = Fields(self.folder), self._new_text_index(), 0, 0
        index, soundness = IdIndex(self._schema.id_type), Soundness(replay.live, replay.checksums ^ id_checksums(ids))
        self._shared = Shared(self._originals, self._journal.file, places, index, soundness)
        soundness.note(np.arange(self._originals.fill_cut(len(ids)), len(ids)))
        self._publish(self._originals.view(len(ids)), int(replay.live.sum()))
        self._look_for_damage()
        self._in_doubt = False
        with suppress(OSError):  # Reading goes on without it.
            self._journal.sync()

    def _text_settings(self) -> list[str]:
        return [json.loads(self.settings.get(name, "null")) or "" for name in (TEXT_FIELD, _TEXT_LANGUAGE)]

    def _new_text_index(self) -> TextIndex | None:
        field, language = self._text_settings()
        return TextIndex(self.folder, field, language) if field else None

    def discard_field_indexes(self) -> None:
        """Later versions of the rows make them anew."""
        self._fields.erase()
        self._fields = Fields(self.folder)
        self._publish(self.rows.vectors, self.rows.count)

    def discard_text_index(self) -> None:
        TextIndex.remove(self.folder)
        self._text = self._new_text_index()
        self._publish(self.rows.vectors, self.rows.count)

    def _look_for_damage(self) -> None:
        """All that is cheap to find: in a small store, past the end of the journal, and where it was before."""
        rows, journal = self.rows, self._journal
        if self._is_small():
            while not self.scrubbed:
                self.scrub_some(cached=True)
            return
        if (size := journal.file.size()) < journal.end:
            every, offsets, lengths = self._shared.places.find(np.arange(len(rows)), len(rows.revised))
            self._shared.soundness.note(every[(lengths > 0) & (offsets + lengths > size)])
        for block in self.setting(DAMAGED, []):
            self._examine(block, self._originals.file, journal.file)

    def _examine(self, block: int, originals: files.File, journal: files.File) -> None:
        rows = self.rows
        if (start := block * rows.block_rows) < len(rows):
            rows.examine(start, min(start + rows.block_rows, len(rows)), originals, journal)

    @property
    def scrubbed(self) -> bool:
        """Whether every row that was there at opening has been examined."""
        return self._scrubbed * self.rows.block_rows >= len(self._shared.soundness.verified)

    def scrub_some(self, *, cached: bool = False) -> None:
        block, pair = self._scrubbed, (self._originals.file, self._journal.file)
        self._examine(block, *(pair if cached else map(uncached, pair)))
        self._scrubbed = max(self._scrubbed, block + 1)
        self._shared.soundness.all_verified |= self.scrubbed

    def verify_cached(self) -> bool:
        """Verify a few more blocks of vectors, if they are in memory anyway. Returns whether any are left to look at.

        That also maps their pages, which a query would otherwise have to. Once all are verified, searches stop looking.
        """
        rows, soundness = self.rows, self._shared.soundness
        for _ in range(_CACHED_BLOCKS):
            start, stop = self._looked_at, min(self._looked_at + rows.block_rows, len(soundness.verified))
            if soundness.all_verified[0] or start == stop:
                soundness.all_verified |= soundness.verified.all()
                return False
            self._looked_at = stop
            rows.notice_cut()
            if self._originals.is_cached(start, stop):
                with suppress(DataLoss):  # The rows are noted as damaged.
                    rows.verify(np.arange(start, stop))
        return True

    def examine_all(self) -> None:
        """Read every row from the disk itself, so that `rows.damaged` is complete."""
        pair = uncached(self._originals.file), uncached(self._journal.file)
        blocks = -(-len(self.rows) // self.rows.block_rows)
        for block in range(blocks):
            progress.advance(block / blocks)
            self._examine(block, *pair)
        self._scrubbed, self._shared.soundness.all_verified[0] = max(self._scrubbed, blocks), True

    def mend(self) -> list[str]:
        """Write again whatever damaged part of a file is also held elsewhere. Returns those files' names."""
        try:
            return [ORIGINALS] * self._originals.mend_header() + self._journal.mend()
        except DataLoss:
            self.journal_damaged = True
            raise

    def finish(self) -> None:
        """Undo a failed write, if that is still to do, and leave word of damage and of where the journal ends."""
        self.recover()
        self._journal.sync()
        blocks = sorted({row // self.rows.block_rows for row in self.rows.damaged})
        if blocks != self.setting(DAMAGED, []) and not self._is_small():
            self.set(DAMAGED, blocks)
        self._originals.set_high_water_mark(self._journal.end)

    def _is_small(self) -> bool:
        return self.rows.vectors.nbytes + self._journal.end <= SMALL_BYTES

    def recover(self) -> None:
        """Ctrl-C or a lack of memory can strike between a commit and its effect on `rows`. Then the disk knows."""
        if self._in_doubt:
            self._load()

    @property
    def synced(self) -> bool:
        """Whether the disk is known to say what `rows` and `settings` do. If not, nothing may be deleted."""
        return self._journal.synced and not self._in_doubt

    @property
    def nbytes(self) -> int:
        """What the store holds in RAM."""
        shared = self._shared
        tables = shared.places.nbytes + shared.index.nbytes + 5 * len(shared.soundness.verified) + self._fields.nbytes
        return 16 * len(self.rows) + self._id_bytes + tables

    def setting(self, name: str, default: Any = None) -> Any:
        return self.rows.setting(name, default)

    def set(self, name: str, value: Any) -> None:
        self.set_all({name: json.dumps(value)})

    def set_all(self, settings: Mapping[str, str]) -> None:
        self._commit(Change(settings=settings))

    def append(self, batch: Batch) -> None:
        self.commit(batch)

    def commit(
        self,
        batch: Batch | None = None,
        killed: np.ndarray = NO_ROWS,
        revised: Mapping[int, bytes] | None = None,
        settings: Mapping[str, str] | None = None,
    ) -> None:
        """In one step: replace the metadata of live rows, kill distinct live ones, add rows, and keep settings."""
        change = self._adding(batch, killed) if batch else Change(killed=killed)
        if revised:
            change.described = [*revised, *change.described]
            change.texts = [*(records.sealed(*each) for each in revised.items()), *change.texts]
        change.settings = settings or {}
        if batch or len(killed) or revised or settings:
            self._commit(change, batch.vectors if batch else None)

    def write_ahead(self, vectors: np.ndarray) -> None:
        """Write these where the next rows go. If the next commit adds just these, it need not write them again."""
        self._journal.sync()
        self._written_ahead = None
        self._originals.write(len(self.rows), vectors)
        self._written_ahead = checksums(vectors.view(np.uint32))

    def check_room(self, added: int) -> None:
        if len(self.rows) + added > MAX_ROWS:
            fits = self.rows.count + added <= MAX_ROWS
            advice = "compact the collection" if fits else "move the rows to a collection with more shards"
            raise ResourceExhausted(f"one collection or shard holds at most {MAX_ROWS:,} rows, dead ones too: {advice}")

    def _adding(self, batch: Batch, killed: np.ndarray) -> Change:
        """Where an id comes twice, its last row is the live one."""
        self.check_room(len(batch))
        first, total = len(self.rows), len(self.rows) + len(batch)
        replaced = self.rows.rows_of(batch.ids)
        replaced = replaced[replaced >= 0]
        latest = dict(zip(batch.ids.tolist(), range(first, total), strict=True))
        if len(latest) < len(batch):
            killed = np.append(killed, np.setdiff1d(np.arange(first, total), list(latest.values())))
        killed = np.union1d(killed, replaced) if len(killed) else replaced
        texts = {
            row: records.sealed(row, text.encode()) for row, text in enumerate(batch.metadata or (), first) if text
        }
        sums = row_checksums(batch.ids, batch.vectors)
        return Change(batch.ids, sums, killed, list(texts), list(texts.values()))

    def delete(self, ids: np.ndarray) -> None:
        rows = self.rows.rows_of(ids)
        self.commit(killed=np.unique(rows[rows >= 0]))

    def _commit(self, change: Change, new_vectors: np.ndarray | None = None) -> None:
        first, vectors = len(self.rows), self.rows.vectors
        self._journal.sync()  # Before the space of a failed write is used again.
        self._in_doubt = True
        try:
            if new_vectors is not None:
                ahead, self._written_ahead = self._written_ahead, None
                if ahead is None or not np.array_equal(ahead, change.checksums ^ id_checksums(change.ids)):
                    self._originals.write(first, new_vectors)
                vectors = self._originals.view(first + len(new_vectors))
            header = self._journal.append(change, first)
        except OSError:
            self._in_doubt, self._written_ahead = False, None
            with suppress(OSError):
                self._journal.sync()
                self._originals.release(first)
            raise
        self._apply(change, header, vectors)
        self._in_doubt = False

    def _apply(self, change: Change, header: records.Header, vectors: np.ndarray) -> None:
        if len(change.ids):
            self._ids.extend(change.ids)
            self._checksums.extend(change.checksums)
            self._died.extend(np.full(len(change.ids), ALIVE, np.int32))
            self._id_bytes += _string_bytes(change.ids)
            self._stored_id_bytes += len(header.ids)
        if change.described:
            places, revisions = records.places(header), bisect_left(change.described, True, key=len(self.rows).__le__)
            if revisions:
                self._shared.places.revise(Places(*(column[:revisions] for column in places)))
                places = Places(*(column[revisions:] for column in places))
            self._shared.places.add(places)
        if change.settings:
            before, self.settings = self._text_settings(), self.settings | dict(change.settings)
            if self._text_settings() != before:
                self._text = self._new_text_index()
        self._shared.places.kill(change.killed)
        count = self.rows.count + len(change.ids) - len(change.killed)
        self._died.array[change.killed] = len(vectors) - count
        self._publish(vectors, count)

    def _publish(self, vectors: np.ndarray, count: int) -> None:
        places, journal = self._shared.places, self._journal
        id_bytes, setting_bytes = (
            self._stored_id_bytes * count // (len(vectors) or 1),
            sum(map(len, self.settings.values())),
        )
        live = live_bytes(count, self._schema.dim, id_bytes, places.live_bytes, setting_bytes)
        footprint = Footprint(vectors.nbytes + journal.nbytes, live, journal.length)
        arrays = vectors, self._ids.array, self._checksums.array, self._died.array, places.revised
        derived, end = (self._fields, self._text), self._originals.offset(len(vectors))
        self.rows = RowSet(*arrays, count, footprint, self.settings, *derived, self._shared, end)


def _string_bytes(ids: np.ndarray) -> int:
    return sum(map(len, ids)) + _STRING_BYTES * len(ids) if ids.dtype == object else 0
