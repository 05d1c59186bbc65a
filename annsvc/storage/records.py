"""The bytes of one commit: a record header that says what changed, then the metadata of the rows that it describes.

Each header carries its own position and first row, so it can be found and understood after damage to any other.
"""

import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from annsvc.storage import files

MAGIC = b"\xffAJ"  # UTF-8 never holds this first byte, so no metadata can look like a header.
_SEAL = struct.Struct("<3sI")  # The magic, and a CRC-32 of the rest of the header.
_FIELDS = struct.Struct("<BQIQ5I")  # Format version, position, first row, bytes of metadata, then of each section.
FIXED_BYTES = _SEAL.size + _FIELDS.size
CRC_BYTES = 4
NO_ROWS = np.empty(0, np.int32)


@dataclass(eq=False, slots=True)
class Change:
    """What one commit does. New rows take the next numbers; a described row that is older has been updated."""

    ids: np.ndarray = field(default_factory=lambda: NO_ROWS)
    checksums: np.ndarray = field(default_factory=lambda: NO_ROWS)
    killed: np.ndarray = field(default_factory=lambda: NO_ROWS)
    described: Sequence[int] = ()
    texts: Sequence[bytes] = ()  # One for each described row, `sealed`.
    settings: Mapping[str, str] = field(default_factory=dict)  # As JSON.


class Header(NamedTuple):
    data: bytes
    position: int  # In the journal.
    first_row: int
    text_bytes: int
    ids: bytes  # int64, or UTF-8 with a NUL after each.
    checksums: bytes  # uint32.
    killed: bytes  # int32.
    described: bytes  # Pairs of uint32: a row, and the length of its sealed metadata.
    settings: bytes  # Lines: a name, its JSON, the next name.

    @property
    def end(self) -> int:
        return self.position + len(self.data) + self.text_bytes


def sealed(row: int, text: bytes) -> bytes:
    """The checksum starts from the row's number, so that metadata is never served as another row's."""
    return zlib.crc32(text, row).to_bytes(CRC_BYTES, "little") + text


def unsealed(row: int, data: bytes) -> bytes | None:
    text = data[CRC_BYTES:]
    return text if text and zlib.crc32(text, row) == int.from_bytes(data[:CRC_BYTES], "little") else None


def encode(change: Change, position: int, first_row: int, salt: int) -> Header:
    ids, lengths = change.ids, list(map(len, change.texts))
    sections = (
        "\0".join([*ids, ""]).encode() if ids.dtype == object else ids.astype("<i8", copy=False).tobytes(),
        change.checksums.astype("<u4", copy=False).tobytes(),
        change.killed.astype("<i4", copy=False).tobytes(),
        np.array([change.described, lengths], "<u4").T.tobytes(),
        "".join(f"{name}\n{text}\n" for name, text in change.settings.items()).encode(),
    )
    body = _FIELDS.pack(files.FORMAT_VERSION, position, first_row, sum(lengths), *map(len, sections))
    body += b"".join(sections)
    return Header(_SEAL.pack(MAGIC, zlib.crc32(body, salt)) + body, position, first_row, sum(lengths), *sections)


def claimed_size(data: bytes) -> int:
    """The size of the header that these bytes seem to start, or 0."""
    if len(data) < FIXED_BYTES or not data.startswith(MAGIC):
        return 0
    return FIXED_BYTES + sum(_FIELDS.unpack_from(data, _SEAL.size)[4:])


def decode(data: bytes, at: int, salt: int) -> Header | None:
    """The header at that offset, if a whole one is there."""
    if len(data) < at + FIXED_BYTES:
        return None
    magic, crc = _SEAL.unpack_from(data, at)
    version, position, first_row, text_bytes, ids, sums, killed, described, rest = _FIELDS.unpack_from(
        data, at + _SEAL.size
    )
    a = FIXED_BYTES + ids
    b = a + sums
    c = b + killed
    d = c + described
    if magic != MAGIC or at + d + rest > len(data):
        return None
    header = data[at : at + d + rest]
    if zlib.crc32(header[_SEAL.size :], salt) != crc:
        return None
    files.check_version("journal", version)
    return Header(
        header,
        position,
        first_row,
        text_bytes,
        header[FIXED_BYTES:a],
        header[a:b],
        header[b:c],
        header[c:d],
        header[d:],
    )


class Places(NamedTuple):
    """Where in the journal some rows' metadata lies, in commit order."""

    rows: np.ndarray
    offsets: np.ndarray
    lengths: np.ndarray


def places(header: Header) -> Places:
    rows, lengths = np.frombuffer(header.described, "<u4").reshape(-1, 2).T.astype(np.int64)
    return Places(rows, lengths.cumsum() + (header.position + len(header.data) - lengths), lengths)


class Replay:
    """What a sequence of commits comes to. Rows of commits that are missing from it count as dead."""

    def __init__(self, headers: Iterable[Header]) -> None:
        self._ids, sums, killed, described = bytearray(), bytearray(), bytearray(), bytearray()
        self._gaps: list[tuple[int, int]] = []  # Where rows are missing, and how many.
        self.settings: dict[str, str] = {}
        commits: list[int] = []
        missing = 0
        for header in headers:
            if gap := header.first_row - missing - len(sums) // 4:
                self._gaps.append((len(sums) // 4, gap))
                missing += gap
            self._ids += header.ids
            sums += header.checksums
            killed += header.killed
            if header.described:
                described += header.described
                commits += header.first_row, len(header.described) // 8, header.end
            if header.settings:
                lines = header.settings.decode().split("\n")
                self.settings.update(zip(lines[:-1:2], lines[1::2], strict=True))
        self.id_bytes = len(self._ids)
        self.checksums = self._spread(np.frombuffer(sums, "<u4"), 0)
        self.live = self._spread(np.ones(len(sums) // 4, bool), False)
        self.live[np.frombuffer(killed, "<i4")] = False
        first_rows, counts, ends = np.array(commits, np.int64).reshape(-1, 3).T
        rows, lengths = np.frombuffer(described, "<u4").reshape(-1, 2).T.astype(np.int64)
        totals = lengths.cumsum()
        offsets = totals - lengths + np.repeat(ends - totals[counts.cumsum() - 1], counts)
        is_new = rows >= np.repeat(first_rows, counts)
        self.first_texts, self.revisions = (Places(rows[at], offsets[at], lengths[at]) for at in (is_new, ~is_new))

    def _spread(self, values: np.ndarray, filler: object) -> np.ndarray:
        return np.insert(values, np.repeat(*np.array(self._gaps).T), filler) if self._gaps else values  # type: ignore[call-overload]

    def ids(self, id_type: str) -> np.ndarray:
        if id_type == "int":
            return self._spread(np.frombuffer(self._ids, "<i8"), 0)
        return self._spread(np.array(self._ids.decode().split("\0")[:-1], object), "")
