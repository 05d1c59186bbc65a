"""The subsampled randomised Walsh-Hadamard transform, in O(D log D) a row."""

import numpy as np

from annsvc.kernels.jit import kernel


@kernel
def _first_three_stages(x: np.ndarray) -> None:
    # Strides below a vector's width gain nothing from a loop, so they run in registers.
    for start in range(0, len(x), 8):
        v = x[start : start + 8]
        a0, a1, a2, a3 = v[0] + v[1], v[0] - v[1], v[2] + v[3], v[2] - v[3]
        a4, a5, a6, a7 = v[4] + v[5], v[4] - v[5], v[6] + v[7], v[6] - v[7]
        b0, b1, b2, b3 = a0 + a2, a1 + a3, a0 - a2, a1 - a3
        b4, b5, b6, b7 = a4 + a6, a5 + a7, a4 - a6, a5 - a7
        v[0], v[1], v[2], v[3] = b0 + b4, b1 + b5, b2 + b6, b3 + b7
        v[4], v[5], v[6], v[7] = b0 - b4, b1 - b5, b2 - b6, b3 - b7


@kernel
def _walsh_hadamard(x: np.ndarray) -> None:
    """x ← Hx in place, where Hᵢⱼ = (-1)^popcount(i & j) and the length is a power of two."""
    half = 1
    if len(x) >= 8:
        _first_three_stages(x)
        half = 8
    while half < len(x):
        for start in range(0, len(x), 2 * half):
            low, high = x[start : start + half], x[start + half : start + 2 * half]
            for i in range(half):
                low[i], high[i] = low[i] + high[i], low[i] - high[i]
        half *= 2


@kernel
def sampled_hadamard(rows: np.ndarray, signs: np.ndarray, columns: np.ndarray, size: int, out: np.ndarray) -> None:
    """out = (H(signs · x))[columns] / √d for each row x, padded with zeros to `size`."""
    work = np.empty(size, np.float32)
    scale = np.float32(len(columns) ** -0.5)
    for row in range(len(rows)):
        for i in range(len(signs)):
            work[i] = rows[row, i] * signs[i]
        work[len(signs) :] = 0
        _walsh_hadamard(work)
        for i in range(len(columns)):
            out[row, i] = work[columns[i]] * scale
