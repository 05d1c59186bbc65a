"""A shard's files, opened when a call needs them and closed when none does."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from annsvc import threads
from annsvc.errors import DataLoss, Error, FailedPrecondition
from annsvc.notices import Wait
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.storage import files, forks
from annsvc.storage.forks import Owner


class Lease:
    """`with lease as state` keeps the state open. Every call does so, and takes no lock for it."""

    def __init__(self, folder: Path, before_opening: Callable[[], None]) -> None:
        self._folder, self._before_opening = folder, before_opening
        self.state: State | None = None  # To look at, since it may be closed at any moment.
        self.used_at, self.opening_seconds = time.monotonic(), 0.0
        self._users: list[None] = []
        self._changing, self._owner = threading.Lock(), Owner()
        self._refusal: Error | None = None

    def __enter__(self) -> State:
        # A user signs in and then looks, and `rest` hides the state and then looks, so one of them sees the other.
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
                self._before_opening()
                start = time.thread_time()
                try:
                    with files.typed_errors("read its files"), Wait(f'opening collection "{self._folder.name}"'):
                        self.state = State(self._folder)
                except Error as error:
                    advice = ". `annsvc salvage` copies out the rows that are whole" * isinstance(error, DataLoss)
                    raise type(error)(f'collection "{self._folder.name}" cannot be opened: {error}{advice}') from error
                self.used_at, self.opening_seconds = time.monotonic(), time.thread_time() - start
            return self.state

    @contextmanager
    def unnoticed(self) -> Iterator[None]:
        """What is done inside does not count as use, or a collection that is only being watched would never close."""
        with self:
            used_at = self.used_at
            yield
        self.used_at = used_at

    def rest(self, last: Callable[[State], None]) -> bool:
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
                    state.close(FailedPrecondition("the collection was idle, and is closed"))
            return self.state is None
        finally:
            self._changing.release()

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`."""
        with self._changing:
            state, self.state, self._refusal = self.state, None, refusal
        if state:
            state.close(refusal)
