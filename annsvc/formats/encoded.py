"""Vectors as the bytes of their numbers: raw, in base64, or in the hexadecimal of PostgreSQL's bytea."""

import binascii
import re
from typing import Any

import numpy as np

from annsvc.formats.cells import BadRow, is_blank

VECTOR_TYPES = {"float32": "<f4", "float16": "<f2", "float64": "<f8", "int8": "i1", "uint8": "u1"}

_ENCODED = re.compile(r"[A-Za-z0-9+/]{12,}|[A-Za-z0-9+/]{6,}==?|\\x[0-9a-f]+")
# Words, paths and digests that happen to be valid base64.
_PLAIN = re.compile(r"[A-Za-z][a-z]+(?:[A-Z][a-z]+)*[0-9]*|[a-z0-9/]+|[A-F]*[0-9][0-9A-F]*")


def is_encoded(value: Any) -> bool:
    if isinstance(value, str) and _ENCODED.fullmatch(value):
        return value[0] == "\\" or not (len(value) % 4 or _PLAIN.fullmatch(value))
    return isinstance(value, bytes)


def decode(value: Any, vector_type: str) -> np.ndarray:
    if is_blank(value):
        raise BadRow("the row has no vector")
    try:
        if isinstance(value, str):
            text = value.strip()
            value = bytes.fromhex(text[2:]) if text.startswith("\\x") else binascii.a2b_base64(text, strict_mode=True)
        return np.frombuffer(value, VECTOR_TYPES[vector_type])
    except (ValueError, TypeError):
        raise BadRow(f"{value!r:.40} does not decode to {vector_type} values") from None


def is_float32(values: np.ndarray) -> bool:
    """Whether bytes that were read as float32 look as if they were written so. Any bytes decode to something."""
    sizes = np.abs(values[values.view("<u4") << 1 != 0])
    if not len(sizes) or not np.isfinite(sizes).all() or sizes.max() > 1e9 or np.quantile(sizes, 0.1) < 1e-9:
        return False
    # A float64 that was once a float32, or a round number, starts with 29 zero bits.
    if values.shape[1] % 2 == 0 and not (values[:, ::2].view("<u4") << 3).any():
        return False
    # Two 16-bit floats have an exponent each, where a float32 has one and then the noise of its last digits.
    low, high = (sizes.view("<u2").reshape(-1, 2).T >> 8 & 0x7F).astype(int)
    return bool(np.mean((high.min() - 4 <= low) & (low <= high.max() + 4)) < 0.75)
