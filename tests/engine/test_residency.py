"""Collections open when they are used, and close only when descriptors or memory call for it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import annsvc
from annsvc.engine import maintenance, residency
from annsvc.kernels.warmup import compile_in_background
from annsvc.shard import opener
from annsvc.shard.state import State
from tests.support.oracle import clustered, eventually
from tests.support.workload import resident


def open_names(path):
    files = (file.path.partition(f"{path}/collections/")[2] for file in psutil.Process().open_files())
    return {file.partition("/")[0] for file in files if file}


@pytest.fixture
def db(tmp_path, monkeypatch):
    monkeypatch.setenv("ANNSVC_OPEN_COLLECTIONS", "3")
    with annsvc.open(tmp_path) as db:
        yield db


def test_few_are_open_however_many_are_used_from_many_threads(db, tmp_path):
    threads = threading.active_count()
    handles = [db.create_collection(f"c{number}", 2) for number in range(20)]
    assert len(open_names(tmp_path)) <= 3
    eventually(lambda: threading.active_count() <= threads + 2)

    def use(step):
        items = handles[step * 7 % 20]
        items.upsert([step], [[step, 0]], [{"step": step}])
        return items.query([step, 0], k=1, where={"step": step}, include_metadata=True).metadata

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(use, range(200))) == [[{"step": step}] for step in range(200)]
    assert [items.count() for items in handles] == [10] * 20
    assert len(open_names(tmp_path)) <= 3


def test_a_scan_keeps_its_collection_open(db):
    first = db.create_collection("first", 2)
    first.upsert(range(5000), np.ones((5000, 2)))
    scan = first.scan()
    for number in range(6):
        db.create_collection(f"c{number}", 2)
    assert sum(map(len, scan)) == 5000


def test_an_idle_collection_stays_open_and_is_left_alone(db, monkeypatch):
    monkeypatch.setattr(residency, "IDLE_SECONDS", 0)
    monkeypatch.setattr(maintenance, "PAUSE_SECONDS", 0)
    compile_in_background().result()
    items = db.create_collection("items", 2)
    items.upsert([1], [[1, 2]])
    own, ticks = resident(db, "items"), []
    tick = own.coordinator.tick
    monkeypatch.setattr(own.coordinator, "tick", lambda: ticks.append(None) or tick())

    def is_left_alone():
        ticks.clear()
        return own.tick() and not ticks

    eventually(is_left_alone)
    assert db.open_collections() == [items]
    items.upsert([2], [[3, 4]])
    eventually(lambda: ticks)


def test_memory_closes_the_least_recently_used_even_while_they_are_watched(tmp_path, monkeypatch):
    monkeypatch.setattr(residency, "IDLE_SECONDS", 0.3)
    monkeypatch.setenv("ANNSVC_OPEN_BYTES", "30000")
    with annsvc.open(tmp_path) as db:
        old, new = (db.create_collection(name, 2) for name in ("old", "new"))
        for items in (old, new):
            items.upsert(range(1200), np.ones((1200, 2)))
        assert 15_000 < old.info().index_bytes < 30_000
        eventually(lambda: [each.info().name for each in db.open_collections()] == ["new"])
        eventually(lambda: open_names(tmp_path) == {"new"})
        assert old.count() == 1200


def test_a_collection_that_is_slow_to_reopen_is_still_looked_after(db, monkeypatch):
    def after_a_tick(folder):
        ticked.clear()
        eventually(ticked.is_set)
        return State(folder)

    def tick_while_opening():
        """The opening goes on once this has answered, with the files still closed."""
        again = real_tick()
        ticked.set()
        return again

    monkeypatch.setattr(maintenance, "PAUSE_SECONDS", 0)
    compile_in_background().result()
    items, ticked = db.create_collection("items", 2), threading.Event()
    own = resident(db, "items")
    eventually(lambda: own.unload() and own not in db._scheduler._watched)
    real_tick = own.tick
    monkeypatch.setattr(own, "tick", tick_while_opening)
    monkeypatch.setattr(opener, "State", after_a_tick)
    for _ in range(2):
        items.upsert(range(2000), np.ones((2000, 2)))
    eventually(lambda: not items.info().dead_rows)


def test_a_collection_that_is_pushed_out_still_gets_its_first_index(db, tmp_path):
    db.create_collection("large", 8).upsert(range(4200), clustered(4200, 8))
    for number in range(4):
        db.create_collection(f"c{number}", 2)
    eventually(lambda: list(tmp_path.glob("collections/large/*/index-*-projection.npz")), 180)
