"""The two ways to link a graph, and the tuner's choice between them. Work is counted here in place of time."""

import numpy as np
import pytest

import annsvc
from annsvc.index.effort import Effort
from annsvc.index.linking import FAR, NEAR
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.reduce import fit
from annsvc.tuning import shortlist, tuner
from annsvc.types import ReindexRequest
from tests.support.indexes import indexed, recalls_of, texts, topics
from tests.support.workload import shard

ROWS, QUERIES = texts(6000, 0), texts(1400, 1, styled=False)
SPACE, LIVE = Space(ROWS, "cosine"), np.ones(len(ROWS), bool)

pytestmark = pytest.mark.usefixtures("small_races")


def choice(rows, queries, **more):
    request = ReindexRequest(target_recall=0.9, kind="graph", queries=queries, **more)
    return tuner.choose(Space(rows, "cosine"), np.ones(len(rows), bool), request, 0)


def test_whitened_links_serve_queries_that_are_unlike_the_rows():
    def reached(linking):
        hits = indexed(ROWS, "cosine", linking=linking).search(QUERIES[:300], 10, Effort(40, 40))
        return recalls_of(hits, QUERIES[:300], ROWS, "cosine").mean()

    assert reached(FAR) > reached(FAR._replace(whitened=False)) + 0.2


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("rows", [topics(3000, 0) + 50, np.pad(topics(3000, 0, dim=12), ((0, 0), (0, 9)))])
def test_far_links_suit_any_metric_and_rows_that_lack_some_dimensions(metric, rows):
    queries = rows[:200] + topics(200, 1, rows.shape[1]) / 10
    hits = indexed(rows, metric, linking=FAR).search(queries, 10, Effort(60, 60))
    assert recalls_of(hits, queries, rows, metric).mean() >= 0.95


@pytest.mark.parametrize("count", [6000, 10_000], ids=["on all rows", "on a sample"])
def test_the_queries_decide_how_the_graph_is_linked(monkeypatch, count):
    monkeypatch.setattr(tuner, "MOST_RACED", 6000)
    far, near = (choice(texts(count, 0), queries).index for queries in (QUERIES[:600], texts(600, 2)))
    assert (far.linking, near.linking) == (FAR, NEAR)
    assert [index.segments[0].graph.links.shape for index in (far, near)] == [(count, 48), (count, 32)]


def test_more_links_are_not_bought_past_the_budget():
    index = choice(ROWS, QUERIES[:600], max_index_bytes=6000 * 270).index
    assert (index.linking, index.nbytes <= 6000 * 270) == (NEAR, True)


def test_only_an_index_that_suits_the_queries_badly_is_worth_building_again():
    request = ReindexRequest(target_recall=0.9, queries=QUERIES[:600])
    indexes = [indexed(ROWS, "cosine", linking=linking).index for linking in (NEAR, FAR)]
    assert [tuner.would_gain(SPACE, LIVE, request, 0, index) for index in indexes] == [True, False]


def test_later_segments_are_linked_as_the_first_was(tmp_path):
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 64, "cosine")
        items.upsert(range(6000), ROWS)
        items.reindex(target_recall=0.9, kind="graph", queries=QUERIES[:600])
    with annsvc.open(tmp_path) as db:
        items = db.collection("items")
        items.delete([0])
        items.compact()
        index = shard(db, "items").design().index
        hits = Scope(Space(ROWS[1:], "cosine"), index, LIVE[1:]).search(QUERIES[600:], 10, Effort(40, 40))
        assert (index.linking, recalls_of(hits, QUERIES[600:], ROWS[1:], "cosine").mean() > 0.7) == (FAR, True)


def test_the_pilot_asks_as_much_of_a_code_as_all_the_rows_would(monkeypatch):
    rows, queries = topics(20_000, 0), topics(100, 1)
    space, live, model = Space(rows, "l2"), np.ones(len(rows), bool), fit("pca", rows, 32)

    def depth(live):
        return shortlist.Screening(space, live, 10, 0.9, queries, 0, 0.0).rate("graph", model, 8).depth

    whole, uniform = depth(live), depth(np.arange(len(rows)) < 8000)
    monkeypatch.setattr(shortlist, "SCREENED_ROWS", 8000)
    assert abs(depth(live) - whole) < (whole - uniform) / 2
