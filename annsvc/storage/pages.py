"""What the operating system's page cache is asked and told."""

import ctypes
import errno
import fcntl
import mmap
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from annsvc.storage.files import File, MemoryFile

PAGE = mmap.PAGESIZE
_FETCH_BYTES = 128 << 10  # Linux ignores advice beyond its read-ahead window, which may be this short.
_libc = ctypes.PyDLL(None)  # Keeps the GIL, as handing it over would take longer than these calls.
_libc.lseek.restype = ctypes.c_int64  # Without `argtypes`, which would double the time of a call.
_NO_OFFSET = ctypes.c_int64(0)
_libc.mincore.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p


def length_of(file: File) -> Callable[[], int]:
    """Gives the file's size, or -1, cheaply enough for every query. The caller keeps the file open."""
    return partial(_libc.lseek, file.fileno(), _NO_OFFSET, os.SEEK_END)


def fetch(memory: mmap.mmap, starts: np.ndarray, size: int) -> None:
    """Start reading the pages under `size` bytes from each of the ascending offsets, all together."""
    firsts, ends = starts // PAGE * PAGE, starts + size
    apart = np.flatnonzero(firsts[1:] >= ends[:-1] + PAGE) + 1
    for start, end in zip(firsts[np.append(0, apart)].tolist(), ends[np.append(apart, 0) - 1].tolist(), strict=True):
        for at in range(start, end, _FETCH_BYTES):
            memory.madvise(mmap.MADV_WILLNEED, at, min(_FETCH_BYTES, end - at))


def can_ask_of_map(file: File) -> bool:
    """Linux's `mincore` calls every page cached, unless the caller owns the file or may write it."""
    if not hasattr(os, "RWF_NOWAIT"):
        return True
    return os.fstat(file.fileno()).st_uid == os.geteuid() or os.access(file.path, os.W_OK, effective_ids=True)


def readable_share(file: File, offsets: np.ndarray) -> float:
    """As `cached_share`, by reads that refuse to wait. Where a file system has none, nothing counts as cached."""
    byte, found = [bytearray(1)], 0
    with suppress(OSError):  # Or a miss would start to read the pages after it too.
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
    for offset in offsets.tolist():
        with suppress(OSError):
            found += os.preadv(file.fileno(), byte, offset, os.RWF_NOWAIT)
    return found / len(offsets)


def cached_share(addresses: np.ndarray) -> float:
    """The share of these mapped addresses that can be read without the disk."""
    answer = ctypes.create_string_buffer(1)
    pages = (addresses // PAGE * PAGE).tolist()
    return sum(bool(_libc.mincore(page, 1, answer) or answer.raw[0] & 1) for page in pages) / len(pages)


def is_cached(mapped: np.ndarray) -> bool:
    start = mapped.ctypes.data // PAGE * PAGE
    size = mapped.ctypes.data + mapped.nbytes - start
    answer = ctypes.create_string_buffer(-(-size // PAGE))
    return not _libc.mincore(start, size, answer) and bool((np.frombuffer(answer.raw, np.uint8) & 1).all())


def uncached(file: File) -> File:
    return file if isinstance(file, MemoryFile) else _Uncached(file)


class _Uncached(File):
    """Reads from the disk itself, and leaves the page cache as it is, where the file system allows."""

    def __init__(self, file: File) -> None:
        super().__init__(file.path)
        with suppress(OSError):
            if hasattr(os, "O_DIRECT"):
                fcntl.fcntl(self.fileno(), fcntl.F_SETFL, os.O_DIRECT)
            elif hasattr(fcntl, "F_NOCACHE"):
                fcntl.fcntl(self.fileno(), fcntl.F_NOCACHE, 1)

    def read(self, offset: int, size: int) -> bytes:
        skipped = offset % PAGE  # Direct reads take whole pages, into memory that starts on one.
        with mmap.mmap(-1, (skipped + size | PAGE - 1) + 1) as buffer:
            try:
                got = os.preadv(self.fileno(), [buffer], offset - skipped)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                return File(self.path).read(offset, size)
            return buffer[skipped : min(got, skipped + size)]
