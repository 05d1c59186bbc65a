"""A collection keeps its goal unasked: through growth, changes of mind and restarts."""

from contextlib import suppress

import numpy as np
import pytest

import annsvc
from annsvc.engine.goal import Goal, goal_of
from annsvc.types import DenseModel, Settings
from tests.support.fake_shard import record
from tests.support.oracle import clustered, nearest, recall


def test_a_setting_that_was_never_named_is_what_the_generation_was_asked_for():
    released = record(10, asked={"target_recall": 0.99, "k": 20, "max_index_bytes": 500})
    assert goal_of(Settings(), None) == goal_of(Settings(), record(10)) == Goal(0.95, 10, None)
    assert goal_of(Settings(), released) == Goal(0.99, 20, 500)
    assert goal_of(Settings(k=3, max_index_bytes=0), released) == Goal(0.99, 3, None)


def test_the_first_index_is_for_the_goal_once_there_is_room_for_one(tended):
    items = tended.fill(clustered(4200, 16), target_recall=0.9, k=5, max_index_bytes=1000)
    tended.tick_until_settled()
    assert items.info().index is None
    assert "no index of 4,200 rows fits in 1,000 bytes" in items.info().problem
    items.configure(max_index_bytes=0)
    items.compact()
    items = tended.reopen()
    tended.tick_until_settled()
    info = items.info()
    assert (info.index.target_recall, info.index.k, info.index.automatic, info.problem) == (0.9, 5, True, "")


@pytest.mark.parametrize("tended", [annsvc.open], indirect=True)
def test_a_goal_out_of_reach_is_tried_once_and_leaves_exact_search_with_the_given_model(tended):
    rows, queries = clustered(4400, 16), clustered(50, 16, seed=1)
    items = tended.fill(rows)
    items.reindex(model=DenseModel("my-own", np.zeros(16), np.eye(16, 1)), kind="graph", k=1)
    items.configure(auto_retune=True, target_recall=0.99, k=10, max_index_bytes=1000)
    tended.tick_until_settled()
    items = tended.reopen()
    tended.tick_until_settled()
    info = items.info()
    assert (info.index.generation, info.index.method, info.index.target_recall) == (2, "my-own", 0.99)
    assert not [job for job in info.recent_jobs if job.kind == "reindex"]
    assert "over its max_index_bytes" in info.problem
    assert recall(items.query(queries).ids, nearest(queries, rows, 10)) == 1
    assert items.reindex("jl", 1).recall < 0.99  # It names no goal, so it is not refused.


def test_a_collection_that_outgrows_its_bound_gets_a_smaller_index_with_room_to_grow(tended):
    rows, queries = clustered(6600, 32), clustered(200, 32, seed=1)
    items = tended.fill(rows[:4500])
    items.reindex("pca", 32)
    bound = items.info().index_bytes * 5 // 4
    assert items.reindex("pca", 32, target_recall=0.9, max_index_bytes=bound).kind == "graph"
    items.upsert(range(4500, 6600), rows[4500:])
    tended.tick_until_settled()
    info = items.info()
    assert (info.index.generation, info.index.kind, info.max_index_bytes, info.problem) == (3, "ivf", bound, "")
    assert info.index_bytes <= 0.8 * bound
    assert recall(items.query(queries).ids, nearest(queries, rows, 10)) >= 0.89


def test_a_named_bound_is_kept_or_refused_where_only_some_shards_are_large_enough_for_lists(tended):
    items = tended.fill(clustered(3000, 32))
    for bound in (400_000, 700_000):
        with suppress(annsvc.TargetNotMet):
            items.reindex("pca", 16, kind="ivf", max_index_bytes=bound)
            assert items.info().index_bytes <= bound
    assert items.info().index
