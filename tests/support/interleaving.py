"""Run threads one at a time, and switch between them at seeded points, which may be any line of the engine.

Inside `interleaved`, the engine's locks and threads are the stand-ins below. A thread that would block hands over to
another, so a schedule takes no waiting, a seed repeats it, and a deadlock is an error instead of a hang.
"""

import _thread
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from types import ModuleType, SimpleNamespace
from unittest import mock

_PACKAGES = ("annsvc.storage.", "annsvc.shard.", "annsvc.engine.")
_LONGEST_TURN = 12  # A turn lasts from 1 to 2¹² lines, and each order of magnitude is as likely.
_STALLING = 0.5  # The share of turns after which a thread stays where it is while another takes a whole step.


class Deadlock(BaseException):
    """No `except Exception` of the engine may swallow it."""


class _Strand:
    """One of the threads. It runs only while it holds the turn."""

    def __init__(self) -> None:
        self.ready: Callable[[], object] = lambda: True
        self.gate, self.ended, self.stalled = _thread.allocate_lock(), False, False
        self.gate.acquire()


class Interleaver:
    def __init__(self, seed: int) -> None:
        self._chance, self._lines_left = random.Random(seed), 0
        self.current = _Strand()
        self._strands = [self.current]
        self.failures: list[BaseException] = []

    def start(self, work: Callable[[], object]) -> _Strand:
        def run() -> None:
            strand.gate.acquire()
            sys.settrace(self._on_call)
            try:
                work()
            except BaseException as failure:
                self.failures.append(failure)
            sys.settrace(None)
            strand.ended = True
            self._strands.remove(strand)
            self._pass_turn()

        self._strands.append(strand := _Strand())
        _thread.start_new_thread(run, ())
        return strand

    def run(self, *works: Callable[[], object]) -> None:
        """Returns once all have ended."""
        strands = list(map(self.start, works))
        self.wait_for(lambda: all(strand.ended for strand in strands))

    def renew_turn(self) -> None:
        """Called before a read, this makes a switch likeliest among its first lines, where it gathers what it uses."""
        self._lines_left = int(2 ** self._chance.uniform(0, _LONGEST_TURN))

    def end_step(self) -> None:
        """The current thread has finished a change, which is what stalled threads wait for."""
        for strand in self._strands:
            strand.stalled = False
        self._yield()

    def finish(self) -> None:
        self.wait_for(lambda: len(self._strands) == 1)

    def wait_for(self, condition: Callable[[], object]) -> None:
        if not condition():
            self._yield(condition)

    def _yield(self, until: Callable[[], object] = lambda: True) -> None:
        own = self.current
        own.ready = until
        self._pass_turn()
        own.gate.acquire()
        if not until():
            raise Deadlock("every thread is waiting")

    def _pass_turn(self) -> None:
        ready = [strand for strand in self._strands if strand.ready()]
        ready = [strand for strand in ready if not strand.stalled] or ready
        self.current = self._chance.choice(ready) if ready else self._strands[-1]
        self.renew_turn()
        self.current.gate.release()

    def _on_call(self, frame, *_):
        return self._on_line if frame.f_code.co_filename in _modules() else None

    def _on_line(self, *_):
        self._lines_left -= 1
        if self._lines_left <= 0:
            self.current.stalled = self._chance.random() < _STALLING
            self._yield()
        return self._on_line


def _threading(turns: Interleaver) -> SimpleNamespace:
    """A timeout never passes, so the scheduler's own thread never ticks."""

    class Lock:
        reentrant = False

        def __init__(self) -> None:
            self._holders: list[_Strand] = []

        def _is_free_for(self, strand: _Strand) -> bool:
            return not self._holders or (self.reentrant and self._holders[0] is strand)

        def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
            own = turns.current
            if not blocking and not self._is_free_for(own):
                return False
            turns.wait_for(lambda: self._is_free_for(own))
            self._holders.append(own)
            return True

        def release(self, *_: object) -> None:
            self._holders.pop()

        def locked(self) -> bool:
            return bool(self._holders)

        __enter__, __exit__ = acquire, release

    class RLock(Lock):
        reentrant = True

    class Condition(Lock):
        def __init__(self, _: Lock) -> None:
            super().__init__()
            self._notices = 0

        def wait(self) -> None:
            seen = self._notices
            self.release()
            turns.wait_for(lambda: self._notices > seen)
            self.acquire()

        def notify_all(self) -> None:
            self._notices += 1

    class Event(threading.Event):
        def wait(self, timeout: float | None = None) -> bool:
            turns.wait_for(self.is_set)
            return True

    class Thread:
        def __init__(self, target: Callable[[], object], **_: object) -> None:
            self._target = target

        def start(self) -> None:
            self._strand = turns.start(self._target)

        def join(self) -> None:
            turns.wait_for(lambda: self._strand.ended)

    return SimpleNamespace(
        Lock=Lock, RLock=RLock, Condition=Condition, Event=Event, Thread=Thread, local=threading.local
    )


@cache
def _modules() -> dict[str, ModuleType]:
    return {module.__file__: module for name, module in sys.modules.copy().items() if name.startswith(_PACKAGES)}


@cache
def _locked_properties() -> set[cached_property]:
    """Before Python 3.12, each has one lock for all instances."""
    classes = (value for module in _modules().values() for value in vars(module).values() if isinstance(value, type))
    members = (member for each in classes for member in vars(each).values())
    return {member for member in members if isinstance(member, cached_property) and hasattr(member, "lock")}


@contextmanager
def interleaved(seed: int) -> Iterator[Interleaver]:
    """Open the database inside, and close it. No other may be open. Raises the first failure of any thread."""
    turns = Interleaver(seed)
    stand_in = _threading(turns)
    with ExitStack() as stack:
        for module in _modules().values():
            if "threading" in vars(module):
                stack.enter_context(mock.patch.object(module, "threading", stand_in))
        for member in _locked_properties():
            stack.enter_context(mock.patch.object(member, "lock", stand_in.RLock()))
        try:
            yield turns
        finally:
            turns.finish()
            if turns.failures:
                raise turns.failures[0]
