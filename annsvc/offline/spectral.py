"""Classical MDS, kernel PCA and Isomap: each takes the leading eigenvectors of a doubly centred matrix HKH.

K is built among landmarks only. Any other point is placed from its row of K against them (Nyström's formula),
which returns a landmark's own coordinates.
"""

from dataclasses import dataclass, replace

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.offline.graph import neighbor_graph
from annsvc.offline.model import Model, held_rows, library, need_rows
from annsvc.reduce.blocks import RowSource, Subset, spans
from annsvc.reduce.covariance import fix_signs
from annsvc.runtime import progress

LANDMARKS = 2000
MAX_LANDMARKS = 8000


def leading_eigenpairs(method: str, matrix: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The `dim` largest eigenvalues of HKH and their vectors. Values that are negative or mere rounding become 0."""
    count = len(matrix)
    need_rows(method, count, dim, f"{dim} dimensions")
    progress.checkpoint()
    centred = matrix - matrix.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = library("scipy.linalg", method).eigh(centred, subset_by_index=(count - dim, count - 1))
    if len(values) < dim:  # LAPACK's subset solver can come up short on tightly clustered eigenvalues.
        values, vectors = (part[..., -dim:] for part in np.linalg.eigh(centred))
    noise = max(1e-7 * values[-1], 1e-14 * count * np.abs(matrix).max())
    return np.where(values > noise, values, 0)[::-1], fix_signs(vectors[:, ::-1])


@dataclass(frozen=True, eq=False, repr=False)
class KernelModel(Model):
    """y = (k(x) - centre) @ weights, where k(x) is the row of K for x."""

    kind = "kernel"

    kernel: str  # "rbf", "poly", "geodesic"; or the input is itself a row of "distances" or "precomputed" K.
    landmarks: np.ndarray  # Vectors less `shift`; for input that is a matrix, the numbers of its columns.
    shift: np.ndarray | None = None
    gamma: float = 1.0
    degree: int = 1
    coef0: float = 0.0
    neighbors: int = 0
    geodesics: np.ndarray | None = None
    centre: np.ndarray | None = None
    weights: np.ndarray | None = None

    @property
    def _cost(self) -> int:
        return len(self.landmarks)

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return (self.kernel_rows(block) - self.centre) @ self.weights

    def kernel_rows(self, block: np.ndarray) -> np.ndarray:
        if self.kernel == "precomputed":
            return block[:, self.landmarks].astype(np.float64)
        if self.kernel == "distances":
            if block.min() < 0:
                raise InvalidArgument(f"a distance cannot be negative, but the matrix holds {block.min():g}")
            return -0.5 * np.square(block[:, self.landmarks], dtype=np.float64)
        pairwise, points = library("sklearn.metrics.pairwise", self.method), block - self.shift
        if self.kernel == "rbf":
            return pairwise.rbf_kernel(points, self.landmarks, self.gamma)
        if self.kernel == "poly":
            return pairwise.polynomial_kernel(points, self.landmarks, self.degree, self.gamma, self.coef0)
        return -0.5 * np.square(self._paths(pairwise.euclidean_distances(points, self.landmarks)))

    def _paths(self, straight: np.ndarray) -> np.ndarray:
        """The shortest way to each landmark: a straight step to one of the nearest, then along the graph."""
        assert self.geodesics is not None
        paths = np.full(straight.shape, np.inf)
        for entry in np.argpartition(straight, self.neighbors - 1)[:, : self.neighbors].T:
            np.minimum(paths, straight[np.arange(len(entry)), entry, None] + self.geodesics[entry], out=paths)
        return paths

    def solved(self, matrix: np.ndarray) -> "KernelModel":
        """This model, fitted to K among its landmarks."""
        if not np.abs(matrix).max() < 1e60:
            raise InvalidArgument("the kernel's values overflow; lower gamma or degree")
        values, vectors = leading_eigenpairs(self.method, matrix, self.dim)
        weights = (vectors - vectors.mean(axis=0)) / np.sqrt(np.where(values > 0, values, np.inf))
        return replace(self, centre=matrix.mean(axis=0), weights=weights)


def from_matrix(method: str, kernel: str, X: RowSource, dim: int, seed: int, landmarks: int = LANDMARKS) -> KernelModel:
    """Fit to a square matrix of distances or kernel values. A new point is its row against the same columns."""
    name, count = "distance" if kernel == "distances" else "kernel", X.shape[0]
    if X.shape[1] != count:
        raise InvalidArgument(f"a {name} matrix must be square, not {count:,} × {X.shape[1]:,}")
    chosen = Subset.random(X, landmarks, seed)
    among = np.concatenate([chosen[span][:, chosen.rows] for span in spans(*chosen.shape)], dtype=np.float64)
    tolerance = 1e-3 * np.abs(among).max()
    for row, column in chosen.rows[np.argwhere(np.abs(among - among.T) > tolerance)[:1]]:
        raise InvalidArgument(f"a {name} matrix must be symmetric, but ({row}, {column}) and ({column}, {row}) differ")
    if kernel == "distances" and np.abs(among.diagonal()).max() > tolerance:
        raise InvalidArgument("a distance matrix has zeros on its diagonal; for similarities, use kernel-pca")
    model = KernelModel(method, count, dim, kernel, chosen.rows)
    return model.solved(replace(model, landmarks=np.arange(len(among))).kernel_rows((among + among.T) / 2))


def kernel_pca(
    X: RowSource,
    dim: int,
    seed: int,
    kernel: str = "rbf",
    gamma: float | None = None,
    degree: int = 3,
    coef0: float = 1.0,
    landmarks: int = LANDMARKS,
) -> KernelModel:
    """K is exp(-γ‖x - y‖²), (γx·y + coef0)^degree, or X itself. By default γ makes the data's units irrelevant."""
    if kernel == "precomputed":
        return from_matrix("kernel-pca", kernel, X, dim, seed, landmarks)
    _, rows = held_rows("kernel-pca", X, landmarks, seed)
    shift = rows.mean(axis=0) * (kernel == "rbf")  # Moving the origin would change a polynomial kernel.
    points = rows - shift
    gamma = gamma or len(rows) / (float(np.vdot(points, points)) or 1.0)
    model = KernelModel("kernel-pca", X.shape[1], dim, kernel, points, shift, gamma, degree, coef0)
    with np.errstate(over="ignore"):
        return model.solved(model.kernel_rows(rows))


def isomap(X: RowSource, dim: int, seed: int, neighbors: int = 10, landmarks: int = LANDMARKS) -> KernelModel:
    """Classical MDS of the shortest paths through the neighbour graph."""
    _, rows = held_rows("isomap", X, landmarks, seed)
    shift = rows.mean(axis=0)
    rows -= shift
    graph = neighbor_graph("isomap", rows, neighbors)
    paths = library("scipy.sparse.csgraph", "isomap").shortest_path(graph, "D", directed=False)
    model = KernelModel(
        "isomap", X.shape[1], dim, "geodesic", rows, shift, neighbors=neighbors, geodesics=paths.astype(np.float32)
    )
    return model.solved(-0.5 * np.square(paths))
