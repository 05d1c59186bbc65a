"""Queries on their way from the event loop to the server's batcher, and their hits on the way back."""

import asyncio
from collections import deque
from functools import partial
from typing import Any

from annsvc.rpc import operations
from annsvc.rpc.gate import Arguments, Call
from annsvc.types import Neighbors

Hits = asyncio.Future[Neighbors]


class Relay:
    """Each crossing between threads costs a wake-up and a turn of the GIL, so what is ready together crosses together.

    Nothing waits for company: a group leaves as soon as the loop has read the requests that it already has.
    Smaller groups, which would be searched while the rest are read, lose more to the GIL than they gain.
    """

    def __init__(self) -> None:
        self._outgoing: list[tuple[Arguments, Call, Hits]] = []
        self._incoming: deque[tuple[Hits, Any]] = deque()
        self._woken = False

    def query(self, arguments: Arguments, call: Call) -> Hits:
        loop = asyncio.get_running_loop()
        self._outgoing.append((arguments, call, hits := loop.create_future()))
        if len(self._outgoing) == 1:
            loop.call_soon(self._submit)
        return hits

    def _submit(self) -> None:
        group, self._outgoing = self._outgoing, []
        for arguments, call, hits in group:
            try:
                operations.submit_query(arguments, call, partial(self._done, hits))
            except Exception as error:
                hits.set_exception(error)

    def _done(self, hits: Hits, outcome: Any) -> None:
        """On a thread of the batcher."""
        self._incoming.append((hits, outcome))
        if not self._woken:
            self._woken = True
            hits.get_loop().call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        self._woken = False  # First, so that an outcome is either seen below or wakes the loop again.
        while self._incoming:
            hits, outcome = self._incoming.popleft()
            (hits.set_exception if isinstance(outcome, BaseException) else hits.set_result)(outcome)
