"""Maximum variance unfolding: pull the points apart while the distances between neighbours hold."""

import warnings
from typing import Any

import numpy as np

from annsvc.errors import FailedPrecondition, InvalidArgument
from annsvc.offline.graph import neighbor_graph
from annsvc.offline.model import Layout, held_rows, library, limit_rows, need_rows
from annsvc.offline.spectral import leading_eigenpairs
from annsvc.reduce.blocks import RowSource, spans
from annsvc.reduce.covariance import descending_eigh, fix_signs
from annsvc.runtime import progress

EXACT_ROWS = 100
MAX_EXACT_ROWS = 250
MAX_ROWS = 5000
MAX_BASIS = 40
_PULL = 0.5  # The weight of the variance against the mean squared error of the edges, both of order 1.


def mvu(
    X: RowSource, dim: int, seed: int, neighbors: int = 6, exact: bool | None = None, basis: int | None = None
) -> tuple[np.ndarray, Layout]:
    """Maximise tr K over K ⪰ 0 with ΣKᵢⱼ = 0 and Kᵢᵢ - 2Kᵢⱼ + Kⱼⱼ = ‖xᵢ - xⱼ‖² for neighbours.

    That program has n² unknowns. Unless `exact`, K is confined to the `basis` smoothest functions on the graph,
    and the equations, too many for so few unknowns, become a least-squares penalty.
    """
    count = X.shape[0]
    if exact is None:
        exact = count <= EXACT_ROWS and basis is None
    if exact:
        limit_rows("mvu with exact=true", X, MAX_EXACT_ROWS, "exact=false")
    limit_rows("mvu", X, MAX_ROWS, "isomap")
    need_rows("mvu", count, dim + 2, f"{dim} dimensions")
    _, rows = held_rows("mvu", X, count, seed)
    edges = neighbor_graph("mvu", rows - rows.mean(axis=0), neighbors).tocoo()
    ends, unique = np.unique(np.sort([edges.row, edges.col], axis=0), axis=1, return_index=True)
    squares = edges.data[unique] ** 2
    unit = squares.mean()  # The solver's tolerances suit numbers near 1.
    if not unit:
        embedding = np.zeros((count, dim))
    elif exact:
        values, vectors = leading_eigenpairs("mvu", _unfold(count, ends, squares / unit), dim)
        embedding = vectors * np.sqrt(values * unit)
    else:
        size = min(count - 2, basis or max(12, min(2 * dim, MAX_BASIS)))
        if dim > size:
            raise InvalidArgument(
                f"mvu gives at most basis={size} dimensions, not {dim}; raise basis (up to {MAX_BASIS}), or use isomap"
            )
        embedding = _unfold_smoothly(_smoothest(count, ends, size, seed), ends, squares / unit, dim) * np.sqrt(unit)
    return embedding.astype(np.float32), Layout("mvu", X.shape[1], dim)


def _solve(gram: Any, objective: Any, constraints: list[Any]) -> np.ndarray:
    cvxpy = library("cvxpy", "mvu")
    library("scs", "mvu")
    progress.checkpoint()
    problem = cvxpy.Problem(cvxpy.Maximize(objective), constraints)
    with warnings.catch_warnings():
        # Rigid neighbourhoods leave the program no interior, so SCS often stops short of its tolerance.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cvxpy.SCS, eps=1e-5, max_iters=5000)
        except cvxpy.SolverError as error:
            raise FailedPrecondition(f"the solver failed on mvu's program ({error}); try isomap") from error
    if gram.value is None:
        raise FailedPrecondition(f"the solver found mvu's program {problem.status}; raise neighbors, or try isomap")
    return gram.value


def _unfold(count: int, ends: np.ndarray, squares: np.ndarray) -> np.ndarray:
    cvxpy, (i, j) = library("cvxpy", "mvu"), ends
    gram = cvxpy.Variable((count, count), PSD=True)
    constraints = [cvxpy.sum(gram) == 0, gram[i, i] - 2 * gram[i, j] + gram[j, j] == squares]
    return _solve(gram, cvxpy.trace(gram) / count, constraints)


def _smoothest(count: int, ends: np.ndarray, size: int, seed: int) -> np.ndarray:
    """The Laplacian's lowest eigenvectors but the constant one, so any mix of them is centred."""
    sparse = library("scipy.sparse", "mvu")
    adjacency = sparse.csc_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    laplacian = library("scipy.sparse.csgraph", "mvu").laplacian(adjacency + adjacency.T).tocsc()
    start = np.random.default_rng(seed).normal(size=count)
    values, vectors = library("scipy.sparse.linalg", "mvu").eigsh(laplacian, size + 1, sigma=-1e-4, v0=start)
    return vectors[:, np.argsort(values)[1:]]


def _unfold_smoothly(basis: np.ndarray, ends: np.ndarray, squares: np.ndarray, dim: int) -> np.ndarray:
    """Solve for the small L in K = QLQᵀ, and return K's leading coordinates."""
    cvxpy, size = library("cvxpy", "mvu"), basis.shape[1]
    steps = basis[ends[0]] - basis[ends[1]]
    scale = 1 / np.sqrt(np.mean(steps**2, axis=0))
    steps *= scale
    # An edge's squared length is linear in L. The sum of squared errors needs only the normal equations' size.
    normal, moment = np.zeros((size * size,) * 2), np.zeros(size * size)
    for span in spans(len(steps), size * size):
        lengths = np.einsum("ei,ej->eij", steps[span], steps[span]).reshape(-1, size * size)
        normal += lengths.T @ lengths / len(steps)
        moment += squares[span] @ lengths / len(steps)
    small = cvxpy.Variable((size, size), PSD=True)
    flat = cvxpy.vec(small, order="C")
    error = cvxpy.quad_form(flat, normal, assume_PSD=True) - 2 * moment @ flat
    variance = (scale / scale.max()) ** 2 @ cvxpy.diag(small)
    values, rotation = descending_eigh(_solve(small, _PULL * variance - error, []) * np.outer(scale, scale))
    return fix_signs(basis @ rotation[:, :dim] * np.sqrt(values[:dim]))
