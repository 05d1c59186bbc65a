"""A collection's settings. Every shard stores a copy, so that it can be opened alone, and shard 0's is the truth."""

import json
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from annsvc.engine.shards import Group
from annsvc.errors import Error
from annsvc.runtime import progress
from annsvc.shard.protocol import Shard, Status
from annsvc.types import DEFAULT_SETTINGS, Settings


def given_in(settings: Settings) -> dict[str, Any]:
    return {name: value for name, value in asdict(settings).items() if value is not None}


class CollectionSettings:
    def __init__(self, shards: Group[Shard]) -> None:
        self._shards, self._lock = shards, threading.RLock()

    @staticmethod
    def of(status: Status) -> Settings:
        """With none left out."""
        return replace(DEFAULT_SETTINGS, **{name: json.loads(text) for name, text in status.settings.items()})

    @property
    def current(self) -> Settings:
        return self.of(self._shards.first.status())

    def change(self, settings: Settings) -> None:
        """Shard 0 changes last, so until then the others can be taken back."""
        if not (changes := given_in(settings)):
            return
        others = range(1, len(self._shards))
        with self._lock:
            try:
                self._shards.run(lambda shard: shard.configure(changes), others)
                self._shards.first.configure(changes)
            except Error:
                with suppress(Error), progress.watched_by(None):  # Those that cannot go back now do so in `align`.
                    self._impose(others)
                raise

    def follow(self, settings: Settings, before: Settings) -> None:
        """Make the change of a job that has swapped its index in, and so can no longer be cancelled.

        A setting that someone has changed since it was as `before` stays as they left it.
        """
        with self._lock, progress.watched_by(None):
            now = asdict(self.current)
            changed: dict[str, Any] = {name: None for name, value in asdict(before).items() if value != now[name]}
            self.change(replace(settings, **changed))

    def align(self, numbers: Iterable[int]) -> None:
        """Bring back the shards that a failed or interrupted change left with other settings."""
        with self._lock:
            self._impose(numbers)

    def _impose(self, numbers: Iterable[int]) -> None:
        settings = asdict(self.current)
        self._shards.run(lambda shard: shard.configure(settings), numbers)
