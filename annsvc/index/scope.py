"""Some rows and an index over them, as the tuner and the audit measure them."""

import time
from dataclasses import dataclass

import numpy as np

from annsvc.index.effort import Effort
from annsvc.index.layout import Index
from annsvc.index.order import last_to_enter
from annsvc.index.search import search
from annsvc.index.space import Space
from annsvc.kernels.plan import Plan, explain
from annsvc.runtime import threads
from annsvc.storage.fields import Selection
from annsvc.types import Metric


@dataclass(eq=False, slots=True)
class Hits:
    rows: np.ndarray
    distances: np.ndarray
    widths: np.ndarray | None = None  # What each query spent. None if the search was exact.
    signs: np.ndarray | None = None  # Likewise. See `kernels/signs.py`.


class Scope:
    """The selected rows of a space, ready to be searched any number of times from any thread."""

    def __init__(self, space: Space, index: Index | None, allowed: Selection | np.ndarray) -> None:
        self.space, self.index = space, index
        self.selection = allowed if isinstance(allowed, Selection) else Selection.of(allowed)
        if not (index.end if index else 0) <= self.selection.size <= len(space.originals):  # Kernels check no bounds.
            raise ValueError("a selection must cover the rows of the index, and no more than those of the space")

    @property
    def count(self) -> int:
        return self.selection.count

    @property
    def allowed(self) -> np.ndarray:
        """A mask of every row, for work that passes over them all."""
        return self.selection.mask

    @property
    def metric(self) -> Metric:
        return self.space.metric

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits:
        rows, distances, widths, signs, _ = search(self.space, self.index, self.selection, queries, k, effort, skip)
        return Hits(rows, distances, widths, signs) if widths.any() else Hits(rows, distances)

    def plan(self, k: int, effort: Effort) -> Plan:
        assert self.index
        selection = self.selection
        return explain(self.index.packed.address, selection.program.address, selection.operands, k, *effort[:2])

    def is_exhaustive(self, effort: Effort) -> bool:
        """Whether at this effort the rows are simply all compared."""
        return self.index is None or not self.plan(1, effort).depth

    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` rows to use as queries, with their vectors. The most honest come last."""
        rows = self.selection.rows
        pool = last_to_enter(rows, max(count, min(2 * count, len(rows) // 16)))
        chosen = pool[np.sort(np.random.default_rng(seed).permutation(len(pool))[:count])[::-1]]
        return chosen, self.space.stored(chosen)

    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float:
        with threads.kernel_budget(1):
            start = time.thread_time()
            self.search(queries, k, effort, skip)
        return time.thread_time() - start
