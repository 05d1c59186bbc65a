import numpy as np
import pytest

import annsvc
from tests.support.oracle import clustered


class Folder:
    """A data folder with the collection "items", which can be closed, tampered with and opened again."""

    def __init__(self, path):
        self.path, self.db = path, annsvc.open(path)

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
        self.db = annsvc.open(self.path)
        return self.db.collection("items")


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path)
    yield folder
    folder.db.close()


@pytest.fixture(scope="session")
def rows():
    return clustered(3000)
