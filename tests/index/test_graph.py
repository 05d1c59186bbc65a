from dataclasses import replace

import numpy as np
import pytest

from annsvc.index.effort import Effort
from annsvc.index.linking import seen_bits
from annsvc.index.order import entry_order
from annsvc.index.scope import Scope
from annsvc.runtime import threads
from tests.support.indexes import chunks, indexed, recalls_of, topics
from tests.support.oracle import clustered


@pytest.fixture(scope="module")
def documents():
    rows = chunks(500, 16, 0.6)
    return rows, indexed(rows)


def test_a_hard_query_searches_on_and_an_easy_one_stops_early(documents):
    rows, scope = documents
    queries = np.vstack([chunks(500, 1, 0.6, seed=1)[:200], topics(200, 2)])
    adapted = scope.search(queries, 10, Effort(24, 24, hardness=8))
    assert adapted.widths[:200].mean() < 24 < adapted.widths[200:].mean()
    assert adapted.widths.max() <= Effort(24, 24, 8).widest
    width = round(adapted.widths.mean())
    fixed = scope.search(queries, 10, Effort(width, width))
    assert (fixed.widths == width).all()
    assert recalls_of(adapted, queries, rows).mean() > recalls_of(fixed, queries, rows).mean()


def test_a_walk_that_widened_finds_what_one_begun_at_that_width_does(documents):
    _, scope = documents
    queries = topics(100, 3)
    widened = scope.search(queries, 10, Effort(12, 12, hardness=0.1))
    assert (widened.widths == 60).all()
    assert (widened.rows == scope.search(queries, 10, Effort(60, 60)).rows).mean() > 0.97


def test_a_query_spends_the_same_alone_as_in_a_batch(documents):
    _, scope = documents
    queries, effort = topics(40, 4), Effort(20, 15, hardness=8)
    together = scope.search(queries, 10, effort)
    for at in (0, 17, 39):
        alone = scope.search(queries[at : at + 1], 10, effort)
        assert (alone.widths[0], alone.rows[0].tolist()) == (together.widths[at], together.rows[at].tolist())


def test_scaling_an_effort_moves_the_work_smoothly(documents):
    _, scope = documents
    queries, effort = topics(200, 5), Effort(12, 12, hardness=6)
    spent = [scope.search(queries, 10, effort.scaled(factor)).widths.mean() for factor in (1, 1.02, 1.04, 2)]
    assert (np.diff(spent) > 0).all()


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("times, spread", [(3, 0), (12, 0), (12, 0.03), (60, 0.03)])
def test_copies_neither_take_links_nor_hide_other_rows(metric, times, spread):
    rows, queries = chunks(6000 // times, times, spread), topics(200, 6)
    rows = rows if metric == "l2" else rows / np.linalg.norm(rows, axis=1, keepdims=True)
    scope = indexed(rows, metric)
    assert scope.index.segments[0].arrays()["copies"].shape[1] > 0.85 * (len(rows) - len(rows) // times)
    assert recalls_of(scope.search(queries, 10, Effort(30, 30)), queries, rows, metric).mean() >= 0.95


def test_copies_are_found_when_their_representative_is_hidden_or_dead():
    rows = chunks(2000, 3, 0)
    scope, effort = indexed(rows), Effort(20, 20)
    representatives = np.unique(scope.index.segments[0].arrays()["copies"][0])[:300]
    live = np.ones(len(rows), bool)
    live[representatives] = False
    nearby = rows[representatives] + np.float32(0.001)
    for hits in (
        scope.search(nearby, 2, effort, representatives),
        Scope(scope.space, scope.index, live).search(nearby, 2, effort),
    ):
        assert not (hits.rows == representatives[:, None]).any()
        assert (hits.rows // 3 == representatives[:, None] // 3).mean() > 0.98


@pytest.mark.parametrize("rows", [chunks(6, 1000, 0.05), topics(6000, 7, dim=2)], ids=["tight clusters", "a plane"])
def test_close_neighbours_are_not_lost_as_copies(rows):
    queries = rows[::30] + np.float32(0.01) * topics(200, 8, rows.shape[1])
    assert recalls_of(indexed(rows).search(queries, 10, Effort(50, 50)), queries, rows).mean() >= 0.95


@pytest.mark.parametrize("width", [10, 130], ids=["walk", "scan"])
def test_every_row_is_found_by_its_own_vector(width):
    rows = clustered(5000) * np.random.default_rng(0).lognormal(0, 0.5, (5000, 1)).astype("f")
    scope = indexed(rows, dim=4, weight=0.9)
    assert (scope.search(rows, 10, Effort(width, 10)).rows[:, 0] == np.arange(5000)).all()
    assert (scope.search(rows * np.float32(1.00001), 10, Effort(width, 10)).rows[:, 0] != np.arange(5000)).any()


def test_a_segment_of_the_first_format_needs_no_hashes_or_copies(documents):
    rows, scope = documents
    arrays = {
        name: array for name, array in scope.index.segments[0].arrays().items() if name not in ("marks", "copies")
    }
    old = Scope(scope.space, replace(scope.index, segments=(scope.index.load_segment(arrays),)), scope.allowed)
    assert recalls_of(old.search(rows[:200], 10, Effort(30, 30, hardness=8)), rows[:200], rows).mean() >= 0.95


def test_the_graph_is_the_same_on_any_number_of_threads():
    def graph(count):
        with threads.kernel_budget(count):
            return indexed(chunks(2500, 2, 0.3)).index.segments[0].arrays()["graph"]

    np.testing.assert_array_equal(graph(1), graph(3))


def test_a_short_walk_in_a_large_graph_leaves_no_marks():
    scope = indexed(topics(30_000, 9, dim=4))
    scope.search(topics(20, 10, dim=4), 1, Effort(1, 1), np.arange(0, 30_000, 1500, dtype=np.int32))
    assert not (seen_bits(30_000) >> np.uint64(1)).any()  # The first bit stands for no node.


def test_spare_links_leave_room_for_the_long_ones():
    """In many dimensions few links are redundant, so with no limit on spare ones every list fills with near rows."""
    links = indexed(topics(4000, 5, dim=96)).index.segments[0].graph.links
    last = entry_order(np.arange(4000, dtype=np.int32))[-50:]
    assert np.median((links[last] >= 0).sum(axis=1)) < links.shape[1]
