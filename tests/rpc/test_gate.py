"""Errors, deadlines, overload, retries and draining, over a back end that does what each test tells it to."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import annsvc
from annsvc import errors, limits, progress
from annsvc.rpc import network, transport
from annsvc.types import JobStatus, Rows

ERRORS = [kind for kind in vars(errors).values() if isinstance(kind, type)]
ROW = Rows(np.arange(1), np.ones((1, 2), np.float32), [{}])


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(transport, "_BACKOFF_SECONDS", (0.001, 0.001))


class Blocker:
    """Work that goes on until it is released or its watcher stops it."""

    def __init__(self):
        self.entered, self.release, self.left = threading.Event(), threading.Event(), threading.Event()
        self.stopped_by = None

    def __call__(self, *_, **__):
        self.entered.set()
        try:
            while not self.release.wait(0.005):
                progress.checkpoint()
        except annsvc.Error as error:
            self.stopped_by = error
            raise
        finally:
            self.left.set()
        return 7


def health(address):
    with network.target(address).channel() as channel:
        response = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30)
    return response.ServingStatus.Name(response.status)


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
    server = scripted(client={"timeout": 0.5})
    server.script.count.side_effect = work = Blocker()
    with pytest.raises(annsvc.DeadlineExceeded):
        server.remote.count()
    assert work.left.wait(30)
    assert isinstance(work.stopped_by, annsvc.DeadlineExceeded | annsvc.Cancelled)


def test_the_timeout_applies_to_each_step_of_a_stream(scripted):
    server = scripted(client={"timeout": 0.5})

    def scan(_):
        for _ in range(7):
            time.sleep(0.1)
            yield ROW
        Blocker()()

    server.script.scan.side_effect, server.script.bulk_upsert.side_effect = scan, Blocker()
    seen = []
    with pytest.raises(annsvc.DeadlineExceeded):
        seen.extend(server.remote.scan())
    assert len(seen) == 7
    with pytest.raises(annsvc.DeadlineExceeded):
        server.remote.bulk_upsert([([1], [[1, 2]])])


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
    server.script.scan.side_effect = lambda _: iter(lambda: time.sleep(0.01) or ROW, None)
    scan = server.remote.scan()
    next(scan)
    with pytest.raises(annsvc.ResourceExhausted, match="limit of 1 streams"):
        server.remote.scan()
    assert server.remote.count() == 3
    scan.close()
    monkeypatch.setattr(transport, "_BACKOFF_SECONDS", (0.05,) * 200)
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
