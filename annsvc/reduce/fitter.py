"""Fit any number of projections to one set of rows, sharing the passes over them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs.requests import check_choice, check_integer
from annsvc.reduce import bounds, oblivious, principal
from annsvc.reduce.blocks import Centred, RowSource, Subset, UnitRows, as_rows
from annsvc.reduce.covariance import EXACT_LIMIT, Covariance, DenseCovariance, GramCovariance, StreamedCovariance
from annsvc.reduce.moments import Columns, Moments, scatter_of
from annsvc.reduce.options import Check, check_seed, checked, choice, flag, integer, real
from annsvc.reduce.projection import Projection, for_metric
from annsvc.types import METRICS, SERVED_METHODS, Metric

_FORCED_LIMIT = 8192  # The side of the largest matrix that a solver chosen by name may build: 0.5 GB.
_ATTEMPTS = 10

_SOLVING = {"solver": choice("auto", "covariance", "gram", "randomized"), "subsample": integer(1)}
_JL = {"epsilon": real(0, 1), "delta": real(0, 1), "attempts": integer(1, 1000)}
OPTIONS: dict[str, Mapping[str, Check]] = {
    "pca": {"standardize": flag, **_SOLVING},
    "diffred": {"k1": integer(0), "draws": integer(1, 100_000), "center": flag, **_SOLVING},
    **dict.fromkeys(("jl", "jl-sign", "jl-sparse", "jl-sphere", "jl-fast"), _JL),
    "sample": {},
    "truncate": {},
}


def check_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a served method as plain values, or InvalidArgument. Reads no data."""
    plain = checked(method, options, OPTIONS[check_choice("method", method, SERVED_METHODS)])
    if "epsilon" not in plain and (stray := plain.keys() & _JL.keys()):
        raise InvalidArgument(f"the option {min(stray)} has no effect without epsilon")
    return plain


