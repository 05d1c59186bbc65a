"""A gzipped body, unpacked a bounded piece at a time, so that a small request cannot take much memory."""

import zlib

from annsvc.errors import InvalidArgument

_PIECE_BYTES = 256 << 10
_GZIP = 16 + zlib.MAX_WBITS


class Unpacker:
    def __init__(self) -> None:
        self._member, self._packed = zlib.decompressobj(_GZIP), b""
        self._begun = False  # A member is under way. A body may have several, end to end.
        self.has_more = False  # `take` may give more before anything is fed.

    def feed(self, packed: bytes) -> None:
        self._packed += packed

    def take(self) -> bytes:
        self._begun |= bool(self._packed)
        try:
            piece = self._member.decompress(self._packed, _PIECE_BYTES)
        except zlib.error as error:
            raise InvalidArgument(f"the body is declared as gzip, but cannot be unpacked: {error}") from None
        if self._member.eof:
            self._packed, self._member, self._begun = self._member.unused_data, zlib.decompressobj(_GZIP), False
        else:
            self._packed = self._member.unconsumed_tail
        self.has_more = bool(self._packed) or len(piece) == _PIECE_BYTES
        return piece

    def finish(self) -> None:
        if self._begun:
            raise InvalidArgument("the gzipped body is cut short")
