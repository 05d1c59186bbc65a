"""The batches of a bulk load that were sent and not yet acknowledged, which another server may have to be sent."""

from collections import deque
from collections.abc import Iterator

# Beyond both of these, the next batch waits for an acknowledgement. A server reads a few ahead of the one it stores.
MOST_BYTES, _MOST_BATCHES = 64 << 20, 4


class Backlog:
    """`batches` are requests, each with its number of rows. If they raise, the load ends there with `failure`."""

    def __init__(self, batches: Iterator[tuple[bytes, int]], keeps: bool) -> None:
        self._batches, self.keeps = batches, keeps
        self._held: deque[tuple[bytes, int]] = deque()  # Each with the load's number of rows up to its end.
        self._bytes = self._sent = self._before = self.stored = 0
        self.failure: Exception | None = None

    def requests(self) -> Iterator[bytes]:
        """Those of a new stream: what is held, and then the rest."""
        self._before = self.stored
        again = deque(request for request, _ in self._held)
        while again:
            yield again.popleft()
        try:
            for request, rows in self._batches:
                self._sent += rows
                if self.keeps:
                    self._held.append((request, self._sent))
                    self._bytes += len(request)
                yield request
        except Exception as error:
            self.failure = error

    def has_room(self) -> bool:
        return self._bytes < MOST_BYTES or len(self._held) < _MOST_BATCHES

    def acknowledge(self, rows_of_stream: int) -> None:
        self.stored = self._before + rows_of_stream
        while self._held and self._held[0][1] <= self.stored:
            self._bytes -= len(self._held.popleft()[0])
