"""Keep a write that its sender gave up on from undoing a later one.

A call that timed out may still run. So each write says which of the shard's writes its sender had heard of. If a
later one has touched the same ids, it is sent back, and only a sender that is still waiting sends it again.

A write that is sent back keeps a place for a moment, and later writes wait behind it. Otherwise steady upserts would
send back a write by filter for ever.
"""

import secrets
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

Position = tuple[str, int]  # One life of an actor, and the number of writes that it has admitted.
_REMEMBERED, _REMEMBERED_IDS = 256, 1 << 20
PLACE_SECONDS = 1.0  # Far longer than a round trip, and all that a sender who has gone can hold up others.


@dataclass(eq=False)
class _Write:
    number: int
    ids: frozenset[int | str] | None  # None for a write by filter, which may touch any.
    kept_until: float | None = None  # While it is only a place, for a write that was sent back.
    done: threading.Event = field(default_factory=threading.Event)

    def touches(self, ids: frozenset[int | str] | None) -> bool:
        return ids is None or self.ids is None or not ids.isdisjoint(self.ids)


class WriteOrder:
    def __init__(self) -> None:
        self._life, self._admitted = secrets.token_hex(8), 0
        self._recent: deque[_Write] = deque()
        self._lock = threading.Lock()

    @property
    def position(self) -> Position:
        return self._life, self._admitted

    @contextmanager
    def turn(self, heard: Position, ids: np.ndarray | None) -> Iterator[Position | None]:
        """None if the write may go ahead, once earlier writes to its ids have ended. Else its new position."""
        touched = None if ids is None else frozenset(ids.tolist())
        with self._lock:
            self._give_up_places()
            own = self._place_of(heard, touched) or self._admit(heard, touched)
            earlier = [write for write in self._recent if write.number < own.number and write.touches(touched)]
            is_sent_back = own.kept_until is not None
        if is_sent_back:
            yield self._life, own.number
            return
        try:
            for write in earlier:
                while not write.done.wait(PLACE_SECONDS / 4):
                    with self._lock:
                        self._give_up_places()
            yield None
        finally:
            own.done.set()

    def _place_of(self, heard: Position, ids: frozenset[int | str] | None) -> _Write | None:
        for write in self._recent:
            if write.kept_until is not None and ((self._life, write.number), write.ids) == (heard, ids):
                write.kept_until = None
                return write
        return None

    def _admit(self, heard: Position, ids: frozenset[int | str] | None) -> _Write:
        remembered = heard[0] == self._life and heard[1] >= self._admitted - len(self._recent)
        is_late = not remembered or any(write.number > heard[1] and write.touches(ids) for write in self._recent)
        self._admitted += 1
        self._recent.append(own := _Write(self._admitted, ids, time.monotonic() + PLACE_SECONDS if is_late else None))
        self._forget_some()
        return own

    def _give_up_places(self) -> None:
        for write in self._recent:
            if write.kept_until is not None and write.kept_until < time.monotonic():
                write.kept_until = None
                write.done.set()

    def _forget_some(self) -> None:
        recent, held = self._recent, sum(len(write.ids or ()) for write in self._recent)
        while (len(recent) > _REMEMBERED or held > _REMEMBERED_IDS) and recent[0].done.is_set():
            held -= len(recent.popleft().ids or ())
