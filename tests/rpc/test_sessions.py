"""Queries in quick succession share streams, and nobody can tell."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annsvc
from annsvc.rpc import link
from annsvc.types import Neighbors


def echo(vectors, **_):
    return Neighbors(vectors[:, :1].astype(np.int64), vectors[:, 1:])


@pytest.fixture
def echoing(scripted, caplog):
    caplog.set_level("DEBUG", "annsvc")

    def start(**settings):
        server = scripted(**settings)
        server.script.query.side_effect = echo
        server.ask = lambda number: server.remote.query([number, 0]).ids[0]
        server.answered = lambda: [record.method for record in caplog.records if getattr(record, "code", "") == "OK"]
        return server

    return start


def test_each_thread_gets_its_own_answers(echoing):
    server = echoing()
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(server.ask, range(300))) == list(range(300))
    assert server.answered().count("QueryStream") > 200


def test_an_error_in_a_stream_keeps_its_class_and_the_next_query_works(echoing, monkeypatch):
    monkeypatch.setattr(link, "IDLE_SECONDS", 30)
    server = echoing()
    assert [server.ask(1), server.ask(2)] == [1, 2]
    server.script.query.side_effect = annsvc.DataLoss("torn")
    with pytest.raises(annsvc.DataLoss, match="torn"):
        server.ask(3)
    server.script.query.side_effect = echo
    assert server.ask(4) == 4
    assert server.answered()[1:] == ["Query", "QueryStream", "QueryStream"]


def test_no_query_is_lost_as_its_stream_goes_idle(echoing, monkeypatch):
    monkeypatch.setattr(link, "IDLE_SECONDS", 0.004)
    server = echoing()
    for number, pause in enumerate(np.random.default_rng(0).uniform(0, 0.005, 200)):
        time.sleep(pause)
        assert server.ask(number) == number


def test_a_client_that_gets_no_stream_falls_back_to_calls(echoing, monkeypatch):
    monkeypatch.setattr(link, "IDLE_SECONDS", 30)
    server = echoing(max_calls=1)
    assert [server.ask(1), server.ask(2)] == [1, 2]
    with annsvc.connect(server.address) as second:
        items = second.collection("items")
        assert [items.query([number, 0]).ids[0] for number in range(3)] == [0, 1, 2]
    assert server.answered()[-5:] == ["QueryStream", "GetCollection", "Query", "Query", "Query"]


def test_a_client_carries_on_after_the_server_restarts(echoing):
    server = echoing()
    assert [server.ask(1), server.ask(2)] == [1, 2]
    server.stop()
    echoing(listen=server.address)
    assert server.ask(3) == 3
