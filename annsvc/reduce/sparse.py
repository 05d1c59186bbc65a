"""SciPy's sparse matrices as rows. Centring would fill them in, so the mean is subtracted after each product.

That cancels digits where a column's mean is far above its spread, so these products are in float64.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.reduce.blocks import BLOCK_VALUES, Subset, check_values, no_direction, spans
from annsvc.runtime import limits, progress


def is_sparse(values: Any) -> bool:
    """Whoever has a sparse matrix has imported SciPy, so it is not imported here."""
    library = sys.modules.get("scipy.sparse")
    return library is not None and library.issparse(values)


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A `RowSource` whose `matrix` is a checked CSR array of float64, with no entry twice."""

    matrix: Any

    @classmethod
    def of(cls, X: Any) -> "SparseRows":
        from scipy.sparse import csr_array

        if len(X.shape) != 2 or not X.shape[1]:
            raise InvalidArgument(f"X must be a matrix with a vector in each row, not of shape {tuple(X.shape)}")
        if X.dtype.kind not in "fiub":
            raise InvalidArgument(f"X must hold real numbers, not {X.dtype}")
        rows = cls(csr_array(X, dtype=np.float64, copy=True))
        rows.matrix.sum_duplicates()
        if len(bad := np.flatnonzero(~(np.abs(rows.matrix.data) <= limits.MAX_MAGNITUDE))):
            row = int(np.searchsorted(rows.matrix.indptr, bad[0], "right")) - 1
            check_values(rows[row : row + 1], row)
        return rows

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.matrix[rows].toarray()

    def random(self, count: int, seed: int) -> "SparseRows":
        return SparseRows(self.matrix[Subset.random(self, count, seed).rows])

    def unit_length(self) -> "SparseRows":
        lengths = np.sqrt(self.matrix.power(2).sum(axis=1))
        if not (sound := lengths.astype(np.float32) > 0).all():
            raise no_direction(int(np.argmin(sound)))
        scaled = self.matrix.copy()
        scaled.data /= np.repeat(lengths, np.diff(scaled.indptr))
        return SparseRows(scaled)

    def column_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean, and its sum of squared deviations from it."""
        (count, dim), columns, values = self.shape, self.matrix.indices, self.matrix.data
        mean = np.bincount(columns, values, dim) / count
        zeros = count - np.bincount(columns, minlength=dim)
        return mean, np.bincount(columns, (values - mean[columns]) ** 2, dim) + zeros * mean**2

    def products(self, matrix: np.ndarray, offset: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """rows @ matrix - offset, by groups of rows. Only the rows of `matrix` that a group uses are widened."""
        from scipy.sparse import csr_array

        most, starts, first = max(1, BLOCK_VALUES // max(1, matrix.shape[1])), self.matrix.indptr, 0
        while first < self.shape[0]:
            progress.checkpoint()
            fitting = int(np.searchsorted(starts, min(int(starts[first]) + most, starts[-1]), "right")) - 1
            span = slice(first, min(max(fitting, first + 1), first + most))
            block = self.matrix[span]
            used, places = np.unique(block.indices, return_inverse=True)
            narrow = csr_array((block.data, places, block.indptr), (block.shape[0], len(used)))
            yield span, narrow @ matrix[used].astype(np.float64, copy=False) - offset
            first = span.stop


def wide_product(vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """vector @ matrix in float64, without a float64 copy of the matrix."""
    product = np.zeros(matrix.shape[1])
    for span in spans(len(matrix), max(1, matrix.shape[1])):
        product += vector[span].astype(np.float64) @ matrix[span]
    return product
