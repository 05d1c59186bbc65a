"""A place in the order of a field, as text that is safe in a URL. It names no row number, so it outlives any change."""

import base64
import json
import zlib
from typing import NamedTuple

_MARK = "c1."


class Cursor(NamedTuple):
    order_by: str
    is_time: bool  # Whether the field was a time field, which decides what its keys are.
    key: bytes  # Of the last row given, in the field's index.
    id: int | str

    def __str__(self) -> str:
        body = json.dumps([self.order_by, self.is_time, self.id]).encode() + b"\0" + self.key
        return _MARK + base64.urlsafe_b64encode(zlib.crc32(body).to_bytes(4) + body).decode().rstrip("=")


def parsed(text: object) -> Cursor | None:
    """None unless it is a cursor, whole and unchanged."""
    if not (isinstance(text, str) and text.startswith(_MARK)):
        return None
    try:
        raw = base64.urlsafe_b64decode(text.removeprefix(_MARK) + "==")
        head, _, key = raw[4:].partition(b"\0")
        order_by, is_time, row_id = json.loads(head)
    except (ValueError, TypeError, RecursionError):
        return None
    is_sound = key and (type(order_by), type(is_time)) == (str, bool) and type(row_id) in (int, str)
    return cursor if is_sound and str(cursor := Cursor(order_by, is_time, key, row_id)) == text else None
