"""Keyword hits of one snapshot, in the form that nearest neighbours have."""

import numpy as np

from annsvc.errors import FailedPrecondition
from annsvc.index.space import Space
from annsvc.kernels import beam
from annsvc.shard.snapshot import Snapshot
from annsvc.storage.text import TextIndex
from annsvc.types import Neighbors, QueryRequest

_NO_SKIP = np.full(1, -1, np.int32)


def index_of(snapshot: Snapshot, collection: str) -> TextIndex:
    if snapshot.rows.text is None:
        raise FailedPrecondition(
            f'collection "{collection}" has no text field: set one with configure(text_field=...), '
            f'with `annsvc configure {collection} --text-field FIELD`, or with "text_field" over HTTP'
        )
    return snapshot.rows.text


def search(snapshot: Snapshot, collection: str, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors:
    """`statistics` is the sum of every shard's, if there are others."""
    assert request.text is not None
    index, rows, selection = index_of(snapshot, collection), snapshot.rows, snapshot.selection(request.where)
    found = index.search(rows, request.text, request.k, selection.test, statistics)
    shape = len(found), max((len(hits) for hits, _ in found), default=0)
    ids = np.full(shape, "" if rows.ids.dtype == object else -1, rows.ids.dtype)
    distances, scores = np.full(shape, np.inf, np.float32), np.zeros(shape, np.float32)
    vectors = np.zeros((*shape, snapshot.space.dim), np.float32) if request.include_vectors else None
    for query, (hits, own_scores) in enumerate(found):
        places = query, slice(len(hits))
        ids[places], scores[places], distances[places] = rows.ids[hits], own_scores, np.nan
        if request.vectors is not None and len(hits):
            distances[places] = _distances(snapshot.space, request.vectors[query : query + 1], hits)
        if vectors is not None:
            vectors[places] = rows.read(hits).vectors
    metadata = [rows.metadata(hits) for hits, _ in found] if request.include_metadata else None
    return Neighbors(ids, distances, metadata, vectors=vectors, scores=scores)


def _distances(space: Space, query: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """By the kernel that measures vector hits, so that a row is as far away whichever search finds it."""
    hits = beam.empty(1, len(rows))
    space.compare_all(rows, space.comparable(query), _NO_SKIP, len(rows), hits)
    [nearest], [separations] = beam.unpack(hits, len(rows))
    distances = np.empty(len(rows), np.float32)
    distances[np.argsort(rows)] = space.distances(separations)[np.argsort(nearest)]
    return distances
