"""What a collection costs follows its live rows, and a task that fails holds up no other."""

import json

import numpy as np
import pytest

import annsvc
from annsvc.engine import backoff, traffic
from annsvc.engine.monitor import Monitor
from annsvc.inputs.queries import QueryRequest
from annsvc.inputs.requests import check_filter
from annsvc.shard import compaction
from annsvc.shard.local import LocalShard
from annsvc.shard.state import State
from annsvc.storage import files, text
from annsvc.types import Neighbors
from tests.support.oracle import clustered, eventually
from tests.support.workload import contents, shard, without_maintenance

ROWS = clustered(400, 64)
LONG = "x" * 20_000


def delete_one(items, step):
    items.delete([step])


def delete_a_long_text(items, step):
    if step < 10:
        items.upsert([1000 + step], ROWS[:1], [{"body": LONG}])
        items.delete([1000 + step])


HISTORIES = {
    "one-row updates": lambda items, step: items.update([step], {"views": step}),
    "one-row inserts": lambda items, step: items.upsert([1000 + step], ROWS[step : step + 1]),
    "one-row deletes": delete_one,
    "settings": lambda items, step: items.configure(auto_retune=step % 2 == 0),
    "updates of all rows": lambda items, step: step < 6 and items.update(range(400), {"v": step}),
    "a long text, rewritten": lambda items, step: step < 10 and items.upsert([0], ROWS[:1], [{"body": LONG}]),
    "long texts, deleted": delete_a_long_text,
}


@pytest.fixture
def impatient(monkeypatch):
    for name, value in {"SPARE_BYTES": 10_000, "_SPARE_COMMITS": 30, "_SPARE_REVISIONS": 100}.items():
        monkeypatch.setattr(compaction, name, value)
    monkeypatch.setattr(files, "_sync", lambda *_, **__: None)
    with without_maintenance():
        yield


def history_of(db):
    """The length of the journal, the commits in it and the revisions in memory, as found without the store's counts."""
    home = shard(db, "items")
    [journal] = home.folder.glob("rows-*/journal")
    with home.opener as state:
        return len(data := journal.read_bytes()), data.count(b"\xffAJ"), len(state.snapshot.rows.revised)


@pytest.mark.parametrize("closes_at_once", [False, True])
@pytest.mark.parametrize("history", HISTORIES)
def test_a_store_comes_to_cost_what_its_live_rows_do(impatient, folder, monkeypatch, history, closes_at_once):
    monkeypatch.setattr("annsvc.engine.maintenance.PAUSE_SECONDS", 0)
    items = folder.fill(ROWS)
    for step in range(80):
        HISTORIES[history](items, step)
    expected = contents(items)
    if closes_at_once:
        items = folder.reopen()
    else:
        folder.tick_until_settled()
    size, commits, revisions = history_of(folder.db)
    assert (contents(items), commits < 10, revisions) == (expected, True, 0)
    assert size < sum(40 + len(json.dumps(fields)) for _, fields in expected.values()) + 10_000
    assert not shard(folder.db, "items").status().bloated


def test_the_count_of_live_bytes_is_the_same_after_opening_and_near_what_a_compaction_leaves(folder):
    def footprint():
        with shard(folder.db, "items").opener as state:
            return state.snapshot.rows.footprint

    items, rng = folder.db.create_collection("items", 64, id_type="str"), np.random.default_rng(0)
    for _ in range(6):
        ids = [f"é{number:03}" for number in rng.integers(400, size=100)]
        items.upsert(
            ids, ROWS[:100], [{"body": "x" * size} if size % 2 else {} for size in rng.integers(500, size=100)]
        )
        items.update(ids[:20], {"more": "y" * rng.integers(200)})
        items.delete(ids[10:30])
    before = footprint()
    items = folder.reopen()
    assert footprint() == before
    items.compact()
    assert footprint().stored_bytes == pytest.approx(before.live_bytes, rel=0.02)


def test_a_compaction_that_drops_no_row_keeps_the_index_and_its_calibration(impatient, folder):
    items = folder.fill(ROWS)
    items.reindex("pca", 32)
    items.update(range(400), {"seen": True})
    record, hits = shard(folder.db, "items").status().current, items.query(ROWS).ids
    items.compact()
    items = folder.reopen()
    assert (history_of(folder.db)[2], shard(folder.db, "items").status().current) == (0, record)
    np.testing.assert_array_equal(items.query(ROWS).ids, hits)


def test_a_compaction_without_room_is_reported_until_there_is_some(tended, rows, monkeypatch):
    monkeypatch.setattr(backoff, "RETRY_SECONDS", 0.1)
    items = tended.fill(rows)
    with monkeypatch.context() as patch:
        patch.setattr(files, "free_bytes", lambda _: 100_000)
        items.delete(range(1500))
        problem = eventually(lambda: (info := items.info()).problem and info)
        assert ("no room" in problem.problem, "shard 0" in problem.problem) == (True, problem.shards > 1)
        assert problem.dead_rows == 1500
    eventually(lambda: not (info := items.info()).dead_rows and not info.problem)


@pytest.mark.parametrize("failing", ["compact", "flush", "verify_some", "save_derived", "recheck"])
def test_a_task_that_keeps_failing_holds_up_no_other(folder, monkeypatch, failing):
    def fail(*_):
        raise annsvc.ResourceExhausted(f"{failing} is out of order")

    def noting(name, work):
        return lambda *arguments: (done.add(name), work(*arguments))[1]

    done, owners = set(), dict.fromkeys(["compact", "flush", "verify_some", "save_derived"], LocalShard)
    owners["recheck"] = Monitor
    monkeypatch.setattr(State, "is_verifying", True)
    monkeypatch.setattr(backoff, "RETRY_SECONDS", 3600)
    monkeypatch.setattr(compaction, "SPARE_BYTES", 1000)
    monkeypatch.setattr(text, "UNSAVED", 10)
    monkeypatch.setattr("annsvc.engine.maintenance.PAUSE_SECONDS", 0)
    with without_maintenance():
        items = folder.fill(ROWS[:200], [{"body": "word"}] * 200)
        items.reindex("truncate", 64)
        for name, owner in owners.items():
            monkeypatch.setattr(owner, name, fail if name == failing else noting(name, getattr(owner, name)))
        items.configure(text_field="body")
        for _ in range(3):
            items.upsert(range(200), ROWS[:200], [{"body": "other word"}] * 200)
        items.query(ROWS[:5])
        folder.tick_until_settled()
        assert (done, items.info().problem.count(f"{failing} is out of order")) == (owners.keys() - {failing}, 1)


def sampled(where):
    sampler, hits = traffic.Sampler(), Neighbors(np.array([[1, 2, 3]]), np.ones((1, 3), np.float32))
    sampler.offer(QueryRequest(ROWS[:1], None, 3, check_filter(where)), hits, 0.0)
    return [seen.probe.where for seen in sampler.take()]


@pytest.mark.parametrize("kind", [list, tuple, set, np.array, lambda values: np.array(values, object)])
def test_the_live_sample_keeps_a_plain_copy_of_a_short_filter_and_no_long_one(kind):
    [kept] = sampled({"n": {"$in": kind([7])}})
    assert (kept, type(kept["n"]["$in"])) == ({"n": {"$in": [7]}}, list)
    assert sampled({"$not": {"n": {"$in": kind(range(5000))}}}) == []
