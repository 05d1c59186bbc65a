"""The target holds from the first query after a change, with no maintenance to help, and the verdict is true."""

import numpy as np
import pytest

import annsvc
from annsvc.index import guard
from tests.support.oracle import eventually, nearest, recall
from tests.support.shards import ShardedDatabase
from tests.support.workload import without_maintenance


def draw(count, seed, power=-0.8):
    return (np.random.default_rng(seed).standard_normal((count, 48)) * np.arange(1, 49) ** power).astype("f")


ROWS, USUAL = draw(9000, 0), draw(1600, 1)


def tuned(db, kind="graph"):
    items = db.create_collection("items", 48)
    items.upsert(range(len(ROWS)), ROWS)
    items.reindex("pca", 24, kind=kind, target_recall=0.9, queries=USUAL[:1200])
    return items


def singly(items, queries, **options):
    return np.array([items.query(query, **options).ids for query in queries])


@pytest.mark.parametrize(("opener", "kind"), [(annsvc.open, "graph"), (annsvc.open, "ivf"), (ShardedDatabase, "graph")])
def test_queries_near_rows_that_the_projection_does_not_suit(tmp_path, opener, kind):
    new, queries = draw(4000, 2)[:, ::-1], draw(160, 3)[:, ::-1]
    truth = nearest(queries, np.vstack([ROWS, new]), 10)
    with without_maintenance(), opener(tmp_path) as db:
        items = tuned(db, kind)
        assert items.info().verdict == "holds"
        items.upsert(range(9000, 13_000), new)
        assert (items.info().verdict, items.info().fresh_rows) == ("unsure", 0)
        assert recall(items.query(queries, width=items.info().index.width).ids, truth) < 0.7
        assert recall(singly(items, queries[:60]), truth[:60]) >= 0.9
        assert recall(items.query(queries[60:]).ids, truth[60:]) >= 0.9


def test_harder_queries_are_checked_for_as_long_as_they_need_it_and_usual_ones_are_left_alone(tmp_path, monkeypatch):
    checked, check, hard = [], guard.Guard.check, draw(300, 4, 1.0) / 40
    monkeypatch.setattr(guard.Guard, "check", lambda *given: checked.append(None) or check(*given))
    with without_maintenance(), annsvc.open(tmp_path) as db:
        items = tuned(db)
        singly(items, USUAL[1200:])
        assert (len(checked) <= 8, items.info().verdict) == (True, "holds")
        assert recall(items.query(hard, target_recall=0.9).ids, nearest(hard, ROWS, 10)) < 0.8
        assert recall(singly(items, hard), nearest(hard, ROWS, 10)) >= 0.9
        assert (len(checked) >= 295, "unlike" in items.info().verdict_reason) == (True, True)
        eventually(lambda: items.query(USUAL[:400]) and items.info().verdict == "holds")


@pytest.mark.parametrize("keep_queries", [True, False])
def test_what_was_measured_survives_a_restart_for_each_k_until_the_rows_change(tended, keep_queries):
    items = tuned(tended.db)
    items.configure(keep_queries=keep_queries)

    def measured():
        items.query(USUAL[:200], k=10), items.query(USUAL[200:400], k=3)
        info = items.info()
        counts = {each.k: each.queries for each in info.recall_by_k}
        return min(counts.get(3, 0), counts.get(10, 0)) >= 150 and info.verdict == "holds" and not info.jobs

    eventually(measured)
    with without_maintenance():
        before = tended.reopen().info()
        after = (items := tended.reopen()).info()
        assert (after.recall_by_k, after.measured_at) == (before.recall_by_k, before.measured_at)
        assert ({each.k for each in after.recall_by_k}, after.measured_at > 0) == ({3, 10}, True)
        items.delete(range(1000))
        assert (items.info().verdict, items.info().recall_by_k) == ("unsure", ())


def test_evidence_is_renewed_after_the_rows_change_with_no_new_query(tended):
    items = tuned(tended.db)
    eventually(lambda: items.query(USUAL[:400]) and items.info().live_queries >= 300)
    items.delete(range(1000))
    eventually(lambda: items.info().recall_by_k)


def test_old_evidence_does_not_come_back_when_a_compaction_restores_the_old_counts(tended):
    items = tuned(tended.db)
    eventually(lambda: items.query(USUAL[:400]) and items.info().live_queries >= 300)
    with without_maintenance():
        items = tended.reopen()
        assert items.info().recall_by_k
        items.upsert(range(len(ROWS)), draw(len(ROWS), 5))
        items.compact()
        assert (items.info().verdict, items.info().recall_by_k) == ("unsure", ())
