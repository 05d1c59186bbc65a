"""What a forked child may do with what it inherits: read the rows as they were at the fork, and change nothing."""

import os
import threading
import weakref

from annsvc.errors import FailedPrecondition

_locks: "weakref.WeakSet[threading.Lock]" = weakref.WeakSet()
interrupted = False


def reader_lock() -> threading.Lock:
    """A lock that reading may take. If one is held during a fork, the child refuses to read instead of hanging."""
    _locks.add(lock := threading.Lock())
    return lock


def _note_held_locks() -> None:
    global interrupted
    interrupted = any(lock.locked() for lock in _locks)


os.register_at_fork(after_in_child=_note_held_locks)


class Owner:
    """The process that opened something. A forked child shares its files, but none of its threads."""

    def __init__(self) -> None:
        self._process = os.getpid()

    @property
    def inherited(self) -> bool:
        return os.getpid() != self._process

    def check(self) -> None:
        if self.inherited:
            raise FailedPrecondition(
                "this database was opened before a fork, and belongs to the parent process. "
                "To share it between processes, run `annsvc serve` and have each call annsvc.connect"
            )

    def check_reading(self) -> None:
        if interrupted:
            self.check()
