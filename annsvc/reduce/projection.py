"""The fitted linear map that every served method gives."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs.requests import check_choice
from annsvc.reduce import modelfile
from annsvc.reduce.blocks import as_array, as_rows, check_directions, check_values, shifted, spans, unit_length
from annsvc.reduce.maps import Dense, Hadamard, LinearMap, Selection, padded
from annsvc.types import METRICS, LinearModel, Metric, Option


def map_rows(
    X: Any, input_dim: int, dim: int, apply: Callable[[np.ndarray], np.ndarray], cost: int = 0, unit: bool = False
) -> np.ndarray:
    """Check one vector or a matrix of rows, and map it block by block.

    A row needs `cost` values of work space. With `unit`, it is scaled to unit length first.
    """
    if not hasattr(X, "shape") or len(X.shape) == 1:
        X = as_array(X)
        if X.ndim == 1 and X.size:
            return map_rows(X[None], input_dim, dim, apply, cost, unit)[0]
        if X.ndim == 1:
            X = X.reshape(0, input_dim)
    rows = as_rows(X)
    if rows.shape[1] != input_dim:
        raise InvalidArgument(f"each row has {rows.shape[1]:,} values, but the model takes {input_dim:,}")
    out = np.empty((rows.shape[0], dim), np.float32)
    for span in spans(len(out), max(input_dim, dim, cost)):
        block = rows[span]
        check_values(block, span.start)
        if unit:
            check_directions(block, span.start)
            block = unit_length(block)
        out[span] = apply(block)
    return out


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """The map x → (x - mean) @ matrix. Get one from `fit` or `load`.

    A model that was made for a metric maps rows and queries alike. Search what it gives under `metric`.
    """

    method: str
    mean: np.ndarray
    _map: LinearMap
    # The variance along each principal direction (all of PCA's, DiffRed's first k1), and their share of the total.
    variances: np.ndarray = field(default_factory=lambda: np.zeros(0))
    explained_variance: float | None = None
    details: Mapping[str, Option] = field(default_factory=dict)  # What the fit chose or checked, such as k1.
    _scale: np.ndarray | None = None  # What standardising divided the columns by.
    input_metric: Metric | None = None  # The metric of the vectors that it takes, if it was made for one.

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", np.array(self.mean, np.float32))

    def __repr__(self) -> str:
        made_for = f", for {self.input_metric}" if self.input_metric else ""
        return f"Projection({self.method}, {self.input_dim} → {self.dim}{made_for})"

    @property
    def metric(self) -> Metric | None:
        """The metric to use on what it gives. Cosine becomes L2, since projected unit vectors differ in length."""
        return "l2" if self.normalize else self.input_metric

    @property
    def normalize(self) -> bool:
        """Whether x is scaled to unit length first."""
        return self.input_metric == "cosine"

    @property
    def input_dim(self) -> int:
        return self._map.shape[0]

    @property
    def dim(self) -> int:
        return self._map.shape[1]

    @property
    def matrix(self) -> np.ndarray:
        """Float32, input_dim × dim. A structured method builds it on first use, and `transform` never asks."""
        return self._map.matrix

    def transform(self, X: Any) -> np.ndarray:
        """Project one vector or a matrix of rows, to float32."""
        # Centring first: far from the origin, x @ M - mean @ M would cancel most digits.
        return map_rows(
            X, self.input_dim, self.dim, lambda block: self._map.apply(shifted(block, self.mean)), unit=self.normalize
        )

    def inverse_transform(self, Y: Any) -> np.ndarray:
        """Of the points that project to each row of Y, the nearest to the mean."""
        return map_rows(Y, self.dim, self.input_dim, lambda block: block @ self._inverse + self.mean)

    @cached_property
    def _inverse(self) -> np.ndarray:
        scale = np.ones(self.input_dim) if self._scale is None else self._scale
        return (np.linalg.pinv(self.matrix * scale[:, None], rcond=1e-6) * scale).astype(np.float32)

    def save(self, path: str | os.PathLike[str]) -> None:
        # A reader of version 1 would leave out the scaling, but reads every other model correctly.
        modelfile.write(path, *self.to_parts(), version=2 if self.normalize else 1)

    def to_parts(self) -> tuple[dict[str, Any], modelfile.Arrays]:
        """The header and arrays of the model file."""
        header = {
            "kind": "projection",
            "method": self.method,
            "explained_variance": self.explained_variance,
            "details": dict(self.details),
        }
        arrays = {"mean": self.mean, "variances": self.variances}
        if self._scale is not None:
            arrays["scale"] = self._scale
        if self.input_metric:  # All that NumPy alone needs, whatever form the map has.
            header |= {"input_metric": self.input_metric, "metric": self.metric}
            arrays |= {"matrix": self.matrix, "normalize": np.array(self.normalize)}
        match self._map:
            case Dense(matrix):
                arrays["matrix"] = matrix
            case Selection(_, columns, gain):
                arrays |= {"columns": columns, "gain": np.array(gain)}
            case Hadamard(signs, columns):
                arrays |= {"columns": columns, "signs": signs}
        return header, arrays

    @classmethod
    def from_parts(cls, header: Mapping[str, Any], arrays: modelfile.Arrays) -> "Projection":
        mean, scale = arrays["mean"], arrays.get("scale")
        linear_map = _map_from(arrays, len(mean))
        if mean.shape != linear_map.shape[:1] or (scale is not None and scale.shape != mean.shape):
            raise ValueError("its arrays differ in length")
        variances, explained = arrays["variances"], header["explained_variance"]
        if (metric := header.get("input_metric")) not in (None, *METRICS):
            raise ValueError("its metric is unknown")
        return cls(header["method"], mean, linear_map, variances, explained, header["details"], scale, metric)


def for_metric(model: LinearModel, metric: Metric) -> Projection:
    """The model that ranks as a collection under `metric` does with this linear map.

    Under cosine the map must have been fitted to unit vectors, as a collection's is.
    """
    check_choice("metric", metric, METRICS)
    if not isinstance(model, Projection):
        model = Projection(model.method, model.mean, Dense(model.matrix))
    # Centring a query would reorder its inner products. Centring the rows only adds one constant to them all.
    return replace(model, mean=np.zeros_like(model.mean) if metric == "ip" else model.mean, input_metric=metric)


def _map_from(arrays: modelfile.Arrays, input_dim: int) -> LinearMap:
    if "columns" not in arrays:
        if arrays["matrix"].ndim != 2:
            raise ValueError("its matrix has the wrong shape")
        return Dense(arrays["matrix"])
    columns, fast = arrays["columns"].astype(np.int64), "signs" in arrays
    # The kernel does not check its indices.
    if columns.ndim != 1 or columns.min() < 0 or columns.max() >= (padded(input_dim) if fast else input_dim):
        raise ValueError("it picks coordinates that do not exist")
    return Hadamard(arrays["signs"], columns) if fast else Selection(input_dim, columns, float(arrays["gain"]))


def load(path: str | os.PathLike[str]) -> Projection:
    """Read what `Projection.save` or `annsvc fit` wrote."""

    def build(header: dict[str, Any], arrays: modelfile.Arrays) -> Projection:
        if header["kind"] != "projection":
            raise InvalidArgument(
                f"{path} holds a {header['method']} model, which is not a linear projection and cannot be served; "
                "apply it with `annsvc transform` or annsvc.offline.load"
            )
        return Projection.from_parts(header, arrays)

    return modelfile.read(path, build)
