import numpy as np
import pytest

import annsvc
from tests.support.server import running_server


@pytest.fixture(scope="session")
def vectors():
    """1,500 rows and 200 queries, of 24 dimensions with a falling spectrum."""
    points = (np.random.default_rng(0).normal(size=(1700, 24)) / np.arange(1, 25) ** 0.7).astype(np.float32)
    return points[:1500], points[1500:]


@pytest.fixture
def data(tmp_path, monkeypatch, vectors):
    """The options for a data folder with the collection "items". Its rows and queries are in the current folder."""
    monkeypatch.chdir(tmp_path)
    rows, queries = vectors
    np.save("rows.npy", rows)
    np.save("queries.npy", queries)
    with annsvc.open("db") as db:
        db.create_collection("items", 24).upsert(range(1500), rows, [{"rest": row % 3} for row in range(1500)])
    return "--data", "db"


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("served")) as server:
        yield server


@pytest.fixture
def served(shared_server):
    """The address of a server without collections."""
    yield shared_server.address
    with annsvc.connect(shared_server.address) as db:
        for name in db.list_collections():
            db.drop_collection(name)
