"""Distances between chosen pairs of rows."""

import numpy as np

from annsvc.kernels.jit import kernel


@kernel
def pair_squared_distances(rows: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
    """Σ(xᵢ - xⱼ)² for each pair (i, j), from differences in float64: close rows lose no digits."""
    for pair in range(len(pairs)):
        first, second = rows[pairs[pair, 0]], rows[pairs[pair, 1]]
        total = 0.0
        for column in range(len(first)):
            difference = np.float64(first[column]) - np.float64(second[column])
            total += difference * difference
        out[pair] = total
