"""Users' paths as files that can be read more than once: gzip and pipes included."""

import gzip
import os
import re
import shutil
import sys
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from annsvc.errors import InvalidArgument, NotFound
from annsvc.formats.frame import BadFile

_GZIP = b"\x1f\x8b\x08"


class File:
    """One input, and the temporary copies that reading it takes. They go when this object does."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = "standard input" if path == "-" else os.fspath(path)
        self.stem = Path(self.name).name.partition(".")[0]  # The name of a column that is alone and has none.
        self._scratch: Path | None = None
        self._unpacked: Path | None = None
        self._stream: IO[bytes] | None = None
        if path == "-":
            self._path = self.spool(sys.stdin.buffer)
        elif Path(path).is_file():
            self._path = Path(path)
        elif Path(path).exists():
            with open(path, "rb") as pipe:
                self._path = self.spool(pipe)
        else:
            raise NotFound(f"there is no file or folder at {self.name}")
        self.size = self._path.stat().st_size
        with self._path.open("rb") as stream:
            self._zipped = stream.read(len(_GZIP)) == _GZIP

    def spool(self, stream: Any) -> Path:
        """Copy a stream to a temporary file."""
        if self._scratch is None:
            self._scratch = Path(tempfile.mkdtemp(prefix="annsvc-"))
            weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        with tempfile.NamedTemporaryFile(dir=self._scratch, delete=False) as copy:
            shutil.copyfileobj(stream, copy, 1 << 20)
        return Path(copy.name)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """The content, as a binary stream."""
        with self._path.open("rb") as self._stream:
            yield gzip.GzipFile(fileobj=self._stream) if self._zipped else self._stream

    def head(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def path(self) -> Path:
        """A plain file with the content, for readers that seek or map."""
        if self._zipped and self._unpacked is None:
            with self.open() as stream:
                self._unpacked = self.spool(stream)
        return self._unpacked or self._path

    def position(self) -> int:
        """How many of `size` bytes the open stream has read."""
        return 0 if self._stream is None or self._stream.closed else self._stream.tell()


@contextmanager
def reading(file: File) -> Iterator[None]:
    """Give a reader's errors the name of their file."""
    try:
        yield
    except BadFile as error:
        raise InvalidArgument(f"{file.name}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InvalidArgument(f"{file.name}: the compressed data is damaged or cut short ({error})") from None


def extension(name: str) -> str:
    return Path(name.casefold().removesuffix(".gz")).suffix[1:]


def natural_order(name: str) -> tuple[list[Any], str]:
    """A sort key that puts x2 before x10."""
    pieces = re.split(r"([0-9]+)", name.strip().casefold())
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)], name
