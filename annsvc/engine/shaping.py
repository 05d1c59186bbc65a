"""The query options that need nothing but hits, so that they are computed once, above the shards.

Each query's hits pass through the same steps: ranking (by distance, by keywords, or by both and then fused), the cap
on groups and the distance bound; then diversity; then the offset.

A search for more hits need not begin with the hits of a search for fewer: its effort, its pool and the order of its
ties all differ. So pages are cut from one list, built in rounds whose depths depend on k and not on the offset. The
first round is the first page's own search, and each later one appends the rows that are not yet listed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from annsvc.engine.grouping import Admission, fused
from annsvc.engine.ranking import Ranking, padded, rankings
from annsvc.inputs.queries import SHAPING, QueryRequest
from annsvc.runtime import limits, progress
from annsvc.types import Metric, Neighbors

_DEEPENING = 4  # From round to round, so that the earlier ones together are a third as deep as the last.
_GROUP_SURPLUS = 4  # Hits fetched for each that groups need, as a further search costs more than a longer one.
_HITS_AT_ONCE = 1 << 16  # Bounds the memory for candidates, which may carry vectors and metadata.
_LARGEST = float(np.finfo(np.float32).max)

_UNSHAPED: dict[str, Any] = {name: default for name, default in SHAPING.items() if name != "text"}
_Search = Callable[[QueryRequest], Neighbors]


class PlainSearch(Protocol):
    """Plain hits, merged over the shards."""

    @property
    def metric(self) -> Metric: ...

    def nearest(self, request: QueryRequest) -> Neighbors:
        """The k nearest rows to each of `request.vectors`. With `request.ids`, those are these rows' vectors."""

    def keywords(self, request: QueryRequest) -> Neighbors:
        """The k best rows for each of `request.text`, padded. Distances are NaN if the request has no vectors."""


def answer(request: QueryRequest, source: PlainSearch) -> Neighbors:
    """The request's vectors are already looked up, if it named ids."""
    if not len(request):  # The source still knows the type of ids and the dimension.
        return (source.nearest if request.text is None else source.keywords)(request)
    pages, partial = [_Page(request) for _ in range(len(request))], False
    for number, depth in enumerate(_depths(request)):
        search = _Round(request, source, depth, is_first=not number)
        done = [page.extend(hits, depth) for page, hits in zip(pages, search.hits(), strict=True)]
        partial |= search.partial
        if all(done):
            break
    return padded([page.hits() for page in pages], partial)


def merge_keywords(parts: Sequence[Neighbors], k: int) -> Neighbors:
    """Shards score with the statistics of the whole collection, so their scores compare as they are."""
    merged = []
    for own in zip(*map(rankings, parts), strict=True):
        hits = Ranking.joined(own)
        merged.append(hits[np.lexsort((hits.ids, -hits.columns["scores"]))[:k]])
    return padded(merged, any(part.partial for part in parts)) if merged else parts[0]


def _is_pooled(request: QueryRequest) -> bool:
    return request.vectors is not None and (request.text is not None or request.diversity > 0)


def _depths(request: QueryRequest) -> Iterator[int]:
    """How long the list is after each round."""
    depth, most = request.k, limits.MAX_DIVERSE_HITS if request.diversity else limits.MAX_K
    if request.vectors is None:  # Keywords are exact and their ties go by id, so one round does.
        depth = most = request.offset + request.k
    elif _is_pooled(request):  # As many pages as the first one's pool serves.
        depth *= limits.pool_for(depth) // 2 // depth
    while depth < most:
        yield depth
        depth *= _DEEPENING
    yield most


def _best_first(hits: Ranking) -> Ranking:
    return hits[np.argsort(-hits.columns["scores"] if "scores" in hits.columns else hits.distances, kind="stable")]


