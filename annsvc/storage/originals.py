"""The originals: an append-only file of little-endian float32 rows, read through a memory map."""

import mmap
import os
import struct
from pathlib import Path

import numpy as np

from annsvc.errors import DataLoss
from annsvc.storage import files

_MAGIC = b"annsvcV\n"
_HEADER = struct.Struct("<8sII48x")  # Magic, format version and dimension, padded to a cache line.


class Originals:
    """The file does not know how many of its rows count; the catalogue does. Anything after them is overwritten."""

    @staticmethod
    def create(path: Path, dim: int) -> None:
        with files.replacing(path) as file:
            file.write(_HEADER.pack(_MAGIC, files.FORMAT_VERSION, dim))

    def __init__(self, path: Path, dim: int) -> None:
        if not path.is_file():
            raise DataLoss(f"{path.name} is missing")
        self._file = path.open("r+b", buffering=0)
        self._dim = dim
        self._mapped = np.empty((0, dim), np.float32)
        magic, version, stored_dim = _HEADER.unpack(self._file.read(_HEADER.size).ljust(_HEADER.size))
        if magic == _MAGIC:
            files.check_version(path.name, version)
        if (magic, stored_dim) != (_MAGIC, dim):
            raise DataLoss(f"the header of {path.name} is damaged")

    def _offset(self, row: int) -> int:
        return _HEADER.size + row * self._dim * 4

    def write(self, first_row: int, vectors: np.ndarray) -> None:
        """Write rows, which are durable once `sync` returns."""
        data, offset = vectors.reshape(-1).view(np.uint8).data, self._offset(first_row)
        while data:
            written = os.pwrite(self._file.fileno(), data, offset)
            data, offset = data[written:], offset + written

    def sync(self) -> None:
        files._sync(self._file.fileno())

    def release(self, count: int) -> None:
        """Give back the space after the first `count` rows, which a failed write may have taken."""
        size = os.fstat(self._file.fileno()).st_size
        self._file.truncate(self._offset(count))
        self._file.truncate(size)

    def view(self, count: int) -> np.ndarray:
        """The first `count` rows. The view stays valid through later writes, and after `close`."""
        if count > len(self._mapped):
            # A new map has to fault in every page again, so it reaches ahead into a hole that takes no disk.
            capacity = count + count // 4 + 16
            size = self._offset(capacity)
            if os.fstat(self._file.fileno()).st_size < size:
                self._file.truncate(size)
            memory = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ)
            self._mapped = np.frombuffer(memory, np.float32, offset=_HEADER.size).reshape(capacity, self._dim)
        return self._mapped[:count]

    def close(self) -> None:
        self._file.close()
