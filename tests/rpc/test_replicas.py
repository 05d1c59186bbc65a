"""What a call asks of a replica and learns from it, and how a client goes on through another."""

import asyncio
import contextlib
import copy
import json
import queue
import re
import signal
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock
from urllib.error import HTTPError

import grpc
import numpy as np
import pytest

import annsvc
from annsvc import web
from annsvc.rpc import backlog, batching, link, operations, servers, transport
from annsvc.runtime import consistency, limits
from annsvc.runtime.consistency import Consistency
from annsvc.types import JobStatus
from tests.rpc.support import ROW, Blocker, echo
from tests.support.cli import run
from tests.support.oracle import eventually

NAME = r"\d{13}-[0-9a-f]{16}"


def recording(asked, result=None, stale=0.0, **reached):
    """A method of a replica, which notes what was demanded of it."""

    def method(*arguments, **named):
        now = consistency.current.get()
        asked.append(copy.copy(now))
        now.reached.update(reached)
        now.stale_seconds = stale
        if isinstance(result, Exception):
            raise result
        return result(*arguments, **named) if callable(result) else result

    return method


def loading(names, fails_at=None):
    """A replica's bulk load. At the batch `fails_at` it commits, but fails before it says so."""

    def bulk_upsert(batches, on_stored):
        stored, now = 0, consistency.current.get()
        for ids, *_ in batches:
            names.append((int(ids[0]), now.call))
            if ids[0] == fails_at:
                raise annsvc.Unavailable("the bucket did not answer")
            now.reached["rows"] = int(ids[0])
            on_stored(stored := stored + len(ids))

    return bulk_upsert


class Awaited:
    """The asyncio client, driven as the blocking one is."""

    def __init__(self, inner, runner):
        self._inner, self._runner = inner, runner

    def __getattr__(self, name):
        async def scan():
            return [rows async for rows in self._inner.scan()]

        def call(*arguments, **named):
            result = self._runner.run((scan if name == "scan" else getattr(self._inner, name))(*arguments, **named))
            return Awaited(result, self._runner) if isinstance(result, annsvc.AsyncCollection) else result

        return call


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request):
    """Gives the handle of "items" on some servers."""
    with contextlib.ExitStack() as stack:

        def make(*started, **options):
            addresses = [server.address for server in started]
            if request.param == "blocking":
                database = annsvc.connect(addresses, **options)
            else:
                database = Awaited(annsvc.connect_async(addresses, **options), stack.enter_context(asyncio.Runner()))
            stack.callback(database.close)
            return database.collection("items")

        yield make


@pytest.fixture
def replica(scripted):
    """Starts one. A server without the direct way for queries is quicker to stop."""

    def start(direct=False, **settings):
        with mock.patch.object(grpc, "__version__", grpc.__version__ if direct else "9.0.0"):
            return scripted(**{"replica": True, **settings})

    return start


@pytest.mark.parametrize("direct", [True, False])
def test_every_read_carries_the_clients_position_and_may_warn(replica, connect, monkeypatch, direct):
    monkeypatch.setattr(link, "IDLE_SECONDS", 30)
    server, asked = replica(direct), []
    items, script = connect(server, max_staleness=0.25), server.script
    script.upsert.side_effect = recording([], rows=7)
    script.delete.side_effect = recording([], annsvc.NotFound("half done"), other=3)
    items.upsert([1], [[1, 2]])
    with pytest.raises(annsvc.NotFound):
        items.delete([1])
    for method, result in ((script.count, 1), (script.query, echo), (script.scan, [ROW])):
        method.side_effect = recording(asked, result, stale=9.0)
    for read in (items.count, *[lambda: items.query([1, 2])] * 3, lambda: list(items.scan())):
        with pytest.warns(annsvc.StaleWarning):
            read()
    assert [(each.position, each.max_staleness, each.call) for each in asked] == [
        ({"rows": 7, "other": 3}, 0.25, "")
    ] * 5
    assert [each.arrived_at for each in asked] == sorted({each.arrived_at for each in asked})


def test_a_plain_server_reads_none_of_it(scripted, stub):
    server = scripted()
    server.script.count.side_effect = lambda **_: int(consistency.current.get() is None)
    response, call = stub(server.address, "Count").with_call({}, metadata=[("annsvc-position", "?")])
    assert (response.count, call.trailing_metadata()) == (1, ())


def test_every_write_and_job_has_a_name_even_if_its_client_gave_none(replica, stub, refusal):
    server, asked = replica(), []
    for method in ("collection", "create_collection", "_drop_with_aliases", "set_alias", "delete_alias"):
        getattr(server.backend, method).side_effect = recording(asked, annsvc.NotFound("seen"))
    names = [name for name, each in operations.OPERATIONS.items() if each.writes or name in ("Audit", "Sweep")]
    for name in names:
        assert refusal(stub(server.address, name), iter([{}]) if name == "BulkIndex" else {})[1] == "seen"
    assert len({each.call for each in asked if re.fullmatch(NAME, each.call)}) == len(names)


