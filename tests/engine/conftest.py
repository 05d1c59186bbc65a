from dataclasses import replace

import numpy as np
import pytest

import annsvc
from annsvc.engine import maintenance, monitor, scheduler
from annsvc.engine.tasks import next_task, short_tasks
from annsvc.kernels.warmup import compile_in_background
from tests.support.oracle import clustered, eventually
from tests.support.shards import ShardedDatabase
from tests.support.workload import resident


def situation(coordinator):
    statuses = dict(enumerate(coordinator.shards.each(lambda shard: shard.status())))
    now = coordinator.maintenance.situation(statuses, False)
    # The slow search for damage does not begin for a minute, and a busy collection is rechecked without end.
    return replace(now, backing_off=now.backing_off | {"verify", "recheck"})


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
        """Give maintenance its turns, until it has seen writes pause and has found nothing to start."""
        coordinator = resident(self.db, "items").coordinator

        def is_settled():
            coordinator.wait_for_steps()
            now = situation(coordinator)
            was_idle = not coordinator.jobs.active()
            coordinator.tick()
            coordinator.wait_for_steps()
            return (
                was_idle and now.writes_paused and not (short_tasks(now) or next_task(now) or coordinator.jobs.active())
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
    """A folder whose maintenance is quick to act."""
    monkeypatch.setattr(scheduler, "TICK_SECONDS", 0.03)
    monkeypatch.setattr(maintenance, "PAUSE_SECONDS", 0.2)
    monkeypatch.setattr(monitor, "DUTY", 1.0)
    monkeypatch.setattr(monitor, "LEARNING_DUTY", 1.0)
    folder = Folder(tmp_path, request.param)
    yield folder
    folder.db.close()


@pytest.fixture(scope="session")
def rows():
    return clustered(3000)
