"""The methods that do not look at the data: the JL family, coordinate sampling and truncation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from annsvc.errors import InvalidArgument, TargetNotMet
from annsvc.reduce import bounds, measures
from annsvc.reduce.blocks import SLAB_VALUES, RowSource, Subset
from annsvc.reduce.maps import Dense, Hadamard, LinearMap, Selection, padded
from annsvc.reduce.projection import Projection
from annsvc.runtime import progress

_CHECKED_ROWS = 1000


def gaussian(rng: np.random.Generator, input_dim: int, dim: int) -> np.ndarray:
    """Entries N(0, 1/dim)."""
    matrix = rng.standard_normal((input_dim, dim), np.float32)
    matrix *= dim**-0.5
    return matrix


def _equally_likely(rng: np.random.Generator, input_dim: int, dim: int, *entries: float) -> Dense:
    values = np.array(entries, np.float32) * np.float32(dim**-0.5)
    return Dense(values[rng.integers(len(values), size=(input_dim, dim), dtype=np.uint8)])


def _sphere(rng: np.random.Generator, input_dim: int, dim: int) -> Dense:
    matrix = gaussian(rng, input_dim, dim)
    matrix *= np.sqrt(input_dim / dim / np.einsum("ij,ij->j", matrix, matrix, dtype=np.float64))
    return Dense(matrix)


def hadamard(rng: np.random.Generator, input_dim: int, dim: int) -> Hadamard:
    signs = rng.choice(np.array([-1, 1], np.float32), input_dim)
    return Hadamard(signs, np.sort(rng.choice(padded(input_dim), dim, replace=False)))


def _sample(rng: np.random.Generator, input_dim: int, dim: int) -> Selection:
    return Selection(input_dim, np.sort(rng.choice(input_dim, dim, replace=False)), (input_dim / dim) ** 0.5)


DRAWS: dict[str, Callable[[np.random.Generator, int, int], LinearMap]] = {
    "jl": lambda rng, input_dim, dim: Dense(gaussian(rng, input_dim, dim)),
    "jl-sign": lambda rng, input_dim, dim: _equally_likely(rng, input_dim, dim, 1, -1),
    "jl-sparse": lambda rng, input_dim, dim: _equally_likely(rng, input_dim, dim, 3**0.5, -(3**0.5), 0, 0, 0, 0),
    "jl-sphere": _sphere,
    "jl-fast": hadamard,
    "sample": _sample,
    "truncate": lambda rng, input_dim, dim: Selection(input_dim, np.arange(dim), 1.0),
}


def generator(seed: int) -> np.random.Generator:
    """A stream apart from `default_rng(seed)`. Data generated from that one would repeat the map's own entries."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(b"projection")))


def dim_for(method: str, count: int, input_dim: int, epsilon: float, delta: float) -> int:
    """The dimension of the JL bound. `jl-fast` has no bound with a known constant, and borrows Achlioptas's."""
    dim = bounds.jl_dim(count, epsilon, delta, "gaussian" if method == "jl" else "achlioptas")
    if dim > input_dim:
        raise InvalidArgument(
            f"epsilon={epsilon:g} on {count:,} rows needs {dim:,} dimensions by the JL bound, more than the "
            f"{input_dim:,} that the rows have; raise epsilon, or give a dimension"
        )
    return dim


def verified(draw: Callable[[], Projection], rows: RowSource, epsilon: float, attempts: int, seed: int) -> Projection:
    """Draw until every checked pair is within 1 ± ε: all the pairs among a bounded sample of the rows."""
    count, input_dim = rows.shape
    sample = Subset.random(rows, min(_CHECKED_ROWS, max(16, SLAB_VALUES // input_dim)), seed)[:]
    pairs = np.column_stack(np.triu_indices(len(sample), 1))
    before, least = measures.squared_distances(sample, pairs), np.inf
    for attempt in range(1, attempts + 1):
        progress.checkpoint()
        projection = draw()
        after = measures.squared_distances(projection.transform(sample), pairs)
        worst = float(np.abs(measures.ratios(before, after) - 1).max(initial=0))
        if worst <= epsilon:
            checked = "all pairs" if len(sample) == count else "a sample of pairs"
            found = {"checked": checked, "checked_pairs": len(pairs), "worst_distortion": worst, "attempts": attempt}
            return replace(projection, details={"epsilon": epsilon, **found})  # type: ignore[dict-item]
        least = min(least, worst)
    raise TargetNotMet(
        f"none of {attempts} draws at {projection.dim:,} dimensions kept the {len(pairs):,} checked pairs within "
        f"1 ± {epsilon:g}; the best reached {least:.3g}. Raise the dimension, epsilon or attempts"
    )