class _Page:
    """One query's part of the list. Of the rows before it, only the ids and groups are kept."""

    def __init__(self, request: QueryRequest) -> None:
        self._request, self._listed = request, Admission(request.group_by, request.group_size)
        self._parts: list[Ranking] = []

    def extend(self, hits: Ranking, depth: int) -> bool:
        """Take in a round's hits, and return whether the page is full or the rows have run out."""
        request, before, end = self._request, len(self._listed), self._request.offset + self._request.k
        is_whole = not self._parts and depth >= end and request.group_by is None  # Nothing to hold back or remember.
        new = hits[:end] if is_whole else self._listed.admit(hits, min(depth, end))
        unasked = ["metadata"] * (not request.include_metadata) + ["vectors"] * (not request.include_vectors)
        # Taken by position, which copies, so that the other candidates are freed.
        self._parts.append(new.without(unasked)[np.arange(max(0, request.offset - before), len(new))])
        return before + len(new) == end or len(hits) < depth

    def hits(self) -> Ranking:
        if len(self._parts) == 1:
            return self._parts[0]
        hits = Ranking.joined(self._parts)
        return hits if self._request.diversity else _best_first(hits)


class _Round:
    """The search for at least the first `depth` hits of each query, where there are so many."""

    def __init__(self, request: QueryRequest, source: PlainSearch, depth: int, is_first: bool) -> None:
        self._request, self._source = request, source
        self._wanted = limits.pool_for(depth) if _is_pooled(request) else depth
        self._picks = min(depth, request.offset + request.k) if is_first else depth
        self.partial = False
        self._plain = replace(
            request,
            k=self._wanted * (1 if request.group_by is None else _GROUP_SURPLUS),
            include_metadata=request.include_metadata or request.group_by is not None,
            include_vectors=request.include_vectors or request.diversity > 0,
            **_UNSHAPED,
            monitored=request.monitored and is_first,
        )

    def hits(self) -> Iterator[Ranking]:
        """The queries go in even parts, since a very few would be planned otherwise than the first page's were."""
        count = len(self._plain)
        parts = min(count, math.ceil(count * self._plain.k / _HITS_AT_ONCE))
        for part in range(parts):
            yield from self._shaped(_of_queries(self._plain, slice(count * part // parts, count * (part + 1) // parts)))

    def _shaped(self, plain: QueryRequest) -> list[Ranking]:
        if plain.text is not None and plain.vectors is not None:
            found = self._hybrid(plain)
        else:
            found = self._ranked(self._source.nearest if plain.text is None else self._source.keywords, plain)
        if diversity := self._request.diversity:
            found = [_diversified(hits, self._picks, diversity, self._source.metric) for hits in found]
        return found

    def _hybrid(self, plain: QueryRequest) -> list[Ranking]:
        """A side that has no weight is not searched."""
        field, alpha = self._request.group_by, self._request.alpha
        keywords = [] if alpha == 1 else self._ranked(self._source.keywords, plain)
        nearest = [] if alpha == 0 else self._ranked(self._source.nearest, replace(plain, text=None))
        sides = zip(keywords or [hits[:0] for hits in nearest], nearest or [hits[:0] for hits in keywords], strict=True)
        return [self._capped(fused(*pair, field, alpha)) for pair in sides]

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
        if field is None:
            return hits[: self._wanted]
        return Admission(field, self._request.group_size).admit(hits, self._wanted)

    def _filled(self, search: _Search, plain: QueryRequest, hits: Ranking) -> Ranking:
        """One query's capped hits. Each further search filters out the full groups, however many rows they own."""
        groups = Admission(self._request.group_by, self._request.group_size)
        taken, depth = [groups.admit(hits, self._wanted)], plain.k
        while len(groups) < self._wanted and len(hits) == depth:
            if plain.text is None and not len(hits[-1:][self._within_bound(hits[-1:])]):
                break
            if not len(taken[-1]):  # Rows were updated under the last search. A deeper one is sure to get on.
                depth *= 2
            [hits] = self._fetch(search, replace(plain, k=depth, where=groups.not_full(plain.where), monitored=False))
            taken.append(groups.admit(hits, self._wanted))
        return _best_first(Ranking.joined(taken))  # An approximate search may find a nearer row only later.


def _of_queries(request: QueryRequest, queries: slice) -> QueryRequest:
    vectors, ids = (None if given is None else given[queries] for given in (request.vectors, request.ids))
    return replace(request, vectors=vectors, ids=ids, text=None if request.text is None else request.text[queries])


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
