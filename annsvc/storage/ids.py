"""Find rows by id, and in the order of their ids. Each order is worked out when it is first needed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from annsvc.storage import forks

_RATIO, SMALL_RUN = 8, 256
Run = tuple[np.ndarray, np.ndarray]  # Keys in order, and their rows. Of equal keys, the newest row comes last.


def _hashes(ids: np.ndarray) -> np.ndarray:
    return np.fromiter(map(hash, ids), np.int64, len(ids))


def _sorted(keys: np.ndarray, rows: np.ndarray) -> Run:
    # Python compares strings several times faster than NumPy does. Both merge runs in linear time.
    order: Any = (
        np.array(sorted(range(len(keys)), key=keys.tolist().__getitem__))
        if keys.dtype == object
        else keys.argsort(kind="stable")
    )
    return keys[order], rows[order]


class _Runs:
    """Rows, live or dead, in a few sorted runs, each far longer than the next. A write never has to sort them all."""

    def __init__(self, keys_of: Callable[[np.ndarray], np.ndarray]) -> None:
        self.keys_of = keys_of
        self.covered = 0
        self._runs: tuple[Run, ...] = ()
        self._lock = forks.reader_lock()

    def covering(self, ids: np.ndarray) -> tuple[Run, ...]:
        """The runs, oldest first. They may hold later rows too."""
        if self.covered < len(ids):
            with self._lock:
                if self.covered < len(ids):
                    runs = list(self._runs)
                    parts = [(self.keys_of(ids[self.covered :]), np.arange(self.covered, len(ids), dtype=np.int32))]
                    size = len(ids) - self.covered
                    while runs and len(runs[-1][0]) < max(SMALL_RUN, _RATIO * size):
                        parts.insert(0, runs.pop())
                        size += len(parts[0][0])
                    merged = _sorted(*map(np.concatenate, zip(*parts, strict=True)))
                    self._runs, self.covered = (*runs, merged), len(ids)
        return self._runs


class IdIndex:
    """Shared by every version of the rows, each of which passes the ids that it knows."""

    def __init__(self, id_type: str) -> None:
        self._in_order = _Runs(np.asarray)
        self._by_key = self._in_order if id_type == "int" else _Runs(_hashes)

    @property
    def nbytes(self) -> int:
        return 12 * sum(runs.covered for runs in {self._in_order, self._by_key})

    def newest(self, ids: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """The last row that was written under each id, or -1."""
        found, wanted = np.full(len(asked), -1), self._by_key.keys_of(asked)
        for keys, rows in self._by_key.covering(ids):
            at = keys.searchsorted(wanted, "right") - 1
            pending = (keys[at] == wanted).nonzero()[0]
            while len(pending):  # Step back over rows of later versions, and over other ids with the same hash.
                candidates = rows[at[pending]]
                right = (candidates < len(ids)) & (ids.take(candidates, mode="clip") == asked[pending])
                found[pending[right]] = candidates[right]
                if right.all():
                    break
                at -= 1
                pending = pending[~right & (at[pending] >= 0)]
                pending = pending[keys[at[pending]] == wanted[pending]]
        return found

    def page(self, ids: np.ndarray, is_live: Callable[[np.ndarray], np.ndarray], after: Any, limit: int) -> np.ndarray:
        found = [np.empty(0, np.int32)]
        for keys, rows in self._in_order.covering(ids):
            at, step, wanted = 0 if after is None else int(keys.searchsorted(after, "right")), limit, limit
            while wanted and at < len(rows):
                some = rows[at : at + step]
                some = some[some < len(ids)]
                found.append(some[is_live(some)][:wanted])
                at, step, wanted = at + step, 2 * step, wanted - len(found[-1])
        rows = np.concatenate(found)
        return _sorted(ids[rows], rows)[1][:limit] if len(rows) else rows
