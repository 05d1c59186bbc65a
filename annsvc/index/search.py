"""Find the nearest selected rows: candidates from each segment, a rerank on the originals, and a scan of the rest."""

import math
import time
from dataclasses import dataclass

import numpy as np

from annsvc import threads
from annsvc.index.effort import Effort
from annsvc.index.layout import Index
from annsvc.index.order import last_to_enter
from annsvc.index.plan import DEPTH_MARGIN, MOST_QUERIES, NONE, Plan
from annsvc.index.reads import disk
from annsvc.index.space import Space
from annsvc.kernels import admission, beam
from annsvc.kernels.rerank import finish
from annsvc.storage.fields import Selection
from annsvc.types import Metric

# Queries that one thread takes at once. Many walk before any is reranked, which flushes the graph from the cache.
_LEAST_CHUNK = 24
_CHUNK_CANDIDATES = 1 << 17
_NO_SKIP = np.full(MOST_QUERIES, -1, np.int32)
_DEEPENING = 3
_SHORT_WAY = 2048  # Rows that one call may compare, with no look at the deadline.
_BOUND_MIN_DIM = 96  # Below this a true distance costs no more than its bound.
_BOUND_MAX_RESIDUAL = 0.4  # With more of the energy left out, the bound rules out too few rows.
_COMPARISONS_A_RERANK = 8  # Brute force shares each row between queries; a rerank fetches it for one.
_SETUP_VALUES, _ROW_VALUES = 60_000, 64  # In values compared: turning to the index at all, and fetching one row.


@dataclass(eq=False, slots=True)
class Hits:
    rows: np.ndarray
    distances: np.ndarray
    widths: np.ndarray | None = None  # What each query spent. None if the search was exact.


