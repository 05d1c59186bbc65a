"""Two more uses of a random projection: approximate matrix products, and compressed sensing."""

import warnings
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.reduce import oblivious
from annsvc.reduce.blocks import as_array, as_rows, check_values
from annsvc.reduce.options import check_seed, choice, integer
from annsvc.reduce.projection import Projection
from annsvc.runtime import extras


def approximate_product(A: Any, B: Any, dim: int, *, method: str = "jl-fast", seed: int = 0) -> np.ndarray:
    """An unbiased estimate of A @ B: (AR)(RᵀB), where the random R cuts the shared dimension to `dim`.

    With a JL method, the root mean square of the error's Frobenius norm is at most √(2/dim)·‖A‖·‖B‖.
    """
    left, right = as_rows(A, "A"), as_rows(as_array(B, "B").T, "B")
    shared = left.shape[1]
    if right.shape[1] != shared:
        raise InvalidArgument(f"A has {shared:,} columns, but B has {right.shape[1]:,} rows")
    draw = oblivious.DRAWS[choice(*(name for name in oblivious.DRAWS if name != "truncate"))("method", method)]
    linear_map = draw(oblivious.generator(check_seed(seed)), shared, integer(1, shared)("dim", dim))
    sketch = Projection(method, np.zeros(shared), linear_map)
    return sketch.transform(left) @ sketch.transform(right).T


def recover_sparse(measurements: Any, matrix: Any, nonzeros: int) -> np.ndarray:
    """The x with at most `nonzeros` non-zero entries for which x @ matrix is nearest the measurements.

    It is found by orthogonal matching pursuit. A D × d JL matrix suffices when d is about 2·nonzeros·ln D.
    Give one vector of d measurements, or a row of them for each signal.
    """
    observed, atoms = as_array(measurements, "measurements"), as_array(matrix, "matrix").astype(np.float64)
    if atoms.ndim != 2 or observed.ndim not in (1, 2) or observed.shape[-1] != atoms.shape[1] or not observed.size:
        raise InvalidArgument(
            f"a D × d matrix takes d measurements a signal, but the shapes are {atoms.shape} and {observed.shape}"
        )
    nonzeros, signals = integer(1, min(atoms.shape))("nonzeros", nonzeros), np.atleast_2d(observed).astype(np.float64)
    check_values(atoms)
    check_values(signals)
    solve = extras.require("sklearn.linear_model", "offline", "recover_sparse").orthogonal_mp
    # The solver assumes atoms of unit length, and its stopping rule suits signals of that size too.
    lengths, sizes = (np.linalg.norm(rows, axis=1, keepdims=True) for rows in (atoms, signals))
    lengths[lengths == 0] = sizes[sizes == 0] = 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")  # Fewer entries sufficed.
        weights = solve((atoms / lengths).T, (signals / sizes).T, n_nonzero_coefs=nonzeros)
    recovered = (weights.reshape(len(atoms), -1) / lengths).T * sizes
    return recovered if observed.ndim == 2 else recovered[0]
