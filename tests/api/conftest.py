"""Every test here runs against each back end."""

import itertools
from contextlib import ExitStack

import numpy as np
import pytest

import annsvc
from tests.support.server import running_server
from tests.support.shards import ShardedDatabase


@pytest.fixture(scope="package", params=["embedded", "three-shards", "remote", "http", "sharded", "replicas"])
def back_end(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    with ExitStack() as stack:
        if request.param == "embedded":
            yield stack.enter_context(annsvc.open(folder)), 1
        elif request.param == "three-shards":
            yield stack.enter_context(ShardedDatabase(folder)), 3
        elif request.param == "remote":
            server = stack.enter_context(running_server(folder))
            yield stack.enter_context(annsvc.connect(server.address)), 1
        elif request.param == "replicas":
            command = folder / "cache", "--bucket", f"file://{folder}/bucket"
            servers = [stack.enter_context(running_server(*command)) for _ in range(3)]
            yield stack.enter_context(annsvc.connect([server.address for server in servers])), 1
        elif request.param == "http":
            from tests.support.http_client import HttpDatabase, http_server

            yield HttpDatabase(stack.enter_context(http_server(folder)).url), 1
        else:
            from tests.support.ray_cluster import sharded_server

            server = stack.enter_context(sharded_server(folder))
            yield stack.enter_context(annsvc.connect(server.address)), 2


@pytest.fixture
def db(back_end):
    database, _ = back_end
    yield database
    for name in database.list_collections():
        database.drop_collection(name)


@pytest.fixture
def create(db, back_end):
    """Make a collection of this dimension, or one that holds these rows under the ids 0, 1, 2..."""
    names = (f"items{number}" for number in itertools.count())

    def create(rows, metadata=None, **schema):
        dim = rows if isinstance(rows, int) else len(rows[0])
        collection = db.create_collection(next(names), dim, shards=back_end[1], **schema)
        if not isinstance(rows, int):
            collection.upsert(np.arange(len(rows)), rows, metadata)
        return collection

    return create