class Fitter:
    """Holds the moments and decompositions of some rows, each computed when first needed. For one thread."""

    def __init__(self, X: RowSource | Moments) -> None:
        self._rows: RowSource | None = None
        self._moments: Moments | None = None
        self._known_columns: Columns | None = None
        self._covariances: dict[tuple[str, bool, bool], Covariance] = {}
        self._subsamples: dict[tuple[int, int], Fitter] = {}
        if isinstance(X, Moments):
            self._moments, self._known_columns = X, X.columns
            self.count, self.input_dim = X.count, len(X.columns.mean)
        else:
            self._rows = as_rows(X)
            self.count, self.input_dim = map(int, self._rows.shape)
        if not self.count:
            raise InvalidArgument("there are no rows to fit")

    @classmethod
    def from_moments(cls, moments: Moments) -> "Fitter":
        """A fitter without the rows. It cannot subsample them, change the solver, or verify an epsilon."""
        return cls(moments)

    @property
    def mean(self) -> np.ndarray:
        """Float32, the same as that of each centred projection."""
        return self._columns.mean.astype(np.float32)

    @property
    def total_variance(self) -> float:
        """The mean squared distance from the mean."""
        return float(self._columns.variances.sum())

    @property
    def spectrum(self) -> np.ndarray:
        """The leading eigenvalues of the covariance (divided by n), largest first."""
        return self._covariance().eigenbasis().values

    def residual(self, matrix: np.ndarray) -> tuple[float, float]:
        """The share of the variance in the span of a D × d matrix, and the stable rank of the rest (0 if none)."""
        return self._covariance().residual(matrix)

    def fit(self, method: str, dim: int | None = None, seed: int = 0, **options: Any) -> Projection:
        options, seed = check_options(method, options), check_seed(seed)
        if dim is None:
            if "epsilon" not in options:
                raise InvalidArgument(
                    f"{method} needs a dimension" + (", or epsilon" if OPTIONS[method] is _JL else "")
                )
            delta = options.get("delta", bounds.DELTA)
            dim = oblivious.dim_for(method, self.count, self.input_dim, options["epsilon"], delta)
        dim = check_integer("dim", dim, 1, self.input_dim)
        if method in oblivious.DRAWS:
            return self._draw(method, dim, seed, options)
        if (size := options.pop("subsample", self.count)) < self.count:
            return self._subsample(size, seed).fit(method, dim, seed, **options)
        center, standardize = options.pop("center", True), options.pop("standardize", False)
        covariance = self._covariance(options.pop("solver", "auto"), center, standardize)
        if method == "pca":
            return principal.pca(covariance, self.mean, self._columns.scale if standardize else None, dim, seed)
        return principal.diffred(covariance, self.mean if center else np.zeros(self.input_dim), dim, seed, **options)

    def _draw(self, method: str, dim: int, seed: int, options: Mapping[str, Any]) -> Projection:
        rng = oblivious.generator(seed)

        def draw() -> Projection:
            return Projection(method, self.mean, oblivious.DRAWS[method](rng, self.input_dim, dim))

        if "epsilon" not in options:
            return draw()
        if self._rows is None:
            return replace(draw(), details={"epsilon": options["epsilon"], "checked": "no pairs"})
        return oblivious.verified(draw, self._rows, options["epsilon"], options.get("attempts", _ATTEMPTS), seed)

    def _rows_for(self, purpose: str) -> RowSource:
        if self._rows is None:
            raise InvalidArgument(f"{purpose} needs the rows in one place, but these are spread over shards")
        return self._rows

    def _subsample(self, size: int, seed: int) -> "Fitter":
        if (size, seed) not in self._subsamples:
            self._subsamples = {(size, seed): Fitter(Subset.random(self._rows_for("subsample"), size, seed))}
        return self._subsamples[size, seed]

    @property
    def _columns(self) -> Columns:
        if self._known_columns is None:
            self._known_columns = Columns.of(self._rows_for("the mean"))
        return self._known_columns

    def _solver(self, solver: str) -> str:
        if solver == "auto":
            if self._rows is None:
                return "summary" if self.input_dim > EXACT_LIMIT else "covariance"
            if min(self.count, self.input_dim) > EXACT_LIMIT:
                return "randomized"
            return "gram" if self.count < self.input_dim else "covariance"
        side = {"covariance": self.input_dim, "gram": self.count}.get(solver, 0)
        if side > _FORCED_LIMIT:
            raise InvalidArgument(
                f'solver="{solver}" needs a {side:,} × {side:,} matrix, and its limit is {_FORCED_LIMIT:,}; use "auto"'
            )
        return solver

    def _covariance(self, solver: str = "auto", center: bool = True, standardize: bool = False) -> Covariance:
        key = self._solver(solver), center, standardize
        if key not in self._covariances:
            self._covariances[key] = self._dense(*key[1:]) if key[0] == "covariance" else self._streamed(*key)
        return self._covariances[key]

    def _dense(self, center: bool, standardize: bool) -> Covariance:
        if self._moments is None or self._moments.is_factor:
            self._moments = Moments(*scatter_of(self._rows_for('solver="covariance"')))
            self._known_columns = self._moments.columns
        columns, matrix = self._columns, self._moments.scatter / self.count
        if not center:
            matrix += np.outer(columns.mean, columns.mean)
        if standardize:
            matrix /= np.outer(columns.scale, columns.scale)
        return DenseCovariance(matrix)

    def _streamed(self, solver: str, center: bool, standardize: bool) -> Covariance:
        columns = self._columns
        scale = columns.scale if standardize else None
        weights = np.ones(self.input_dim) if scale is None else scale**-2.0
        trace = float((columns.variances + (0 if center else columns.mean**2)) @ weights)
        if solver == "summary" and self._moments is not None:
            factor = self._moments.scatter
            kept = np.einsum("ij,ij->j", factor, factor, dtype=np.float64)
            dropped = max(0.0, float((columns.squares - kept) @ weights) / self.count)
            if not center:
                factor = np.vstack([factor, columns.mean * self.count**0.5], dtype=np.float32)
            return GramCovariance(Centred(factor, np.zeros(self.input_dim), scale), self.count, trace, dropped)
        data = Centred(self._rows_for(f'solver="{solver}"'), columns.mean * center, scale)
        return (GramCovariance if solver == "gram" else StreamedCovariance)(data, self.count, trace)


def fit(
    method: str, X: Any, dim: int | None = None, *, seed: int = 0, metric: Metric | None = None, **options: Any
) -> Projection:
    """Fit a linear map from the rows of X, an array or memory map, to `dim` dimensions.

    With `metric`, that of X, the model maps rows and queries so that a search under `model.metric` ranks them as
    annsvc would.

    Methods and their options:

    - pca: standardize, solver ("auto", "covariance", "gram" or "randomized"), subsample (a number of rows).
    - diffred: k1, draws, center, solver, subsample.
    - jl, jl-sign, jl-sparse, jl-sphere, jl-fast: epsilon, delta, attempts. With epsilon the map is redrawn until
      the checked squared distances are within 1 ± epsilon, and `dim` defaults to that of the JL bound.
    - sample, truncate.
    """
    if metric is None:
        return Fitter(X).fit(method, dim, seed, **options)
    rows = UnitRows(as_rows(X)) if check_choice("metric", metric, METRICS) == "cosine" else X
    return for_metric(Fitter(rows).fit(method, dim, seed, **options), metric)
