"""Files that survive power loss, carry a format version, and fail with typed errors.

Every change to a data folder goes through this module, so that tests can fail each call in turn and cut the power.
Only `DataLoss` means that something is damaged. An `OSError` may pass, and is never a reason to delete anything.
"""

import errno
import fcntl
import io
import json
import os
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from annsvc.errors import DataLoss, Error, FailedPrecondition, PermissionDenied, ResourceExhausted
from annsvc.storage.forks import Owner

FORMAT_VERSION = 2
_FULL = {
    errno.ENOSPC: "the disk is full. Make room and try again",
    errno.EDQUOT: "the disk is full up to this user's quota. Raise that or make room, and try again",
    errno.EFBIG: "the disk is full up to the limit on one file's size. Raise `ulimit -f`, or use another file system",
}
_TOO_MANY_FILES = {
    errno.EMFILE: "too many files are open. Raise `ulimit -n`",
    errno.ENFILE: "too many files are open on the whole machine. Close some programs, or raise the system's limit",
}
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)
FULL_SYNC = getattr(fcntl, "F_FULLFSYNC", None)  # On macOS, fsync stops short of the drive's own cache.


def check_version(name: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise FailedPrecondition(
            f"{name} has format version {version}, but this annsvc reads up to version {FORMAT_VERSION}: upgrade annsvc"
        )


@contextmanager
def typed_errors(action: str) -> Iterator[None]:
    """Turn a failure of the disk into the error that names its cause."""
    try:
        yield
    except Error:
        raise
    except OSError as error:
        cause = error.strerror or error
        if shortage := (_FULL | _TOO_MANY_FILES).get(error.errno or 0):
            raise ResourceExhausted(f"cannot {action}: {shortage}") from error
        if error.errno in _READ_ONLY:
            raise PermissionDenied(f"cannot {action}: {cause}") from error
        place = f" in {Path(error.filename).name}" if error.errno == errno.EIO and error.filename else ""
        raise FailedPrecondition(f"cannot {action}: {cause}{place}") from error


def _sync(descriptor: int, *, folder: bool = False) -> None:
    if FULL_SYNC:
        try:
            fcntl.fcntl(descriptor, FULL_SYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # After a real failure, a second sync could succeed in vain.
                raise
    if folder or not hasattr(os, "fdatasync"):
        os.fsync(descriptor)
    else:
        os.fdatasync(descriptor)


class File:
    """A file that is read and written in place. It closes when its last user lets go, so never under a reader."""

    def __init__(self, path: Path, *, create: bool = False) -> None:
        self.path, self.writable = path, create
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT if create else os.O_RDONLY, 0o666)
        weakref.finalize(self, os.close, self._descriptor).atexit = False  # Closing a database at exit needs it.

    def fileno(self) -> int:
        return self._descriptor

    def _for_writing(self) -> int:
        """Reading never asks for more than it needs, so it works on a read-only disk."""
        if not self.writable:
            descriptor = os.open(self.path, os.O_RDWR)
            os.dup2(descriptor, self.fileno(), inheritable=False)
            os.close(descriptor)
            self.writable = True
        return self.fileno()

    def size(self) -> int:
        return os.fstat(self.fileno()).st_size

    def read(self, offset: int, size: int) -> bytes:
        """Fewer bytes only where the file ends."""
        data = os.pread(self.fileno(), size, offset)
        while len(data) < size and (more := os.pread(self.fileno(), size - len(data), offset + len(data))):
            data += more
        return data

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        descriptor, rest = self._for_writing(), memoryview(data)
        while rest:
            written = os.pwrite(descriptor, rest, offset)
            rest, offset = rest[written:], offset + written

    def resize(self, size: int) -> None:
        os.ftruncate(self._for_writing(), size)

    def sync(self) -> None:
        _sync(self.fileno())


class MemoryFile(File):
    """Stands in for a file that cannot be created."""

    def __init__(self, path: Path) -> None:
        self.path, self._data = path, bytearray()

    def size(self) -> int:
        return len(self._data)

    def read(self, offset: int, size: int) -> bytes:
        return bytes(self._data[offset : offset + size])

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        self.resize(max(self.size(), offset))
        self._data[offset : offset + len(data)] = data

    def resize(self, size: int) -> None:
        self._data[size:] = bytes(max(0, size - self.size()))

    def sync(self) -> None:
        pass


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _sync(descriptor, folder=True)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # Some shared volumes cannot sync a folder, and need not.
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Create the folder and any missing parents, durably."""
    if not folder.is_dir():
        make_folder(folder.parent)
        with suppress(FileExistsError):
            os.mkdir(folder)
        sync_folder(folder.parent)


def names_in(folder: Path, *, only_folders: bool = False) -> list[str]:
    with os.scandir(folder) as entries:
        return [entry.name for entry in entries if not only_folders or entry.is_dir()]


def rename(source: Path, target: Path) -> None:
    """Durably, within one folder. After an error, either name may be the one that lasts."""
    os.replace(source, target)
    sync_folder(target.parent)


def _delete(path: Path, delete_child: Callable[[Path], None]) -> None:
    if path.is_dir() and not path.is_symlink():
        for name in names_in(path):
            delete_child(path / name)
        os.rmdir(path)
    else:
        os.unlink(path)


def remove(path: Path) -> None:
    """Delete a file or a folder that is no longer needed, as far as the disk allows. A power cut may bring it back."""
    with suppress(OSError):
        _delete(path, remove)


def erase(folder: Path, names: Iterable[str]) -> None:
    """Delete what must not come back, durably, or raise."""

    def delete(path: Path) -> None:
        with suppress(FileNotFoundError):
            _delete(path, delete)

    for name in names:
        delete(folder / name)
    sync_folder(folder)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` whole and durably, or not at all."""
    partial = path.with_name(path.name + ".tmp")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            _sync(file.fileno())
        rename(partial, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(partial)
        raise


def read(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read()
    except FileNotFoundError as error:
        raise DataLoss(f"{path.name} is missing or damaged") from error
    except OSError as error:
        error.filename = path
        raise


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def save_json(path: Path, content: Mapping[str, Any]) -> None:
    record = {"format_version": FORMAT_VERSION, "checksum": _checksum(content), "content": content}
    with replacing(path) as file:
        file.write(json.dumps(record, indent=1).encode() + b"\n")


def load_json(path: Path) -> Any:
    data = read(path)
    try:
        record = json.loads(data)
        check_version(path.name, record["format_version"])
        if record["checksum"] != _checksum(record["content"]):
            raise ValueError("wrong checksum")
    except (ValueError, KeyError, TypeError) as error:
        raise DataLoss(f"{path.name} is missing or damaged") from error
    return record["content"]


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, array_count=len(arrays), **arrays)


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays, each verified against the CRC that its zip entry carries."""
    data = io.BytesIO(read(path))  # Read first, since zipfile takes a failing disk for a bad archive.
    try:
        with np.load(data, allow_pickle=False) as archive:
            if damaged := archive.zip.testzip():
                raise ValueError(f"wrong checksum for {damaged}")
            version = int(archive["format_version"])
            check_version(path.name, version)
            arrays = {name: archive[name] for name in archive.files if name not in ("format_version", "array_count")}
            if version > 1 and len(arrays) != archive["array_count"]:  # No CRC covers the list of entries.
                raise ValueError("an array is missing")
            return arrays
    except (Error, MemoryError):
        raise
    except Exception as error:  # A damaged archive fails in many ways, and they all mean the same.
        raise DataLoss(f"{path.name} is missing or damaged") from error


def folder_bytes(folder: Path) -> int:
    """The disk space in use under a folder whose files may come and go."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            try:
                total += os.stat(os.path.join(parent, name)).st_blocks * 512
            except FileNotFoundError:
                continue
    return total


def free_bytes(folder: Path) -> int | None:
    """The room on the folder's disk, if its file system tells."""
    status = os.statvfs(folder)
    return status.f_bavail * status.f_frsize if status.f_blocks else None


class FolderLock:
    """Holds a folder for this process until it is closed or the process ends. A forked child does not keep it."""

    def __init__(self, folder: Path, descriptor: int) -> None:
        self._owner, self._file = Owner(), descriptor
        self.closed = False
        _locks.add(self)
        try:
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno != errno.EBADF:
                    raise
                fcntl.flock(self._file, fcntl.LOCK_SH | fcntl.LOCK_NB)  # All that NFS grants on a read-only file.
        except BlockingIOError:
            self.close()
            raise FailedPrecondition(
                f"the data folder {folder} is already open. If a server has it, go through that with --server or "
                "annsvc.connect"
            ) from None

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            if not self._owner.inherited:  # Closing is not enough while a child that was just forked has a copy.
                with suppress(OSError):
                    fcntl.flock(self._file, fcntl.LOCK_UN)
            os.close(self._file)

    def __del__(self) -> None:
        self.close()

    def __enter__(self) -> "FolderLock":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def lock_folder(folder: Path, *, create: bool = True) -> FolderLock:
    return FolderLock(folder, _lock_file(folder, create))


@contextmanager
def waiting_for_lock(folder: Path) -> Iterator[None]:
    """Exclude other threads and processes for a moment."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def _lock_file(folder: Path, create: bool) -> int:
    try:
        return os.open(folder / "lock", os.O_RDWR | os.O_CREAT * create, 0o666)
    except OSError as error:
        if error.errno not in (*_FULL, *_READ_ONLY, errno.ENOENT):
            raise
    return os.open(folder / "lock" if (folder / "lock").exists() else folder, os.O_RDONLY)


def _drop_inherited_locks() -> None:
    for lock in list(_locks):
        lock.close()


_locks: weakref.WeakSet[FolderLock] = weakref.WeakSet()
os.register_at_fork(after_in_child=_drop_inherited_locks)
