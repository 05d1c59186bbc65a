"""A database's background threads: one that ticks its collections in turn, and two bounded pools for their work."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Protocol

from annsvc.runtime import threads

TICK_SECONDS = 0.25
_STEP_THREADS = 8  # Steps are short, so more than one runs only when several collections need them at once.


class Pool:
    """Its threads exist only while there is work. They are daemons, so that exit can cancel a job, not wait for it."""

    def __init__(self, size: int, name: str) -> None:
        self._size, self._name, self._running = size, name, 0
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
                threading.Thread(target=self._drain, name=self._name, daemon=True).start()
                self._running += 1

    def _drain(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._running -= 1
                    return
                work = self._waiting.popleft()
            work()


class Ticking(Protocol):
    def tick(self) -> bool:
        """Start whatever is due, without waiting for it. Returns whether to come again."""


class Scheduler:
    def __init__(self, tick_seconds: float | None = None) -> None:
        self._tick_seconds = tick_seconds
        self.job_pool = Pool(min(max(threads.count(), 3), 8), "annsvc-job")
        self.step_pool = Pool(_STEP_THREADS, "annsvc-step")
        self._watched: dict[Ticking, object] = {}  # With a token that changes each time that `watch` is called.
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def watch(self, ticking: Ticking) -> None:
        with self._lock:
            self._watched[ticking] = object()
            if self._thread is None and not self._stopped.is_set():
                self._thread = threading.Thread(target=self._run, name="annsvc-maintenance", daemon=True)
                self._thread.start()

    def _run(self) -> None:
        while not self._stopped.wait(self._tick_seconds or TICK_SECONDS):
            with self._lock:
                if not (watched := list(self._watched.items())):
                    self._thread = None
                    return
            for ticking, token in threads.giving_way(watched):
                if not self._stopped.is_set() and not ticking.tick():
                    with self._lock:
                        if self._watched[ticking] is token:
                            del self._watched[ticking]

    def stop(self) -> None:
        with self._lock:
            self._stopped.set()
            thread = self._thread
        if thread:
            thread.join()
