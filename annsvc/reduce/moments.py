"""First and second moments of rows, taken in one pass and mergeable across shards."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.reduce import covariance
from annsvc.reduce.blocks import Centred, RowSource, as_rows, check_values, exact_float, read_only, spans
from annsvc.runtime import limits

SUMMARY_RANK = 256


@dataclass(frozen=True, eq=False)
class Columns:
    """Each column's mean, and its sum of squared deviations from it."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, dim: int) -> "Columns":
        return cls(0, np.zeros(dim), np.zeros(dim))

    @classmethod
    def of(cls, rows: RowSource) -> "Columns":
        columns = cls.empty(rows.shape[1])
        for so_far, _ in _scan(rows):
            columns = so_far
        return columns

    def gap(self, other: "Columns") -> np.ndarray:
        """The g for which the scatter of both sets of rows is the sum of their own and ggᵀ (Chan's update)."""
        return (other.mean - self.mean) * np.sqrt(self.count * other.count / max(1, self.count + other.count))

    def merge(self, other: "Columns") -> "Columns":
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / max(1, count))
        return Columns(count, mean, self.squares + other.squares + self.gap(other) ** 2)

    @property
    def variances(self) -> np.ndarray:
        return self.squares / self.count

    @property
    def scale(self) -> np.ndarray:
        """Standard deviations, with 1 for a constant column, whose deviation is rounding error."""
        deviation = np.sqrt(self.variances)
        return np.where(deviation > np.maximum(1e-12 * np.abs(self.mean), 1 / limits.MAX_MAGNITUDE), deviation, 1.0)


def _scan(rows: RowSource) -> Iterator[tuple[Columns, np.ndarray]]:
    """After each block, the moments so far and float32 rows B whose BᵀB is what the block adds to the scatter."""
    from annsvc.kernels.moments import centre

    count, dim = rows.shape
    columns, buffer = Columns.empty(dim), None
    for span in spans(count, dim):
        block = rows[span]
        if buffer is None:
            buffer = np.empty((len(block) + 1, dim), np.float32)
        own = Columns(len(block), *centre(read_only(block, exact_float(block.dtype)), buffer))
        if not (np.abs(own.mean) + np.sqrt(own.squares)).max() <= limits.MAX_MAGNITUDE:
            check_values(block, span.start)
        buffer[len(block)] = columns.gap(own)
        columns = columns.merge(own)
        yield columns, buffer[: len(block) + 1]


def scatter_of(rows: RowSource) -> tuple[Columns, np.ndarray]:
    """The column moments and Σ(x - μ)(x - μ)ᵀ: float32 products of centred blocks, summed in float64."""
    dim = rows.shape[1]
    columns, scatter = Columns.empty(dim), np.zeros((dim, dim))
    for so_far, block in _scan(rows):
        columns = so_far
        scatter += block.T @ block
    return columns, scatter


def _summary(data: Centred, rank: int) -> np.ndarray:
    """At most `rank` rows F with FᵀF the best approximation of AᵀA."""
    count, dim = data.rows.shape
    if not count:
        return np.zeros((0, dim), np.float32)
    rank = min(rank, count, dim)
    basis = covariance.streamed(data, count, trace=0.0).eigenbasis(rank)
    return np.ascontiguousarray((basis.leading(rank) * np.sqrt(count * basis.leading_values(rank))).T, np.float32)


@dataclass(frozen=True, eq=False)
class Moments:
    """All that PCA and DiffRed need of some rows.

    `scatter` is Σ(x - μ)(x - μ)ᵀ itself. For very long rows it is instead a factor F of a few rows, with FᵀF
    the leading part of that sum.
    """

    columns: Columns
    scatter: np.ndarray

    @classmethod
    def of(cls, X: RowSource) -> "Moments":
        rows = as_rows(X)
        if rows.shape[1] <= covariance.EXACT_LIMIT:
            return cls(*scatter_of(rows))
        columns = Columns.of(rows)
        return cls(columns, _summary(Centred(rows, columns.mean), SUMMARY_RANK))

    @property
    def count(self) -> int:
        return self.columns.count

    @property
    def is_factor(self) -> bool:
        return len(self.scatter) < len(self.columns.mean)

    def merge(self, other: "Moments") -> "Moments":
        dim = len(self.columns.mean)
        if len(other.columns.mean) != dim:
            raise InvalidArgument(f"cannot merge moments of {dim} and {len(other.columns.mean)} dimensions")
        columns, gap = self.columns.merge(other.columns), self.columns.gap(other.columns)
        if not self.is_factor:
            return Moments(columns, self.scatter + other.scatter + np.outer(gap, gap))
        stacked = np.vstack([self.scatter, other.scatter, gap], dtype=np.float32)
        return Moments(columns, _summary(Centred(stacked, np.zeros(dim)), SUMMARY_RANK))
