"""The journal of commits, and the outline, which repeats their heads without the metadata.

A commit has happened once the journal is synced. Its head then goes into the outline, which is never synced. So opening
reads no metadata, a head in the outline proves a commit that the journal may have lost, and no one bad block can take
away an id or bring back a deleted row.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from annsvc import progress
from annsvc.errors import DataLoss
from annsvc.storage import files, records
from annsvc.storage.files import File
from annsvc.storage.records import Change, Head

JOURNAL, OUTLINE = "journal", "outline"
_BLOCK = 4096
_SEARCH_BYTES = 1 << 20


class Journal:
    """Pass through `commits` once before writing. Writes come from one thread at a time."""

    def __init__(self, file: File, outline: File) -> None:
        self.file, self._outline = file, outline
        self._salt = zlib.crc32(file.path.parent.name.encode())  # A stale block of another store never passes.
        self.end = self._outline_end = self.length = 0  # In bytes, in bytes and in commits.
        self.settled = True  # Whether the disk is known to hold every commit, and nothing after them.
        self.gaps = False  # Whether a lenient reading passed over commits that neither file has.
        self._size = file.size()
        self._unproven: Head | None = None  # The last commit, if it may never have been synced.
        self._unwritten: list[tuple[int, bytes]] = []  # What the outline lacks, and where.

    @classmethod
    def create(cls, folder: Path) -> "Journal":
        """An empty one, in place of any other. The caller syncs the folder."""
        pair = [File(folder / name, create=True) for name in (JOURNAL, OUTLINE)]
        for file in pair:
            if file.size():
                file.resize(0)
                file.sync()
        return cls(*pair)

    @classmethod
    def open(cls, folder: Path) -> "Journal":
        try:
            file = File(folder / JOURNAL)
        except FileNotFoundError:
            raise DataLoss(f"{JOURNAL} is missing") from None
        if (folder / OUTLINE).exists():
            return cls(file, File(folder / OUTLINE))
        try:
            return cls(file, File(folder / OUTLINE, create=True))
        except OSError:
            return cls(file, files.MemoryFile(folder / OUTLINE))

    @property
    def nbytes(self) -> int:
        return self.end + self._outline_end

    def _in_outline(self, outline: bytes, at: int, position: int) -> Head | None:
        head = records.decode(outline, at, self._salt)
        return head if head and head.position == position else None

    def _in_journal(self, position: int) -> Head | None:
        size = records.claimed_size(self.file.read(position, records.FIXED_BYTES))
        if not size or position + size > max(self._size, self.end):
            return None
        head = records.decode(self.file.read(position, size), 0, self._salt)
        return head if head and head.position == position else None

    def _is_whole(self, head: Head) -> bool:
        data = self.file.read(head.position, head.end - head.position)
        rows, offsets, lengths = records.places(head)
        spans = zip(rows.tolist(), (offsets - head.position).tolist(), lengths.tolist(), strict=True)
        return all(records.unsealed(row, data[at : at + length]) for row, at, length in spans)

    def _later(self, outline: bytes, at: int) -> tuple[Head, int] | None:
        """The first head after `end` in either file, and where the outline goes on."""
        found = None
        while not found and (at := outline.find(records.MAGIC, at)) >= 0:
            head = records.decode(outline, at, self._salt)
            found, at = (head, at) if head and head.position > self.end else None, at + 1
        for start in range(self.end + 1, found[0].position if found else self._size, _SEARCH_BYTES):
            data, at = self.file.read(start, _SEARCH_BYTES + len(records.MAGIC)), -1
            while (at := data.find(records.MAGIC, at + 1)) >= 0 and not (found and start + at >= found[0].position):
                if head := self._in_journal(start + at):
                    return head, self._outline_end
        return found

    def commits(self, *, lenient: bool = False) -> Iterator[Head]:
        """Every commit in order, from whichever file has it. A last one that never finished is left out."""
        outline = self._outline.read(0, self._outline.size())
        while True:
            self._unproven, last = None, self._unproven
            if not (head := self._in_outline(outline, self._outline_end, self.end)):
                head = self._in_journal(self.end)
                if not head or not self._is_whole(head):
                    later = self._later(outline, self._outline_end)
                    if not later:
                        self._unproven = last
                        break
                    if not head:
                        if not lenient:
                            raise DataLoss(f"committed writes are missing at byte {self.end:,} of the damaged journal")
                        self.gaps = True
                        self.end, self._outline_end = later[0].position, later[1]
                        continue
                self._unproven = head
                self._unwritten.append((self._outline_end, head.data))
            self.end, self._outline_end = head.end, self._outline_end + len(head.data)
            self.length += 1
            yield head
        rest = self._size - self.end
        is_clean = rest <= 0 or (rest <= _SEARCH_BYTES and self.file.read(self.end, rest) == bytes(rest))
        self.settled = is_clean and not self._unproven

    def settle(self) -> None:
        """Make the disk hold the commits and no more. Until then, a write that failed could still turn up."""
        if not self.settled:
            if head := self._unproven:  # After a failed sync, pages count as clean though they were never written.
                self.file.write(head.position, self.file.read(head.position, head.end - head.position))
            self.file.resize(self.end)
            self.file.sync()
            self.settled, self._unproven, self._size = True, None, self.end
        self._write_outline()

    def append(self, change: Change, first_row: int) -> Head:
        """Commit. The journal must be settled, and after an error it is not."""
        head = records.encode(change, self.end, first_row, self._salt)
        # A sync is quicker if the file need not grow, so zeros reach ahead.
        size = self._size if head.end <= self._size else (head.end + min(head.end // 8, 16 * _BLOCK) | _BLOCK - 1) + 1
        self.settled = False
        self.file.write(self.end, b"".join([head.data, *change.texts, bytes((size - head.end) * (size > self._size))]))
        self.file.sync()
        self._unwritten.append((self._outline_end, head.data))
        self.end, self._outline_end, self._size = head.end, self._outline_end + len(head.data), size
        self.settled, self.length = True, self.length + 1
        self._write_outline()
        return head

    def _write_outline(self) -> None:
        with suppress(OSError):  # The commits stand without it, and the next one tries again.
            while self._unwritten:
                self._outline.write(*self._unwritten[-1])
                self._unwritten.pop()

    def mend(self) -> list[str]:
        """Write each damaged head again from its other copy, while commits go on. Returns the files' names."""
        end, unwritten = self.end, dict(self._unwritten.copy())  # In this order, and before the outline is read.
        outline, mended = self._outline.read(0, self._outline.size()), set()
        position = at = 0
        while position < end:
            progress.checkpoint()
            data, start = (unwritten[at], 0) if at in unwritten else (outline, at)
            copies = self._in_journal(position), self._in_outline(data, start, position)
            if not (head := copies[0] or copies[1]):
                raise DataLoss(f"a commit at byte {position:,} of the journal is damaged. Compact the collection now")
            for copy, file, offset in zip(copies, (self.file, self._outline), (position, at), strict=True):
                if not copy:
                    file.write(offset, head.data)
                    mended.add(file.path.name)
            position, at = head.end, at + len(head.data)
        return sorted(mended)
