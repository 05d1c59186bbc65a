"""The query options that need nothing but hits, so that they are computed once, above the shards.

Each query's hits pass through the same steps: ranking (by distance, by keywords, or by both and then fused), the cap
on groups and the distance bound; then diversity; then the offset.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from annsvc import filters, limits, progress
from annsvc.engine.shaping_hits import Ranking, padded, rankings
from annsvc.types import Filter, Metadata, Metric, Neighbors, QueryRequest

_RANK_DAMPING = 60  # The customary constant of reciprocal rank fusion.
_GROUP_SURPLUS = 4  # Hits fetched for each that groups need, as a further search costs more than a longer one.
_HITS_AT_ONCE = 1 << 16  # Bounds the memory for candidates, which may carry vectors and metadata.
_LARGEST = float(np.finfo(np.float32).max)

_Search = Callable[[QueryRequest], Neighbors]


class Source(Protocol):
    """Plain hits, merged over the shards."""

    @property
    def metric(self) -> Metric: ...

    def nearest(self, request: QueryRequest) -> Neighbors:
        """The k nearest rows to each of `request.vectors`."""

    def keywords(self, request: QueryRequest) -> Neighbors:
        """The k best rows for each of `request.text`, padded. Distances are NaN if the request has no vectors."""


def answer(request: QueryRequest, source: Source) -> Neighbors:
    """The request's vectors are already looked up, if it named ids."""
    shaper = _Shaper(request, source)
    count = len(request.text or ()) if request.vectors is None else len(request.vectors)
    step = max(1, _HITS_AT_ONCE // shaper.depth)
    found = [hits for first in range(0, count, step) for hits in shaper.shape(slice(first, first + step))]
    if not found:  # No queries: the source still knows the type of ids and the dimension.
        return (source.nearest if request.text is None else source.keywords)(request)
    return padded(found, shaper.partial)


def merge_keywords(parts: Sequence[Neighbors], k: int) -> Neighbors:
    """Shards score with the statistics of the whole collection, so their scores compare as they are."""
    merged = []
    for own in zip(*map(rankings, parts), strict=True):
        hits = Ranking.joined(own)
        merged.append(hits[np.lexsort((hits.ids, -hits.columns["scores"]))[:k]])
    return padded(merged, any(part.partial for part in parts)) if merged else parts[0]


class _Shaper:
    def __init__(self, request: QueryRequest, source: Source) -> None:
        self._request, self._source = request, source
        self._end = request.offset + request.k
        self._is_hybrid = request.text is not None and request.vectors is not None
        self._wanted = limits.pool_for(self._end) if self._is_hybrid or request.diversity else self._end
        self.depth = self._wanted * (1 if request.group_by is None else _GROUP_SURPLUS)
        self.partial = False
        self._plain = replace(
            request,
            ids=None,
            k=self.depth,
            include_metadata=request.include_metadata or request.group_by is not None,
            include_vectors=request.include_vectors or request.diversity > 0,
            max_distance=None,
            offset=0,
            group_by=None,
            group_size=1,
            diversity=0.0,
        )

    def shape(self, queries: slice) -> list[Ranking]:
        request, plain = self._request, _of_queries(self._plain, queries)
        if plain.text is None:
            found = self._ranked(self._source.nearest, plain)
        else:
            found = self._ranked(self._source.keywords, plain)
        if self._is_hybrid:
            nearest = self._ranked(self._source.nearest, replace(plain, text=None))
            found = [self._capped(_fused(*sides))[: self._wanted] for sides in zip(found, nearest, strict=True)]
        if request.diversity:
            found = [_diversified(hits, self._end, request.diversity, self._source.metric) for hits in found]
        unasked = ["metadata"] * (not request.include_metadata) + ["vectors"] * (not request.include_vectors)
        # Taken by position, which copies, so that the other candidates are freed.
        return [hits.without(unasked)[np.arange(request.offset, min(len(hits), self._end))] for hits in found]

    def _fetch(self, search: _Search, plain: QueryRequest) -> list[Ranking]:
        progress.checkpoint()
        hits = search(plain)
        self.partial |= hits.partial
        return rankings(hits)

    def _ranked(self, search: _Search, plain: QueryRequest) -> list[Ranking]:
        found = self._fetch(search, plain)
        if self._request.group_by is not None:
            found = [self._filled(search, _of_queries(plain, slice(at, at + 1)), hits) for at, hits in enumerate(found)]
        return [hits[self._within_bound(hits)] for hits in found]

    def _within_bound(self, hits: Ranking) -> np.ndarray | slice:
        bound = self._request.max_distance
        return slice(None) if bound is None else hits.distances <= min(max(bound, -_LARGEST), _LARGEST)

    def _capped(self, hits: Ranking) -> Ranking:
        field = self._request.group_by
        return hits if field is None else _Groups(field, self._request.group_size, self._wanted).admit(hits)

    def _filled(self, search: _Search, plain: QueryRequest, hits: Ranking) -> Ranking:
        """One query's capped hits. Each further search filters out the full groups, however many rows they own."""
        assert self._request.group_by is not None
        groups = _Groups(self._request.group_by, self._request.group_size, self._wanted)
        taken, depth = [groups.admit(hits)], plain.k
        while groups.room and len(hits) == depth:
            if plain.text is None and not len(hits[-1:][self._within_bound(hits[-1:])]):
                break
            if not len(taken[-1]):  # Rows were updated under the last search. A deeper one is sure to get on.
                depth *= 2
            [hits] = self._fetch(search, replace(plain, k=depth, where=groups.not_full(plain.where), monitored=False))
            taken.append(groups.admit(hits))
        hits = Ranking.joined(taken)
        # An approximate search may find a nearer row only on a later round.
        return hits[np.argsort(hits.distances if plain.text is None else -hits.columns["scores"], kind="stable")]


def _of_queries(request: QueryRequest, queries: slice) -> QueryRequest:
    vectors = None if request.vectors is None else request.vectors[queries]
    return replace(request, vectors=vectors, text=None if request.text is None else request.text[queries])


class _Groups:
    """Admits hits in order while their groups have room. A row is in a group for each value of its field, if any."""

    def __init__(self, field: str, size: int, room: int) -> None:
        self._field, self._size, self.room = field, size, room
        self._members: Counter[tuple[str, object]] = Counter()
        self._ids: set[int | str] = set()

    def _keys(self, metadata: Metadata) -> set[tuple[str, object]]:
        return {key for value in filters.values_at(metadata, self._field) if (key := filters.key_of(value))}

    def admit(self, hits: Ranking) -> Ranking:
        admitted = []
        for at, (row_id, metadata) in enumerate(zip(hits.ids.tolist(), hits.columns["metadata"], strict=True)):
            if not self.room:
                break
            keys = self._keys(metadata)
            if row_id not in self._ids and all(self._members[key] < self._size for key in keys):
                self._ids.add(row_id)
                self._members.update(keys)
                self.room -= 1
                admitted.append(at)
        return hits[np.array(admitted, np.intp)]

    def not_full(self, where: Filter | None) -> Filter:
        """Added beside the caller's clauses, not around them: their filter may be as deep as a filter can be."""
        full = [value for (_, value), members in self._members.items() if members == self._size]
        where = where or {}
        return {**where, "$and": [*where.get("$and", ()), {self._field: {"$nin": full}}]}


def _fused(keywords: Ranking, nearest: Ranking) -> Ranking:
    """Reciprocal rank fusion: a row scores Σ 1 / (60 + rank) over the two rankings.

    A tie goes to the better keyword rank, so the one row that holds an error code leads the merely nearest row.
    """
    hits = Ranking.joined([keywords.without(["scores"]), nearest])
    ranks = np.concatenate([np.arange(len(keywords)), np.arange(len(nearest))]) + 1
    _, first, row_of = np.unique(hits.ids, return_index=True, return_inverse=True)
    scores = np.bincount(row_of, 1 / (_RANK_DAMPING + ranks)).astype(np.float32)
    order = np.lexsort((first, -scores))
    return Ranking({**hits[first[order]].columns, "scores": scores[order]})


def _diversified(hits: Ranking, count: int, diversity: float, metric: Metric) -> Ranking:
    """Maximal marginal relevance: after the first hit, always the one with the least

        (1 - diversity) × its distance to the query - diversity × its distance to the nearest hit already chosen.

    Fused hits are not in order of distance. There the i-th counts as having the i-th least distance, which keeps
    their order and puts it on the scale of the second term.
    """
    if len(hits) < 2:
        return hits
    vectors = hits.columns["vectors"].astype(np.float64)
    if metric == "cosine":
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    elif metric == "l2":
        vectors -= vectors[0].copy()  # Far from the origin, the expansion below would lose its digits.
    squares = np.einsum("ij,ij->i", vectors, vectors)
    remoteness = (1 - diversity) * np.sort(hits.distances).astype(np.float64)
    chosen, apart = [0], np.full(len(hits), np.inf)
    while len(chosen) < min(count, len(hits)):
        progress.checkpoint()
        last = chosen[-1]
        distances = -(vectors @ vectors[last])  # For cosine this is short by 1, for all rows alike.
        if metric == "l2":
            distances = np.sqrt(np.maximum(squares + 2 * distances + squares[last], 0))
        apart, remoteness[last] = np.minimum(apart, distances), np.inf
        chosen.append(int(np.argmin(remoteness - diversity * apart)))
    return hits[np.array(chosen)]
