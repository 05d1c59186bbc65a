"""Linear projections, as the layers below `reduce` know them."""

import os
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from annsvc.types.terms import (
    Metric,
)


class LinearModel(Protocol):
    """The map x → (x - mean) @ matrix. A `Projection` is one."""

    @property
    def method(self) -> str: ...
    @property
    def mean(self) -> np.ndarray: ...
    @property
    def matrix(self) -> np.ndarray: ...


class PortableModel(LinearModel, Protocol):
    """A `Projection` that was made for a metric, as this layer knows it."""

    @property
    def input_metric(self) -> Metric | None: ...
    @property
    def metric(self) -> Metric | None: ...
    @property
    def normalize(self) -> bool: ...
    def transform(self, X: Any) -> np.ndarray: ...
    def save(self, path: str | os.PathLike[str]) -> None: ...


@dataclass(frozen=True, eq=False)
class DenseModel:
    """A `LinearModel` as plain float32 arrays."""

    method: str
    mean: np.ndarray
    matrix: np.ndarray


@dataclass(frozen=True, eq=False)
class FittedModel(DenseModel):
    """A `Projection` as plain values: that of a live index, or of a sweep's cell."""

    input_metric: Metric
    metric: Metric
    normalize: bool
    generation: int = 0  # Of the index; 0 for a cell.

    @classmethod
    def of(cls, model: PortableModel, generation: int = 0) -> "FittedModel":
        assert model.input_metric and model.metric
        matrix = np.array(model.matrix, np.float32, order="C")
        return cls(model.method, model.mean, matrix, model.input_metric, model.metric, model.normalize, generation)
