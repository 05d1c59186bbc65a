"""A database's background threads: one that looks after its collections in turn, and a bounded pool for their jobs."""

import resource
import threading
from collections import deque
from collections.abc import Callable
from typing import Protocol

from annsvc import limits, threads

TICK_SECONDS = 0.25
_DESCRIPTORS_EACH = 16  # An open collection takes a quarter of these. The rest are for jobs and connections.


class Pool:
    """Its threads exist only while there is work. They are daemons, so that exit can cancel a job, not wait for it."""

    def __init__(self, size: int) -> None:
        self._size, self._running = size, 0
        self._waiting: deque[Callable[[], None]] = deque()
        self._lock = threading.Lock()

    @property
    def has_room(self) -> bool:
        """Whether work that nobody asked for would leave a thread for work that somebody did."""
        return self._running < self._size - 1

    def submit(self, work: Callable[[], None]) -> None:
        with self._lock:
            self._waiting.append(work)
            if self._running < self._size:
                threading.Thread(target=self._drain, name="annsvc-job", daemon=True).start()
                self._running += 1

    def _drain(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._running -= 1
                    return
                work = self._waiting.popleft()
            work()


class Ward(Protocol):
    """A collection, as the scheduler sees it."""

    @property
    def used_at(self) -> float: ...

    def tick(self) -> bool:
        """Do or start whatever is due. Returns whether to come again, which it does while its files are open."""

    def rest(self) -> bool:
        """Close the files unless they are in use, and return whether they are closed."""


class Scheduler:
    def __init__(self, tick_seconds: float | None = None) -> None:
        self._tick_seconds = tick_seconds
        self.pool = Pool(min(max(threads.count(), 3), 8))
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        allowed = min(descriptors if descriptors > 0 else 1 << 20, 1 << 14) // _DESCRIPTORS_EACH
        self._most_open = limits.setting("OPEN_COLLECTIONS", max(allowed, 1))
        self._open: set[Ward] = set()
        self._watched: dict[Ward, object] = {}  # With a mark that changes each time that it opens.
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def admit(self, ward: Ward) -> None:
        """Watch a collection that is about to open its files, and close the least recently used to make room."""
        with self._lock:
            others = list(self._open - {ward})
            self._open.add(ward)
            self._watched[ward] = object()
            if self._thread is None and not self._stopped.is_set():
                self._thread = threading.Thread(target=self._watch, name="annsvc-upkeep", daemon=True)
                self._thread.start()
        if (excess := len(others) + 1 - self._most_open) > 0:
            for other in sorted(others, key=lambda other: other.used_at):
                if not (excess := excess - other.rest()):
                    break

    def note_closed(self, ward: Ward) -> None:
        with self._lock:
            self._open.discard(ward)

    def _watch(self) -> None:
        with threads.kernel_budget(1):
            while not self._stopped.wait(self._tick_seconds or TICK_SECONDS):
                with self._lock:
                    if not (watched := list(self._watched.items())):
                        self._thread = None
                        return
                for ward, mark in watched:
                    if not self._stopped.is_set() and not ward.tick():
                        with self._lock:
                            if self._watched[ward] is mark:
                                del self._watched[ward]

    def stop(self) -> None:
        with self._lock:
            self._stopped.set()
            thread = self._thread
        if thread:
            thread.join()
