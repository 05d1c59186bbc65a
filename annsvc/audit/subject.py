"""What an audit or a sweep asks of the rows, and the answers for those of one scope."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from annsvc.audit import reduced
from annsvc.audit.recall import Sample, Searchable
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder
from annsvc.index.layout import rows_in
from annsvc.index.scope import Hits, Scope
from annsvc.index.space import RowView, Space
from annsvc.kernels import beam
from annsvc.reduce.fitter import Fitter
from annsvc.runtime import progress, threads
from annsvc.types import Metric

_TIMED_QUERIES, _TIMED_ROWS = 48, 8192
_BLOCK_VALUES = 1 << 22


class Reducer(Protocol):
    """A map to fewer dimensions, which need not treat rows and queries alike."""

    @property
    def metric(self) -> Metric:
        """What its results are searched under. Cosine stands for L2."""

    def rows(self, vectors: np.ndarray, /) -> np.ndarray: ...
    def queries(self, vectors: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class LinearReducer:
    encoder: Encoder

    @property
    def metric(self) -> Metric:
        return self.encoder.metric

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        return self.encoder.rows(vectors).vectors

    def queries(self, vectors: np.ndarray) -> np.ndarray:
        return self.encoder.queries(vectors).vectors


class Subject(Searchable, Protocol):
    def fitter(self, most: int, unseen: np.ndarray | None) -> Fitter:
        """For up to about `most` of the rows, leaving out the held-out ones in `unseen`."""

    def pairs(self, seed: int) -> reduced.Pairs: ...

    def flawless_recalls(self, sample: Sample, effort: Effort) -> np.ndarray:
        """Each query's recall under a flawless search of the reduced rows, at the same depth of rerank."""

    def sorted_ids(self) -> np.ndarray: ...

    def extremes(self, reducer: Reducer) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each coordinate, over all the reduced rows."""

    def candidates(self, reducer: Reducer, sample: Sample, depth: int) -> reduced.Candidates:
        """Each query's `depth` or more nearest reduced rows."""

    def scan_seconds(self, reducer: Reducer, sample: Sample, depth: int) -> float:
        """What one query takes to be reduced, scan the reduced rows and rerank."""


class ScopeSubject:
    def __init__(self, scope: Scope, ids: np.ndarray) -> None:
        """`ids` has one for each row of the scope's space."""
        self.scope, self._ids = scope, ids

    @property
    def count(self) -> int:
        return self.scope.count

    @property
    def metric(self) -> Metric:
        return self.scope.metric

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits:
        return self.scope.search(queries, k, effort, skip)

    def is_exhaustive(self, effort: Effort) -> bool:
        return self.scope.is_exhaustive(effort)

    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        return self.scope.held_out(count, seed)

    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float:
        return self.scope.seconds(queries, k, effort, skip)

    @cached_property
    def _rows(self) -> RowView:
        return RowView(self.scope.space, rows_in(self.scope.allowed))

    @cached_property
    def _rows_by_id(self) -> RowView:
        """In this order, ties fall alike however the rows were written or sharded. At 1 bit most scores are ties."""
        rows = self._rows.rows
        return RowView(self.scope.space, rows[np.argsort(self._ids[rows], kind="stable")])

    def sorted_ids(self) -> np.ndarray:
        return self._ids[self._rows_by_id.rows]

    def training_rows(self, most: int, unseen: np.ndarray | None) -> RowView:
        rows = self._rows.rows
        if unseen is not None and len(others := np.setdiff1d(rows, unseen)):
            rows = others
        return RowView(self.scope.space, rows[:: max(1, -(-len(rows) // most))])

    def fitter(self, most: int, unseen: np.ndarray | None) -> Fitter:
        return Fitter(self.training_rows(most, unseen))

    def pairs(self, seed: int) -> reduced.Pairs:
        return reduced.Pairs.draw(self._rows, seed)

    def flawless_recalls(self, sample: Sample, effort: Effort) -> np.ndarray:
        space, index = self.scope.space, self.scope.index
        assert index
        encoder, scale = index.encoder, math.sqrt(index.residual_weight)

        def with_residual(rows: np.ndarray) -> np.ndarray:
            part = encoder.rows(rows)
            return np.column_stack([part.vectors, np.float32(scale) * part.residuals])

        depth = max(effort.depth, sample.k)
        queries = np.pad(encoder.queries(space.comparable(sample.queries)).vectors, ((0, 0), (0, 1)))
        found = reduced.nearest_reduced(self._rows, with_residual, space.metric, queries, sample.skipped, depth)
        return reduced.recalls_after_rerank(space, sample, found, depth)

    def extremes(self, reducer: Reducer) -> tuple[np.ndarray, np.ndarray]:
        ends, step = [], max(1, _BLOCK_VALUES // self.scope.space.dim)
        for first in range(0, self.count, step):
            progress.checkpoint()
            block = reducer.rows(self._rows[first : first + step])
            ends += [block.min(axis=0), block.max(axis=0)]
        return np.min(ends, axis=0), np.max(ends, axis=0)

    def candidates(self, reducer: Reducer, sample: Sample, depth: int) -> reduced.Candidates:
        space, view, hits = self.scope.space, self._rows_by_id, beam.empty(len(sample), depth)
        queries = space.comparable(sample.queries)
        found = reduced.nearest_reduced(
            view, reducer.rows, reducer.metric, reducer.queries(queries), sample.skipped, depth
        )
        space.rerank(queries, found, depth, depth, hits)
        rows, scores = _in_row_order(found, depth)
        return reduced.Candidates(
            reduced.positions_in(view, rows), scores, space.distances(_in_row_order(hits, depth)[1])
        )

    def scan_seconds(self, reducer: Reducer, sample: Sample, depth: int) -> float:
        """The scan is timed on some of the rows and scaled, as its cost is linear."""
        space, some = self.scope.space, sample[:_TIMED_QUERIES]
        queries = reducer.queries(space.comparable(some.queries))
        timed = RowView(space, self._rows.rows[:_TIMED_ROWS])
        found = reduced.nearest_reduced(timed, reducer.rows, space.metric, queries, some.skipped, max(depth, 1))
        block = Space(reducer.rows(timed[:]), "ip" if space.metric == "ip" else "l2")
        scan = Scope(block, None, np.ones(len(timed), bool))

        def once() -> float:
            start = time.thread_time()
            queries = reducer.queries(space.comparable(some.queries))
            if depth:
                reduced.recalls_after_rerank(space, some, found, depth)
            fixed = time.thread_time()
            scan.search(queries, 1, None)
            return fixed - start + (time.thread_time() - fixed) * self.count / scan.count

        with threads.kernel_budget(1):
            return min(once() for _ in range(3)) / len(some)


def _in_row_order(beams: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    rows, scores = beam.unpack(beams, depth)
    order = np.argsort(rows)
    return np.take_along_axis(rows, order, 1), np.take_along_axis(scores, order, 1)