def _chunk(queries: int, width: int) -> int:
    """As many queries as have their candidates fit the cache, evened out between the threads."""
    most = min(max(_CHUNK_CANDIDATES // width, _LEAST_CHUNK), MOST_QUERIES)
    chunks = threads.count() * math.ceil(queries / (threads.count() * most))
    return max(_LEAST_CHUNK, math.ceil(queries / chunks))


class Scope:
    """The selected rows of a space, ready to be searched any number of times from any thread. Making one is free.

    `skip` names, for each query, one row to treat as if it had never been stored.
    """

    def __init__(self, space: Space, index: Index | None, allowed: Selection | np.ndarray) -> None:
        self.space, self.index = space, index
        self.selection = allowed if isinstance(allowed, Selection) else Selection.of(allowed)
        self._searches: dict[int, _Search] = {}

    @property
    def count(self) -> int:
        return self.selection.count

    @property
    def allowed(self) -> np.ndarray:
        """A mask of every row, for work that passes over them all."""
        return self.selection.mask()

    @property
    def metric(self) -> Metric:
        return self.space.metric

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits:
        """The min(k, matches) nearest rows to each query; exactly those if there is no `effort`."""
        space, selection, count = self.space, self.selection, len(queries)
        # For one query, comparing so many rows costs no more than turning to a segment.
        handful = _SETUP_VALUES // (space.dim + _ROW_VALUES) if count == 1 and not disk.busy else 0
        if effort and effort.depth < k:
            effort = Effort(max(effort.width, k), k, effort.hardness)
        if effort and selection.is_filtered:
            depth = max(effort.width, DEPTH_MARGIN * effort.depth)
            few = handful + depth * min(count + 1, _COMPARISONS_A_RERANK)
            # Planning lowers the bound, if it lists the matches.
            if selection.bound > few and self._planned(handful).plan.parts and selection.bound > few:
                search, effort = self._planned(handful), Effort(effort.width, depth, effort.hardness)
            elif count == 1 and skip is None and selection.bound <= _SHORT_WAY:
                return Hits(*space.nearest(selection.rows(), queries, k))
            else:
                search, effort = _Search(space, None, Plan(None, selection)), None
        else:
            search = self._planned(handful)
        k = max(0, min(k, selection.bound - (skip is not None)))
        asked, hits, widths = space.comparable(queries), beam.empty(count, k), np.zeros(count, np.int32)
        if k and count > _LEAST_CHUNK:

            def search_chunk(some: slice) -> None:
                search.run(asked[some], _NO_SKIP if skip is None else skip[some], k, effort, hits[some], widths[some])

            threads.for_each_slice(search_chunk, count, _chunk(count, effort.widest if effort else k))
        elif k and count:
            search.run(asked, _NO_SKIP if skip is None else skip, k, effort, hits, widths)
        rows, distances, whole = finish(hits, k, space.kernel_metric)
        if not whole and search.plan.parts:
            # Fewer than k match after all, or scores overflowed under an extreme model.
            return Scope(space, None, selection).search(queries, k, None, skip)
        return Hits(rows, distances, widths if effort else None)

    def _planned(self, handful: int) -> "_Search":
        if (search := self._searches.get(handful)) is None:
            search = self._searches[handful] = _Search(
                self.space, self.index, Plan(self.index, self.selection, handful)
            )
        return search

    def is_exhaustive(self, effort: Effort) -> bool:
        """Whether this effort would rerank so many of the rows that they are simply all compared."""
        return self._planned(0).is_exhaustive(effort)

    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` rows to use as queries, with their vectors. The most honest come last."""
        rows = self.selection.rows()
        pool = last_to_enter(rows, max(count, min(2 * count, len(rows) // 16)))
        chosen = pool[np.sort(np.random.default_rng(seed).permutation(len(pool))[:count])[::-1]]
        return chosen, self.space.stored(chosen)

    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float:
        with threads.kernel_budget(1):
            start = time.thread_time()
            self.search(queries, k, effort, skip)
        return time.thread_time() - start


class _Search:
    """A plan, carried out for up to a chunk of queries at a time."""

    def __init__(self, space: Space, index: Index | None, plan: Plan) -> None:
        self.space, self.index, self.plan = space, index, plan

    def is_exhaustive(self, effort: Effort) -> bool:
        return self.plan.indexed <= 2 * effort.depth

    def run(
        self, queries: np.ndarray, skip: np.ndarray, k: int, effort: Effort | None, hits: np.ndarray, widths: np.ndarray
    ) -> None:
        self._in_segments(queries, skip, k, effort, hits, widths)
        if len(self.plan.loose):
            self.space.compare_all(self.plan.loose, queries, skip, k, hits)

    def _in_segments(
        self, queries: np.ndarray, skip: np.ndarray, k: int, effort: Effort | None, hits: np.ndarray, widths: np.ndarray
    ) -> None:
        if effort is None or self.is_exhaustive(effort):
            self._exact(queries, skip, k, hits)
            widths[:] = effort.width if effort else 0
        elif len(unsure := self._approximate(queries, skip, k, effort, hits, widths)):
            again, spent, depth = beam.empty(len(unsure), k), widths[unsure], _DEEPENING * effort.depth
            deeper = Effort(max(effort.width, depth), depth, effort.hardness)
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
        reduced, unsure = self.index.encoder.queries(queries), NONE
        for largest, *others in self.plan.of_each_kind():
            found = beam.empty(len(queries), max(effort.widest, effort.depth))
            widths.fill(0)
            # The largest part speaks for the query's surroundings.
            displaced = largest.add_candidates(reduced, skip, k, effort, widths, found)
            for part in others:
                part.add_candidates(reduced, skip, k, effort, widths, found)
            beam.cut(found, widths, k, effort.width, effort.depth)
            last = self.space.rerank(queries, found, found.shape[1], k, hits)
            if len(displaced):
                late = admission.late(displaced, last, widths, k, effort.width, effort.depth, found.shape[1])
                unsure = np.union1d(unsure, late) if len(unsure) else late
        return unsure

    def _exact(self, queries: np.ndarray, skip: np.ndarray, k: int, hits: np.ndarray) -> None:
        encoder = self.index and self.index.encoder
        bounded = encoder and encoder.orthonormal and self.space.dim >= _BOUND_MIN_DIM
        ceilings = None
        for part in self.plan.parts:
            coded, (nodes, rows) = part.segment.coded, part.listed()
            if (
                encoder
                and bounded
                and coded
                and len(rows) > 128 * (k + 4)
                and coded.residual_share < _BOUND_MAX_RESIDUAL
            ):
                ceilings = self._ceilings(queries, skip, k) if ceilings is None else ceilings
                coded.search_exactly(self.space, encoder, nodes, queries, ceilings, skip, k, hits)
            else:
                self.space.compare_all(rows, queries, skip, k, hits)

    def _ceilings(self, queries: np.ndarray, skip: np.ndarray, k: int) -> np.ndarray:
        """A quick search's k-th separation, which the true one cannot exceed."""
        guess = beam.empty(len(queries), k)
        self._approximate(queries, skip, k, Effort(2 * k + 16, 2 * k), guess, np.zeros(len(queries), np.int32))
        return beam.unpack(guess, k)[1][:, -1].copy()
