"""A disk that remembers what has been synced, so that it can fail any call and show what a power cut could leave.

It stands in for the system calls of `storage/files.py`. Real files are written too, for reading and mapping, but never
synced. `check_complete` proves that nothing changed them behind its back.
"""

import errno
import io
import mmap
import os
import random
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from annsvc.storage import files, originals

SECTOR = 512
KILL = -1  # In place of an errno: this call and all later ones never happen.
Image = dict[str, "bytes | Image"]  # A folder.


def image_of(folder: Path) -> Image:
    return {path.name: image_of(path) if path.is_dir() else path.read_bytes() for path in folder.iterdir()}


def lay_out(image: Image, folder: Path) -> None:
    """Make the folder hold exactly this."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, content in image.items():
        if isinstance(content, dict):
            lay_out(content, folder / name)
        else:
            (folder / name).write_bytes(content)


def _written(content: bytes, offset: int, data: bytes | None) -> bytes:
    """Without data, the file is cut or extended to the offset."""
    start = content[:offset].ljust(offset, b"\0")
    return start if data is None else start + data + content[offset + len(data) :]


def _torn(content: bytes, changes: tuple, chance: random.Random) -> bytes:
    """Each sector of each write arrives or does not. Where the file grew and no data came, it may hold anything."""
    share = chance.choice([0.0, 1.0, chance.random(), 0.9])
    for offset, data in changes:
        if data is None:
            content = _written(content, offset, None) if chance.random() < share else content
            continue
        for start in range(offset // SECTOR * SECTOR, offset + len(data), SECTOR):
            at = max(start, offset)
            part = data[at - offset : start + SECTOR - offset]
            if chance.random() < share:
                content = _written(content, at, part)
            elif at >= len(content) and chance.random() < share:
                content = _written(content, at, chance.randbytes(len(part)))
    return content


def _linked(entries: dict, change: dict) -> dict:
    return {name: node for name, node in (entries | change).items() if node}


class _Node:
    """A file, whose content is bytes, or a folder, whose content is its nodes by name."""

    def __init__(self, content: "bytes | Image") -> None:
        self.seen = {name: _Node(each) for name, each in content.items()} if isinstance(content, dict) else content
        self.synced, self.changes = self.seen, ()

    def link(self, change: dict) -> None:
        self.seen, self.changes = _linked(self.seen, change), (*self.changes, change)

    def write(self, offset: int, data: bytes | None) -> None:
        self.seen, self.changes = _written(self.seen, offset, data), (*self.changes, (offset, data))

    def sync(self) -> None:
        for change in self.changes:
            self.synced = _linked(self.synced, change) if isinstance(change, dict) else _written(self.synced, *change)
        self.changes = ()

    def fail_sync(self, chance: random.Random) -> None:
        """As on Linux, what could not be written counts as clean, so a second sync succeeds without it."""
        if not isinstance(self.seen, dict):
            self.synced = _torn(self.synced, self.changes, chance)
            self.changes = ((len(self.seen), None),)

    def image(self) -> "bytes | Image":
        return {name: node.image() for name, node in self.seen.items()} if isinstance(self.seen, dict) else self.seen


class Moment:
    """The disk between two calls."""

    def __init__(self, nodes: list[_Node]) -> None:
        self._root, self._states = nodes[0], {node: (node.synced, node.changes) for node in nodes}

    def after_power_cut(self, chance: random.Random, node: _Node | None = None) -> "Image":
        synced, changes = self._states[node or self._root]
        if not isinstance(synced, dict):
            return _torn(synced, changes, chance)
        share = chance.choice([0.0, 1.0, 0.5])
        for change in changes:
            synced = _linked(synced, change) if chance.random() < share else synced
        return {name: self.after_power_cut(chance, child) for name, child in synced.items()}


class Disk:
    """Its `root` starts as `image`, all durable. Use it inside `mounted`."""

    def __init__(self, root: Path, image: Image, seed: int = 0) -> None:
        lay_out(image, root)
        self.root, self._chance = root, random.Random(seed)
        self._nodes = [_Node(image)]
        for node in self._nodes:
            self._nodes += node.seen.values() if isinstance(node.seen, dict) else ()
        self._open: dict[int, _Node | None] = {}
        self.calls = 0
        self.fault: tuple[int, int] | None = None  # The number of the call to fail, and the errno.
        self.on_change: Callable[[], None] = lambda: None
        self.sync_sites: set[str] = set()
        self.ignored_sync: str | None = None  # One of those, to leave out.

    def moment(self) -> Moment:
        return Moment(self._nodes)

    def check_complete(self) -> None:
        assert self._nodes[0].image() == image_of(self.root), "something wrote without going through storage/files.py"

    def _node(self, path: str | Path) -> _Node | None:
        outside, inside, rest = f"{path}/".partition(f"{self.root}/")
        node = self._nodes[0] if inside and not outside else None
        for name in rest.split("/")[:-1]:
            node = node and node.seen.get(name)
        return node

    def _call(self, node: _Node | None, on_failure: Callable[[], object] = lambda: None) -> None:
        """Count a call under the root, and fail it if it is the one. An I/O error may still have some effect."""
        if node:
            self.calls += 1
            number, code = self.fault or (0, 0)
            if code == KILL and self.calls >= number:
                raise OSError(errno.EIO, "the process is gone")
            if self.calls == number:
                if code != errno.EMFILE:
                    on_failure()
                raise OSError(code, os.strerror(code))

    def _link(self, path: Path, change: dict) -> None:
        if folder := self._node(os.path.dirname(path)):
            self._nodes += [node for node in change.values() if node and node not in self._nodes]
            folder.link(change)
            self.on_change()

    def open(self, path: Path, flags: int, mode: int = 0o666) -> int:
        self._call(self._node(path) or self._node(os.path.dirname(path)))
        descriptor = os.open(path, flags, mode)
        if not self._node(path):
            self._link(path, {os.path.basename(path): _Node(b"")})
        elif flags & os.O_TRUNC:
            self._node(path).write(0, None)
        self._open[descriptor] = self._node(path)
        return descriptor

    def _write(self, descriptor: int, data: bytes, offset: int) -> int:
        if data and (node := self._open.get(descriptor)):
            node.write(offset, data)
            self.on_change()
        return os.pwrite(descriptor, data, offset)

    def pwrite(self, descriptor: int, data: bytes, offset: int) -> int:
        data = bytes(data)
        self._call(self._open.get(descriptor), lambda: self._write(descriptor, data[: len(data) // 2], offset))
        return self._write(descriptor, data, offset)

    def pread(self, descriptor: int, size: int, offset: int) -> bytes:
        self._call(self._open.get(descriptor))
        return os.pread(descriptor, size, offset)

    def ftruncate(self, descriptor: int, size: int) -> None:
        self._call(node := self._open.get(descriptor))
        os.ftruncate(descriptor, size)
        if node:
            node.write(size, None)
            self.on_change()

    def fsync(self, descriptor: int) -> None:
        self._call(node := self._open.get(descriptor), lambda: node.fail_sync(self._chance))
        if node:
            self.sync_sites.add(site := _sync_site())
            if site != self.ignored_sync:
                node.sync()
            self.on_change()

    fdatasync = fsync

    def replace(self, source: Path, target: Path) -> None:
        def move() -> None:
            os.replace(source, target)
            self._link(target, {source.name: None, target.name: self._node(source)})

        assert source.parent == target.parent
        self._call(self._node(source), move if self.fault and self.fault[1] == errno.EIO else lambda: None)
        move()

    def mkdir(self, path: Path) -> None:
        self._call(self._node(path.parent))
        os.mkdir(path)
        self._link(path, {path.name: _Node({})})

    def unlink(self, path: Path, remove: Callable[[Path], None] = os.unlink) -> None:
        self._call(self._node(path))
        remove(path)
        self._link(path, {path.name: None})

    def rmdir(self, path: Path) -> None:
        self.unlink(path, os.rmdir)

    def scandir(self, path: Path) -> Iterator[os.DirEntry]:
        self._call(self._node(path))
        return os.scandir(path)

    def __getattr__(self, name: str) -> object:
        return getattr(os, name)

    def _stream(self, path: Path, mode: str) -> io.IOBase:
        disk = self

        class Raw(io.FileIO):
            def write(self, data: bytes) -> int:
                self.seek(written := disk.pwrite(self.fileno(), data, self.tell()), os.SEEK_CUR)
                return written

            def read(self, size: int = -1) -> bytes:
                disk._call(disk._open[self.fileno()])
                return super().read(size)

        raw = Raw(path, mode, opener=self.open)
        return io.BufferedWriter(raw) if mode == "wb" else raw

    def _map(self, descriptor: int, size: int, access: int) -> mmap.mmap:
        self._call(self._open.get(descriptor))
        return mmap.mmap(descriptor, size, access=access)

    @contextmanager
    def mounted(self) -> Iterator["Disk"]:
        """Outside the root, files are real but nothing is synced."""
        mapping = SimpleNamespace(mmap=self._map, ACCESS_READ=mmap.ACCESS_READ, MADV_RANDOM=mmap.MADV_RANDOM)
        with (
            mock.patch.multiple(files, os=self, open=self._stream, _FULL_SYNC=None, create=True),
            mock.patch.object(originals, "mmap", mapping),
        ):
            yield self


def _sync_site() -> str:
    """The line of the product that asked for the sync."""
    frame = sys._getframe(2)
    while frame.f_code.co_name in ("_sync", "sync", "sync_folder"):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno} {frame.f_code.co_name}"
