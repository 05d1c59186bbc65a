"""The covariance of sparse rows. Each solver gives what its dense namesake would, to rounding."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from annsvc.reduce.blocks import spans
from annsvc.reduce.covariance import (
    GRAM_NOISE,
    POWER_STEPS,
    Covariance,
    Eigenbasis,
    ExplicitBasis,
    descending_eigh,
    fix_signs,
    randomized_sizes,
    subspace_iteration,
)
from annsvc.reduce.sparse import SparseRows, wide_product

_NOISE = 1e-9  # Below this share of the first, an eigenvalue is taken for rounding.


class SparseCentred:
    """The matrix A = (rows - shift) / scale, held as sparse scaled rows and their shift."""

    def __init__(self, rows: SparseRows, shift: np.ndarray, scale: np.ndarray | None = None) -> None:
        self.count, self.dim = rows.shape
        self._rows, self._shift = rows, shift
        if scale is not None:
            self._rows, self._shift = SparseRows(rows.matrix.copy()), shift / scale
            self._rows.matrix.data /= scale[rows.matrix.indices]

    @cached_property
    def _columns(self) -> SparseRows:
        return SparseRows(self._rows.matrix.T.tocsr())

    def scatter(self) -> np.ndarray:
        """AᵀA."""
        rows, shift = self._rows.matrix, self._shift
        cross = np.outer(rows.sum(axis=0) - self.count * shift / 2, shift)
        return (rows.T @ rows).toarray() - cross - cross.T

    def gram(self) -> np.ndarray:
        """AAᵀ."""
        rows, shift = self._rows.matrix, self._shift
        cross = rows @ shift - shift @ shift / 2
        return (rows @ rows.T).toarray() - cross - cross[:, None]

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """A @ matrix."""
        return self.times_parts(lambda columns: matrix[columns], matrix.shape[1])

    def times_parts(self, part_of: Callable[[slice], np.ndarray], width: int) -> np.ndarray:
        """A @ M, where M is never held whole: `part_of` is asked for its rows in order."""
        product = np.zeros((self.count, width))
        for columns in spans(self.dim, max(1, width)):
            part = part_of(columns)
            product += self._columns.matrix[columns].T @ part
            product -= wide_product(self._shift[columns], part)
        return product

    def transposed_times(self, matrix: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Aᵀ @ matrix."""
        product: np.ndarray = np.empty((self.dim, matrix.shape[1]), dtype)
        part_of = self._transposed_parts(matrix)
        for columns in spans(self.dim, max(1, matrix.shape[1])):
            product[columns] = part_of(columns)
        return product

    def gram_times(self, matrix: np.ndarray) -> np.ndarray:
        """AAᵀ @ matrix."""
        return self.times_parts(self._transposed_parts(matrix), matrix.shape[1])

    def _transposed_parts(self, matrix: np.ndarray) -> Callable[[slice], np.ndarray]:
        matrix, sums = np.ascontiguousarray(matrix), matrix.sum(axis=0)
        return lambda columns: self._columns.matrix[columns] @ matrix - np.outer(self._shift[columns], sums)


class _RowBasis(Eigenbasis):
    """Eigenvectors V = Aᵀ @ weights. They are far larger than the data, so they are not stored.

    Only the first `known` serve as coordinates, if that is given.
    """

    def __init__(self, data: SparseCentred, values: np.ndarray, weights: np.ndarray, known: int | None = None) -> None:
        self.values, self._data, self._weights, self._known = values, data, weights, weights[:, :known]

    def leading(self, count: int) -> np.ndarray:
        known = self._data.transposed_times(self._weights[:, :count])
        if missing := count - known.shape[1]:
            known = np.linalg.qr(np.pad(known, ((0, 0), (0, missing))))[0]
        return fix_signs(known)

    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        return self._known.T @ self._data.times(matrix)

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        return self._data.transposed_times(self._known @ coordinates)


def _whitening(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Given BᵀB, its eigenvalues, and the W for which BW is an orthonormal basis of B's columns."""
    squares, vectors = descending_eigh(gram)
    sound = squares > _NOISE * squares[0]
    return squares, vectors[:, sound] / np.sqrt(squares[sound])


class SparseCovariance(Covariance):
    """Eigenvectors through the Gram matrix if `exact`, and otherwise by a randomised SVD."""

    def __init__(self, data: SparseCentred, trace: float, exact: bool) -> None:
        self._data, self._exact, self.dim, self.trace = data, exact, data.dim, trace
        self._bases: dict[tuple[int, ...], Eigenbasis] = {}

    def times(self, matrix: np.ndarray) -> np.ndarray:
        return self._data.transposed_times(self._data.times(matrix) / self._data.count, np.float64)

    def energy(self, matrix: np.ndarray) -> float:
        return float(np.square(self._data.times(matrix)).sum() / self._data.count)

    def eigenbasis(self, rank: int = 1, seed: int = 0) -> Eigenbasis:
        key = () if self._exact else (*randomized_sizes(self.dim, rank), seed)
        if key not in self._bases:
            self._bases = {key: self._randomized(*key) if key else self._from_gram()}
        return self._bases[key]

    def _from_gram(self) -> Eigenbasis:
        squares, weights = _whitening(self._data.gram())
        # As many coordinates as the dense solver trusts, so that DiffRed makes the same draws.
        return _RowBasis(self._data, squares / self._data.count, weights, (squares > GRAM_NOISE * squares[0]).sum())

    def _randomized(self, rank: int, width: int, seed: int) -> Eigenbasis:
        data, rng = self._data, np.random.default_rng(seed)
        if data.count >= data.dim:
            values, vectors = subspace_iteration(self.times, rng.standard_normal((data.dim, width)), POWER_STEPS)
            return ExplicitBasis(values[:rank], np.ascontiguousarray(vectors[:, :rank]))
        # (AᵀA)ᵖS = Aᵀ(AAᵀ)ᵖ⁻¹AS, so the same steps can be taken on vectors of n values in place of D.
        image = data.times_parts(lambda columns: rng.standard_normal((columns.stop - columns.start, width)), width)
        for _ in range(POWER_STEPS):
            left = np.linalg.qr(image)[0]
            image = data.gram_times(left)
        weights = _whitening(left.T @ image)[1]
        projected = image @ weights
        squares, rotation = descending_eigh(projected.T @ projected)
        return _RowBasis(data, squares[:rank] / data.count, left @ weights @ rotation[:, :rank])
