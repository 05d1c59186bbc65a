"""The process's thread budget. Kernels are serial and release the GIL; this module spreads them over cores."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from annsvc.runtime import limits, progress, quota

Item = TypeVar("Item")
_HOLD_SECONDS = 100e-6  # About what one query takes.
_VISIBLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
CORES = min(_VISIBLE, quota.cores() or _VISIBLE)
_inherited = threading.local()  # Has `forked` set on the thread that came through a fork.
_budget: ContextVar[int | None] = ContextVar("threads", default=None)
_YIELDING = -1  # As a budget: every core, but for one while queries come.
_QUERY_SECONDS = 2.0  # For so long after a query, more are expected.
_BUSY_SECONDS = 0.005  # Queries that come further apart than this hardly meet background work.
_REST = 7  # Times the work, while other threads use every core.
queried_at = -math.inf  # Each query sets this to `time.monotonic()`.


def count() -> int:
    """The threads that the current work may use: every core, capped by a CPU quota, ANNSVC_THREADS and `budget`."""
    if (given := _budget.get()) and given != _YIELDING:
        return given
    cores = min(CORES, limits.setting("THREADS", CORES))
    return max(1, cores - 1) if given and time.monotonic() - queried_at < _QUERY_SECONDS else cores


def giving_way(items: Iterable[Item]) -> Iterator[Item]:
    """For a long loop of background Python: it lets go of the GIL now and then, while this process answers queries.

    A query that waits for the GIL would otherwise get it only after Python's switch interval, which is 5 ms.
    """
    since = time.monotonic()
    for item in items:
        yield item
        if (now := time.monotonic()) - since > _HOLD_SECONDS:
            if now - queried_at < _QUERY_SECONDS:
                time.sleep(_HOLD_SECONDS)
            since = time.monotonic()


class _Pace:
    """A watcher that rests at checkpoints, the longer the more of the cores the rest of the process uses."""

    def __init__(self, watcher: progress.Watcher | None) -> None:
        self._watcher, self._thread = watcher, threading.get_ident()
        self._began, self._others = time.monotonic(), time.process_time() - time.thread_time()
        self._rested_at = self._began

    def checkpoint(self) -> None:
        if self._watcher:
            self._watcher.checkpoint()
        if (now := time.monotonic()) - self._rested_at < _HOLD_SECONDS or threading.get_ident() != self._thread:
            return
        if now - queried_at < _BUSY_SECONDS:
            load = (time.process_time() - time.thread_time() - self._others) / (now - self._began) / CORES
            time.sleep((now - self._rested_at) * _REST * min(max(load, 0), 1))
        self._rested_at = time.monotonic()

    def report(self, stage: str, fraction: float) -> None:
        if self._watcher:
            self._watcher.report(stage, fraction)


@contextmanager
def paced() -> Iterator[None]:
    """For background work that is in no hurry. Done in one burst, it would take a core from a stream of queries."""
    with progress.watched_by(_Pace(progress.watcher())):
        yield


def for_openmp(wanted: int) -> int:
    """The threads that OpenMP can safely be given here.

    GNU's OpenMP keeps a team for each calling thread. The thread that came through a fork still has its team on the
    books but not in the process, and would wait for it for ever. Threads started since get teams of their own.
    """
    return 1 if getattr(_inherited, "forked", False) else wanted


@contextmanager
def loading_openmp() -> Iterator[None]:
    """Import a library that brings OpenMP inside this. Under a CPU quota, its idle threads then sleep.

    By default they spin, which spends the quota. OpenMP reads the variable once, as it loads.
    """
    if CORES == _VISIBLE or {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys():
        yield
        return
    os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
    try:
        yield
    finally:
        del os.environ["OMP_WAIT_POLICY"]


class _BlasLimit:
    """BLAS has one limit for the whole process, so the last of the overlapping budgets restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: list[Any] = []
        self._users = 0

    @contextmanager
    def at(self, threads: int) -> Iterator[None]:
        with self._lock:
            self._held.append(_native_pools().limit(limits=threads, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._held[0].restore_original_limits()
                    self._held.clear()

    def after_fork(self) -> "_BlasLimit":
        """A fresh limit for a child, in which the threads that held this one will never let go."""
        for limit in self._held[:1]:
            limit.restore_original_limits()
        return _BlasLimit()


@cache
def _native_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_blas = _BlasLimit()


@contextmanager
def kernel_budget(threads: int) -> Iterator[None]:
    """Hold our own kernels and FAISS to `threads` for the work inside."""
    token = _budget.set(max(1, threads))
    try:
        yield
    finally:
        _budget.reset(token)


@contextmanager
def budget(threads: int) -> Iterator[None]:
    """Hold BLAS to `threads` as well."""
    with kernel_budget(threads), _blas.at(count()):
        yield


@contextmanager
def yielding() -> Iterator[None]:
    """For background work: it takes every core, and gives one back for as long as this process answers queries."""
    token = _budget.set(_YIELDING)
    try:
        with _blas.at(max(1, min(count(), CORES - 1))):  # BLAS cannot be told in the middle of a call.
            yield
    finally:
        _budget.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES, thread_name_prefix="annsvc-kernel")


def _after_fork() -> None:
    global _blas
    _inherited.forked = True
    _pool.cache_clear()
    _blas = _blas.after_fork()


os.register_at_fork(after_in_child=_after_fork)


def for_each_slice(work: Callable[[slice], object], total: int, step: int) -> None:
    """Call `work` on every slice of `step` items out of `total`, on `count()` threads, stopping when told to."""
    if total <= step:
        if total:
            work(slice(0, total))
        return
    starts, failed = iter(range(0, total, step)), threading.Event()

    def drain(number: int) -> None:
        try:
            while number < count() and not failed.is_set() and (start := next(starts, None)) is not None:
                progress.checkpoint()
                with kernel_budget(1):
                    work(slice(start, min(start + step, total)))
        except BaseException:
            failed.set()
            raise

    numbers = range(1, min(count(), -(-total // step)))
    helpers = [_pool().submit(copy_context().run, drain, number) for number in numbers]
    try:
        drain(0)
    finally:
        # A helper still queued behind another caller's work is no longer needed.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
