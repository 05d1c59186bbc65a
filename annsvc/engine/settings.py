"""Keep a collection's settings the same on every shard. Those of shard 0 are the collection's."""

import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict

from annsvc import progress
from annsvc.engine.shards import Group
from annsvc.errors import Error
from annsvc.shard.protocol import Shard, Standing
from annsvc.types import Settings


class SharedSettings:
    def __init__(self, shards: Group[Shard]) -> None:
        self._shards, self._lock = shards, threading.Lock()

    def change(self, settings: Settings) -> None:
        """Shard 0 changes last, so until then the others can be taken back."""
        if not (changes := {name: value for name, value in asdict(settings).items() if value is not None}):
            return
        others = range(1, len(self._shards))
        with self._lock:
            try:
                self._shards.run(lambda shard: shard.configure(changes), others)
                self._shards.members[0].configure(changes)
            except Error:
                with suppress(Error), progress.watched_by(None):  # Those that cannot go back now do so in `align`.
                    self._impose(others)
                raise

    def align(self, standings: Mapping[int, Standing]) -> None:
        """Bring back any shard that a failed or interrupted change left with other settings."""
        if strays := [number for number, each in standings.items() if each.settings != standings[0].settings]:
            with self._lock:
                self._impose(strays)

    def _impose(self, numbers: Iterable[int]) -> None:
        settings = asdict(self._shards.members[0].standing().settings)
        self._shards.run(lambda shard: shard.configure(settings), numbers)
