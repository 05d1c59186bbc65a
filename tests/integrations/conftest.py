"""The adapters run against an embedded database and a real server, and nothing is traced or reported."""

import asyncio
import inspect
import os

import pytest

import annsvc
from tests.support.server import running_server

for prefix in ("LANGSMITH", "LANGCHAIN"):
    os.environ.update({f"{prefix}_TRACING": "false", f"{prefix}_TRACING_V2": "false"})


def pytest_configure(config):
    for name in ("benchmark", "vcr"):
        config.addinivalue_line("markers", f"{name}: on tests of langchain-tests that are imported but not run")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """LangChain's suite has async tests, and a plugin for them would take part in every other test too."""
    if not inspect.iscoroutinefunction(test := pyfuncitem.obj):
        return None
    asyncio.run(test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}))
    return True


@pytest.fixture(scope="module", params=["embedded", "remote"])
def database(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "embedded":
        with annsvc.open(folder) as db:
            yield db
    else:
        with running_server(folder) as server, annsvc.connect(server.address) as db:
            yield db


@pytest.fixture
def db(database):
    yield database
    for alias in database.list_aliases():
        database.delete_alias(alias)
    for name in database.list_collections():
        database.drop_collection(name)
