"""Keep a write that its sender gave up on from undoing a later one.

A call that timed out may still run. So each write says which of the shard's writes its sender had heard of. If a
later one has touched the same ids, it is sent back, and only a sender that is still waiting sends it again.
"""

import secrets
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

Mark = tuple[str, int]  # One life of an actor, and the number of writes that it has admitted.
_REMEMBERED, _REMEMBERED_IDS = 256, 1 << 20


@dataclass(frozen=True, eq=False)
class _Write:
    number: int
    ids: frozenset[int | str] | None  # None for a write by filter, which may touch any.
    done: threading.Event = field(default_factory=threading.Event)

    def touches(self, ids: frozenset[int | str] | None) -> bool:
        return ids is None or self.ids is None or not ids.isdisjoint(self.ids)


class WriteOrder:
    def __init__(self) -> None:
        self._life, self._admitted = secrets.token_hex(8), 0
        self._recent: deque[_Write] = deque()
        self._lock = threading.Lock()

    @property
    def mark(self) -> Mark:
        return self._life, self._admitted

    @contextmanager
    def turn(self, heard: Mark, ids: np.ndarray | None) -> Iterator[bool]:
        """Whether the write may go ahead. If so, earlier writes to its ids have ended."""
        touched = None if ids is None else frozenset(ids.tolist())
        with self._lock:
            recent = self._recent
            earlier = [write for write in recent if (write.number > heard[1] or not write.done.is_set())]
            earlier = [write for write in earlier if write.touches(touched)]
            remembered = heard[0] == self._life and heard[1] >= self._admitted - len(recent)
            own = None
            if remembered and all(write.number <= heard[1] for write in earlier):
                self._admitted += 1
                recent.append(own := _Write(self._admitted, touched))
                self._forget_some()
        try:
            for write in earlier:
                write.done.wait()
            yield own is not None
        finally:
            if own:
                own.done.set()

    def _forget_some(self) -> None:
        recent, held = self._recent, sum(len(write.ids or ()) for write in self._recent)
        while (len(recent) > _REMEMBERED or held > _REMEMBERED_IDS) and recent[0].done.is_set():
            held -= len(recent.popleft().ids or ())
