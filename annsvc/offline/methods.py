"""The offline methods by name: their options, fitting, and reading a model back."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs.requests import check_choice, check_integer
from annsvc.offline import autoencoder, linear, mvu, neighbor_embedding, spectral
from annsvc.offline.model import Layout, Model
from annsvc.reduce import Projection, for_metric, modelfile
from annsvc.reduce.blocks import as_rows, check_values, spans
from annsvc.reduce.fitter import comparable
from annsvc.reduce.options import Check, check_seed, checked, choice, flag, integer, real
from annsvc.types import Metric

_positive = real(0, math.inf)
_landmarks = integer(2, spectral.MAX_LANDMARKS)
_neighbors = integer(1, 1000)

# A method gives its model, with the embedding before it where that is not simply the model's image of the rows.
_METHODS: dict[str, tuple[Callable[..., Any], Mapping[str, Check]]] = {
    "mds": (linear.mds, {"precomputed": flag, "project": integer(1), "landmarks": _landmarks}),
    "kernel-pca": (
        spectral.kernel_pca,
        {
            "kernel": choice("rbf", "poly", "precomputed"),
            "gamma": _positive,
            "degree": integer(1, 20),
            "coef0": real(0, 1e30, closed=True),
            "landmarks": _landmarks,
        },
    ),
    "isomap": (spectral.isomap, {"neighbors": _neighbors, "landmarks": _landmarks}),
    "mvu": (mvu.mvu, {"neighbors": integer(1, 50), "exact": flag, "basis": integer(1, mvu.MAX_BASIS)}),
    "autoencoder": (
        autoencoder.autoencoder,
        {"hidden": integer(1, 4096), "epochs": integer(1), "learning_rate": real(0, 1), "subsample": integer(1)},
    ),
    "sparse-pca": (linear.sparse_pca, {"alpha": _positive, "subsample": integer(2)}),
    "umap": (
        neighbor_embedding.umap,
        {"neighbors": integer(2, 1000), "min_dist": real(0, 1, closed=True), "landmarks": integer(3), "rescale": flag},
    ),
    "tsne": (neighbor_embedding.tsne, {"perplexity": real(1, 1000, closed=True), "rescale": flag}),
}
METHODS = tuple(_METHODS)
LAYOUT_METHODS = ("mvu", "tsne")  # They cannot map unseen points.

_KINDS = {kind.kind: kind for kind in (Layout, spectral.KernelModel, autoencoder.Autoencoder, neighbor_embedding.Umap)}


def check_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of an offline method as plain values, or InvalidArgument. Reads no data."""
    return checked(method, options, _METHODS[check_choice("method", method, METHODS)][1])


def check_metric(method: str, options: Mapping[str, Any], metric: Metric | None) -> None:
    is_linear = method == "sparse-pca" or (method == "mds" and not options.get("precomputed"))
    if metric not in (None, "l2") and not is_linear:
        raise InvalidArgument(
            f"this {method} model is not a linear map, so it cannot carry the metric {metric!r:.40}; "
            "use a linear method, or for cosine scale the rows to unit length and give no metric"
        )


def fit(
    method: str, X: Any, dim: int, *, seed: int = 0, metric: Metric | None = None, **options: Any
) -> tuple[np.ndarray, Projection | Model]:
    """The float32 embedding of the rows of X, and a model with `transform` and `save`.

    The model is a `Projection` where the map is linear: sparse-pca, and mds of vectors. docs/methods.md lists
    each method's options and limits. Only those take a `metric` other than l2, as `annsvc.reduce.fit` does.
    """
    options, seed, rows = check_options(method, options), check_seed(seed), as_rows(X)
    check_metric(method, options, metric)
    if not rows.shape[0]:
        raise InvalidArgument("there are no rows to fit")
    # A kernel's feature space may have more dimensions than the rows.
    dim = check_integer("dim", dim, 1, rows.shape[0 if method == "kernel-pca" else 1])
    for span in spans(*rows.shape):
        check_values(rows[span], span.start)
    fitted = _METHODS[method][0](comparable(rows, metric), dim, seed, **options)
    if metric and isinstance(fitted, Projection):
        fitted = for_metric(fitted, metric)
    return fitted if isinstance(fitted, tuple) else (fitted.transform(rows), fitted)


def load(path: str | os.PathLike[str]) -> Projection | Model:
    """Read a model of any method, served or offline."""

    def build(header: dict[str, Any], arrays: modelfile.Arrays) -> Projection | Model:
        kind = Projection if header["kind"] == "projection" else _KINDS[header["kind"]]
        return kind.from_parts(header, arrays)

    return modelfile.read(path, build)
