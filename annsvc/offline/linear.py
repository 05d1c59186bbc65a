"""The offline methods whose map is linear, and so a `Projection` that a server accepts."""

import warnings
from dataclasses import replace

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.offline import spectral
from annsvc.offline.model import Model, held_rows, library, need_rows
from annsvc.reduce import Projection, oblivious
from annsvc.reduce.blocks import RowSource
from annsvc.reduce.covariance import fix_signs
from annsvc.reduce.fitter import Fitter
from annsvc.reduce.maps import Dense
from annsvc.reduce.options import integer


def mds(
    X: RowSource,
    dim: int,
    seed: int,
    precomputed: bool = False,
    project: int | None = None,
    landmarks: int | None = None,
) -> Projection | Model:
    """Classical MDS of a distance matrix, or of vectors, projected at random to `project` dimensions first."""
    if precomputed:
        if project:
            raise InvalidArgument("project applies to vectors, not to a distance matrix")
        return spectral.from_matrix("mds", "distances", X, dim, seed, landmarks or spectral.LANDMARKS)
    # For Euclidean distances -½HSH is the Gram matrix of the centred rows, which PCA solves without forming S.
    fitter = Fitter(X)
    if project is None:
        return replace(fitter.fit("pca", dim, seed, subsample=landmarks), method="mds")
    first = oblivious.hadamard(oblivious.generator(seed), X.shape[1], integer(dim, X.shape[1])("project", project))
    reduced = Projection("jl-fast", fitter.mean, first).transform(X)
    second = Fitter(reduced).fit("pca", dim, seed, subsample=landmarks)
    return Projection("mds", fitter.mean, Dense(first.times(second.matrix)), details={"project": project})


def sparse_pca(X: RowSource, dim: int, seed: int, alpha: float = 0.1, subsample: int = 2000) -> Projection:
    """Unit directions with few non-zero entries, under an L1 penalty of `alpha` typical column lengths."""
    _, rows = held_rows("sparse-pca", X, subsample, seed)
    need_rows("sparse-pca", len(rows), max(2, dim), f"{dim} dimensions")
    mean = rows.mean(axis=0)
    rows -= mean
    rows /= np.linalg.norm(rows) / np.sqrt(X.shape[1]) or 1.0
    solver = library("sklearn.decomposition", "sparse-pca").SparsePCA(
        dim, alpha=alpha, method="cd", tol=1e-4, max_iter=100, random_state=seed % 2**32
    )
    with warnings.catch_warnings(
        action="ignore", category=library("sklearn.exceptions", "sparse-pca").ConvergenceWarning
    ):
        loadings = solver.fit(rows).components_.T
    if not loadings.any() and rows.any():
        raise InvalidArgument(f"alpha={alpha:g} set every entry of every direction to zero; lower it")
    loadings = fix_signs(loadings[:, np.argsort(-np.linalg.norm(rows @ loadings, axis=0))])
    return Projection("sparse-pca", mean, Dense(loadings), details={"nonzero_share": float(np.mean(loadings != 0))})
