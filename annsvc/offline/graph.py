"""The neighbour graph under Isomap and MVU."""

from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.offline.model import library, need_rows


def neighbor_graph(method: str, rows: np.ndarray, neighbors: int) -> Any:
    """A sparse matrix of each row's distances to its nearest others. Its edges, taken both ways, connect all rows."""
    need_rows(method, len(rows), neighbors + 1, f"neighbors={neighbors}")
    graph = library("sklearn.neighbors", method).kneighbors_graph(rows, neighbors, mode="distance")
    pieces, labels = library("scipy.sparse.csgraph", method).connected_components(graph, directed=False)
    if pieces > 1:
        sizes = np.bincount(labels)
        raise InvalidArgument(
            f"{method} needs a connected neighbour graph, but with neighbors={neighbors} it falls into {pieces:,} "
            f"pieces, of {sizes.min():,} to {sizes.max():,} rows. Raise neighbors, fit each cluster by itself, "
            "or use umap or kernel-pca"
        )
    return graph
