"""UMAP and t-SNE, which keep neighbourhoods and give up distances."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from annsvc.offline.model import Layout, Model, held_rows, library, limit_rows, need_rows
from annsvc.reduce import measures
from annsvc.reduce.blocks import RowSource, Subset, shifted

MAX_TSNE_ROWS = 20_000
MAX_EXACT_TSNE_ROWS = 2000


def _gain(rows: np.ndarray, embedding: np.ndarray, rescale: bool) -> float:
    """With `rescale`, the factor that gives the embedding the variance of the rows."""
    return (measures.energy(rows) / (measures.energy(embedding) or 1.0)) ** 0.5 if rescale else 1.0


def _fit_umap(rows: np.ndarray, dim: int, neighbors: int, min_dist: float, seed: int, **settings: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=ImportWarning):  # About TensorFlow, which we do not use.
        reducer = library("umap", "umap").UMAP
    settings |= {"n_neighbors": neighbors, "min_dist": min_dist, "random_state": seed % 2**32, "n_jobs": 1}
    # Pinned, so that a stored model maps points as it did when the library's default changes.
    return reducer(n_components=dim, compatibility_layout=True, **settings).fit(rows)


@dataclass(frozen=True, eq=False, repr=False)
class Umap(Model):
    """The landmarks and their places. umap-learn's own object can only be pickled, so it is rebuilt from these."""

    kind = "umap"

    mean: np.ndarray
    landmarks: np.ndarray
    places: np.ndarray
    neighbors: int
    min_dist: float
    seed: int
    gain: float

    @cached_property
    def _reducer(self) -> Any:
        # No epochs: only its neighbour search is wanted, and the layout is the stored one.
        reducer = _fit_umap(
            self.landmarks, self.dim, self.neighbors, self.min_dist, self.seed, n_epochs=0, init="random"
        )
        reducer.embedding_, reducer.n_epochs = self.places.copy(), None
        return reducer

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return self._reducer.transform(shifted(block, self.mean)) * self.gain


def umap(
    X: RowSource,
    dim: int,
    seed: int,
    neighbors: int = 15,
    min_dist: float = 0.1,
    landmarks: int = 20_000,
    rescale: bool = False,
) -> tuple[np.ndarray, Umap]:
    chosen, rows = held_rows("umap", X, landmarks, seed)
    need_rows("umap", len(rows), max(neighbors + 1, dim + 2), f"neighbors={neighbors} and {dim} dimensions")
    mean = rows.mean(axis=0)
    points = shifted(rows, mean)
    places = _fit_umap(points, dim, neighbors, min_dist, seed).embedding_
    gain = _gain(points, places, rescale)
    model = Umap("umap", X.shape[1], dim, mean, points, places, neighbors, min_dist, seed, gain)
    embedding, others = np.empty((X.shape[0], dim), np.float32), np.setdiff1d(np.arange(X.shape[0]), chosen)
    embedding[chosen], embedding[others] = places * gain, model.transform(Subset(X, others))
    return embedding, model


def tsne(
    X: RowSource, dim: int, seed: int, perplexity: float | None = None, rescale: bool = False
) -> tuple[np.ndarray, Layout]:
    count, approximate = X.shape[0], dim <= 3  # The Barnes-Hut tree exists for up to three dimensions.
    if not approximate:
        limit_rows("tsne above 3 dimensions", X, MAX_EXACT_TSNE_ROWS, "umap")
    limit_rows("tsne", X, MAX_TSNE_ROWS, "umap")
    perplexity = perplexity or min(30.0, max(1.0, (count - 1) / 3))
    need_rows("tsne", count, max(int(perplexity), dim) + 1, f"perplexity={perplexity:g} and {dim} dimensions")
    _, rows = held_rows("tsne", X, count, seed)
    rows -= rows.mean(axis=0)
    model = Layout("tsne", X.shape[1], dim)
    if not np.ptp(rows, axis=0).any():  # scikit-learn would divide by the spread.
        return np.zeros((count, dim), np.float32), model
    solver = library("sklearn.manifold", "tsne").TSNE(
        dim,
        perplexity=perplexity,
        method="barnes_hut" if approximate else "exact",
        random_state=seed % 2**32,
    )
    # It wants two columns at least, and a column of zeros changes no distance.
    embedding = solver.fit_transform(np.pad(rows / rows.std(), ((0, 0), (0, int(X.shape[1] == 1)))))
    return (embedding * _gain(rows, embedding, rescale)).astype(np.float32), model
