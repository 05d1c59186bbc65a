"""The originals: an append-only file of little-endian float32 rows, read through a memory map."""

import mmap
import struct
import zlib
from pathlib import Path

import numpy as np

from annsvc.errors import DataLoss
from annsvc.kernels.checksum import checksums
from annsvc.storage import files, forks, pages
from annsvc.storage.files import File

ORIGINALS = "originals.f32"
_MAGIC = b"annsvcV\n"
# Magic, format version, dimension, and the journal's length at the last closing with its complement: one cache line.
_HEADER = struct.Struct("<8sIIqq32x")


def id_checksums(ids: np.ndarray) -> np.ndarray:
    if ids.dtype == object:
        return np.fromiter(map(zlib.crc32, map(str.encode, ids)), np.uint32, len(ids))
    return (ids ^ ids >> 32).astype(np.uint32)


def row_checksums(ids: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each row's checksum covers its id too, so a vector is never served under another's name."""
    return checksums(vectors.view(np.uint32)) ^ id_checksums(ids)


def read_vectors(file: File, dim: int, start: int, stop: int) -> np.ndarray:
    """A range of rows without the map, with zeros where the file ends too soon."""
    size = (stop - start) * dim * 4
    data = file.read(_HEADER.size + start * dim * 4, size)
    return np.frombuffer(data.ljust(size, b"\0"), np.float32).reshape(-1, dim)


def high_water_mark(file: File) -> int:
    """How long the journal is known to have been. This shows a loss that the journal and the header copy share."""
    *_, end, complement = _HEADER.unpack(file.read(0, _HEADER.size).ljust(_HEADER.size))
    return end if end == ~complement else 0


class Originals:
    """The file does not know how many of its rows count; the journal does. Anything after them is overwritten."""

    @staticmethod
    def create(folder: Path, dim: int) -> None:
        """The caller syncs the folder."""
        file = File(folder / ORIGINALS, create=True)
        file.write(0, _HEADER.pack(_MAGIC, files.FORMAT_VERSION, dim, 0, 0))
        file.sync()

    def __init__(self, folder: Path, dim: int) -> None:
        try:
            self.file = File(folder / ORIGINALS)
        except FileNotFoundError:
            raise DataLoss(f"{ORIGINALS} is missing") from None
        self._dim, self.length = dim, pages.length_of(self.file)
        self._mapped, self._mapped_writable = np.empty((0, dim), np.float32), False
        self._resizing, self._can_ask_of_map = forks.reader_lock(), pages.can_ask_of_map(self.file)
        self._header = self.file.read(0, _HEADER.size)
        magic, version, stored_dim, _, _ = _HEADER.unpack(self._header.ljust(_HEADER.size))
        if magic == _MAGIC:
            files.check_version(ORIGINALS, version)
        if (magic, stored_dim) != (_MAGIC, dim):
            raise DataLoss(f"the header of {ORIGINALS} is damaged")

    def set_high_water_mark(self, end: int) -> None:
        header = _HEADER.pack(_MAGIC, files.FORMAT_VERSION, self._dim, end, ~end)
        if header != self._header:
            self.file.write(0, header)
            self._header = header

    def mend_header(self) -> bool:
        """Write it again if it was damaged since opening."""
        if damaged := self.file.read(0, _HEADER.size) != self._header:
            self.file.write(0, self._header)
        return damaged

    def offset(self, row: int) -> int:
        return _HEADER.size + row * self._dim * 4

    def write(self, first_row: int, vectors: np.ndarray) -> None:
        """Write rows durably."""
        count = first_row + len(vectors)
        with self._resizing:
            if self.length() < self.offset(count):
                # A new map has to fault in every page again, so it reaches ahead into a hole that takes no disk.
                self.file.resize(self.offset(count + count // 4 + 16))
        self.file.write(self.offset(first_row), vectors.reshape(-1).view(np.uint8).data)
        self.file.sync()

    def release(self, count: int) -> None:
        """Give back the space after the first `count` rows, which a failed write may have taken."""
        self.file.resize(self.offset(count))

    def fill_cut(self, count: int) -> int:
        """How many of `count` rows the file still has. Zeros take the others' place, or reading them would be fatal."""
        if not 0 <= self.length() < self.offset(count):
            return count
        with self._resizing:
            size = self.file.size()
            try:
                self.file.resize(max(size, self.offset(max(count, len(self._mapped)))))
            except OSError as error:
                raise DataLoss(f"{ORIGINALS} is damaged: it has been cut short") from error
        return min(count, max(0, size - _HEADER.size) // (self._dim * 4))

    def view(self, count: int) -> np.ndarray:
        """The first `count` rows. The view stays valid through later writes, and once the file is deleted."""
        # An overlay copies a file when it is first opened for writing, and an earlier map still shows the lower one.
        if count > len(self._mapped) or self._mapped_writable != self.file.writable:
            writable = self.file.writable
            capacity = (self.file.size() - _HEADER.size) // (self._dim * 4)
            memory = mmap.mmap(self.file.fileno(), self.offset(capacity), access=mmap.ACCESS_READ)
            memory.madvise(mmap.MADV_RANDOM)  # Or a cold rerank reads a thousand times what it needs.
            self._memory = memory
            self._mapped = np.frombuffer(memory, np.float32, offset=_HEADER.size).reshape(capacity, self._dim)
            self._mapped_writable = writable
        return self._mapped[:count]

    def prefetch(self, rows: np.ndarray) -> None:
        if len(rows):
            starts = _HEADER.size + np.sort(rows, axis=None).astype(np.int64) * (self._dim * 4)
            pages.fetch(self._memory, starts, self._dim * 4)

    def cached(self, rows: np.ndarray) -> float:
        """The share of these rows that can be read without the disk."""
        if not len(rows):
            return 1.0
        mapped, offsets = self._mapped, rows.astype(np.int64) * (self._dim * 4)
        if self._can_ask_of_map:
            return pages.cached_share(mapped.ctypes.data + offsets)
        return pages.readable_share(self.file, _HEADER.size + offsets)

    def is_cached(self, start: int, stop: int) -> bool:
        """Whether all of a range of rows is."""
        if self._can_ask_of_map:
            return pages.is_cached(self._mapped[start:stop])
        return self.cached(np.arange(start, stop, max(1, pages.PAGE // (4 * self._dim)))) == 1
