"""Find the nearest allowed rows: candidates from each segment, a rerank on the originals, and a scan of the tail."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from annsvc import threads
from annsvc.index.effort import Effort
from annsvc.index.encoder import Reduced
from annsvc.index.layout import Index, rows_in
from annsvc.index.order import last_to_enter
from annsvc.index.segment import Segment
from annsvc.index.space import Space
from annsvc.kernels import beam
from annsvc.types import Metric

# Queries that one thread takes at once. Many walk before any is reranked, which flushes the graph from the cache.
_LEAST_CHUNK, _MOST_CHUNK = 24, 512
_CHUNK_CANDIDATES = 1 << 17
_EVERY = np.arange(_MOST_CHUNK, dtype=np.int32)
_NO_SKIP = np.full(_MOST_CHUNK, -1, np.int32)
_SHORTFALL_SIGMAS = 2.5  # Meeting this many fewer allowed rows than expected is still chance.
_DEEPENING = 3
_RANKS = 10  # Hardness is told from at least this many of the nearest rows.
_BOUND_MIN_DIM = 96  # Below this a true distance costs no more than its bound.
_BOUND_MAX_RESIDUAL = 0.4  # With more of the energy left out, the bound rules out too few rows.
_COMPARISONS_A_RERANK = 8  # Brute force shares each row between queries; a rerank fetches it for one.


@dataclass(frozen=True, eq=False)
class Hits:
    rows: np.ndarray
    distances: np.ndarray
    widths: np.ndarray | None = None  # What each query spent. None if the search was exact.


def _chunk(queries: int, width: int) -> int:
    """As many queries as have their candidates fit the cache, evened out between the threads."""
    most = min(max(_CHUNK_CANDIDATES // width, _LEAST_CHUNK), _MOST_CHUNK)
    chunks = threads.count() * math.ceil(queries / (threads.count() * most))
    return max(_LEAST_CHUNK, math.ceil(queries / chunks))


class _Part:
    """The allowed rows of one segment."""

    def __init__(self, segment: Segment, allowed: np.ndarray) -> None:
        self.segment, self._allowed = segment, allowed
        self.count = int(np.count_nonzero(allowed[segment.rows[0] : segment.rows[-1] + 1]))

    @cached_property
    def nodes(self) -> np.ndarray:
        return rows_in(self._allowed[self.segment.rows])

    @cached_property
    def rows(self) -> np.ndarray:
        return self.segment.rows[self.nodes]

    def add_candidates(
        self, queries: Reduced, skip: np.ndarray, k: int, effort: Effort, widths: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Search widely enough to expect a width of allowed rows, and further where a query meets too few.

        Raises `widths`, which are 0 before the first segment, to what each query spent. Returns the queries that may
        have had to look past excluded rows.
        """
        segment, everyone, share = self.segment, _EVERY[: len(found)], self.count / len(self.segment.rows)
        fewest = k + _SHORTFALL_SIGMAS * math.sqrt(effort.width * (1 - share))
        reach = round(max(effort.width, fewest) / share)
        pending = displaced = everyone
        if segment.scan_is_cheaper(self.count, reach):
            np.maximum(widths, effort.width, out=widths)
        else:
            cutoffs = found[everyone, widths - 1]  # Before the first segment, an empty key.
            ranks = round(max(fewest, _RANKS) / share)
            nodes, spent = segment.explore(queries, skip, cutoffs, reach, effort.hardness, ranks)
            needed = spent
            if share < 1:
                spent = np.rint(spent * share).clip(k, effort.widest).astype(np.int32)
                needed = np.rint(spent - _SHORTFALL_SIGMAS * np.sqrt(spent * (1 - share))).clip(k).astype(np.int32)
            np.maximum(widths, spent, out=widths)
            pending = displaced = beam.admit(nodes, segment.rows, self._allowed, skip, needed, pending, found)
            while (
                len(pending) and (reach := reach * segment.widening) and not segment.scan_is_cheaper(self.count, reach)
            ):
                nodes, _ = segment.explore(queries[pending], skip[pending], cutoffs[pending], reach)
                pending = beam.admit(nodes, segment.rows, self._allowed, skip, needed, pending, found)
        if len(pending):
            sizes = widths if effort.depth <= effort.width else np.maximum(widths, effort.depth)
            segment.scan(self.nodes, queries, skip, pending, sizes, found)
        return _EVERY[:0] if share == 1 else displaced


