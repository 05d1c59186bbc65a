"""The journal of commits, and the header copy, which repeats their record headers without the metadata.

A commit has happened once the journal is synced. Its header then goes into the copy, which is never synced. So opening
reads no metadata, a header in the copy proves a commit that the journal may have lost, and no one bad block can take
away an id or bring back a deleted row.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from annsvc.errors import DataLoss
from annsvc.runtime import progress
from annsvc.storage import files, records
from annsvc.storage.files import File
from annsvc.storage.records import Change, Header

JOURNAL, HEADER_COPY = "journal", "outline"
_BLOCK = 4096
_SEARCH_BYTES = 1 << 20


class Journal:
    """Pass through `commits` once before writing. Writes come from one thread at a time."""

    def __init__(self, file: File, header_copy: File) -> None:
        self.file, self._header_copy = file, header_copy
        self._salt = zlib.crc32(file.path.parent.name.encode())  # A stale block of another store never passes.
        self.end = self._copy_end = self.length = 0  # In bytes, in bytes and in commits.
        self.synced = True  # Whether the disk is known to hold every commit, and nothing after them.
        self.gaps = False  # Whether a lenient reading passed over commits that neither file has.
        self._size = file.size()
        self._unproven: Header | None = None  # The last commit, if it may never have been synced.
        self._unwritten: list[tuple[int, bytes]] = []  # What the header copy lacks, and where.

    @classmethod
    def create(cls, folder: Path) -> "Journal":
        """An empty one, in place of any other. The caller syncs the folder."""
        pair = [File(folder / name, create=True) for name in (JOURNAL, HEADER_COPY)]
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
        if (folder / HEADER_COPY).exists():
            return cls(file, File(folder / HEADER_COPY))
        try:
            return cls(file, File(folder / HEADER_COPY, create=True))
        except OSError:
            return cls(file, files.MemoryFile(folder / HEADER_COPY))

    @property
    def nbytes(self) -> int:
        return self.end + self._copy_end

    def _in_header_copy(self, header_copy: bytes, at: int, position: int) -> Header | None:
        header = records.decode(header_copy, at, self._salt)
        return header if header and header.position == position else None

    def _in_journal(self, position: int) -> Header | None:
        size = records.claimed_size(self.file.read(position, records.FIXED_BYTES))
        if not size or position + size > max(self._size, self.end):
            return None
        header = records.decode(self.file.read(position, size), 0, self._salt)
        return header if header and header.position == position else None

    def _is_whole(self, header: Header) -> bool:
        data = self.file.read(header.position, header.end - header.position)
        rows, offsets, lengths = records.places(header)
        spans = zip(rows.tolist(), (offsets - header.position).tolist(), lengths.tolist(), strict=True)
        return all(records.unsealed(row, data[at : at + length]) for row, at, length in spans)

    def _later(self, header_copy: bytes, at: int) -> tuple[Header, int] | None:
        """The first header after `end` in either file, and where the header copy goes on."""
        found = None
        while not found and (at := header_copy.find(records.MAGIC, at)) >= 0:
            header = records.decode(header_copy, at, self._salt)
            found, at = (header, at) if header and header.position > self.end else None, at + 1
        for start in range(self.end + 1, found[0].position if found else self._size, _SEARCH_BYTES):
            data, at = self.file.read(start, _SEARCH_BYTES + len(records.MAGIC)), -1
            while (at := data.find(records.MAGIC, at + 1)) >= 0 and not (found and start + at >= found[0].position):
                if header := self._in_journal(start + at):
                    return header, self._copy_end
        return found

    def commits(self, *, lenient: bool = False) -> Iterator[Header]:
        """Every commit in order, from whichever file has it. A last one that never finished is left out."""
        header_copy = self._header_copy.read(0, self._header_copy.size())
        while True:
            self._unproven, last = None, self._unproven
            if not (header := self._in_header_copy(header_copy, self._copy_end, self.end)):
                header = self._in_journal(self.end)
                if not header or not self._is_whole(header):
                    later = self._later(header_copy, self._copy_end)
                    if not later:
                        self._unproven = last
                        break
                    if not header:
                        if not lenient:
                            raise DataLoss(f"committed writes are missing at byte {self.end:,} of the damaged journal")
                        self.gaps = True
                        self.end, self._copy_end = later[0].position, later[1]
                        continue
                self._unproven = header
                self._unwritten.append((self._copy_end, header.data))
            self.end, self._copy_end = header.end, self._copy_end + len(header.data)
            self.length += 1
            yield header
        rest = self._size - self.end
        is_clean = rest <= 0 or (rest <= _SEARCH_BYTES and self.file.read(self.end, rest) == bytes(rest))
        self.synced = is_clean and not self._unproven

    def sync(self) -> None:
        """Make the disk hold the commits and no more. Until then, a write that failed could still turn up."""
        if not self.synced:
            if header := self._unproven:  # After a failed sync, pages count as clean though they were never written.
                self.file.write(header.position, self.file.read(header.position, header.end - header.position))
            self.file.resize(self.end)
            self.file.sync()
            self.synced, self._unproven, self._size = True, None, self.end
        self._write_header_copy()

    def append(self, change: Change, first_row: int) -> Header:
        """Commit. The journal must be synced, and after an error it is not."""
        header = records.encode(change, self.end, first_row, self._salt)
        # A sync is quicker if the file need not grow, so zeros reach ahead.
        size = (
            self._size
            if header.end <= self._size
            else (header.end + min(header.end // 8, 16 * _BLOCK) | _BLOCK - 1) + 1
        )
        self.synced = False
        self.file.write(
            self.end, b"".join([header.data, *change.texts, bytes((size - header.end) * (size > self._size))])
        )
        self.file.sync()
        self._unwritten.append((self._copy_end, header.data))
        self.end, self._copy_end, self._size = header.end, self._copy_end + len(header.data), size
        self.synced, self.length = True, self.length + 1
        self._write_header_copy()
        return header

    def _write_header_copy(self) -> None:
        with suppress(OSError):  # The commits stand without it, and the next one tries again.
            while self._unwritten:
                self._header_copy.write(*self._unwritten[-1])
                self._unwritten.pop()

    def mend(self) -> list[str]:
        """Write each damaged header again from its other copy, while commits go on. Returns the files' names."""
        end, unwritten = self.end, dict(self._unwritten.copy())  # In this order, and before the header copy is read.
        header_copy, mended = self._header_copy.read(0, self._header_copy.size()), set()
        position = at = 0
        while position < end:
            progress.checkpoint()
            data, start = (unwritten[at], 0) if at in unwritten else (header_copy, at)
            copies = self._in_journal(position), self._in_header_copy(data, start, position)
            if not (header := copies[0] or copies[1]):
                raise DataLoss(f"a commit at byte {position:,} of the journal is damaged. Compact the collection now")
            for copy, file, offset in zip(copies, (self.file, self._header_copy), (position, at), strict=True):
                if not copy:
                    file.write(offset, header.data)
                    mended.add(file.path.name)
            position, at = header.end, at + len(header.data)
        return sorted(mended)
