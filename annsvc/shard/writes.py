"""Writes that wait together are committed together, so they share one sync. A lone write waits for nobody."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import Context, copy_context
from dataclasses import dataclass, field

import numpy as np

from annsvc.errors import Error
from annsvc.runtime import progress
from annsvc.storage.store import Store
from annsvc.types import Batch

_SHARED_BYTES = 256 << 10  # A larger write gains little, and would hold up the small ones.


@dataclass(eq=False, slots=True)
class _Write:
    content: Batch | np.ndarray  # Rows to add, or ids to delete.
    context: Context = field(default_factory=copy_context)
    deleted: int | None = None  # Set once it is durable.

    def may_share(self) -> bool:
        """Whether it is small, and its caller has not given up."""
        try:
            self.context.run(progress.checkpoint)
        except Error:
            return False
        return (self.content.vectors if isinstance(self.content, Batch) else self.content).nbytes <= _SHARED_BYTES


class WriteQueue:
    """One caller at a time commits for all. If that fails, it gets the error, and the others try for themselves."""

    def __init__(self) -> None:
        self._turn = threading.Condition(threading.Lock())
        self._waiting: list[_Write] = []
        self._committing = False

    def submit(self, content: Batch | np.ndarray, writing: Callable[[], AbstractContextManager[Store]]) -> int:
        """Returns, with the number of rows deleted, once the write is durable."""
        write, leads = _Write(content), False
        try:
            with self._turn:
                self._waiting.append(write)
                while self._committing and write.deleted is None:
                    self._turn.wait()
                if write.deleted is None:
                    self._committing = leads = True
            if leads:
                self._lead(write, writing)
        finally:
            with self._turn:
                self._waiting = [other for other in self._waiting if other is not write]
                if leads:
                    self._committing = False
                    self._turn.notify_all()
        return write.deleted or 0

    def _lead(self, own: _Write, writing: Callable[[], AbstractContextManager[Store]]) -> None:
        with writing() as store:
            progress.checkpoint()
            waiting = [other for other in self._waiting if other is not own and other.deleted is None]
            group = [own, *filter(_Write.may_share, waiting)] if waiting and own.may_share() else [own]
            counts = _commit(store, [write.content for write in group])
        for write, count in zip(group, counts, strict=True):  # Only now can their callers read them.
            write.deleted = count


def _commit(store: Store, contents: list[Batch | np.ndarray]) -> list[int]:
    """None of these has returned, so any order is right. The deletes go first."""
    killed: set[int] = set()
    counts = []
    for content in contents:
        before = len(killed)
        if not isinstance(content, Batch):
            rows = store.rows.rows_of(content)
            killed.update(rows[rows >= 0].tolist())
        counts.append(len(killed) - before)
    rows = np.fromiter(killed, np.int32, len(killed))
    if batches := [content for content in contents if isinstance(content, Batch) and len(content)]:
        store.append(batches[0] if len(batches) == 1 else _joined(batches), rows)
    else:
        store.kill(rows)
    return counts


def _joined(batches: list[Batch]) -> Batch:
    return Batch(
        np.concatenate([batch.ids for batch in batches]),
        np.concatenate([batch.vectors for batch in batches]),
        [text for batch in batches for text in batch.metadata or [""] * len(batch)],
    )
