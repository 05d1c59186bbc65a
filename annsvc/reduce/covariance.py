"""The covariance C = AᵀA / n and its eigenvectors, by three solvers behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from annsvc.reduce.blocks import BLOCK_VALUES, Centred
from annsvc.runtime import progress

# The largest matrix given to a full eigensolver by default: 75 MB, and a few seconds that cannot be interrupted.
EXACT_LIMIT = 3072
POWER_STEPS = 5
_LEAST_RANK = 128
GRAM_NOISE = 1e-5  # Below this share of the first, dividing by an eigenvalue of a float32 product magnifies rounding.


def descending_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a symmetric matrix, largest first and never negative, and their vectors as columns."""
    progress.checkpoint()
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values[::-1], 0), np.ascontiguousarray(vectors[:, ::-1])


def fix_signs(columns: np.ndarray) -> np.ndarray:
    """Make the largest entry of each column positive, so that the result does not depend on the solver."""
    return columns * np.where(columns.max(axis=0) >= -columns.min(axis=0), 1, -1).astype(columns.dtype)


def subspace_iteration(
    times: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Leading eigenpairs of a positive semi-definite operator: power steps from `start`, then Rayleigh-Ritz."""
    basis = np.linalg.qr(start)[0]
    for _ in range(steps):
        progress.checkpoint()
        basis = np.linalg.qr(times(basis))[0]
    values, rotation = descending_eigh(basis.T @ times(basis))
    return values, basis @ rotation


def randomized_sizes(dim: int, rank: int) -> tuple[int, int]:
    """The directions that a randomised SVD keeps, and those that it iterates: the last few converge slowly."""
    rank = min(dim, max(rank, min(_LEAST_RANK, 2 * BLOCK_VALUES // dim)))
    return rank, min(dim, rank + max(10, rank // 4))


class Eigenbasis(ABC):
    """Known eigenvalues of a covariance, largest first, and products with their eigenvectors V."""

    values: np.ndarray

    @abstractmethod
    def leading(self, count: int) -> np.ndarray:
        """`count` orthonormal columns. Past the rank of the data they are arbitrary."""

    @abstractmethod
    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        """Vᵀ @ matrix, for as many of the first eigenvectors as are known accurately."""

    @abstractmethod
    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        """V @ coordinates."""

    def leading_values(self, count: int) -> np.ndarray:
        return np.pad(self.values[:count], (0, max(0, count - len(self.values))))


class ExplicitBasis(Eigenbasis):
    def __init__(self, values: np.ndarray, vectors: np.ndarray) -> None:
        self.values, self._vectors = values, vectors

    def leading(self, count: int) -> np.ndarray:
        return fix_signs(self._vectors[:, :count])

    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        return self._vectors.T @ matrix

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        return self._vectors @ coordinates


class _GramBasis(Eigenbasis):
    """With AAᵀ = UΣ²Uᵀ, the eigenvectors are V = AᵀUΣ⁻¹. They are as large as the data, so they are not stored."""

    def __init__(self, data: Centred, count: int) -> None:
        squares, self._left = descending_eigh(data.gram())
        self.values, self._data = squares / count, data
        sound = squares > GRAM_NOISE * squares[0]
        self._weights = self._left[:, sound] / np.sqrt(squares[sound])

    def leading(self, count: int) -> np.ndarray:
        known = self._data.transposed_times(self._left[:, :count])
        # Householder QR gives orthonormal columns even where its input has none left to offer.
        return fix_signs(np.linalg.qr(np.pad(known, ((0, 0), (0, count - known.shape[1]))))[0])

    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        return self._weights.T @ self._data.times(matrix)

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        return self._data.transposed_times(self._weights @ coordinates)


class Covariance(ABC):
    dim: int
    trace: float

    @abstractmethod
    def times(self, matrix: np.ndarray) -> np.ndarray:
        """C @ matrix."""

    @abstractmethod
    def energy(self, matrix: np.ndarray) -> float:
        """tr(MᵀCM): the mean squared length of the rows once mapped by M."""

    @abstractmethod
    def eigenbasis(self, rank: int = 1, seed: int = 0) -> Eigenbasis:
        """A decomposition that can give `rank` leading directions. It is kept for later calls."""

    def residual(self, matrix: np.ndarray) -> tuple[float, float]:
        """The share of the variance within the span of the columns, and the stable rank of what is outside it."""
        left, singular, _ = np.linalg.svd(np.asarray(matrix, np.float64), full_matrices=False)
        span = left[:, singular > 1e-6 * singular[0]]
        remainder = self.trace - self.energy(span)
        if remainder <= 1e-6 * self.trace:  # Rounding alone, which has no rank worth telling.
            return 1.0, 0.0

        def outside(vectors: np.ndarray) -> np.ndarray:
            return vectors - span @ (span.T @ vectors)

        # More leading directions than the span has columns: it cannot hide them all.
        width = min(self.dim, span.shape[1] + 8)
        start = outside(self.eigenbasis(width).leading(width))
        largest = subspace_iteration(lambda vectors: outside(self.times(outside(vectors))), start, 2)[0][0]
        known = self.dim - span.shape[1]
        return 1 - remainder / self.trace, max(1.0, remainder / max(float(largest), remainder / max(known, 1)))


class DenseCovariance(Covariance):
    """The D × D matrix itself."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix, self.dim, self.trace = matrix, len(matrix), float(np.trace(matrix))

    def times(self, matrix: np.ndarray) -> np.ndarray:
        return self._matrix @ matrix

    def energy(self, matrix: np.ndarray) -> float:
        return float(np.vdot(matrix, self.times(matrix)))

    def eigenbasis(self, rank: int = 1, seed: int = 0) -> Eigenbasis:
        return self._basis

    @cached_property
    def _basis(self) -> Eigenbasis:
        return ExplicitBasis(*descending_eigh(self._matrix))


class StreamedCovariance(Covariance):
    """Products by passes over the rows, and eigenvectors by a randomised SVD.

    `dropped` is the part of the trace that a low-rank summary of the rows left out. It counts as spread evenly.
    """

    def __init__(self, data: Centred, count: int, trace: float, dropped: float = 0.0) -> None:
        self._data, self._count, self._dropped = data, count, dropped
        self.dim, self.trace = data.rows.shape[1], trace
        self._bases: dict[int, Eigenbasis] = {}

    def times(self, matrix: np.ndarray) -> np.ndarray:
        single, product = matrix.astype(np.float32), np.zeros(matrix.shape)
        for _, block in self._data.blocks():
            product += block.T @ (block @ single)
        return product / self._count

    def energy(self, matrix: np.ndarray) -> float:
        single = matrix.astype(np.float32, copy=False)
        seen = sum(np.square(block @ single, dtype=np.float64).sum() for _, block in self._data.blocks())
        return float(seen / self._count + self._dropped * float(np.vdot(single, single)) / self.dim)

    def eigenbasis(self, rank: int = 1, seed: int = 0) -> Eigenbasis:
        if seed not in self._bases or len(self._bases[seed].values) < rank:
            rank, width = randomized_sizes(self.dim, rank)
            start = np.random.default_rng(seed).standard_normal((self.dim, width))
            values, vectors = subspace_iteration(self.times, start, POWER_STEPS)
            self._bases = {seed: ExplicitBasis(values[:rank], np.ascontiguousarray(vectors[:, :rank]))}
        return self._bases[seed]


class GramCovariance(StreamedCovariance):
    """Exact eigenvectors through the n × n Gram matrix, for fewer rows than columns."""

    def eigenbasis(self, rank: int = 1, seed: int = 0) -> Eigenbasis:
        return self._basis

    @cached_property
    def _basis(self) -> Eigenbasis:
        return _GramBasis(self._data, self._count)


def streamed(data: Centred, count: int, trace: float) -> Covariance:
    """The better of the two solvers that need no D × D matrix."""
    return (GramCovariance if count <= EXACT_LIMIT else StreamedCovariance)(data, count, trace)
