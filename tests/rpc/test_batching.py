"""Queries that wait together share a search, and no caller can tell."""

import queue
import threading
from functools import partial

import numpy as np
import pytest

import annsvc
from annsvc.rpc import batching, direct, operations
from annsvc.rpc.gate import Gate
from annsvc.rpc.keys import KeyRing
from annsvc.runtime import progress

ROWS = np.random.default_rng(0).normal(size=(200, 4)).astype(np.float32)


class Held:
    """A gate over real rows, whose first search waits to be let go, so that later queries queue behind it."""

    def __init__(self, database, monkeypatch):
        self.items = database.create_collection("items", 4)
        self.items.upsert(range(200), ROWS, [{"odd": row % 2 == 1, "n": row % 2} for row in range(200)])
        self.gate, self.sizes = Gate(database, KeyRing(), 64, 1, 60), []
        self.gate.batcher = batching.Batcher(cores=2, slow_seconds=600)
        self.gate.open, self.entered, self.go = True, threading.Event(), threading.Event()
        monkeypatch.setattr(operations.answers, "query", partial(self._search, operations.answers.query))

    def _search(self, search, collection, arguments):
        self.sizes.append(arguments["vectors"].size // 4)
        if not self.entered.is_set():
            self.entered.set()
            assert self.go.wait(60)
        progress.checkpoint()
        return search(collection, arguments)

    def ask(self, vector, alive=True, **options):
        outcome, call = queue.SimpleQueue(), self.gate.admit(operations.QUERY, None, lambda: alive)
        operations.submit_query({"collection": "items", "vectors": vector, **options}, call, outcome.put)
        assert self.entered.wait(60)
        return partial(outcome.get, timeout=60)


@pytest.fixture
def held(tmp_path, monkeypatch):
    with annsvc.open(tmp_path) as database:
        yield (server := Held(database, monkeypatch))
        server.go.set()
        server.gate.batcher.close()


@pytest.mark.parametrize("shape", [(4,), (1, 4)])
def test_a_lone_query_starts_at_once_and_those_behind_it_are_one_search(held, shape):
    options = {"k": 3, "where": {"odd": True}, "include_metadata": True, "include_vectors": True}
    vectors = ROWS[:20].reshape(20, *shape)
    asked = [held.ask(vector, **options) for vector in vectors]
    held.go.set()
    for vector, answer in zip(vectors, asked, strict=True):
        hits, alone = answer(), held.items.query(vector, **options)
        assert (hits.ids.tolist(), hits.metadata) == (alone.ids.tolist(), alone.metadata)
        assert np.allclose(hits.distances, alone.distances, atol=1e-5)
        assert np.array_equal(hits.vectors, alone.vectors)
    assert held.sizes == [1, 19]


def test_a_slow_query_holds_up_no_other_kind(held):
    held.ask(ROWS[0], where={"n": 1})
    assert held.ask(ROWS[0], where={"n": True})().ids.size == 0  # Though True == 1.
    assert held.ask(ROWS[0], where={"n": 1}, k=2)().ids.size == 2
    assert held.ask(ROWS[:2], where={"n": 1})().ids.shape == (2, 10)


def test_a_slow_search_leaves_the_other_cores_to_its_own_kind(held):
    held.gate.batcher = batching.Batcher(cores=2, slow_seconds=0)
    held.ask(ROWS[0])
    assert held.ask(ROWS[1])().ids[0] == 1


def test_one_callers_bad_vector_or_departure_fails_no_other(held):
    held.ask(ROWS[0])
    asked = [held.ask(ROWS[1], alive=False), held.ask(ROWS[2] * np.nan), held.ask(ROWS[3]), held.ask(ROWS[4], False)]
    held.go.set()
    assert "row 0 has NaN" in str(asked[1]())
    assert asked[2]().ids[0] == 3


def test_a_batch_stops_once_all_its_callers_have_gone(held):
    held.ask(ROWS[0])
    asked = [held.ask(vector, alive=False) for vector in ROWS[:3]]
    held.go.set()
    assert [type(answer()) for answer in asked] == [annsvc.Cancelled] * 3


@pytest.mark.parametrize(
    ("alone", "kind", "quick_seconds", "here"),
    [(True, "same", 600, True), (False, "same", 600, False), (True, "other", 600, False), (True, "same", 0, False)],
)
def test_only_a_lone_callers_quick_query_stays_on_the_receiving_thread(alone, kind, quick_seconds, here):
    batcher, searchers = batching.Batcher(quick_seconds=quick_seconds, lately_seconds=600), queue.SimpleQueue()
    for each, expected in (("same", False), (kind, here)):
        batcher.submit(each, lambda _: threading.current_thread(), ROWS[0], None, searchers.put, alone)
        assert (searchers.get(timeout=60) is threading.current_thread()) == expected
    batcher.close()


def fill_slots(gate):
    for _ in range(gate.slots["call"].size):
        gate.slots["call"].take()
    return gate.slots["call"]


def test_a_call_in_a_burst_waits_for_the_slot_that_a_search_frees(held):
    held.ask(ROWS[0])
    slots = fill_slots(held.gate)
    threading.Timer(0.05, slots.give_back).start()
    direct.Bursts(held.gate, 600).wait_for_slot()
    slots.take()


@pytest.mark.parametrize(("searching", "seconds"), [(True, 0.01), (False, 600)])
def test_a_call_is_refused_if_the_burst_lasts_or_no_search_will_free_a_slot(held, searching, seconds):
    if searching:
        held.ask(ROWS[0])
    slots = fill_slots(held.gate)
    direct.Bursts(held.gate, seconds).wait_for_slot()
    with pytest.raises(annsvc.ResourceExhausted):
        slots.take()


class Searches:
    """Searches that say when they begin, and end when let go. Each answers with its thread."""

    def __init__(self, **settings):
        self.batcher, self.go = batching.Batcher(**settings), threading.Event()
        self.begun, self.answers = queue.SimpleQueue(), queue.SimpleQueue()

    def submit(self, *kinds):
        for kind in kinds:
            self.batcher.submit(kind, partial(self._search, kind), ROWS[0], None, self.answers.put)

    def _search(self, kind, _):
        self.begun.put(kind)
        assert self.go.wait(60)
        return threading.current_thread()

    def next_begun(self, count):
        return [self.begun.get(timeout=60) for _ in range(count)]

    def finish(self):
        self.go.set()
        self.batcher.close()
        return [self.answers.get_nowait() for _ in range(self.answers.qsize())]


def test_different_kinds_run_on_every_core_and_on_no_more_threads():
    searches = Searches(cores=2, slow_seconds=600)
    searches.submit(*range(20))
    assert set(searches.next_begun(2)) == {0, 1}
    searchers = searches.finish()
    assert (len(searchers), len(set(searchers))) == (20, 2)


def test_a_busy_kind_takes_its_turn_behind_those_that_wait():
    searches = Searches(cores=1, slow_seconds=600)
    searches.submit("busy")
    searches.next_begun(1)
    searches.submit("busy", "second", "third")
    searches.finish()
    assert searches.next_begun(3) == ["second", "third", "busy"]


def test_slow_searches_on_every_core_hold_up_no_other_kind():
    searches = Searches(cores=2, slow_seconds=0.02)
    for kinds in (range(6), range(6, 12)):
        searches.submit(*kinds)
        assert set(searches.next_begun(6)) == set(kinds)
    assert len(searches.finish()) == 12
