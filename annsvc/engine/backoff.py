"""Background work that fails, on a full disk say, fails no call: it is reported, and tried again later."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from annsvc.api import Result
from annsvc.errors import Cancelled, Error, Unavailable

log = logging.getLogger("annsvc")
RETRY_SECONDS = 30
_PAUSE_PER_ATTEMPT = 10  # Work that takes long to fail waits so many times as long, if that is more.


class _Failure(NamedTuple):
    problem: str
    retry_at: float


class Backoff:
    """Each kind of task pauses on its own, so one that keeps failing holds up no other."""

    def __init__(self, collection: str) -> None:
        self._collection, self._failures = collection, dict[str, _Failure]()

    def paused(self) -> frozenset[str]:
        return frozenset(filter(self.is_paused, self._failures.copy()))

    def is_paused(self, kind: str) -> bool:
        failure = self._failures.get(kind)
        return failure is not None and time.monotonic() < failure.retry_at

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(failure.problem for failure in self._failures.copy().values()))

    def forget(self, kind: str) -> None:
        self._failures.pop(kind, None)

    def forget_lapsed(self) -> None:
        """Call this when nothing is due: a task that could have been tried again is then no longer needed."""
        for kind in self._failures.copy():
            if not self.is_paused(kind):
                self.forget(kind)

    def run(self, kind: str, work: Callable[[], Result]) -> Result:
        start = time.monotonic()
        try:
            result = work()
        except Cancelled:
            raise
        except Exception as error:
            problem, now = f"background work failed, and will be tried again: {error}", time.monotonic()
            self._failures[kind] = _Failure(problem, now + max(RETRY_SECONDS, _PAUSE_PER_ATTEMPT * (now - start)))
            log.warning('collection "%s": %s', self._collection, problem, exc_info=not isinstance(error, Error))
            raise
        self.forget(kind)
        return result

    def attempt(self, kind: str, work: Callable[[], Result]) -> Result | None:
        """Run a short step unless it is paused, and raise nothing. A shard that is away is no reason to pause."""

        def while_up() -> Result | None:
            with suppress(Unavailable):
                return work()
            return None

        with suppress(Exception):
            return None if self.is_paused(kind) else self.run(kind, while_up)
        return None