@pytest.mark.parametrize(
    "header",
    [
        *(("annsvc-position", bad) for bad in ("rows", "Rows:1", "rows:-1", ",".join(["a:1"] * 33))),
        *(("annsvc-max-staleness", bad) for bad in ("-1", "nan", "soon")),
        ("annsvc-call", "x" * 256),
    ],
)
def test_a_bad_header_is_refused_by_name(replica, stub, refusal, header):
    code, details = refusal(stub(replica().address, "Delete"), {}, metadata=[header])
    assert code == "INVALID_ARGUMENT" and header[0].removeprefix("annsvc-") in details


def test_a_forgotten_log_lowers_the_staleness_to_the_age_of_its_write(replica, connect):
    server, asked = replica(), []
    items, started = connect(server, max_staleness=3600), time.monotonic()
    server.script.count.side_effect = recording(asked, 0)
    for number in range(9):
        server.script.upsert.side_effect = recording([], **{f"log-{number}": 1})
        items.upsert([1], [[1, 2]])
        items.count()
    assert [each.max_staleness for each in asked[:8]] == [3600] * 8
    assert list(asked[8].position) == [f"log-{number}" for number in range(1, 9)]
    assert 0 < asked[8].max_staleness < time.monotonic() - started


def test_over_http_the_same_travels_in_headers(replica):
    def post(path, body, **headers):
        headers = {"Content-Type": "application/json", **{n.replace("_", "-"): v for n, v in headers.items()}}
        request = urllib.request.Request(f"{url}/v1/collections/items/{path}", json.dumps(body).encode(), headers)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
                return response.read() and response.headers
        except HTTPError as error:
            return error.headers

    server, asked, names = replica(), [], []
    server.script.delete.side_effect = recording(asked, annsvc.Unavailable("later"), rows=5)
    server.script.query.side_effect = recording(asked, echo, stale=2.5)
    server.script.bulk_upsert.side_effect = loading(names)
    with web.serving(server.gate, server.address, web.HttpOptions("127.0.0.1:0", 5)) as url:
        told = post("delete", {"ids": [1]}, idempotency_key="order 17", annsvc_position="rows:2, other:9")
        assert (told["annsvc-position"], told["annsvc-stale"]) == ("other:9,rows:5", None)
        full = ",".join(f"log-{number}:1" for number in range(32))
        assert post("delete", {"ids": [1]}, annsvc_position=full)["annsvc-position"] == full[8:] + ",rows:5"
        told = post("query", {"vector": [1, 2]}, annsvc_position="rows:5", annsvc_max_staleness="0")
        assert (told["annsvc-position"], told["annsvc-stale"]) == (None, "2.500")
        assert post("bulk_index", {"id": 8, "vector": [1, 2]})["annsvc-position"] == "rows:8"
    assert (asked[0].call, asked[2].position, asked[2].max_staleness) == ("order 17", {"rows": 5}, 0)
    assert re.fullmatch(NAME, asked[1].call) and re.fullmatch(NAME, names[0][1])


def in_one_batch(demands, search):
    """The outcome of a query under each demand. They wait behind another, so they are searched together."""
    batcher, first, outcomes = batching.Batcher(1, slow_seconds=600), Blocker(), [queue.SimpleQueue() for _ in demands]

    def searching(vectors):
        return search(vectors) if first.entered.is_set() else first()

    batcher.submit("kind", searching, np.zeros(2), None, lambda _: None, demand=Consistency())
    assert first.entered.wait(60)
    for number, (demand, outcome) in enumerate(zip(demands, outcomes, strict=True)):
        batcher.submit("kind", searching, np.array([number, 0.0]), None, outcome.put, demand=demand)
    first.release.set()
    batcher.close()
    return [outcome.get_nowait() for outcome in outcomes]


def test_a_batch_runs_under_its_strictest_demand():
    asked = []
    members = [
        Consistency({"a": 5, "b": 1}, 1.0, arrived_at=100.0),
        Consistency({"a": 3, "c": 2}, 2.0, arrived_at=101.5),
        Consistency({}, 60.0, arrived_at=102.0),
    ]
    assert [hits.ids[0] for hits in in_one_batch(members, recording(asked, echo, stale=4.0))] == [0, 1, 2]
    assert [(each.position, each.arrived_at - each.max_staleness) for each in asked] == [
        ({"a": 5, "b": 1, "c": 2}, 99.5)
    ]
    assert [member.stale_seconds for member in members] == [4.0, 4.0, 0.0]


