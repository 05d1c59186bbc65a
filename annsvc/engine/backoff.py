"""Background work that fails, on a full disk say, fails no call: it is reported, and tried again later."""

import logging
import time
from collections.abc import Callable

from annsvc.api import Result
from annsvc.errors import Cancelled, Error

log = logging.getLogger("annsvc")
_RETRY_SECONDS = 30


class Backoff:
    def __init__(self, collection: str) -> None:
        self._collection, self._resume_at, self._problem = collection, 0.0, ""

    @property
    def pausing(self) -> bool:
        return time.monotonic() < self._resume_at

    @property
    def problem(self) -> str:
        return self._problem if self.pausing else ""

    def run(self, work: Callable[[], Result]) -> Result:
        try:
            return work()
        except Cancelled:
            raise
        except Exception as error:
            self._problem = f"background work failed, and will be tried again: {error}"
            self._resume_at = time.monotonic() + _RETRY_SECONDS
            log.warning('collection "%s": %s', self._collection, self._problem, exc_info=not isinstance(error, Error))
            raise
