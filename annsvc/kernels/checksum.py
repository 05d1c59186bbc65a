"""A checksum for each stored vector, computed as fast as memory can be read."""

import numpy as np

from annsvc.kernels.jit import Words, typed_kernel


@typed_kernel
def checksums(words: Words) -> np.ndarray:
    """1 + Σ (w ^ w >> 16) · (2t + 1) · 0x9E3779B1 mod 2³² over each row's words w, at positions t.

    Each term is one-to-one in its word, so a change to any one value always shows. This is part of
    the stored format.
    """
    sums = np.empty(len(words), np.uint32)
    for i in range(len(words)):
        row, total = words[i], np.uint32(1)
        for t in range(len(row)):
            weight = np.uint32(np.uint32(2 * t + 1) * np.uint32(0x9E3779B1))
            total = np.uint32(total + np.uint32(np.uint32(row[t] ^ (row[t] >> 16)) * weight))
        sums[i] = total
    return sums
