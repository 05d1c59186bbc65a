"""Errors, deadlines, overload, retries and draining, over a back end that does what each test tells it to."""

import itertools
import os
import queue
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import annsvc
from annsvc import errors
from annsvc.rpc import gate, network, readiness, transport
from annsvc.rpc.methods import SERVICE_NAME
from annsvc.runtime import limits
from annsvc.types import JobStatus, Rows
from tests.rpc.support import ROW, Blocker, at_any_pace
from tests.support.server import running_server

ERRORS = [kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, errors.Error)]


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(transport, "BACKOFF_SECONDS", (0.001, 0.001))


def health(address):
    return readiness.health(network.target(address), 30)


def test_every_error_keeps_its_class_message_and_status_from_a_call_and_from_a_job(scripted, stub, refusal):
    server = scripted()
    job = server.script.job.return_value = server.script.compact.return_value
    job.status.return_value = JobStatus("1", "compact", "failed")
    for kind in ERRORS:
        server.script.count.side_effect = job.wait.side_effect = kind("k × 2 is 100%")
        for call in (server.remote.count, server.remote.compact):
            with pytest.raises(annsvc.Error, match=r"^k × 2 is 100%$") as caught:
                call()
            assert type(caught.value) is kind
        assert refusal(stub(server.address, "Count"), {})[0] == kind.status


def test_a_huge_error_message_is_cut_and_keeps_its_class(scripted):
    server = scripted()
    server.script.count.side_effect = annsvc.TargetNotMet("\ud800" + "語" * 50_000)
    with pytest.raises(annsvc.TargetNotMet, match=r"語\.\.\.$"):
        server.remote.count()


def test_an_unforeseen_error_is_logged_and_not_shown_to_the_client(scripted, caplog):
    server = scripted()
    server.script.count.side_effect = KeyError("a secret")
    with pytest.raises(annsvc.Error, match="unexpected KeyError") as caught:
        server.remote.count()
    assert "secret" not in str(caught.value)
    assert "a secret" in caplog.text


def test_work_stops_once_its_deadline_has_passed(scripted):
    def check(timeout):
        server = scripted(client={"timeout": timeout})
        server.script.count.side_effect = work = Blocker()
        with pytest.raises(annsvc.DeadlineExceeded):
            server.remote.count()
        assert work.entered.is_set() and work.left.wait(30)
        assert isinstance(work.stopped_by, annsvc.DeadlineExceeded | annsvc.Cancelled)

    at_any_pace(check)


def test_the_timeout_applies_to_each_step_of_a_stream(scripted):
    def check(timeout):
        server = scripted(client={"timeout": timeout})

        def scan(**_):
            for _ in range(7):
                time.sleep(timeout / 5)
                yield ROW
            Blocker()()

        server.script.scan.side_effect, server.script.bulk_upsert.side_effect = scan, Blocker()
        seen = []
        with pytest.raises(annsvc.DeadlineExceeded):
            seen.extend(server.remote.scan())
        assert len(seen) == 7
        with pytest.raises(annsvc.DeadlineExceeded):
            server.remote.bulk_upsert([([1], [[1, 2]])])

    at_any_pace(check)


def test_a_full_server_refuses_calls_but_answers_health_and_recovers(scripted):
    server = scripted(max_calls=1)
    server.script.count.side_effect = work = Blocker()
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(server.remote.count)
        assert work.entered.wait(30)
        with pytest.raises(annsvc.ResourceExhausted, match="limit of 1 calls"):
            server.remote.count()
        assert health(server.address) == "SERVING"
        work.release.set()
        assert first.result() == server.remote.count() == 7


def test_open_streams_do_not_crowd_out_calls_and_an_abandoned_one_frees_its_slot(scripted, monkeypatch):
    server = scripted(max_calls=1, max_streams=1)
    server.script.count.return_value = 3
    server.script.scan.side_effect = lambda **_: iter(lambda: time.sleep(0.01) or ROW, None)
    scan = server.remote.scan()
    next(scan)
    with pytest.raises(annsvc.ResourceExhausted, match="limit of 1 streams"):
        server.remote.scan()
    assert server.remote.count() == 3
    scan.close()
    monkeypatch.setattr(transport, "BACKOFF_SECONDS", (0.05,) * 2000)
    assert len(next(server.remote.scan())) == 1


def test_only_what_is_safe_to_repeat_is_retried(scripted):
    server = scripted()
    server.script.count.side_effect = [annsvc.Unavailable("down"), 5]
    server.script.upsert.side_effect = [annsvc.Unavailable("down"), None]
    server.script.delete.side_effect = [annsvc.Unavailable("down"), 5]
    server.script.get.side_effect = [annsvc.ResourceExhausted("the disk is full"), ROW]
    assert server.remote.count() == 5
    server.remote.upsert([1], [[1, 2]])
    with pytest.raises(annsvc.Unavailable):
        server.remote.delete([1])
    with pytest.raises(annsvc.ResourceExhausted):
        server.remote.get([1])


def test_a_write_that_was_refused_unstarted_is_retried(scripted):
    server = scripted(max_calls=1)
    server.script.count.side_effect, server.script.delete.return_value = (work := Blocker()), 1
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(server.remote.count)
        assert work.entered.wait(30)
        with mock.patch.object(transport.time, "sleep", side_effect=lambda _: (work.release.set(), first.result())):
            assert server.remote.delete([1]) == 1
    assert work.release.is_set()


