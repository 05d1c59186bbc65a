"""What the non-linear models share: their interface, their file, and the rows they are fitted on."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from annsvc.errors import FailedPrecondition, InvalidArgument, ResourceExhausted
from annsvc.reduce import modelfile
from annsvc.reduce.blocks import RowSource, Subset
from annsvc.reduce.projection import map_rows
from annsvc.runtime import extras

MAX_HELD_VALUES = 1 << 26  # Of the rows that a method holds in memory: 0.5 GB as float64.


def library(module: str, method: str) -> ModuleType:
    return extras.require(module, "offline", method)


def held_rows(method: str, X: RowSource, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of up to `count` random rows, in order, and those rows as float64."""
    subset = Subset.random(X, count, seed)
    rows, dim = subset.shape
    if rows * dim > MAX_HELD_VALUES:
        raise ResourceExhausted(
            f"{method} would hold {rows:,} × {dim:,} values in memory, and its limit is {MAX_HELD_VALUES:,}; "
            "reduce the rows with pca or jl-fast first, or fit on fewer"
        )
    return subset.rows, np.array(subset[:], np.float64)


def limit_rows(method: str, X: RowSource, limit: int, alternative: str) -> None:
    if X.shape[0] > limit:
        raise ResourceExhausted(
            f"{method} takes at most {limit:,} rows, not {X.shape[0]:,}; fit a sample of them, or use {alternative}"
        )


def need_rows(method: str, count: int, least: int, reason: str) -> None:
    if count < least:
        raise InvalidArgument(f"{method} needs at least {least:,} rows for {reason}, but is fitted on {count:,}")


@dataclass(frozen=True, eq=False, repr=False)
class Model(ABC):
    """A fitted non-linear map. Every field is an array or a JSON value, so that the file needs no pickle."""

    kind: ClassVar[str]

    method: str
    input_dim: int
    dim: int

    def __repr__(self) -> str:
        return f"Model({self.method}, {self.input_dim} → {self.dim})"

    def transform(self, X: Any) -> np.ndarray:
        """Map one vector or a matrix of rows, to float32."""
        return map_rows(X, self.input_dim, self.dim, self._apply, self._cost)

    @abstractmethod
    def _apply(self, block: np.ndarray) -> np.ndarray: ...

    @property
    def _cost(self) -> int:
        """The values of work space that a row needs."""
        return 0

    def save(self, path: str | os.PathLike[str]) -> None:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        plain = {name: value for name, value in values.items() if name not in arrays}
        modelfile.write(path, {"kind": self.kind, **plain}, arrays)

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: modelfile.Arrays) -> "Model":
        values = {**header, **arrays}
        return cls(**{field.name: values[field.name] for field in fields(cls)})


@dataclass(frozen=True, eq=False, repr=False)
class Layout(Model):
    """The record of a method that places the rows it was given, and learns no map."""

    kind = "layout"

    def transform(self, X: Any) -> np.ndarray:
        return self._apply(X)

    def _apply(self, block: np.ndarray) -> np.ndarray:
        raise FailedPrecondition(
            f"{self.method} cannot map unseen points: it places only the rows it was fitted on. "
            "Fit it again on old and new rows together, or use isomap, umap or autoencoder"
        )
