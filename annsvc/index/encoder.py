"""A projection as search applies it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from annsvc.index.memory import placed
from annsvc.index.space import Space
from annsvc.kernels.project import project, to_panels
from annsvc.runtime import threads
from annsvc.types import DenseModel, LinearModel, Metric

_BLOCK_VALUES = 1 << 20


@dataclass(eq=False, slots=True)
class Reduced:
    vectors: np.ndarray  # Padded with zeros to a multiple of 16.
    energy: np.ndarray  # The squared lengths before the projection, after centring.
    hashes: np.ndarray  # A hash of each vector before the projection.

    @property
    def residuals(self) -> np.ndarray:
        """The length that an orthonormal projection left out of each vector."""
        return np.sqrt(np.maximum(self.energy - np.einsum("ij,ij->i", self.vectors, self.vectors), 0))


def rotated(model: LinearModel, seed: int) -> DenseModel:
    """The projection, then a random rotation: no distance changes, and one quantisation step suits every coordinate."""
    dim = model.matrix.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))[0]
    return DenseModel(model.method, model.mean, (model.matrix @ rotation).astype(np.float32))


class Encoder:
    """`bits` is what a code spends on each coordinate: 8, or 4."""

    def __init__(self, model: LinearModel, metric: Metric, bits: int = 8) -> None:
        self.method, self.metric, self.bits = model.method, metric, bits
        self.mean = np.ascontiguousarray(model.mean, np.float32)
        self.dim = model.matrix.shape[1]
        self.panels = placed(to_panels(model.matrix))
        # Shifting the rows adds one constant to a query's inner products; shifting the query would reorder them.
        self.query_mean = np.zeros_like(self.mean) if metric == "ip" else self.mean
        wide = model.matrix.astype(np.float64)
        self.orthonormal = bool(np.abs(wide.T @ wide - np.eye(self.dim)).sum(axis=1).max() < 1e-5)

    @property
    def matrix(self) -> np.ndarray:
        return self.panels.transpose(1, 0, 2).reshape(len(self.mean), -1)[:, : self.dim]

    @property
    def nbytes(self) -> int:
        return self.panels.nbytes + self.mean.nbytes

    def queries(self, vectors: np.ndarray) -> Reduced:
        return Reduced(*project(vectors, self.query_mean, self.panels))

    def rows(self, vectors: np.ndarray) -> Reduced:
        return Reduced(*project(vectors, self.mean, self.panels))

    def for_each_block(self, space: Space, rows: np.ndarray, use: Callable[[slice, Reduced], object]) -> None:
        """Reduce `rows` in bounded memory, on several threads."""
        step = max(48, _BLOCK_VALUES // space.dim)
        threads.for_each_slice(lambda part: use(part, self.rows(space.read(rows[part]))), len(rows), step)

    def margins(self, reduced: Reduced) -> np.ndarray:
        """How far float32 rounding may have moved each vector's reduced part and residual.

        A residual is the root of a difference of squares, so its error is the root of theirs.
        """
        relative = 1e-3 * (3 + len(self.mean) ** 0.25)
        return relative * np.sqrt(reduced.energy)
