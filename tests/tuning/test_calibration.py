import json
from dataclasses import replace

import numpy as np
import pytest

from annsvc.audit.recall import Sample
from annsvc.errors import TargetNotMet
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.tuning.calibration import Calibration, calibrate, recalibrate
from annsvc.tuning.synthetic import synthetic_queries, synthetic_sample
from annsvc.tuning.tuner import verify
from annsvc.tuning.values import Choice
from annsvc.types import ReindexRequest
from tests.support.indexes import chunks, indexed, recalls_of, topics
from tests.support.oracle import clustered
from tests.support.tuning import tune

NEW_TOPICS = topics(2000, 1)


def on_stand_ins(scope, target=0.95):
    return calibrate(scope, synthetic_sample(scope, 10, 500, 0), target, 1.0, 20)


def reached(scope, queries, effort, k=10):
    return recalls_of(scope.search(queries, k, effort), queries, scope.space.originals, scope.metric).mean()


@pytest.fixture(scope="module")
def documents():
    scope = indexed(chunks(750, 16, 0.6), "cosine")
    return scope, on_stand_ins(scope)


def test_the_target_holds_for_queries_that_are_harder_than_rows(documents):
    scope, calibration = documents
    assert calibration.query_source == "stand-in"
    assert reached(scope, NEW_TOPICS, calibration.effort(10)) >= 0.94
    assert reached(scope, NEW_TOPICS, calibration.effort_for(10, 0.99)) >= 0.98
    on_rows = calibrate(scope, Sample.draw(scope, 10, None, 500, 0), 0.95, 1.0, 20)
    assert reached(scope, NEW_TOPICS, on_rows.effort(10, on_rows.width)) < 0.9


@pytest.mark.parametrize(
    "times, spread",
    [(3, 0), (6, 0), (12, 0), (12, 0.03), (3, 0.35)],
    ids=["3 copies", "6 copies", "12 copies", "near-copies", "shifted versions"],
)
def test_copies_do_not_answer_for_each_other(times, spread):
    scope = indexed(chunks(7200 // times, times, spread), "cosine", dim=32)
    assert reached(scope, NEW_TOPICS, on_stand_ins(scope).effort(10)) >= 0.94


def test_live_queries_lower_the_effort_but_leave_a_harder_kind_its_width(documents):
    scope, cautious = documents
    easy = chunks(750, 1, 0.6, seed=1)
    learned = recalibrate(scope, Sample.of(scope, easy[:400], 10, "live"), cautious)
    assert (learned.query_source, learned.ladders) == ("live", cautious.ladders)
    assert reached(scope, easy[400:], learned.effort(10)) >= 0.945
    spent = [scope.search(easy, 10, each.effort(10)).widths.mean() for each in (learned, cautious)]
    assert spent[0] <= spent[1]
    fixed = learned.effort(10, round(spent[0]))
    assert reached(scope, NEW_TOPICS, learned.effort(10)) > reached(scope, NEW_TOPICS, fixed) + 0.05


def test_an_easy_kind_does_not_hide_a_hard_one(documents):
    scope, cautious = documents
    mixed = np.vstack([chunks(750, 1, 0.3, seed=1), topics(150, 2)])
    learned = recalibrate(scope, Sample.of(scope, mixed, 10, "live"), cautious)
    each = recalls_of(hits := scope.search(mixed, 10, learned.effort(10)), mixed, scope.space.originals, "cosine")
    assert each[np.argsort(hits.widths, kind="stable")[-180:]].mean() >= 0.9
    fixed = learned.fixed(10, round(hits.widths.mean()))
    assert reached(scope, mixed, fixed) >= 0.94  # A mean that looks well enough.
    assert reached(scope, NEW_TOPICS, learned.effort(10)) > 0.875
    assert reached(scope, NEW_TOPICS, fixed) < 0.8


@pytest.mark.parametrize("k", [1, 30, 300, 900])
def test_other_values_of_k_reach_the_target_under_inner_product(k, lengths_differ):
    scope, calibration = lengths_differ
    assert reached(scope, clustered(200, seed=1), calibration.effort(k), k) >= 0.94


@pytest.fixture(scope="module")
def lengths_differ():
    scope = indexed(clustered(12_000) * np.random.default_rng(0).lognormal(0, 0.5, (12_000, 1)).astype("f"), "ip", 24)
    return scope, on_stand_ins(scope)


def test_a_k_beyond_what_was_measured_is_searched_exactly(documents):
    _, calibration = documents
    assert calibration.effort(1000).width >= 1000
    assert calibration.effort(5000) is None


@pytest.mark.parametrize("count", [1, 20])
def test_a_few_rows_are_no_evidence(count):
    rows = clustered(count, 200)
    tuned = tune(Space(rows, "cosine"), np.ones(count, bool), ReindexRequest(target_recall=0.95))
    assert "no evidence" in tuned.summary
    assert tuned.index.encoder.dim == 200
    assert tuned.calibration.effort(10) is tuned.calibration.effort_for(10, 0.5) is None
    assert tuned.calibration.effort(10, 15).width == 15


def test_a_target_that_no_width_reaches_means_exact_search():
    calibration = on_stand_ins(indexed(topics(4000, 0), dim=1))
    assert not calibration.met
    assert calibration.effort(10) is None


def test_stand_ins_that_are_out_of_reach_do_not_refuse_an_index_that_serves_rows():
    scope = indexed(chunks(250, 16, 0.1), dim=2)
    hard = Sample.of(scope, NEW_TOPICS[:400], 10, "stand-in")
    request = ReindexRequest(target_recall=0.9)
    tuned = verify(scope, Choice(scope.index, 1.0, 20, hard), request)
    assert tuned.calibration.is_exact
    assert "searched exactly" in tuned.summary
    with pytest.raises(TargetNotMet, match="given queries"):
        verify(scope, Choice(scope.index, 1.0, 20, replace(hard, source="given")), request)


def test_rows_that_cancel_make_no_empty_blend():
    rows = np.tile(np.float32([[1, 0], [-1, 0]]), (50, 1))
    assert np.abs(synthetic_queries(Scope(Space(rows, "cosine"), None, np.ones(100, bool)), 200, 0)[:, 0]).min() > 0


def test_a_calibration_is_stored_whole_and_the_first_format_has_a_fixed_width(documents):
    _, calibration = documents
    fields = json.loads(json.dumps(calibration.to_json()))
    assert Calibration.from_json(fields) == calibration
    old = Calibration.from_json({name: fields[name] for name in fields.keys() - {"hardness", "ladders", "shards"}})
    assert (old.effort(10).hardness, old.effort(5000).width) == (0, 500 * old.width)
