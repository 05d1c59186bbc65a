"""A checksum for each stored vector, computed as fast as memory can be read."""

import numpy as np

from annsvc.kernels.jit import Checksums, Flags, RowList, Words, inline, typed_kernel


@inline
def _checksum(row: np.ndarray) -> np.uint32:
    """1 + Σ (w ^ w >> 16) · (2t + 1) · 0x9E3779B1 mod 2³² over the row's words w, at positions t.

    Each term is one-to-one in its word, so a change to any one value always shows. This is part of
    the stored format.
    """
    total = np.uint32(1)
    for t in range(len(row)):
        weight = np.uint32(np.uint32(2 * t + 1) * np.uint32(0x9E3779B1))
        total = np.uint32(total + np.uint32(np.uint32(row[t] ^ (row[t] >> 16)) * weight))
    return total


@typed_kernel
def checksums(words: Words) -> np.ndarray:
    sums = np.empty(len(words), np.uint32)
    for i in range(len(words)):
        sums[i] = _checksum(words[i])
    return sums


@typed_kernel
def failing(words: Words, expected: Checksums, verified: Flags, rows: RowList) -> np.ndarray:
    """Those of the rows that fail their checksum. The others are marked as verified, and are not read for this again.

    Rows past the end of `verified` were written by this process, and need no check.
    """
    failed, count = np.empty(len(rows), np.int32), 0
    for row in rows:
        if row < len(verified) and not verified[row]:
            verified[row] = sound = _checksum(words[row]) == expected[row]
            failed[count] = row
            count += not sound
    return failed[:count]
