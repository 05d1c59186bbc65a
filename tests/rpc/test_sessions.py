"""Queries in quick succession share streams, and nobody can tell."""

import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc._cython import cygrpc

import annsvc
from annsvc.rpc import direct, link, network, readiness
from tests.rpc.support import Blocker, at_any_pace, echo
from tests.support.oracle import eventually


@pytest.fixture(params=["direct", "ordinary handlers"])
def echoing(scripted, caplog, monkeypatch, request):
    if request.param != "direct":
        monkeypatch.setattr(grpc, "__version__", "9.0.0")
    caplog.set_level("DEBUG", "annsvc")

    def start(**settings):
        caplog.clear()
        server = scripted(**settings)
        assert ("each query takes a thread" in caplog.text) == (request.param != "direct")
        server.script.query.side_effect = echo
        server.ask = lambda number: server.remote.query([number, 0]).ids[0]
        server.answered = lambda: [record.method for record in caplog.records if getattr(record, "code", "") == "OK"]
        return server

    return start


def test_each_thread_gets_its_own_answers(echoing, monkeypatch):
    monkeypatch.setattr(link, "IDLE_SECONDS", 30)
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


def test_a_query_with_a_deadline_shares_a_stream_and_stops_at_both_ends(echoing, monkeypatch):
    def check(timeout):
        monkeypatch.setattr(link, "IDLE_SECONDS", 30)
        server = echoing(client={"timeout": timeout})
        assert [server.ask(1), server.ask(2)] == [1, 2]
        server.script.query.side_effect = work = Blocker()
        with pytest.raises(annsvc.DeadlineExceeded):
            server.ask(3)
        assert work.entered.is_set() and work.left.wait(30)
        server.script.query.side_effect = echo
        assert server.ask(4) == 4
        assert server.answered()[1:] == ["Query", "QueryStream", "QueryStream"]

    at_any_pace(check)


def test_the_server_keeps_a_streamed_query_to_its_own_deadline(echoing, stub, refusal):
    server = echoing()
    server.script.query.side_effect = Blocker()
    requests = iter([{"query": {"vectors": {"values": [1, 2]}}, "timeout_seconds": 0.05}])
    assert refusal(stub(server.address, "QueryStream"), requests, timeout=60) == (
        "DEADLINE_EXCEEDED",
        "the call's deadline has passed",
    )


def test_queries_that_fail_or_are_abandoned_give_their_slots_back(echoing, stub, refusal):
    server = echoing(max_calls=2)
    query, stream = stub(server.address, "Query"), stub(server.address, "QueryStream")
    for _ in range(3):
        assert refusal(query, b"\xff")[0] == "INVALID_ARGUMENT"
        server.script.query.side_effect = work = Blocker()
        call = query.future({"vectors": {"values": [1, 2]}})
        assert work.entered.wait(30)
        call.cancel()
        assert work.left.wait(30)
        server.script.query.side_effect = echo
        assert server.ask(5) == 5
        eventually(lambda: not server.gate.in_flight)
    assert refusal(stream, iter([b"\xff"]))[0] == "INVALID_ARGUMENT"


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        *(("RequestCallEvent", field) for field in ("tag", "success", "call", "call_details", "invocation_metadata")),
        ("BatchOperationEvent", "batch_operations"),
        ("CallDetails", "deadline"),
    ],
)
def test_a_build_of_grpcio_that_lacks_a_field_is_served_the_public_way(scripted, monkeypatch, caplog, kind, field):
    others = {name: None for name in dir(getattr(cygrpc, kind)) if name != field}
    core = SimpleNamespace(**vars(cygrpc) | {kind: SimpleNamespace(**others)})
    monkeypatch.setattr(direct, "importlib", SimpleNamespace(import_module=lambda _: core))
    server = scripted()
    server.script.query.side_effect = echo
    assert server.remote.query([4, 0]).ids.tolist() == [4]
    assert "each query takes a thread" in caplog.text and field in caplog.text


def test_health_fails_once_an_event_cannot_be_read(scripted, monkeypatch, stub):
    server = scripted()
    monkeypatch.setattr(direct._Exchange, "_received", lambda _, event: event.renamed_since)
    call = stub(server.address, "Query").future({})
    eventually(lambda: readiness.health(network.target(server.address), 30) == "NOT_SERVING")
    call.cancel()
    with pytest.raises(annsvc.Unavailable):
        server.remote.query([4, 0])
