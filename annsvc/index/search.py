"""Find the nearest selected rows: candidates from each segment, a rerank on the originals, and a scan of the rest."""

import math
import time
from dataclasses import dataclass

import numpy as np

from annsvc import threads
from annsvc.index.codes import CodedRows
from annsvc.index.effort import Effort
from annsvc.index.layout import Index
from annsvc.index.order import last_to_enter
from annsvc.index.plan import DEPTH_MARGIN, EVERY, MOST_QUERIES, NONE, Plan, counts_in
from annsvc.index.reads import disk
from annsvc.index.space import QUERIES_A_READ, Space
from annsvc.kernels import beam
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
    if disk.busy:
        return QUERIES_A_READ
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
        self._counts: list[float] | None = None if index and index.segments else []
        self._plan: tuple[int, Effort, Plan] | None = None
        self._split: tuple[list[tuple[CodedRows, np.ndarray, np.ndarray]], np.ndarray] | None = None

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
            effort = Effort(effort.width, max(effort.width, DEPTH_MARGIN * effort.depth), effort.hardness)
            few = handful + effort.depth * min(count + 1, _COMPARISONS_A_RERANK)
            # Counting lowers the bound, if it lists the matches.
            if selection.bound <= few or self._indexed() <= few:
                if count == 1 and skip is None and selection.bound <= _SHORT_WAY:
                    return Hits(*space.nearest(selection.rows(), queries, k))
                effort = None
        k = max(0, min(k, (selection.bound if effort else selection.count) - (skip is not None)))
        asked, hits, widths = space.comparable(queries), beam.empty(count, k), np.zeros(count, np.int32)
        if k and count > _LEAST_CHUNK:

            def search_chunk(some: slice) -> None:
                self._run(asked[some], _NO_SKIP if skip is None else skip[some], k, effort, 0, hits[some], widths[some])

            threads.for_each_slice(search_chunk, count, _chunk(count, effort.widest if effort else k))
        elif k and count:
            self._run(asked, _NO_SKIP if skip is None else skip, k, effort, handful, hits, widths)
        rows, distances, whole = finish(hits, k, space.kernel_metric)
        if not whole and self.index:
            # Fewer than k match after all, or scores overflowed under an extreme model.
            return Scope(space, None, selection).search(queries, k, None, skip)
        return Hits(rows, distances, widths if effort else None)

    def _indexed(self) -> float:
        """About how many of the selected rows are in segments."""
        if self._counts is None:
            assert self.index
            self._counts = counts_in(self.index, self.selection)
        return sum(self._counts)

    def is_exhaustive(self, effort: Effort) -> bool:
        """Whether this effort would rerank so many of the rows that they are simply all compared."""
        return self._indexed() <= 2 * effort.depth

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

    def _run(
        self,
        queries: np.ndarray,
        skip: np.ndarray,
        k: int,
        effort: Effort | None,
        handful: int,
        hits: np.ndarray,
        widths: np.ndarray,
    ) -> None:
        """Search up to a chunk of queries."""
        if effort is None or self.is_exhaustive(effort):
            self._exact(queries, skip, k, hits)
            widths[:] = effort.width if effort else 0
        elif len(unsure := self._approximate(queries, skip, k, effort, handful, hits, widths)):
            again, spent, depth = beam.empty(len(unsure), k), widths[unsure], _DEEPENING * effort.depth
            deeper = Effort(max(effort.width, depth), depth, effort.hardness)
            self._run(queries[unsure], skip[unsure], k, deeper, handful, again, spent)
            hits[unsure], widths[unsure] = again, spent

    def _approximate(
        self,
        queries: np.ndarray,
        skip: np.ndarray,
        k: int,
        effort: Effort,
        handful: int,
        hits: np.ndarray,
        widths: np.ndarray,
    ) -> np.ndarray:
        """Returns the queries that need a deeper rerank. The last `handful` of the listed rows are not scanned.

        Beyond excluded rows, many rows lie at nearly the same distance and codes rank them poorly. It
        shows when the last of the candidates still get into the result.
        """
        index, selection, known = self.index, self.selection, self._plan
        assert index and self._counts
        if known is None or known[0] != k or known[1] != effort:
            known = self._plan = k, effort, Plan(index, selection, self._counts, k, effort)
        plan, reduced, everyone, unsure = known[2], index.encoder.queries(queries), EVERY[: len(queries)], NONE
        rows = plan.listed
        for kind in index.kinds:  # Scores compare only between segments of one kind.
            found, displaced, most = beam.empty(len(queries), max(effort.widest, effort.depth)), NONE, 0.0
            widths.fill(0)
            for part in plan.parts:
                if part.segment.kind == kind:
                    short = part.add_candidates(selection, reduced, skip, k, effort, widths, found)
                    if not most:  # The largest part speaks for the query's surroundings.
                        displaced, most = short, part.count
            for segment in plan.scanned:
                if segment.kind == kind and len(rows) > handful:
                    listed, rows = len(rows), segment.scan(rows, reduced, skip, everyone, effort, widths, found)
                    if (held := listed - len(rows)) > most:
                        displaced, most = everyone if held < len(segment.rows) else NONE, held
            loose = rows if kind == index.kinds[-1] else NONE
            if len(late := self.space.settle(queries, skip, found, widths, k, effort, displaced, loose, hits)):
                unsure = np.union1d(unsure, late) if len(unsure) else late
        return unsure

    def _exact(self, queries: np.ndarray, skip: np.ndarray, k: int, hits: np.ndarray) -> None:
        bounded, loose = self._split = self._split or self._split_for_bounds()
        ceilings = None
        for coded, nodes, rows in bounded:
            if self.index and len(rows) > 128 * (k + 4):
                ceilings = self._ceilings(queries, skip, k) if ceilings is None else ceilings
                coded.search_exactly(self.space, self.index.encoder, nodes, queries, ceilings, skip, k, hits)
            else:
                self.space.compare_all(rows, queries, skip, k, hits)
        if len(loose):
            self.space.compare_all(loose, queries, skip, k, hits)

    def _split_for_bounds(self) -> tuple[list[tuple[CodedRows, np.ndarray, np.ndarray]], np.ndarray]:
        """The selected nodes and rows of each segment whose codes bound true distances well, and the other rows."""
        index, bounded, loose = self.index, [], self.selection.rows()
        if index and index.encoder.orthonormal and self.space.dim >= _BOUND_MIN_DIM:
            for segment in index.segments:
                if (coded := segment.coded) and coded.residual_share < _BOUND_MAX_RESIDUAL:
                    nodes, rows, loose = coded.nodes.split(loose)
                    bounded.append((coded, nodes, rows))
        return bounded, loose

    def _ceilings(self, queries: np.ndarray, skip: np.ndarray, k: int) -> np.ndarray:
        """A quick search's k-th separation, which the true one cannot exceed."""
        guess = beam.empty(len(queries), k)
        self._indexed()
        self._approximate(queries, skip, k, Effort(2 * k + 16, 2 * k), 0, guess, np.zeros(len(queries), np.int32))
        return beam.unpack(guess, k)[1][:, -1].copy()
