"""The bytes of an object: a format version, a checksum, a JSON header, and any binary parts."""

import json
import struct
import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

from annsvc.errors import DataLoss, FailedPrecondition

FORMAT_VERSION = 1
Part = bytes | memoryview
_MAGIC = b"annB"
# The magic, a CRC-32 of the key and all that follows it, the version, the header's size.
_START = struct.Struct("<4sIII")
_CHECKED_FROM = 8
_ALIGNMENT = 16  # Of the first part, so that vectors can be used where they lie.


class BadObject(DataLoss):
    """An object of the bucket is damaged or missing, which loading the cache again cannot mend."""


def encode(key: str, header: Any, parts: Sequence[Part] = ()) -> bytes:
    text = json.dumps([header, [len(part) for part in parts]], separators=(",", ":")).encode()
    text += b" " * (-len(text) % _ALIGNMENT)
    checksum = zlib.crc32(key.encode())
    for piece in (_START.pack(_MAGIC, 0, FORMAT_VERSION, len(text))[_CHECKED_FROM:], text, *parts):
        checksum = zlib.crc32(piece, checksum)
    return b"".join([_START.pack(_MAGIC, checksum, FORMAT_VERSION, len(text)), text, *parts])


def decode(url: str, key: str, data: bytes) -> tuple[Any, list[Part]]:
    magic, checksum, version, size = _START.unpack(data[: _START.size].ljust(_START.size))
    if magic != _MAGIC or zlib.crc32(memoryview(data)[_CHECKED_FROM:], zlib.crc32(key.encode())) != checksum:
        raise BadObject(f"the object {url}/{key} is damaged")
    if version > FORMAT_VERSION:
        raise FailedPrecondition(
            f"{url}/{key} has format version {version}, but this annsvc reads up to version {FORMAT_VERSION}: "
            "upgrade annsvc"
        )
    header, sizes = json.loads(data[_START.size : _START.size + size])
    ends = accumulate(sizes, initial=_START.size + size)
    return header, [memoryview(data)[start:stop] for start, stop in pairwise(ends)]