def test_a_position_out_of_reach_fails_only_its_own_query():
    def search(vectors):
        if consistency.current.get().position.get("a", 0) > 5:
            raise annsvc.Unavailable("behind")
        return echo(vectors)

    outcomes = in_one_batch([Consistency(each) for each in ({"a": 5}, {"a": 9}, {}, {"a": 5}, {"b": 1})], search)
    assert isinstance(outcomes.pop(1), annsvc.Unavailable)
    assert [hits.ids[0] for hits in outcomes] == [0, 2, 3, 4]


def test_reads_are_spread_and_writes_stay_with_one_server_until_it_fails(replica, connect, monkeypatch):
    monkeypatch.setattr(servers, "AVOID_SECONDS", 0.01)
    monkeypatch.setattr(servers, "STAY_SECONDS", 0)
    three = [replica() for _ in range(3)]
    for number, server in enumerate(three):
        server.script.count.return_value = server.script.delete.return_value = number
        server.script.query.side_effect = partial(lambda number, **_: echo(np.array([[number, 0.0]])), number)
    items = connect(*three)
    assert sorted(items.count() for _ in range(6)) == [0, 0, 1, 1, 2, 2]
    assert sorted(items.query([1, 2]).ids[0] for _ in range(6)) == [0, 0, 1, 1, 2, 2]
    assert [items.delete([1]) for _ in range(3)] == [0, 0, 0]
    three[0].stop()
    assert {items.query([1, 2]).ids[0] for _ in range(6)} == {1, 2}
    assert [items.delete([1]) for _ in range(3)] == [1, 1, 1]
    replica(listen=three[0].address).script.count.return_value = 0
    eventually(lambda: items.count() == 0)
    assert items.delete([1]) == 1


def test_a_lone_callers_reads_stay_a_while_but_those_that_overlap_do_not(replica, monkeypatch):
    monkeypatch.setattr(servers, "STAY_SECONDS", 600)
    both, work = [replica(), replica()], Blocker()
    for number, server in enumerate(both):
        server.script.count.return_value = number
        server.script.get.side_effect = lambda *_, **__: work() and ROW
    with annsvc.connect([each.address for each in both]) as db, ThreadPoolExecutor(1) as thread:
        items = db.collection("items")
        [first] = {items.count() for _ in range(4)}
        thread.submit(items.get, [1])
        assert work.entered.wait(30)
        beside = items.count()
        work.release.set()
    assert beside != first


