"""Compiled kernels on disk, named by a digest of all that went into them.

Numba's own cache watches the time stamp of a kernel's own file, so it goes stale when a piece in another file
changes, and it fails on a damaged entry. Here an entry is found only by the code that would compile to it, from
any folder, and one that fails its checksum is compiled again. An entry is the SHA-256 of its key and its payload,
then the payload. That is a pickle and machine code, so it is read only if no other user could have written it.
"""

import contextlib
import errno
import fcntl
import hashlib
import os
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba import config

_COMPILERS = ("annsvc.kernels.jit", "annsvc.kernels.dispatchers", "annsvc.kernels.structs")
_UNUSED_SECONDS = 30 * 24 * 3600  # An entry that nothing has read for so long is deleted.
_CLAIM_SECONDS = 60  # The longest wait for another process, which may have been suspended.

held: dict[str, bytes] = {}  # The payloads that could not be written to disk.


def folder() -> Path:
    if config.CACHE_DIR:
        return Path(config.CACHE_DIR, "annsvc")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual), "annsvc", "kernels")


def read(key: str) -> bytes | None:
    if key in held:
        return held[key]
    try:
        with open(folder() / f"{key}.kernel", "rb") as file:
            if not _is_trusted(os.fstat(file.fileno())):
                return None
            checksum, payload = file.read(32), file.read()
            with contextlib.suppress(OSError):
                os.utime(file.fileno())
    except OSError:
        return None
    return payload if checksum == _checksum(key, payload) else None


def write(key: str, payload: bytes) -> None:
    """Not synced: an entry torn by a crash fails its checksum."""
    try:
        descriptor, temporary = tempfile.mkstemp(".part", dir=_made_folder())
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, payload) + payload)
            os.replace(temporary, folder() / f"{key}.kernel")
        finally:
            Path(temporary).unlink(missing_ok=True)
    except OSError:
        held[key] = payload
    with contextlib.suppress(OSError):
        for path in folder().iterdir():
            if path.suffix in (".kernel", ".part", ".claim") and path.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                path.unlink()


@contextlib.contextmanager
def claim(key: str) -> Iterator[None]:
    """Wait while another process compiles this entry, and keep others waiting meanwhile. It only saves work."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            file = stack.enter_context(open(_made_folder() / f"{key}.claim", "ab"))
            give_up = time.monotonic() + _CLAIM_SECONDS
            while not _lock(file.fileno()) and time.monotonic() < give_up:
                time.sleep(0.05)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                (folder() / f"{key}.claim").unlink()


def subfolder(key: str) -> Path | None:
    """A place for Numba's own cache of the kernel with this key, if there can be one that only this user writes."""
    try:
        (path := _made_folder() / key).mkdir(mode=0o700, exist_ok=True)
        return path if _is_trusted(path.stat()) and os.access(path, os.W_OK) else None
    except OSError:
        return None


def _is_trusted(status: os.stat_result) -> bool:
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _lock(descriptor: int) -> bool:
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # Unlike flock, a forked child does not inherit it.
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            return False
        raise
    return True


def _made_folder() -> Path:
    if not config.CACHE_DIR and not folder().is_absolute():
        raise FileNotFoundError("this user has no home folder")
    folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder()


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


class Fingerprint:
    """All that goes into a kernel's machine code, but for its signature and the compiler."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Read as the kernel is defined: an upgrade may replace the files before it is first called.
        self._sources = _sources(function.__module__)

    def key(self, arguments: list[str], toolchain: object) -> str:
        function = self._function
        enclosed = [_constant(cell.cell_contents) for cell in function.__closure__ or ()]
        modules = [(name, source, _constants(name)) for name, source in sorted(self._sources.items())]
        what = function.__module__, function.__qualname__, function.__code__.co_firstlineno, arguments, enclosed
        return f"{function.__name__}-{hashlib.sha256(repr((what, modules, toolchain)).encode()).hexdigest()[:32]}"

    @property
    def is_complete(self) -> bool:
        cells = self._function.__closure__ or ()
        return all(self._sources.values()) and all(_constant(cell.cell_contents) for cell in cells)


def _sources(start: str) -> dict[str, str | None]:
    """The digests of a module and of all that it uses from its own package, directly or not."""
    package, found, pending = start.partition(".")[0], dict[str, str | None](), [start]
    while pending:
        if (name := pending.pop()) in found:
            continue
        found[name] = _source(name)
        if name in _COMPILERS:  # They shape every kernel, but what else they import does not.
            pending += sys.modules.keys() & _COMPILERS
        else:
            for value in vars(sys.modules[name]).values():
                home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
                if isinstance(home, str) and home.partition(".")[0] == package and home in sys.modules:
                    pending.append(home)
    return found


@cache
def _source(module: str) -> str | None:
    try:
        loaded: Any = sys.modules[module]
        return hashlib.sha256(loaded.__loader__.get_data(loaded.__file__)).hexdigest()
    except (AttributeError, OSError):
        return None


def _constants(module: str) -> list[tuple[str, str]]:
    """Numba freezes these into the code, and one that was imported or computed does not show in the source."""
    names = sorted(vars(sys.modules[module]).items())
    return [(name, text) for name, value in names if not name.startswith("__") and (text := _constant(value))]


def _constant(value: Any) -> str | None:
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return repr([_constant(each) for each in value])
    return repr(value) if isinstance(value, int | float | str | bytes | np.generic | np.dtype | None) else None
