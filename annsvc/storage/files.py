"""Files that survive power loss, carry a format version, and fail with typed errors."""

import errno
import fcntl
import json
import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from annsvc.errors import DataLoss, Error, FailedPrecondition, PermissionDenied, ResourceExhausted

FORMAT_VERSION = 1


def check_version(name: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise FailedPrecondition(
            f"{name} has format version {version}, but this annsvc reads up to version {FORMAT_VERSION}: upgrade annsvc"
        )


@contextmanager
def typed_errors(action: str) -> Iterator[None]:
    """Turn a failure of the disk or of SQLite into the error that names its cause."""
    try:
        yield
    except Error:
        raise
    except (OSError, sqlite3.Error) as error:
        code, name = getattr(error, "errno", None), getattr(error, "sqlite_errorname", "")
        cause = getattr(error, "strerror", None) or error
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or name in ("SQLITE_FULL", "SQLITE_IOERR_SHMSIZE"):
            raise ResourceExhausted(f"cannot {action}: the disk is full. Make room and try again") from error
        if code in (errno.EACCES, errno.EPERM, errno.EROFS) or name.startswith("SQLITE_READONLY"):
            raise PermissionDenied(f"cannot {action}: {cause}") from error
        if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            raise DataLoss(f"cannot {action}: its catalogue is damaged ({cause}). Restore it from a backup") from error
        raise FailedPrecondition(f"cannot {action}: {cause}") from error


def sync(descriptor: int) -> None:
    if hasattr(fcntl, "F_FULLFSYNC"):  # On macOS, fsync stops short of the drive's own cache.
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fdatasync(descriptor)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Create the folder and any missing parents, durably."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` whole and durably, or not at all."""
    partial = path.with_name(path.name + ".tmp")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            sync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)


def lock_folder(folder: Path) -> BinaryIO:
    """Hold the folder for this process until the returned file is closed, or the process ends."""
    file = (folder / "lock").open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise FailedPrecondition(
            f"the data folder {folder} is already open. If a server has it, go through that with --server or "
            "annsvc.connect"
        ) from None
    return file


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def save_json(path: Path, content: Mapping[str, Any]) -> None:
    record = {"format_version": FORMAT_VERSION, "checksum": _checksum(content), "content": content}
    with replacing(path) as file:
        file.write(json.dumps(record, indent=1).encode() + b"\n")


def load_json(path: Path) -> Any:
    try:
        record = json.loads(path.read_bytes())
        check_version(path.name, record["format_version"])
        if record["checksum"] != _checksum(record["content"]):
            raise ValueError("wrong checksum")
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DataLoss(f"{path.name} is missing or damaged") from error
    return record["content"]


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays, each verified against the CRC that its zip entry carries."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if damaged := archive.zip.testzip():
                raise ValueError(f"wrong checksum for {damaged}")
            check_version(path.name, int(archive["format_version"]))
            return {name: archive[name] for name in archive.files}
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
