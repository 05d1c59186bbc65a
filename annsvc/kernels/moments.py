"""Column moments of a block of rows."""

import numpy as np

from annsvc.kernels.jit import kernel


@kernel
def centre(block: np.ndarray, out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write xᵢ - μ to the first rows of `out`, and return each column's μ and Σᵢ(xᵢ - μ)².

    The subtraction is in float64, so float32 holds the result well however far the rows are from the origin.
    """
    rows, dim = block.shape
    mean, squares = np.zeros(dim), np.zeros(dim)
    for row in range(rows):
        for column in range(dim):
            mean[column] += block[row, column]
    for column in range(dim):
        mean[column] /= rows
    for row in range(rows):
        for column in range(dim):
            deviation = block[row, column] - mean[column]
            squares[column] += deviation * deviation
            out[row, column] = deviation
    return mean, squares
