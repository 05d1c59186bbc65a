"""Values as byte strings that sort as the values do, so that every condition is some intervals of keys.

The first byte tells the kind, and keeps kinds apart. Stored indexes hold these keys, so they must not change.

A field has up to three indexes. One holds its values as they are written, one holds them as instants, and one holds
when each row expires. A prefix on the field's name tells them apart, and no field's own name can start so.
"""

import struct
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from annsvc.inputs import filters, times
from annsvc.inputs.times import Instant

AS_INSTANTS, AS_EXPIRY = "$instants ", "$expiry "
ABSENT = b"\0"  # A row without the field has this key, so that a negation can list its rows too.
_OTHER, _BOOLEAN, _NUMBER, _TEXT = b"\1", b"\2", b"\3", b"\4"  # No comparison matches the first: an object, say.
_INSTANT, LEAST_COMPARABLE = b"\5", _BOOLEAN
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


def instant_key(instant: Instant | None) -> bytes:
    return _INSTANT + (instant.seconds + _SIGN).to_bytes(8) + instant.fraction.encode() if instant else _OTHER


def value_of(key: bytes) -> filters.Scalar:
    """The value of a comparable key. A whole number is an int unless it is a huge float, and an instant is in UTC."""
    return key[1:].decode("utf-8", "surrogatepass") if key[0] == _TEXT[0] else _other_value_of(key)


@lru_cache(4096)  # Facets ask for the same few numbers again and again, and each takes a microsecond.
def _other_value_of(key: bytes) -> filters.Scalar:
    kind, bits = key[:1], int.from_bytes(key[1:9])
    if kind == _BOOLEAN:
        return bool(bits)
    if kind == _INSTANT:
        return str(Instant(bits - _SIGN, key[9:].decode()))
    [nearest] = _DOUBLE.unpack((bits ^ (_SIGN if bits & _SIGN else _ALL)).to_bytes(8))
    if rest := key[14:]:
        return int(nearest) + int.from_bytes(rest) - (256 ** len(rest) if key[9] == 0 else 0)
    return int(nearest) if nearest.is_integer() and abs(nearest) <= 2**64 else nearest


def keyer(name: str) -> Callable[[dict[str, Any]], list[bytes]]:
    """What gives a row's keys in the index of this name: at least one, and none twice."""
    for prefix, keys_at in ((AS_INSTANTS, _instants_at), (AS_EXPIRY, _expiry_at)):
        if name.startswith(prefix):
            return partial(keys_at, name.removeprefix(prefix))
    return partial(_values_at, name)


def _instants_at(field: str, metadata: dict[str, Any]) -> list[bytes]:
    keys = {instant_key(times.instant_of(value)) for value in filters.values_at(metadata, field)}
    return list(keys) or [_OTHER if filters.found_at(metadata, field) else ABSENT]


def _expiry_at(field: str, metadata: dict[str, Any]) -> list[bytes]:
    instant = times.expiry_of(metadata, field)
    return [key_of(float(instant)) if instant else ABSENT]


def _values_at(field: str, metadata: dict[str, Any]) -> list[bytes]:
    value = metadata.get(field)
    if value is not None and type(value) is not list:
        return [key_of(value)]
    found = filters.found_at(metadata, field)
    keys = {key_of(item) for each in found for item in (each if type(each) is list and each else (each,))}
    return list(keys) or [ABSENT]


def bounds_of(conditions: list[tuple[str, Any]], key_of: Callable[[Any], bytes] = key_of) -> tuple[bytes, ...]:
    """The least key that meets all the conditions, and the least above it that does not; or nothing if none does.

    Without conditions, these are the keys of every row that has the field.
    """
    if not conditions:
        return _OTHER, _BEYOND
    low = key_of(conditions[0][1])[:1]
    high = low + _BEYOND * 2
    for operator, operand in conditions:
        key = key_of(operand)
        if operator == "$prefix":
            low, high = max(low, key), min(high, key + _BEYOND)
        elif operator in ("$gt", "$gte"):
            low = max(low, key + _LEAST if operator == "$gt" else key)
        elif operator != "$contains":
            high = min(high, key + _LEAST if operator == "$lte" else key)
    return (low, high) if low < high else ()
