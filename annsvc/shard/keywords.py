"""Keyword hits of one snapshot, in the form that nearest neighbours have."""

import numpy as np

from annsvc.errors import FailedPrecondition
from annsvc.index.space import Space
from annsvc.inputs.queries import QueryRequest
from annsvc.kernels import beam
from annsvc.shard.snapshot import Snapshot
from annsvc.storage.text import TextIndex
from annsvc.types import Neighbors, stacked

_NO_SKIP = np.full(1, -1, np.int32)


def index_of(snapshot: Snapshot, collection: str) -> TextIndex:
    if snapshot.rows.text is None:
        raise FailedPrecondition(
            f'collection "{collection}" has no text field: set one with configure(text_field=...), '
            f'with `annsvc configure {collection} --text-field FIELD`, or with "text_field" over HTTP'
        )
    return snapshot.rows.text


def matching(snapshot: Snapshot, collection: str, text: str, statistics: np.ndarray | None = None) -> np.ndarray:
    """The live rows that a keyword query for this text matches, ascending.

    If there are other shards, `statistics` must be the sum of every shard's `text_statistics([text])`: joined words
    count apart only if no row of the whole collection holds them joined.
    """
    index = index_of(snapshot, collection)
    snapshot.selection(None)  # Refuses while a live row is damaged.
    return index.matching(snapshot.rows, text, statistics)


def search(snapshot: Snapshot, collection: str, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors:
    """`statistics` is the sum of every shard's, if there are others."""
    assert request.text is not None
    index, rows, selection = index_of(snapshot, collection), snapshot.rows, snapshot.selection(request.where)
    # Without queries, an empty one gives the result its types.
    statistics = statistics if request.text else None
    found = index.search(rows, request.text or ("",), request.k, selection.test, statistics)
    parts = []
    for query, (hits, scores) in enumerate(found):
        distances = np.full(len(hits), np.nan, np.float32)
        if request.vectors is not None and len(hits):
            distances = _distances(snapshot.space, request.vectors[query : query + 1], hits)
        metadata = [rows.metadata(hits)] if request.include_metadata else None
        vectors = rows.vectors_of(hits)[None] if request.include_vectors else None
        parts.append(
            Neighbors(rows.ids[hits][None], distances[None], metadata, False, vectors, scores.astype(np.float32)[None])
        )
    return stacked(parts).of(slice(len(request)))


def _distances(space: Space, query: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """By the kernel that measures vector hits, so that a row is as far away whichever search finds it."""
    hits = beam.empty(1, len(rows))
    space.compare_all(rows, space.comparable(query), _NO_SKIP, len(rows), hits)
    [nearest], [separations] = beam.unpack(hits, len(rows))
    distances = np.empty(len(rows), np.float32)
    distances[np.argsort(rows)] = space.distances(separations)[np.argsort(nearest)]
    return distances
