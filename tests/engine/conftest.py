import numpy as np
import pytest

import annsvc
from annsvc.engine import monitor, scheduler, upkeep
from tests.support.oracle import clustered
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
