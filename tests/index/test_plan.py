"""Each way of searching under a filter finds what brute force finds, and is chosen where it is the cheap one."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest

import annsvc
from annsvc import reduce
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder, rotated
from annsvc.index.layout import Index
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.kernels.plan import COMPARE, SCAN, WALK
from tests.support.filtering import selection_of
from tests.support.indexes import topics, with_costs
from tests.support.oracle import clustered, distances, nearest, recall

COUNT, EFFORT = 14_000, Effort(20, 14)
ROWS, QUERIES = clustered(COUNT, 24), clustered(60, 24, seed=1)
NUMBERS, DRAWS = np.arange(COUNT), np.random.default_rng(0).random(COUNT)
LIVE = NUMBERS % 11 != 5  # So that the segments have gaps.
FAR = distances(QUERIES[0], ROWS)[0].argsort().argsort()
MASKS = {
    "a handful": DRAWS < 0.0005,
    "1%": DRAWS < 0.01,
    "10%": DRAWS < 0.1,
    "60%": DRAWS < 0.6,
    "every other row": NUMBERS % 2 == 0,
    "the newest": NUMBERS >= 11_000,
    "the oldest": NUMBERS < 9000,
    "all but the oldest": NUMBERS >= 8000,
    "far from a query": FAR >= COUNT // 3,
    "only the farthest": FAR >= COUNT - 1500,
}


@pytest.fixture(scope="module", params=["graph", "ivf"])
def index(request):
    space = Space(ROWS, "l2")
    index = Index(Encoder(rotated(reduce.fit("pca", ROWS, 24), 0), "l2", 8), request.param, 0)
    parts = [NUMBERS[a:b][LIVE[a:b]].astype(np.int32) for a, b in pairwise((0, 11_000, 13_500, 13_900))]
    return index.with_segments([index.build_segment(space, part) for part in parts])


def scope_of(index, mask):
    return Scope(Space(ROWS, "l2"), index, selection_of(mask & LIVE))


@pytest.mark.parametrize("name", MASKS)
def test_every_kind_of_filter_keeps_the_recall_of_no_filter(index, name):
    effort = EFFORT if index.kind == "graph" else Effort(60, 60)
    queries = QUERIES[:1] + 0.05 * QUERIES if "far" in name else QUERIES
    rows = np.flatnonzero(MASKS[name] & LIVE)
    truth = rows[nearest(queries, ROWS[rows], 10)]
    singly = np.vstack([scope_of(index, MASKS[name]).search(query[None], 10, effort).rows for query in queries])
    together = scope_of(index, MASKS[name]).search(queries, 10, effort).rows
    np.testing.assert_array_equal(singly, together)
    assert together.shape == truth.shape
    assert np.isin(together, rows).all()
    assert (np.diff(np.sort(together)) > 0).all()
    assert recall(together, truth) >= 0.95
    assert recall(scope_of(index, MASKS[name]).search(queries, 10, None).rows, truth) == 1


def test_dead_rows_that_crowd_one_segment_are_searched_past(index):
    live = LIVE & ((NUMBERS >= 11_000) | (DRAWS < 0.3))
    hits = Scope(Space(ROWS, "l2"), index, live).search(QUERIES, 10, Effort(60, 60))
    assert recall(hits.rows, np.flatnonzero(live)[nearest(QUERIES, ROWS[live], 10)]) >= 0.97


def test_a_k_beyond_matches_that_were_only_estimated_gives_them_all(index):
    live = LIVE & (NUMBERS % 3 > 0)
    selection = selection_of(DRAWS < 0.9, live)
    hits = Scope(Space(ROWS, "l2"), index, selection).search(QUERIES[:2], 10_000, EFFORT)
    assert (np.sort(hits.rows) == np.flatnonzero(live & (DRAWS < 0.9))).all()


@pytest.mark.parametrize("index", ["graph"], indirect=True)
def test_many_matches_are_never_listed_and_few_are_never_walked_to(index):
    plans = {name: scope_of(index, MASKS[name]).plan(10, EFFORT) for name in ("60%", "10%", "1%")}
    assert [(plan.methods[0], plan.is_listed) for plan in plans.values()] == [
        (WALK, False),
        (SCAN, True),
        (COMPARE, True),
    ]
    assert WALK not in plans["10%"].methods
    assert not plans["1%"].depth
    assert plans["60%"].counts[0] == pytest.approx(0.6 * len(index.segments[0].rows), rel=0.2)


@pytest.mark.parametrize(
    "method, costs",
    [
        (COMPARE, {"segment": 1e9}),
        (SCAN, {"row": 1e4, "codes_a_step": 1e9, "width_a_list": 1e-9}),
        (WALK, {"row": 1e4, "codes_a_step": 0.0, "codes_an_excluded_step": 0.0, "width_a_list": 1e9}),
    ],
)
def test_the_cheapest_method_is_taken_and_each_finds_the_nearest(index, method, costs):
    scope, rows = scope_of(with_costs(index, **costs), MASKS["60%"]), np.flatnonzero(MASKS["60%"] & LIVE)
    assert scope.plan(10, Effort(60, 60)).methods[0] == method
    assert recall(scope.search(QUERIES, 10, Effort(60, 60)).rows, rows[nearest(QUERIES, ROWS[rows], 10)]) >= 0.97


def test_a_filter_that_matches_nothing_gives_no_hits(index):
    scope = Scope(Space(ROWS, "l2"), index, selection_of(NUMBERS % 2 == 0, NUMBERS % 2 == 1))
    assert scope.plan(10, EFFORT).is_listed
    assert scope.search(QUERIES, 10, EFFORT).rows.shape == (60, 0)


def test_selected_rows_in_the_gaps_of_a_segment_are_compared_or_passed_over(index):
    hits = Scope(Space(ROWS, "l2"), index, selection_of(NUMBERS >= 0)).search(QUERIES, 10, Effort(60, 60))
    assert recall(hits.rows, nearest(QUERIES, ROWS, 10)) >= 0.85


def test_coarse_codes_far_from_the_query_are_reranked_deeper():
    rows, queries = topics(6000, 1, 131), topics(1, 2, 131) + np.float32(0.05) * topics(40, 3, 131)
    space, far = Space(rows, "l2"), distances(queries[0], rows)[0].argsort().argsort() >= 4000
    index = Index(Encoder(rotated(reduce.fit("pca", rows, 128), 0), "l2", 4), "graph", 0.5)
    index = index.with_segments([index.build_segment(space, np.arange(6000, dtype=np.int32))])
    truth = np.flatnonzero(far)[nearest(queries, rows[far], 10)]
    deep, shallow = (
        recall(Scope(space, each, selection_of(far)).search(queries, 10, Effort(40, 25)).rows, truth)
        for each in (index, with_costs(index, deepening=0))
    )
    assert deep >= 0.95 > shallow


def test_a_narrow_filter_after_a_write_takes_no_memory_for_each_row(tmp_path):
    count = 60_000
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 1)

        def batches():
            yield np.arange(count), np.arange(count)[:, None], [{"tenant": row // 20} for row in range(count)]
            # The load is still open, so no maintenance runs beside the measurement.
            for measured in (False, True):
                if measured:
                    tracemalloc.start()
                items.upsert(140, [0], {"tenant": 7})
                assert items.query([0], 2, where={"tenant": 7}).ids.tolist() == [140, 141]
                assert len(items.page({"tenant": 7})) == items.count({"tenant": 7}) == 20
            _, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            assert peak < count // 2

        items.bulk_upsert(batches())