def test_each_part_of_a_write_is_named_once_and_repeated_under_that_name(replica, connect, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MESSAGE_BYTES", 2000)
    first, second, failed, done = replica(), replica(), [], []
    first.script.delete.side_effect = recording(failed, annsvc.Unavailable("the bucket did not answer"))
    second.script.delete.side_effect = recording(done, lambda ids: len(ids))
    assert connect(first, second).delete(range(300)) == 300
    assert failed[0].call == done[0].call
    assert len({each.call for each in done}) == len(done) == 3


def test_a_write_that_may_have_run_is_repeated_only_on_replicas(replica, connect):
    alone, fronts = replica(), [replica(replica=False), replica(replica=False)]
    for server in (alone, *fronts):
        server.script.delete.side_effect = [annsvc.Unavailable("down"), 5]
    assert connect(alone).delete([1]) == 5
    with pytest.raises(annsvc.Unavailable):
        connect(*fronts).delete([1])
    fronts[1].script.delete.assert_not_called()


def test_a_client_of_replicas_tries_for_as_long_as_it_may(replica, connect, monkeypatch):
    monkeypatch.setattr(transport, "BACKOFF_SECONDS", (0.001,))
    server = replica()
    server.script.count.side_effect = [annsvc.Unavailable("down")] * 20 + [5]
    items = connect(server)
    assert items.count() == 5
    monkeypatch.setattr(transport, "PATIENCE_SECONDS", 0.1)
    server.script.count.side_effect = annsvc.Unavailable("still down")
    with pytest.raises(annsvc.Unavailable, match="still down"):
        items.count()


def test_a_full_server_is_passed_over(replica, connect):
    full, other = replica(max_calls=1), replica()
    other.script.delete.return_value = 3
    with full.gate.slots["call"]:
        assert connect(full, other).delete([1]) == 3


def test_a_load_resends_what_was_not_acknowledged_under_the_same_names(replica, connect):
    first, second, before, after, heard, asked = replica(), replica(), [], [], [], []
    first.script.bulk_upsert.side_effect = loading(before, fails_at=6)
    second.script.bulk_upsert.side_effect = loading(after)
    items = connect(first, second)
    assert items.bulk_upsert((([at, at + 1], np.ones((2, 2))) for at in range(0, 40, 2)), heard.append) == 40
    assert heard == list(range(2, 42, 2))
    assert before[-1] == after[0]
    assert [first_id for first_id, _ in before + after[1:]] == list(range(0, 40, 2))
    assert len({name for _, name in before + after}) == 20
    first.script.count.side_effect = second.script.count.side_effect = recording(asked, 0)
    items.count()
    assert asked[0].position == {"rows": 38}


def test_a_load_holds_only_so_much_that_is_not_acknowledged(replica, connect, monkeypatch):
    monkeypatch.setattr(backlog, "MOST_BYTES", 1)
    server, heard, ahead = replica(), [], []
    server.script.bulk_upsert.side_effect = lambda batches, on_stored: [
        on_stored(time.sleep(0.002) or number) for number, _ in enumerate(batches, 1)
    ]
    batches = (ahead.append(at - len(heard)) or ([at], [[1, 2]]) for at in range(40))
    assert connect(server).bulk_upsert(batches, heard.append) == 40
    assert max(ahead) < 4


def test_a_scan_moves_on_only_before_its_first_batch(replica, connect, monkeypatch):
    def breaking(batches, **_):
        yield from batches
        raise annsvc.Unavailable("lost")

    monkeypatch.setattr(servers, "STAY_SECONDS", 0)
    first, second = replica(), replica()
    first.script.scan.side_effect, second.script.scan.return_value = partial(breaking, []), [ROW]
    items = connect(first, second)
    assert [len(list(items.scan())) for _ in range(2)] == [1, 1]
    second.script.scan.side_effect = partial(breaking, [ROW])
    with pytest.raises(annsvc.Unavailable, match=r"scan broke off.*lost"):
        list(items.scan())


def test_a_sweeps_model_is_sought_on_every_server(replica):
    three = [replica() for _ in range(3)]
    for server in three[:2]:
        server.script.job.side_effect = annsvc.Unavailable("it ran elsewhere")
    three[2].script.job.return_value.status.return_value = JobStatus("1", "sweep", "running")
    with annsvc.connect([each.address for each in three]) as db, pytest.raises(annsvc.Error, match="job is running"):
        db.collection("items")._model(job_id="1", method="pca", dim=1)


def test_calls_of_every_shape_leave_a_frozen_server(database, small_messages, replica, monkeypatch):
    """The other server is slow, which must not be taken for frozen."""
    monkeypatch.setattr(servers, "STAY_SECONDS", 0)
    monkeypatch.setattr(link, "IDLE_SECONDS", 30)
    database.create_collection("items", 2).upsert([1], [[1, 2]])
    other, slow = replica(), Blocker()
    other.script.query.side_effect, other.script.scan.return_value = echo, [ROW]
    other.script.bulk_upsert.side_effect, other.script.delete.side_effect = lambda batches, _: list(batches), slow
    other.script.get.return_value = ROW
    addresses, ready, frozen = [small_messages.address, other.address], threading.Semaphore(0), threading.Event()
    works = [
        lambda items: [items.query([1, 2]) for _ in range(2)],
        lambda items: [list(items.scan()) for _ in range(2)],
        lambda items: items.upsert([1], [[1, 2]]),
        lambda items: items.bulk_upsert([([1], [[1, 2]])] * 3),
    ]

    def use(work, asynchronous):
        with asyncio.Runner() as runner:
            db = Awaited(annsvc.connect_async(addresses), runner) if asynchronous else annsvc.connect(addresses)
            with contextlib.closing(db):
                items = db.collection("items")
                for _ in range(4):  # So that both have a session.
                    items.query([1, 2])
                while items.get([7]).ids.size == 0:  # The client hears last from the replica, and so resends a load.
                    pass
                ready.release()
                assert frozen.wait(60)
                work(items)

    with ThreadPoolExecutor(9) as threads, annsvc.connect(addresses[::-1]) as patient:
        waiting = threads.submit(patient.collection("items").delete, [1])
        used = [threads.submit(use, work, asynchronous) for work in works for asynchronous in (False, True)]
        try:
            assert all(ready.acquire(timeout=60) for _ in used)
            small_messages.process.send_signal(signal.SIGSTOP)
            frozen.set()
            for each in used:
                each.result(18)  # gRPC by itself gives up after 20 seconds or more.
        finally:
            small_messages.process.send_signal(signal.SIGCONT)
            slow.release.set()
        assert waiting.result() == 7
    other.script.delete.assert_called_once()


def test_a_command_takes_several_servers(replica):
    dead, live = replica(), replica()
    dead.stop()
    live.backend.list_aliases.return_value = {"latest": "items"}
    assert "latest" in run("alias", "--server", f"{dead.address},{live.address}").output


@pytest.mark.parametrize("options", [{"address": []}, {"address": "127.0.0.1:1,"}, {"max_staleness": -1}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(annsvc.InvalidArgument, match=next(iter(options))):
        annsvc.connect(**{"address": "127.0.0.1:1", **options})
