import threading

import numpy as np
import pytest

from annsvc.engine import indexing
from annsvc.runtime import progress
from annsvc.shard import local, segments
from tests.support.oracle import clustered, eventually, nearest, recall

QUERIES = clustered(400, seed=1)


@pytest.fixture
def folder(tended):
    return tended


def idle(items):
    return eventually(lambda: not (info := items.info()).jobs and info)


def elsewhere(rows):
    """The same shape of data along other directions."""
    return np.ascontiguousarray(rows[:, ::-1])


def test_the_first_index_waits_for_a_bulk_load_and_then_aims_at_95(folder):
    rows, items = clustered(5000), folder.db.create_collection("items", 48)

    def batches():
        yield range(4500), rows[:4500]
        folder.tick_until_settled()
        assert (items.info().index, items.info().jobs) == (None, ())
        assert recall(items.query(QUERIES).ids, nearest(QUERIES, rows[:4500], 10)) == 1
        yield range(4500, 5000), rows[4500:]

    items.bulk_upsert(batches())
    assert eventually(lambda: items.info().index).target_recall == 0.95
    assert recall(items.query(QUERIES).ids, nearest(QUERIES, rows, 10)) >= 0.945


def test_the_first_index_gives_way_to_an_explicit_one(folder, monkeypatch):
    def tune_until_cancelled(*given):
        if not given[2].automatic:
            return reindex(*given)
        begun.set()
        eventually(progress.checkpoint)

    begun, reindex = threading.Event(), indexing.reindex
    monkeypatch.setattr(indexing, "reindex", tune_until_cancelled)
    items = folder.fill(clustered(4200))
    eventually(begun.is_set)
    automatic = items.job(items.info().jobs[0].id)
    assert items.reindex("truncate", 48).generation == 1
    assert automatic.status().state == "cancelled"


def test_fresh_rows_are_folded_and_segments_stay_few(folder, monkeypatch):
    monkeypatch.setattr(segments, "LARGE", 1500)
    rows = clustered(9000)
    items = folder.fill(rows[:2000])
    items.reindex("pca", 32)
    for first in range(2000, 9000, 500):
        items.upsert(range(first, first + 500), rows[first : first + 500])
        items.delete([first - 1000])
        assert items.query(rows[first], k=1, width=100).ids.tolist() == [first]
    eventually(lambda: (info := idle(items)).fresh_rows == 0 and info.segments <= 3 * info.shards)
    items, kept = folder.reopen(), np.setdiff1d(np.arange(9000), np.arange(1000, 8000, 500))
    assert items.page(limit=10_000).ids.tolist() == kept.tolist()
    assert recall(items.query(QUERIES).ids, kept[nearest(QUERIES, rows[kept], 10)]) >= 0.945


def test_dead_rows_are_compacted_unasked(folder, rows):
    items = folder.fill(rows)
    items.reindex("pca", 32)
    items.upsert(range(3000), rows[::-1])
    assert eventually(lambda: (info := idle(items)).dead_rows == 0 and info).count == 3000
    assert recall(items.query(QUERIES).ids, nearest(QUERIES, rows[::-1], 10)) >= 0.945


def test_drift_is_flagged_for_other_data_only_and_a_reindex_clears_it(folder, rows):
    items = folder.fill(rows)
    items.reindex("pca", 16)
    items.upsert(range(3000, 3500), clustered(500, seed=2))
    assert (items.info().drift, items.info().drift_ratio) == (False, pytest.approx(1, abs=0.1))
    items.upsert(range(3500, 4000), elsewhere(clustered(500, seed=3)))
    items.delete(range(500))
    items.compact()
    items = folder.reopen()
    assert items.info().drift
    items.reindex("pca", 32)
    assert not items.info().drift


def test_a_new_topic_widens_an_index_that_was_asked_for_and_replaces_it_only_with_auto_retune(folder, rows):
    items, others = folder.fill(rows), elsewhere(clustered(4000, seed=2))
    items.reindex("pca", 30, target_recall=0.95)
    items.upsert(range(3000, 7000), others)
    traffic, truth = elsewhere(clustered(2000, seed=3)), nearest(elsewhere(QUERIES), np.vstack([rows, others]), 10)
    info = eventually(lambda: items.query(traffic) and (info := idle(items)).index.query_source == "live" and info)
    assert recall(items.query(elsewhere(QUERIES), monitored=False).ids, truth) >= 0.94
    assert (info.index.generation, info.drift, "reindex would be faster" in info.advice) == (1, True, True)
    items = folder.reopen()
    folder.tick_until_settled()
    assert items._coordinator.maintenance.drift.found
    assert idle(items).index.query_source == "live"
    items.configure(auto_retune=True)
    eventually(lambda: items.info().index.generation == 2, 180)
    assert not items.info().drift


def test_an_automatic_index_follows_rows_from_another_model(folder):
    rows = clustered(4200, 160)
    items, queries = folder.fill(rows), elsewhere(clustered(400, 160, seed=1))
    eventually(lambda: items.info().index)
    items.upsert(range(4200), elsewhere(rows))
    truth = nearest(queries, elsewhere(rows), 10)
    eventually(lambda: not (info := idle(items)).dead_rows and recall(items.query(queries).ids, truth) >= 0.94 and info)
    assert eventually(lambda: not (info := idle(items)).drift and info).index.generation > 1


def test_a_stalled_load_stops_holding_back_upkeep(folder, rows, monkeypatch):
    monkeypatch.setattr(local, "STALLED_SECONDS", 0.3)
    items = folder.fill(rows[:2000])
    items.reindex("pca", 16)

    def batches():
        yield range(2000, 3000), rows[2000:]
        eventually(lambda: items.info().fresh_rows == 0)

    assert items.bulk_upsert(batches()) == 1000
