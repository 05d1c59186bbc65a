"""Values as byte strings that sort as the values do, so that every condition is some intervals of keys.

The first byte tells the kind, and keeps kinds apart. Stored indexes hold these keys, so they must not change.
"""

import struct
import sys
from typing import Any

from annsvc.inputs import filters

ABSENT = b"\0"  # A row without the field has this key, so that a negation can list its rows too.
_OTHER, _BOOLEAN, _NUMBER, _TEXT = b"\1", b"\2", b"\3", b"\4"  # No comparison matches the first: an object, say.
_LEAST, _BEYOND = b"\0", b"\xff"  # No byte of UTF-8 is the second.
_DOUBLE, _SIGN, _ALL = struct.Struct(">d"), 1 << 63, (1 << 64) - 1
_LARGEST = int(sys.float_info.max)


def key_of(value: object) -> bytes:
    if isinstance(value, str):
        return _TEXT + value.encode("utf-8", "surrogatepass")  # UTF-8 sorts as code points do.
    if isinstance(value, bool):
        return _BOOLEAN + bytes([value])
    if not isinstance(value, (int, float)):
        return _OTHER
    try:  # A number is the nearest float, and then what an integer past 2⁵³ differs from that by.
        nearest = value + 0.0  # Which also turns -0.0 into 0.0.
    except OverflowError:
        nearest = float(_LARGEST if value > 0 else -_LARGEST)
    bits = int.from_bytes(_DOUBLE.pack(nearest))
    head = _NUMBER + (bits ^ (_ALL if nearest < 0 else _SIGN)).to_bytes(8)
    if value == nearest:
        return head + b"\1"
    rest = int(value) - int(nearest)
    size = (rest.bit_length() + 7) // 8
    if rest > 0:
        return head + b"\2" + size.to_bytes(4) + rest.to_bytes(size)
    return head + b"\0" + (0xFFFFFFFF - size).to_bytes(4) + (rest + 256**size).to_bytes(size)


def keys_at(metadata: dict[str, Any], field: str) -> list[bytes]:
    """A row's keys in the index of a field: at least one, and none twice."""
    value = metadata.get(field)
    if value is not None and type(value) is not list:
        return [key_of(value)]
    found = filters.found_at(metadata, field)
    keys = {key_of(item) for each in found for item in (each if type(each) is list and each else (each,))}
    return list(keys) or [ABSENT]


def bounds_of(conditions: list[tuple[str, Any]]) -> tuple[bytes, ...]:
    """The least key that meets all the conditions, and the least above it that does not; or nothing if none does.

    Without conditions, these are the keys of every row that has the field.
    """
    if not conditions:
        return _OTHER, _BEYOND
    low = _TEXT if isinstance(conditions[0][1], str) else _NUMBER
    high = low + _BEYOND * 2
    for operator, operand in conditions:
        key = key_of(operand)
        if operator == "$prefix":
            low, high = max(low, key), min(high, key + _BEYOND)
        elif operator in ("$gt", "$gte"):
            low = max(low, key + _LEAST if operator == "$gt" else key)
        else:
            high = min(high, key + _LEAST if operator == "$lte" else key)
    return (low, high) if low < high else ()
