import json
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import pytest

import annsvc
from tests.support.http_client import Described, connection_to, http_server


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """It has no key, and limits that are easy to reach."""
    flags = "--http-allow-host", "Vectors.example", "--metrics-listen", "127.0.0.1:0", "--max-streams", 4
    with http_server(tmp_path_factory.mktemp("data"), *flags, env={"ANNSVC_MAX_MESSAGE_BYTES": 1_000_000}) as running:
        running.described = Described(running.url)
        yield running


@pytest.fixture
def db(server):
    """The same server over gRPC, as the oracle of what HTTP did."""
    with annsvc.connect(server.address) as database:
        yield database
        for name in database.list_collections():
            database.drop_collection(name)


@pytest.fixture
def items(db):
    collection = db.create_collection("items", 2)
    collection.upsert([1, 2, 3], [[0, 0], [3, 4], [6, 8]], [{"colour": "red"}, {"colour": "blue"}, {"colour": "red"}])
    return collection


@pytest.fixture
def ask_at():
    def ask(url, path, body=None, verb=None, headers=None, context=None, described=None):
        """A path without a leading slash lies below the collection "items". A dict is sent as JSON."""
        verb = verb or ("GET" if body is None else "POST")
        path = path if path.startswith("/") else f"/v1/collections/items/{path}"
        with closing(connection_to(url, context)) as connection:
            given = {} if body is None else {"Content-Type": "application/json"}
            connection.request(
                verb,
                path,
                json.dumps(body) if isinstance(body, dict) else body,
                {name: value for name, value in (given | (headers or {})).items() if value is not None},
            )
            response = connection.getresponse()
            raw, is_json = response.read(), response.headers["Content-Type"] == "application/json"
            parsed = json.loads(raw) if raw and is_json else None
            if described and is_json:
                described.check(verb, path, response.status, parsed)
            return SimpleNamespace(status=response.status, headers=response.headers, raw=raw, json=parsed)

    return ask


@pytest.fixture
def ask(ask_at, server):
    return partial(ask_at, server.url, described=server.described)
