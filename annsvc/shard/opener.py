"""A shard's files, opened when a call needs them, and closed only while none does."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from annsvc.errors import DataLoss, Error, FailedPrecondition
from annsvc.runtime import threads
from annsvc.runtime.notices import Wait
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.storage import files, forks
from annsvc.storage.forks import Owner


class Opener:
    """`with opener as state` keeps the state open. Every call does so, and takes no lock for it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.before_opening: Callable[[], None] = lambda: None
        self.state: State | None = None  # To look at, since it may be closed at any moment.
        self.used_at = time.monotonic()
        self._users: list[None] = []
        self._changing, self._owner = threading.Lock(), Owner()
        self._refusal: Error | None = None

    def __enter__(self) -> State:
        # This signs in and then looks, while `close_unused` hides the state and then looks. So one sees the other.
        self._users.append(None)
        try:
            return self.state or self._open()
        except BaseException:
            self._users.pop()
            raise

    def __exit__(self, *_: object) -> None:
        self.used_at = time.monotonic()
        self._users.pop()

    def snapshot(self) -> Snapshot:
        """For a query. It need not keep the state open, since files close only when no snapshot holds them."""
        self.used_at = threads.queried_at = time.monotonic()
        if (state := self.state) and (snapshot := state.current) and not forks.interrupted:
            rows = snapshot.rows
            if rows.shared.originals.length() >= rows.end:  # Else the file was cut short, which the long way handles.
                return snapshot
        with self as state:
            return state.snapshot

    @property
    def is_held(self) -> bool:
        """Whether the files are open, or a call is opening them."""
        return bool(self._users) or self.state is not None

    def _open(self) -> State:
        self._owner.check()
        with self._changing:
            if self._refusal:
                raise type(self._refusal)(*self._refusal.args)
            if self.state is None:
                self.before_opening()
                try:
                    with files.typed_errors("read its files"), Wait(f'opening collection "{self._folder.name}"'):
                        self.state = State(self._folder)
                except Error as error:
                    advice = ". `annsvc salvage` copies out the rows that are whole" * isinstance(error, DataLoss)
                    raise type(error)(f'collection "{self._folder.name}" cannot be opened: {error}{advice}') from error
                self.used_at = time.monotonic()
            return self.state

    @contextmanager
    def unnoticed(self) -> Iterator[State]:
        """As `with opener`, for calls that only watch a collection, and so should not keep it open."""
        state = self.__enter__()
        try:
            yield state
        finally:
            self._users.pop()

    def close_unused(self, last: Callable[[State], None]) -> bool:
        """Close the files after `last`, unless they are in use. Returns whether they are closed."""
        if not self._changing.acquire(blocking=False):
            return False
        try:
            state, self.state = self.state, None
            if self._users:
                self.state = state
            elif state:
                try:
                    last(state)
                finally:
                    state.close(FailedPrecondition("the collection was closed to make room"))
            return self.state is None
        finally:
            self._changing.release()

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`."""
        with self._changing:
            state, self.state, self._refusal = self.state, None, refusal
        if state:
            state.close(refusal)