class Scope:
    """The allowed rows of a space, ready to be searched any number of times from any thread.

    `skip` names, for each query, one row to treat as if it had never been stored.
    """

    def __init__(self, space: Space, index: Index | None, allowed: np.ndarray, *, filtered: bool = False) -> None:
        self.space, self.index, self.allowed, self._filtered = space, index, allowed, filtered
        parts = (_Part(segment, allowed) for segment in (index.segments if index else ()))
        # The largest goes first: what it finds cuts the other searches short.
        self._parts = sorted((part for part in parts if part.count), key=lambda part: (part.segment.kind, -part.count))
        self._kinds = [list(group) for _, group in groupby(self._parts, lambda part: part.segment.kind)]
        self._tail = rows_in(allowed, index.end if index else 0)
        self.count = len(self._tail) + sum(part.count for part in self._parts)

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits:
        """The min(k, matches) nearest rows to each query; exactly those if there is no `effort`."""
        k = max(0, min(k, self.count - (skip is not None)))
        given, queries, hits = queries, self.space.comparable(queries), beam.empty(len(queries), k)
        if effort and effort.depth < k:
            effort = replace(effort, width=max(effort.width, k), depth=k)
        if effort and self._filtered:
            effort = self._under_filter(effort, len(queries))
        widths = np.zeros(len(queries), np.int32)

        def search_chunk(part: slice) -> None:
            skipped = _NO_SKIP if skip is None else skip[part]
            self._in_segments(queries[part], skipped, k, effort, hits[part], widths[part])
            if len(self._tail):
                self.space.compare_all(self._tail, queries[part], skipped, k, hits[part])

        if k and len(queries) > _LEAST_CHUNK:
            threads.for_each_slice(search_chunk, len(queries), _chunk(len(queries), effort.widest if effort else k))
        elif k and len(queries):
            search_chunk(slice(None))
        rows, separations = beam.unpack(hits, k)
        if k and len(rows) and rows[:, -1].min() < 0 and self.index:  # Scores overflowed under an extreme model.
            return Scope(self.space, None, self.allowed).search(given, k, None, skip)
        return Hits(rows, self.space.distances(separations), widths if effort else None)

    def is_exhaustive(self, effort: Effort) -> bool:
        """Whether this effort would rerank so many of the rows that they are simply all compared."""
        return self.count - len(self._tail) <= 2 * effort.depth

    @property
    def metric(self) -> Metric:
        return self.space.metric

    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` rows to use as queries, with their vectors. The most honest come last."""
        rows = rows_in(self.allowed)
        pool = last_to_enter(rows, max(count, min(2 * count, len(rows) // 16)))
        chosen = pool[np.sort(np.random.default_rng(seed).permutation(len(pool))[:count])[::-1]]
        return chosen, self.space.originals[chosen]

    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float:
        with threads.kernel_budget(1):
            start = time.thread_time()
            self.search(queries, k, effort, skip)
        return time.thread_time() - start

    def _under_filter(self, effort: Effort, queries: int) -> Effort | None:
        """A filter's matches are not what the effort was calibrated on, so it leaves a margin."""
        deeper = max(effort.width, 2 * effort.depth)
        if self.count <= deeper * min(queries + 1, _COMPARISONS_A_RERANK):
            return None
        return replace(effort, depth=deeper)

    def _in_segments(
        self, queries: np.ndarray, skip: np.ndarray, k: int, effort: Effort | None, hits: np.ndarray, widths: np.ndarray
    ) -> None:
        if effort is None or self.is_exhaustive(effort):
            self._exact(queries, skip, k, hits)
            widths[:] = effort.width if effort else 0
        elif len(unsure := self._approximate(queries, skip, k, effort, hits, widths)):
            again, spent, depth = beam.empty(len(unsure), k), widths[unsure], _DEEPENING * effort.depth
            deeper = replace(effort, width=max(effort.width, depth), depth=depth)
            self._in_segments(queries[unsure], skip[unsure], k, deeper, again, spent)
            hits[unsure], widths[unsure] = again, spent

    def _approximate(
        self, queries: np.ndarray, skip: np.ndarray, k: int, effort: Effort, hits: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """Returns the queries that need a deeper rerank.

        Beyond excluded rows, many rows lie at nearly the same distance and codes rank them poorly. It
        shows when the last of the candidates still get into the result.
        """
        assert self.index
        reduced, unsure = self.index.encoder.queries(queries), _EVERY[:0]
        for parts in self._kinds:  # Scores compare only between segments of one kind.
            found, spent = beam.empty(len(queries), max(effort.widest, effort.depth)), np.zeros(len(queries), np.int32)
            # The largest part speaks for the query's surroundings.
            displaced, *_ = [part.add_candidates(reduced, skip, k, effort, spent, found) for part in parts]
            depths = beam.cut(found, spent, k, effort.width, effort.depth)
            last = self.space.rerank(queries, found, found.shape[1], k, hits)
            if len(displaced):
                unsure = np.union1d(unsure, displaced[last[displaced] >= (k + depths[displaced]) // 2])
            widths[:] = spent
        return unsure

    def _exact(self, queries: np.ndarray, skip: np.ndarray, k: int, hits: np.ndarray) -> None:
        encoder = self.index and self.index.encoder
        bounded = encoder and encoder.orthonormal and self.space.dim >= _BOUND_MIN_DIM
        ceilings = None
        for part in self._parts:
            coded = part.segment.coded
            if (
                encoder
                and bounded
                and coded
                and part.count > 128 * (k + 4)
                and coded.residual_share < _BOUND_MAX_RESIDUAL
            ):
                ceilings = self._ceilings(queries, skip, k) if ceilings is None else ceilings
                coded.search_exactly(self.space, encoder, part.nodes, queries, ceilings, skip, k, hits)
            else:
                self.space.compare_all(part.rows, queries, skip, k, hits)

    def _ceilings(self, queries: np.ndarray, skip: np.ndarray, k: int) -> np.ndarray:
        """A quick search's k-th separation, which the true one cannot exceed."""
        guess = beam.empty(len(queries), k)
        self._approximate(queries, skip, k, Effort(2 * k + 16, 2 * k), guess, np.zeros(len(queries), np.int32))
        return beam.unpack(guess, k)[1][:, -1].copy()
