import numpy as np
import pytest

import annsvc
from annsvc.engine import monitor, scheduler, upkeep
from annsvc.kernels.warmup import compile_in_background
from tests.support.oracle import clustered, eventually
from tests.support.shards import ShardedDatabase


class Folder:
    """A data folder with the collection "items", which can be closed, tampered with and opened again."""

    def __init__(self, path, opener=annsvc.open):
        self.path, self._open, self.db = path, opener, opener(path)

    def fill(self, rows, metadata=None, **schema):
        items = self.db.create_collection("items", rows.shape[1], **schema)
        items.upsert(np.arange(len(rows)), rows, metadata)
        return items

    def file(self, pattern):
        [path] = (self.path / "collections" / "items").rglob(pattern)
        return path

    def tick_until_settled(self):
        """Give upkeep its turns, until it has seen writes pause and has found nothing to start."""
        steward = self.db._known["items"][1]

        def is_settled():
            with steward._tending:
                was_idle = not steward._jobs.active()
                steward.tick()
                return (
                    was_idle
                    and steward._upkeep.settled
                    and steward._scheduler.pool.has_room
                    and not steward._jobs.active()
                )

        compile_in_background().result()
        eventually(is_settled)

    def reopen(self, meanwhile=lambda: None):
        self.db.close()
        meanwhile()
        self.db = self._open(self.path)
        return self.db.collection("items")


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path)
    yield folder
    folder.db.close()


@pytest.fixture(params=[annsvc.open, ShardedDatabase], ids=["one-shard", "three-shards"])
def tended(request, tmp_path, monkeypatch):
    """A folder whose upkeep is quick to act."""
    monkeypatch.setattr(scheduler, "TICK_SECONDS", 0.03)
    monkeypatch.setattr(upkeep, "SETTLING_SECONDS", 0.2)
    monkeypatch.setattr(monitor, "DUTY", 1.0)
    monkeypatch.setattr(monitor, "LEARNING_DUTY", 1.0)
    folder = Folder(tmp_path, request.param)
    yield folder
    folder.db.close()


@pytest.fixture(scope="session")
def rows():
    return clustered(3000)
