"""How well an embedding keeps the geometry of its rows. Every function reads its rows in blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.reduce import covariance
from annsvc.reduce.blocks import (
    BLOCK_VALUES,
    SLAB_VALUES,
    Centred,
    RowSource,
    Subset,
    as_rows,
    exact_float,
    read_only,
    shifted,
    spans,
)
from annsvc.reduce.moments import Columns, scatter_of
from annsvc.runtime import threads

PAIRS = 40_000
_TIE = 1e-5  # Relative: a hit this close to the k-th true distance counts.


def sample_pairs(n: int, count: int = PAIRS, seed: int = 0) -> np.ndarray:
    """Pairs of different row numbers, of shape (pairs, 2): `count` at random, or all of them if that is no more."""
    if n * (n - 1) // 2 <= count:
        return np.column_stack(np.triu_indices(n, 1))
    rng = np.random.default_rng(seed)
    first = np.sort(rng.integers(n, size=count))
    return np.column_stack([first, (first + rng.integers(1, n, size=count)) % n])


def squared_distances(X: RowSource, pairs: np.ndarray) -> np.ndarray:
    """The squared distance of each pair of rows, in float64."""
    from annsvc.kernels.pairs import pair_squared_distances

    rows, pairs, out = as_rows(X), read_only(pairs, np.int64), np.empty(len(pairs))
    count, dim = rows.shape
    if len(pairs) and (pairs.shape[1:] != (2,) or pairs.min() < 0 or pairs.max() >= count):
        raise InvalidArgument(f"each pair must be two row numbers from 0 to {count - 1}")
    if isinstance(rows, np.ndarray) and rows.flags.c_contiguous and rows.dtype in ("f4", "f8", "i1", "u1"):
        whole = read_only(rows)
        threads.for_each_slice(
            lambda span: pair_squared_distances(whole, pairs[span], out[span]), len(pairs), max(1, BLOCK_VALUES // dim)
        )
        return out
    for span in spans(len(pairs), 2 * dim):
        needed, local = np.unique(pairs[span], return_inverse=True)
        block = rows[needed]
        pair_squared_distances(read_only(block, exact_float(block.dtype)), read_only(local.reshape(-1, 2)), out[span])
    return out


def pair_distances(X: RowSource, Y: RowSource, count: int = PAIRS, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The squared distances of sampled pairs, before (in X) and after (in its embedding Y)."""
    X, Y = _matched(X, Y)
    pairs = sample_pairs(X.shape[0], count, seed)
    return squared_distances(X, pairs), squared_distances(Y, pairs)


def _matched(X: RowSource, Y: RowSource) -> tuple[RowSource, RowSource]:
    X, Y = as_rows(X), as_rows(Y, "Y")
    if X.shape[0] != Y.shape[0]:
        raise InvalidArgument(f"X has {X.shape[0]:,} rows, but its embedding has {Y.shape[0]:,}")
    return X, Y


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else float("inf") if part else 0.0


def stress(before: np.ndarray, after: np.ndarray) -> float:
    """√(Σ(δ - δ̃)² / Σδ²), given the squared distances δ² and δ̃² of the same pairs."""
    return _share(np.square(np.sqrt(before) - np.sqrt(after)).sum(), np.sum(before)) ** 0.5


