"""A shard's turn in one job of the collection."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from annsvc import progress, threads
from annsvc.cluster.calls import Shards
from annsvc.engine.jobs import JobQueue
from annsvc.index.search import Scope
from annsvc.shard.generation import Generation
from annsvc.shard.state import State

_POLL_SECONDS = 0.02


class Turn:
    """Holds the shard's job queue until cancelled, so that no compaction renumbers its rows between steps.

    A step is a function of the turn. The shard with the most rows leads: it supplies the held-out queries, and its
    steps may call the others.
    """

    def __init__(self, turn_id: str, state: State, jobs: JobQueue, shards: Shards, number: int, lead: int) -> None:
        self.id, self.state, self.shards, self.leads = turn_id, state, shards, number == lead
        self.prepared: Generation | None = None
        self.at_end = ExitStack()
        self._number, self._begun, self._stepping = number, threading.Event(), threading.Lock()
        self.job = jobs.submit("turn", self._hold)

    def _hold(self) -> None:
        self._begun.set()
        try:
            while True:
                progress.checkpoint()
                time.sleep(_POLL_SECONDS)
        finally:
            with self._stepping:
                self.prepared = None
                vars(self).pop("scope", None)
                self.at_end.close()

    @cached_property
    def scope(self) -> Scope:
        """What the steps search: the live index as first seen, unless a step has built another."""
        return self.state.snapshot.scope()

    def run(self, step: Callable[..., Any], *arguments: Any) -> Any:
        while not self._begun.wait(_POLL_SECONDS):
            self.job.checkpoint()
        with self._stepping, progress.watched_by(self.job), threads.budget(threads.count() - 1):
            progress.checkpoint()
            return step(self, *arguments)

    def everywhere(self, step: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run a step on all shards at once, from within a step of the lead's. Its result comes first."""
        return self.shards.others_and(self._number, lambda: step(self, *arguments), "step", self.id, step, *arguments)
