"""The methods that learn from the covariance: PCA and DiffRed."""

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.reduce import bounds
from annsvc.reduce.blocks import spans
from annsvc.reduce.covariance import Covariance, Eigenbasis
from annsvc.reduce.maps import Dense
from annsvc.reduce.oblivious import gaussian, generator
from annsvc.reduce.projection import Projection

DRAWS = 100


def _explained(variances: np.ndarray, total: float) -> float:
    return min(1.0, float(variances.sum() / total)) if total > 0 else 1.0


def pca(covariance: Covariance, mean: np.ndarray, scale: np.ndarray | None, dim: int, seed: int) -> Projection:
    basis = covariance.eigenbasis(dim, seed)
    directions, variances = basis.leading(dim), basis.leading_values(dim)
    matrix = directions if scale is None else directions / scale[:, None]
    return Projection("pca", mean, Dense(matrix), variances, _explained(variances, covariance.trace), {}, scale)


def diffred(
    covariance: Covariance, mean: np.ndarray, dim: int, seed: int, k1: int | None = None, draws: int = DRAWS
) -> Projection:
    """[V | (I - VVᵀ)G]: k1 principal directions, then Gaussian directions of the residual.

    Shukla, Gupta and Dutta, "DiffRed: Dimensionality Reduction guided by stable rank", AISTATS 2024.
    """
    if k1 is not None and k1 > dim:
        raise InvalidArgument(f"k1 must be at most the reduced dimension, {dim}, not {k1}")
    basis = covariance.eigenbasis(dim, seed)
    if k1 is None:
        k1 = _best_split(basis.leading_values(dim), covariance.trace, covariance.dim)
    matrix, variances, k2 = basis.leading(k1), basis.leading_values(k1), dim - k1
    explained = _explained(variances, covariance.trace)
    details: dict[str, int | float] = {"k1": k1, "k2": k2}
    if k2:
        random = _best_gaussian(covariance, basis, k1, k2, draws, generator(seed))
        matrix = np.hstack([matrix, random - matrix @ (matrix.T @ random)])
        details["stress_rate"] = bounds.diffred_stress_rate(explained, k2)
    return Projection("diffred", mean, Dense(matrix), variances, explained, details)


def _best_split(values: np.ndarray, total: float, input_dim: int) -> int:
    """The k1 that minimises (1 - p)/k2. If all d directions leave no residual, PCA alone is exact."""
    dim = len(values)
    residual = total - np.concatenate([[0], np.cumsum(values)])
    if dim == input_dim or residual[dim] <= 1e-6 * total:
        return dim
    return int(np.argmin(residual[:dim] / np.arange(dim, 0, -1)))


def _best_gaussian(
    covariance: Covariance, basis: Eigenbasis, k1: int, k2: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The best of `draws` Gaussian maps, by the M1 of the residual.

    A Gaussian matrix is Gaussian in any basis. In the eigenbasis each of its rows is a uniform direction times an
    independent length, and only the lengths bear on M1. So each draw is a set of lengths, and only the winner
    becomes a matrix. The part outside the known eigenvectors is drawn once, and its energy measured.
    """
    from annsvc.kernels.montecarlo import best_draw

    start = gaussian(rng, covariance.dim, k2)
    inside = basis.coordinates(start)
    outside = start - basis.expand(inside)
    variances = np.ascontiguousarray(basis.values[k1 : len(inside)])
    target = float(covariance.trace - basis.values[:k1].sum() - covariance.energy(outside))
    winners = []
    for span in spans(draws, max(1, len(variances))):
        gains = rng.chisquare(k2, (span.stop - span.start, len(variances))) / k2
        draw, error = best_draw(gains, variances, target)
        winners.append((error, gains[draw].copy()))
    lengths = np.sqrt(min(winners, key=lambda winner: winner[0])[1])
    inside[:k1] = 0
    inside[k1:] *= (lengths / np.maximum(np.linalg.norm(inside[k1:], axis=1), 1e-30))[:, None]
    return outside + basis.expand(inside)
