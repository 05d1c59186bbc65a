import numpy as np
import pytest

import annsvc
from annsvc.audit.recall import Sample
from annsvc.index import ivf
from annsvc.index.effort import Effort
from annsvc.index.layout import Index
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.tuning import tuner
from annsvc.types import ReindexRequest
from tests.support.indexes import chunks, topics
from tests.support.oracle import clustered, nearest, recall
from tests.support.tuning import tune


def tuned_recall(rows, unseen, **request):
    space, live, request = Space(rows, "l2"), np.ones(len(rows), bool), ReindexRequest(**request)
    tuned = tune(space, live, request)
    hits = Scope(space, tuned.index, live).search(unseen, request.tuned_k, tuned.calibration.effort(request.tuned_k))
    return tuned, recall(hits.rows, nearest(unseen, rows, request.tuned_k))


def test_it_reduces_where_that_pays():
    tuned, reached = tuned_recall(clustered(5000, 512), clustered(1000, 512, seed=1), target_recall=0.95)
    assert tuned.index.encoder.dim <= 128
    assert reached >= 0.945


def test_it_keeps_every_dimension_of_isotropic_data_and_says_so():
    rows = np.random.default_rng(0).standard_normal((5500, 100), "f")
    tuned, reached = tuned_recall(rows[:5000], rows[5000:], target_recall=0.95)
    assert tuned.index.encoder.dim == 100
    assert "does not pay" in tuned.summary
    assert reached >= 0.945


def test_held_out_rows_predict_unseen_queries():
    rows, unseen = clustered(12_000), clustered(2000, seed=1)
    space, live = Space(rows, "l2"), np.ones(len(rows), bool)
    scope, effort = Scope(space, tune(space, live, ReindexRequest(reduced_dim=48)).index, live), Effort(10, 10)
    reached = recall(scope.search(unseen, 10, effort).rows, nearest(unseen, rows, 10))
    assert reached < 0.99
    assert Sample.draw(scope, 10, None, 2000, 0).recalls(scope, effort).mean() == pytest.approx(reached, abs=0.012)


def test_it_calibrates_on_queries_from_another_distribution():
    rows, others = clustered(5000), np.ascontiguousarray(clustered(1600, seed=1)[:, ::-1])
    tuned, reached = tuned_recall(rows, others[800:], queries=others[:800], reduced_dim=24, target_recall=0.95)
    assert (tuned.calibration.query_source, tuned.calibration.query_count) == ("given", 600)
    assert reached == pytest.approx(tuned.calibration.recall, abs=0.015)
    assert reached >= 0.945


def test_too_few_queries_for_the_target_are_refused_up_front():
    with pytest.raises(annsvc.TargetNotMet, match="20 queries can show a recall of at most"):
        tuned_recall(clustered(5000), None, queries=clustered(20), target_recall=0.99)


def test_a_memory_budget_is_kept_by_inverted_lists(tmp_path):
    rows, queries = clustered(8000), clustered(500, seed=1)
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 48)
        items.upsert(range(8000), rows)
        assert items.reindex(target_recall=0.95, max_index_bytes=8000 * 50).kind == "ivf"
        assert items.info().index_bytes <= 8000 * 50
        assert recall(items.query(queries).ids, nearest(queries, rows, 10)) >= 0.945


def test_inverted_lists_are_not_tried_because_blends_are_hard(monkeypatch):
    rows, kinds, build = chunks(500, 12, 0.3), set(), Index.build_segment
    monkeypatch.setattr(Index, "build_segment", lambda index, *rest: kinds.add(index.kind) or build(index, *rest))
    monkeypatch.setattr(ivf, "MIN_ROWS", 1000)
    monkeypatch.setattr(tuner, "HARD_WIDTH", 2)
    tuned, reached = tuned_recall(rows, topics(500, 1), target_recall=0.95)
    assert tuned.calibration.width > 20
    assert (kinds, reached >= 0.94) == ({"graph"}, True)
