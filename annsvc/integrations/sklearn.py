"""annsvc's linear methods as a scikit-learn transformer."""

# ruff: noqa: E402  The framework is imported after the check that names its extra.

import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from annsvc import reduce
from annsvc.errors import InvalidArgument
from annsvc.inputs.requests import check_integer
from annsvc.reduce.fitter import check_options
from annsvc.runtime import extras
from annsvc.types import Metric

extras.require("sklearn", "sklearn", "The scikit-learn transformer")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["Reducer"]


class Reducer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Reduce dense or sparse rows to `n_components` float32 columns.

    `method`, `metric` and the dict of `options` are those of `annsvc.reduce.fit`. `n_components` may be None where the
    option `epsilon` decides it. An integer `random_state` is that function's seed.

    After `fit`, `projection_` is the model, which can be saved or served. `components_`, `mean_` and `n_components_`
    are as in scikit-learn's PCA.
    """

    def __init__(
        self,
        method: str = "pca",
        n_components: int | None = 2,
        *,
        metric: Metric | None = None,
        options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.method = method
        self.n_components = n_components
        self.metric = metric
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        if not isinstance(self.options, Mapping | None):
            raise InvalidArgument(f"options must be a dict, not {self.options!r:.40}")
        options = check_options(self.method, self.options or {})
        X = validate_data(self, X, accept_sparse="csr")
        dim = self.n_components
        if dim is not None:
            dim = check_integer(f"n_components, for n_features={X.shape[1]},", dim, 1, X.shape[1])
        self.projection_ = reduce.fit(self.method, X, dim, seed=self._seed(), metric=self.metric, **options)
        self.n_components_ = self._n_features_out = self.projection_.dim
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.projection_.transform(validate_data(self, X, accept_sparse="csr", reset=False))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Of the points that project to each row of X, the nearest to the mean. The result is dense."""
        check_is_fitted(self)
        return self.projection_.inverse_transform(check_array(X))

    @property
    def components_(self) -> np.ndarray:
        return self.projection_.matrix.T

    @property
    def mean_(self) -> np.ndarray:
        return self.projection_.mean

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
