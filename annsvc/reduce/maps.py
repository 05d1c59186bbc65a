"""The three forms that a linear map takes. Each applies to centred float32 rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from annsvc.reduce.blocks import read_only
from annsvc.runtime import threads


@dataclass(frozen=True, eq=False)
class Dense:
    matrix: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", np.ascontiguousarray(self.matrix, np.float32))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.matrix


@dataclass(frozen=True, eq=False)
class Selection:
    """Some of the coordinates, times a constant."""

    input_dim: int
    columns: np.ndarray
    gain: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.input_dim, len(self.columns)

    @cached_property
    def matrix(self) -> np.ndarray:
        matrix = np.zeros(self.shape, np.float32)
        matrix[self.columns, np.arange(len(self.columns))] = self.gain
        return matrix

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.columns] * np.float32(self.gain)


def padded(dim: int) -> int:
    """The least power of two that is at least `dim`."""
    return 1 << (dim - 1).bit_length()


@dataclass(frozen=True, eq=False)
class Hadamard:
    """Flip signs, apply the Walsh-Hadamard transform, and keep some of its coordinates."""

    signs: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.signs), len(self.columns)

    @cached_property
    def matrix(self) -> np.ndarray:
        odd = (
            np.bitwise_count(np.arange(len(self.signs), dtype=np.uint32)[:, None] & self.columns.astype(np.uint32)) & 1
        )
        entry = (self.signs * len(self.columns) ** -0.5).astype(np.float32)[:, None]
        return np.where(odd, -entry, entry)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        from annsvc.kernels.hadamard import sampled_hadamard

        out = np.empty((len(rows), len(self.columns)), np.float32)
        rows, size = read_only(rows, np.float32), padded(len(self.signs))
        signs, columns = read_only(self.signs, np.float32), read_only(self.columns, np.int64)
        threads.for_each_slice(
            lambda span: sampled_hadamard(rows[span], signs, columns, size, out[span]),
            len(rows),
            max(1, (1 << 18) // size),
        )
        return out

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """self.matrix @ matrix, without building the first. H is symmetric, so the same kernel serves."""
        input_dim, dim = self.shape
        spread = np.zeros((matrix.shape[1], padded(input_dim)), np.float32)
        spread[:, self.columns] = matrix.T
        back = Hadamard(np.ones(padded(input_dim), np.float32), np.arange(input_dim)).apply(spread)
        return (back * self.signs).T * np.float32((input_dim / dim) ** 0.5)


LinearMap = Dense | Selection | Hadamard