def test_a_split_write_that_fails_part_way_says_what_is_stored(scripted, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MESSAGE_BYTES", 2000)
    server = scripted()
    server.script.upsert.side_effect = [None, None, annsvc.ResourceExhausted("the disk is full")]
    with pytest.raises(annsvc.ResourceExhausted) as caught:
        server.remote.upsert(range(1000), np.ones((1000, 2)))
    stored = sum(len(call.kwargs["ids"]) for call in server.script.upsert.call_args_list[:2])
    assert f"the disk is full; the call was split, and the first {stored} of the 1,000 rows" in str(caught.value)


def test_health_says_serving_only_after_the_warm_up(scripted, caplog):
    caplog.set_level("INFO", "annsvc")
    seen = []

    def warm_up():
        address = caplog.records[-1].address
        with annsvc.connect(address) as early, pytest.raises(annsvc.Unavailable, match="starting"):
            early.list_collections()
        seen.append(health(address))

    seen.append(health(scripted(warm_up).address))
    assert seen == ["NOT_SERVING", "SERVING"]


def test_draining_finishes_calls_under_way_and_takes_no_more(scripted):
    server = scripted(drain_seconds=60)
    server.script.count.side_effect = work = Blocker()
    with ThreadPoolExecutor(2) as threads, network.target(server.address).channel() as channel:
        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        assert next(watch).status == health_pb2.HealthCheckResponse.SERVING
        call = threads.submit(server.remote.count)
        assert work.entered.wait(30)
        stopping = threads.submit(server.stop)
        assert next(watch).status == health_pb2.HealthCheckResponse.NOT_SERVING
        with pytest.raises(annsvc.Unavailable):
            server.remote.info()
        work.release.set()
        assert call.result() == 7
        stopping.result(30)  # The open watch does not hold it up.


def test_draining_stops_work_that_outlasts_it(scripted):
    server = scripted(drain_seconds=0)
    server.script.count.side_effect = work = Blocker()
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(server.remote.count)
        assert work.entered.wait(30)
        server.stop()
        assert isinstance(work.stopped_by, annsvc.Cancelled)
        assert isinstance(call.exception(), annsvc.Unavailable)


def test_a_second_server_cannot_share_the_port(scripted):
    with pytest.raises(annsvc.FailedPrecondition, match="the port is taken"):
        scripted(listen=scripted().address)


def test_a_closed_client_says_so(scripted):
    database = annsvc.connect(scripted().address)
    database.close()
    with pytest.raises(annsvc.FailedPrecondition, match="closed"):
        database.list_collections()


def test_a_load_that_stalls_is_ended_and_told_why(scripted):
    server, resume = scripted(), threading.Event()
    server.gate.stall_seconds = 0.3

    def load(batches, on_stored):
        try:
            for number, _ in enumerate(batches, 1):
                on_stored(number)
        finally:
            resume.set()

    def batches():
        yield [1], [[1, 2]]
        assert resume.wait(30)

    server.script.bulk_upsert.side_effect = load
    with pytest.raises(annsvc.DeadlineExceeded, match=r"sent no batch .* --stall-seconds"):
        server.remote.bulk_upsert(batches())


@pytest.mark.parametrize(("stall_seconds", "max_streams"), [(0.3, 2), (3000, 1)], ids=["in time", "sooner if crowded"])
def test_a_scan_that_nobody_reads_loses_its_slot(scripted, monkeypatch, stall_seconds, max_streams):
    server, ended = scripted(max_streams=max_streams), threading.Event()

    def scan(**_):
        try:
            yield from itertools.repeat(Rows(np.arange(100_000), np.ones((100_000, 2), np.float32), [{}] * 100_000))
        finally:
            ended.set()

    server.script.scan.side_effect = scan
    paused = server.remote.scan()
    server.gate.stall_seconds = stall_seconds  # Only now, so that it cannot cut the request short.
    monkeypatch.setattr(gate, "CROWDED_PATIENCE", 0.0001)
    assert ended.wait(120)
    with pytest.raises(annsvc.Unavailable, match="stalled"):
        list(paused)


@pytest.mark.parametrize("name", ["Count", "Query", "Scan", "QueryStream"])
def test_a_call_whose_request_never_comes_loses_its_slot(scripted, name):
    server, never = scripted(max_calls=1, max_streams=1), queue.SimpleQueue()
    server.gate.stall_seconds = 1
    with network.target(server.address).channel() as channel:
        call = channel.stream_stream(f"/{SERVICE_NAME}/{name}")(iter(never.get, None), timeout=30)
        assert call.code() is grpc.StatusCode.CANCELLED
        never.put(None)


def test_a_command_waits_for_a_server_that_is_starting_and_says_so(scripted, monkeypatch):
    monkeypatch.setattr(readiness, "UNBOUND_SECONDS", 120)
    monkeypatch.setattr(readiness, "ASK_SECONDS", 120)
    first = scripted()
    first.stop()
    said = queue.SimpleQueue()
    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(readiness.wait_for_start, network.target(first.address), None, said.put)
        assert "nothing listens yet" in said.get(timeout=30)
        heard = []
        scripted(lambda: heard.append((said.get(timeout=30), waiting.done())), listen=first.address)
        assert heard == [(f"Waiting for the server at {first.address}, which is starting.", False)]
        waiting.result(30)


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="finds a thread through /proc")
def test_a_signal_that_another_thread_takes_still_stops_the_server(tmp_path):
    with running_server(tmp_path) as server:
        thread = min(set(map(int, os.listdir(f"/proc/{server.process.pid}/task"))) - {server.process.pid})
        os.kill(thread, signal.SIGTERM)  # It goes to the process, and this thread is the first that is offered it.
        assert server.process.wait(120) == 0
