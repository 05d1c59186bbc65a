"""Live queries move the effort. Each test starts from an index that was tuned to easy queries."""

import numpy as np
import pytest

from annsvc.engine import tasks
from annsvc.engine.monitor import Monitor
from annsvc.engine.settings import CollectionSettings
from annsvc.engine.traffic import LiveQuery
from annsvc.index.linking import FAR, NEAR
from annsvc.shard.view import Probe
from annsvc.tuning import tuner
from tests.support.indexes import texts
from tests.support.oracle import clustered, eventually, nearest, recall
from tests.support.workload import shard

ROWS, EASY = clustered(6000), clustered(3000, seed=1)
UNSEEN = slice(2500, None)
GROUP = np.arange(len(ROWS)) % 2


@pytest.fixture
def items(tended):
    items = tended.fill(ROWS, [{"group": int(group)} for group in GROUP])
    items.reindex("pca", 9, target_recall=0.95, queries=EASY[:600])
    return items


@pytest.fixture
def hard(items):
    """Queries that look like any others, to the walk too, but that this index happens to serve worst."""
    pool = clustered(15_000, seed=2)
    found, truth = (items.query(pool, exact=exact, monitored=False).ids for exact in (False, True))
    worst = np.argsort((found[:, :, None] == truth[:, None, :]).sum(axis=(1, 2)), kind="stable")[:3000]
    return pool[np.random.default_rng(0).permutation(worst)]


def reached(items, queries, k=10, among=None, **options):
    """The recall of queries that the loop never sees."""
    among = np.arange(len(ROWS)) if among is None else among
    hits = items.query(queries[UNSEEN], k, monitored=False, **options)
    return recall(hits.ids, among[nearest(queries[UNSEEN], ROWS[among], k)])


def serve(items, queries, until, k=10, **options):
    rng = np.random.default_rng(0)

    def step():
        items.query(queries[rng.integers(min(len(queries), UNSEEN.start), size=64)], k, **options)
        return not (info := items.info()).jobs and until(info) and info

    return eventually(step)


def is_calibrated_live(info):
    return info.index.query_source == "live"


def test_the_effort_rises_for_hard_queries_and_falls_again_for_easy_ones(items, hard):
    assert reached(items, hard, width=items.info().index.width) < 0.93  # Unguarded.
    raised = serve(items, hard, lambda info: is_calibrated_live(info) and info.live_queries >= 600)
    assert reached(items, hard) >= 0.94
    assert raised.live_recall == pytest.approx(reached(items, hard), abs=0.02)
    assert (raised.index.generation, raised.history[0].recall < raised.history[-1].recall) == (1, True)
    report = items.audit()
    assert (report.query_source, report.stand_in_recall) == ("live", None)
    serve(items, EASY, lambda info: info.index.width < 0.8 * raised.index.width)
    assert reached(items, EASY) >= 0.94


def test_a_flood_of_one_query_counts_once(items, tended):
    before, jitter = items.info().index, np.random.default_rng(0).normal(size=(2000, 48)) * 1e-5
    for part in np.split(ROWS[0] + jitter, 20):
        items.query(part)
        tended.tick_until_settled()
    info = eventually(lambda: (info := items.info()).live_queries and info)
    assert (info.live_queries, info.index) == (1, before)


def test_a_few_hard_queries_are_not_hidden_by_many_easy_ones(items, hard):
    mixed = np.where(np.arange(3000)[:, None] % 12 == 0, hard, ROWS[:3000])
    serve(items, mixed, lambda info: is_calibrated_live(info) and info.live_queries >= 1000 and not info.drift_ratio)
    assert reached(items, hard) >= 0.92


@pytest.mark.parametrize(("k", "where"), [(1, None), (60, None), (10, {"group": 0})])
def test_other_values_of_k_and_filtered_queries_are_learned_from(items, hard, k, where):
    among = np.flatnonzero(GROUP == 0) if where else None
    serve(items, hard, lambda info: info.live_queries >= 500 and info.live_recall >= 0.95, k, where=where)
    assert reached(items, hard, k, among, where=where) >= 0.93


def test_what_was_learned_survives_a_restart_and_queries_stay_off_the_disk_on_request(items, hard, tended):
    def on_disk():
        stored = b"".join(path.read_bytes() for path in tended.path.rglob("*.npz"))
        return sum(query.tobytes() in stored for query in hard[:100])

    serve(items, hard, is_calibrated_live)
    items = tended.reopen()
    assert (items.info().live_queries >= 300, reached(items, hard) >= 0.94, on_disk() > 0) == (True, True, True)
    items.configure(keep_queries=False)
    assert on_disk() == 0
    serve(items, hard, lambda info: info.live_queries >= 600)
    items = tended.reopen()
    assert (items.info().live_queries >= 600, on_disk(), reached(items, hard) >= 0.94) == (True, 0, True)
    assert items.info().history


def test_auto_retune_builds_for_the_live_queries(items, hard):
    serve(items, hard, lambda info: "reindex would be faster" in info.advice)
    items.configure(auto_retune=True)
    assert serve(items, hard, lambda info: info.index.generation == 2).index.query_source == "live"
    assert reached(items, hard) >= 0.94


def test_an_audit_that_has_seen_no_query_says_so(items, hard):
    report, filtered = items.audit(), items.audit(queries=hard[UNSEEN], where={"group": 0})
    assert (report.query_source, report.stand_in_recall is not None) == ("held-out", True)
    assert "have not been seen" in report.advice
    assert filtered.rows == 3000
    actual = reached(items, hard, among=np.flatnonzero(GROUP == 0), where={"group": 0})
    assert filtered.recall == pytest.approx(actual, abs=0.005)


def test_queries_that_come_again_in_a_rush_stay_in_the_sample(items):
    coordinator, vectors = items._coordinator, EASY[:200]
    seen = [LiveQuery(key, Probe(vector, 10, None), 0.0) for key, vector in enumerate(vectors)]
    monitor, record = (
        Monitor(coordinator.schema, coordinator.shards, CollectionSettings(coordinator.shards)),
        coordinator.shards.first.status().current,
    )
    for arrivals in (*(seen[first : first + 50] for first in range(0, 200, 50)), seen):
        monitor.offer(arrivals)
        monitor.recheck(record)
    assert len(monitor.known.sample) == 200


@pytest.mark.usefixtures("small_races")
def test_an_automatic_index_is_chosen_again_once_for_its_live_queries(tended, monkeypatch):
    reviews, would_gain = [], tuner.would_gain
    monkeypatch.setattr(tuner, "would_gain", lambda *given: reviews.append(would_gain(*given)) or reviews[-1])
    monkeypatch.setattr(tuner, "FAR_LINKS", 0)
    monkeypatch.setattr(tasks, "is_costly", lambda *_: False)
    rows, queries = texts(9000, 0), texts(3000, 1, styled=False) + texts(3000, 2) / 8
    items = tended.fill(rows, metric="cosine")
    eventually(lambda: items.info().index)
    assert shard(tended.db, "items").design().index.linking == NEAR
    serve(items, queries, lambda info: info.index.generation == 2 and info.live_queries >= 1000)
    assert shard(tended.db, "items").design().index.linking == FAR
    found = items.query(queries[UNSEEN], monitored=False).ids
    assert recall(found, nearest(queries[UNSEEN], rows, 10, "cosine")) >= 0.94
    items = tended.reopen()
    items.query(queries[:64])
    tended.tick_until_settled()
    assert (reviews, items.info().index.generation) == ([True], 2)
