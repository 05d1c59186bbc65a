"""The geometry in which links are chosen for queries that lie far from every row.

Embeddings of text vary most along a few directions, which say more about a text's kind than about its topic. A row's
nearest rows are then of its own kind, and so are its links, while a query's hits are of every kind. Partly whitened
and scaled to unit length, rows link by topic. Whitening them fully gives too much weight to noise.
"""

import numpy as np

from annsvc.index.encoder import Encoder, Reduced
from annsvc.index.space import Space
from annsvc.types import DenseModel

ROWS_A_DIMENSION = 8  # Fewer rows say too little about the covariance.
_POWER = -0.25  # On source code and manuals, -0.15 and -0.5 both needed more distances for the same recall.
_SAMPLE = 16_384
_FLOOR = 1e-4  # Of the largest variance. A direction in which rows hardly vary is not stretched without bound.


class Whitened(Encoder):
    """The reduced rows, centred, times their covariance to the power of -1/4, and scaled to unit length."""

    def __init__(self, space: Space, encoder: Encoder, rows: np.ndarray) -> None:
        sample = space.read(rows[:: max(1, len(rows) // max(_SAMPLE, ROWS_A_DIMENSION * encoder.dim))])
        reduced = encoder.rows(sample).vectors[:, : encoder.dim]
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(reduced, rowvar=False)))
        stretch = np.maximum(variances / max(variances[-1], 1e-300), _FLOOR) ** _POWER
        mean, matrix = sample.mean(axis=0, dtype=np.float64), encoder.matrix @ (axes * stretch) @ axes.T
        super().__init__(DenseModel(encoder.method, mean, matrix), encoder.metric, encoder.bits)

    def rows(self, vectors: np.ndarray) -> Reduced:
        reduced = super().rows(vectors)
        reduced.vectors /= np.sqrt(np.einsum("ij,ij->i", reduced.vectors, reduced.vectors)).clip(1e-30)[:, None]
        return reduced
