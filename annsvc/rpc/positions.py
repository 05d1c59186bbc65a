"""What a client remembers of its writes, so that whichever replica it asks shows them."""

import math
import threading
import warnings
from time import monotonic

from annsvc.errors import StaleWarning
from annsvc.rpc import demands
from annsvc.rpc.link import Headers
from annsvc.runtime.consistency import DEFAULT_STALENESS

_LOGS = 8
# The text never varies, so that Python shows it once.
_STALE = "the server cannot reach its bucket, so this answer may be older than max_staleness allows"


class Positions:
    """The positions in the last few logs. Older writes are covered by asking for nothing older than they are."""

    def __init__(self, max_staleness: float) -> None:
        self._max_staleness = demands.check_staleness(max_staleness, "max_staleness")
        self._known: dict[str, tuple[int, float]] = {}  # Each log's number and when it was heard, oldest first.
        self._lock = threading.Lock()
        self.demands_more = self._max_staleness != DEFAULT_STALENESS  # Than a call that says nothing does.
        self._state = "", -math.inf  # The known positions as text, and when the last forgotten one was heard.

    def demand(self) -> tuple[str, float | None]:
        """The position and the staleness to ask for now. None stands for the server's default."""
        position, forgotten_at = self._state
        seconds = min(self._max_staleness, monotonic() - forgotten_at)
        return position, None if seconds == DEFAULT_STALENESS else seconds

    def headers(self) -> Headers:
        position, seconds = self.demand()
        headers = ((demands.POSITION, position),) if position else ()
        return headers if seconds is None else (*headers, (demands.MAX_STALENESS, repr(seconds)))

    def advance(self, position: str) -> None:
        with self._lock:
            known, forgotten_at, now = self._known, self._state[1], monotonic()
            for log, number in demands.read_position(position).items():
                if log not in known or number > known[log][0]:
                    known.pop(log, None)
                    known[log] = number, now
            while len(known) > _LOGS:
                forgotten_at = known.pop(next(iter(known)))[1]
            self._state = demands.write_position({log: number for log, (number, _) in known.items()}), forgotten_at
            self.demands_more |= bool(known)


def warn_of_staleness() -> None:
    warnings.warn(_STALE, StaleWarning, stacklevel=1)
