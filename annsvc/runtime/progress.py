"""How long work learns that it should stop, and says how far it is.

Whoever starts the work (a job, a call with a deadline) installs a `Watcher`. The work itself only
calls `checkpoint`, `stage` and `advance`, which do nothing when nobody watches.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class Watcher(Protocol):
    def checkpoint(self) -> None:
        """Raise `Cancelled` or `DeadlineExceeded` if the work should stop."""

    def report(self, stage: str, fraction: float) -> None:
        """Note that the work is at `stage`, with `fraction` of the whole done."""


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_stage: ContextVar[tuple[str, float, float]] = ContextVar("stage", default=("", 0.0, 1.0))


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def watcher() -> Watcher | None:
    return _watcher.get()


def checkpoint() -> None:
    if found := _watcher.get():
        found.checkpoint()


@contextmanager
def holding(lock: "threading.Lock | threading.RLock") -> Iterator[None]:
    """Take a lock that may be held for long. The wait for it has checkpoints."""
    while not lock.acquire(timeout=0.02):
        checkpoint()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def stage(name: str, start: float, stop: float) -> Iterator[None]:
    """The work inside takes the enclosing stage, or the whole, from fraction `start` to `stop`."""
    _, low, high = _stage.get()
    token = _stage.set((name, low + start * (high - low), low + stop * (high - low)))
    try:
        advance(0)
        yield
    finally:
        _stage.reset(token)


def advance(fraction: float) -> None:
    """A checkpoint that also says how far the current stage is."""
    name, low, high = _stage.get()
    report(name, low + fraction * (high - low))


def report(stage: str, fraction: float) -> None:
    if found := _watcher.get():
        found.checkpoint()
        found.report(stage, fraction)