def ratios(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """δ̃²/δ² of each pair. Pairs of identical rows have none."""
    return after[before > 0] / before[before > 0]


def ratio_quantiles(before: np.ndarray, after: np.ndarray, levels: Sequence[float]) -> tuple[float, ...]:
    """Quantiles of δ̃²/δ². Where all rows are identical nothing is distorted, and each is 1."""
    values = ratios(before, after)
    return tuple(np.quantile(values if len(values) else [1.0], levels).tolist())


def energy(X: RowSource, *, center: bool = True) -> float:
    """Σ‖x‖², about the mean or the origin."""
    columns = Columns.of(as_rows(X))
    return float(columns.squares.sum() + (0 if center else columns.count * columns.mean @ columns.mean))


def m1(X: RowSource, Y: RowSource, *, center: bool = True) -> float:
    """|1 - Σ‖y‖² / Σ‖x‖²|. With both centred, it is the distortion of the mean squared distance."""
    before, after = (energy(rows, center=center) for rows in _matched(X, Y))
    return _share(abs(before - after), before)


def stable_rank(X: RowSource, *, center: bool = True) -> float:
    """Σσᵢ² / σ₁²; 0 for a zero matrix."""
    rows = as_rows(X)
    count, dim = rows.shape
    if not count:
        return 0.0
    solver: covariance.Covariance
    if dim <= min(count, covariance.EXACT_LIMIT):
        columns, scatter = scatter_of(rows)
        solver = covariance.DenseCovariance(scatter / count + (0 if center else np.outer(columns.mean, columns.mean)))
    else:
        data = Centred(rows, Columns.of(rows).mean * center)
        solver = covariance.streamed(data, count, energy(rows, center=center) / count)
    largest = solver.eigenbasis().values[0]
    return float(solver.trace / largest) if largest else 0.0


def reconstruction_error(X: RowSource, model: Any) -> float:
    """Σ‖x - x̂‖² / Σ‖x - mean‖², where x̂ is x through the model's `transform` and `inverse_transform`."""
    rows, lost = as_rows(X), 0.0
    for span in spans(*rows.shape):
        block = rows[span]
        lost += np.square(np.subtract(block, model.inverse_transform(model.transform(block)), dtype=np.float64)).sum()
    return _share(lost, energy(rows))


def _distances_from(X: RowSource, queries: np.ndarray) -> np.ndarray:
    """Squared distances from the rows numbered in `queries` to every row, to float32 precision."""
    data = Centred(X, Columns.of(X).mean)
    points, out = shifted(X[queries], data.shift), np.empty((len(queries), X.shape[0]), np.float32)
    for span, block in data.blocks():
        out[:, span] = np.einsum("ij,ij->i", block, block) - 2 * (points @ block.T)
    out += np.einsum("ij,ij->i", points, points)[:, None]
    return out


def _nearest_others(X: RowSource, queries: np.ndarray, k: int) -> np.ndarray:
    distances = _distances_from(X, queries)
    distances[np.arange(len(queries)), queries] = np.inf
    return np.array([np.argpartition(row, k - 1)[:k].copy() for row in distances])


def _sampled_rows(X: RowSource, k: int, queries: int, seed: int) -> tuple[np.ndarray, int]:
    """The rows that serve as queries, and the neighbours that each can have."""
    k = min(k, X.shape[0] - 1)
    if k < 1:
        raise InvalidArgument("neighbour recall needs at least two rows, and k of at least 1")
    return Subset.random(X, min(queries, max(20, SLAB_VALUES // max(X.shape))), seed).rows, k


def _products_with_others(X: RowSource, queries: np.ndarray) -> np.ndarray:
    points, out = X[queries].astype(np.float64), np.empty((len(queries), X.shape[0]))
    for span in spans(*X.shape):
        out[:, span] = points @ X[span].T
    out[np.arange(len(queries)), queries] = -np.inf
    return out


def inner_product_recall(X: RowSource, Y: RowSource, k: int = 10, queries: int = 500, seed: int = 0) -> np.ndarray:
    """As `neighbor_recall`, where a row's neighbours are the others with which it has the largest inner product."""
    X, Y = _matched(X, Y)
    chosen, k = _sampled_rows(X, k, queries, seed)
    found = np.array([np.argpartition(row, -k)[-k:].copy() for row in _products_with_others(Y, chosen)])
    table = _products_with_others(X, chosen)
    kth = np.array([np.partition(row, -k)[-k] for row in table])[:, None]
    return (np.take_along_axis(table, found, 1) >= kth - _TIE * np.abs(kth)).mean(axis=1)


def neighbor_recall(
    X: RowSource, Y: RowSource, k: int = 10, queries: int = 500, seed: int = 0, *, precomputed: bool = False
) -> np.ndarray:
    """For each sampled row, the share of its k nearest others in Y that are among its k nearest in X.

    Ties cost nothing. Fewer queries are taken where X is very large. With `precomputed`, X holds distances.
    """
    X, Y = _matched(X, Y)
    chosen, k = _sampled_rows(X, k, queries, seed)
    found = _nearest_others(Y, chosen, k)
    if precomputed:
        table = np.array(X[chosen], np.float64)
        table[np.arange(len(chosen)), chosen] = np.inf
        reached, kth = np.take_along_axis(table, found, 1), np.partition(table, k - 1)[:, k - 1]
    else:
        # Float32 shortlists the true neighbours; the comparison itself uses exact differences.
        others = np.hstack([found, _nearest_others(X, chosen, min(2 * k, X.shape[0] - 1))])
        pairs = np.column_stack([chosen.repeat(others.shape[1]), others.ravel()])
        table = np.sqrt(squared_distances(X, pairs)).reshape(others.shape)
        reached, kth = table[:, :k], np.sort(table[:, k:])[:, k - 1]
    return (reached <= kth[:, None] * (1 + _TIE)).mean(axis=1)
