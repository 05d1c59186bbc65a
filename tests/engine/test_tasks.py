"""The choice of a task, from plain values: no thread, no clock and no shard."""

from dataclasses import replace

import pytest

from annsvc.engine.budget import Budget
from annsvc.engine.tasks import Drift, Situation, Task, next_task, short_tasks
from annsvc.shard.memory import Memory
from annsvc.shard.protocol import Status
from annsvc.types import DEFAULT_SETTINGS
from tests.support.fake_shard import record

INDEXED = Status(count=10_000, stored=10_000, current=record(10_000))


def situation(*statuses, **more):
    more = {"shard_count": len(statuses), "settings": DEFAULT_SETTINGS, "writes_paused": True} | more
    return Situation(dict(enumerate(statuses)), **more)


def action(*statuses, **more):
    return (task := next_task(situation(*statuses, **more))) and task.action


def steps(*statuses, **more):
    return [(task.action, task.shards) for task in short_tasks(situation(*statuses, **more))]


def test_a_collection_at_rest_needs_nothing():
    assert (action(INDEXED), steps(INDEXED), action(Status())) == (None, [], None)


def test_the_first_index_waits_for_enough_rows_on_all_shards_together_and_for_a_pause():
    half = Status(count=2048, stored=2048, unindexed=2048)
    task = next_task(situation(half, half))
    assert (task.kind, task.request.automatic, task.request.target_recall) == ("reindex", True, 0.95)
    assert action(half) is action(half, half, writes_paused=False) is action(half, half, shard_count=3) is None
    assert action(half, half, tune_from=5000) is None


@pytest.mark.parametrize("blocker", ["loading", "damaged"])
def test_a_load_or_damage_on_any_shard_holds_back_all_indexing(blocker):
    needy = replace(INDEXED, unindexed=300, merge_due=True, bloated=True)
    assert (action(needy, replace(INDEXED, **{blocker: True})), steps(needy, replace(INDEXED, **{blocker: True}))) == (
        None,
        [],
    )


def test_a_kind_that_backs_off_gives_its_turn_to_the_next_most_urgent():
    needy = Status(50_000, 100_000, 20_000, record(10_000, automatic=True), merge_due=True, saving_due=True)
    kinds = []
    while task := next_task(situation(needy, backing_off=frozenset(kinds), wants_adjusting=True)):
        kinds.append(task.kind)
    assert kinds == ["compact", "reindex", "fold", "merge", "save", "calibrate"]


def test_work_for_one_shard_names_it_and_goes_on_while_another_is_down():
    assert next_task(situation(INDEXED, replace(INDEXED, merge_due=True), shard_count=3)) == Task("merge", (1,))


@pytest.mark.parametrize(
    ("dead", "paused", "due"), [(4000, True, False), (5000, True, True), (5000, False, False), (10_000, False, True)]
)
def test_dead_rows_are_compacted_sooner_once_writes_pause(dead, paused, due):
    status = replace(INDEXED, stored=10_000 + dead)
    assert (action(status, writes_paused=paused) == "compact") is due


def test_few_unindexed_rows_are_flushed_only_once_writes_pause():
    few, more = replace(INDEXED, unindexed=40), replace(INDEXED, unindexed=256)
    assert steps(few, more, writes_paused=False) == [("flush", (1,))]
    assert steps(few, more) == [("flush", (0, 1))]


def test_a_shard_on_another_generation_goes_back_if_it_can_and_is_indexed_anew_if_not():
    ahead = replace(INDEXED, current=record(10_000, token="next"), previous=INDEXED.current)
    assert action(INDEXED, ahead) == "align generations"
    assert action(INDEXED, replace(ahead, previous=None)) == "tune"


def test_a_shard_with_other_settings_is_aligned():
    assert steps(INDEXED, replace(INDEXED, settings={"auto_retune": "true"}), INDEXED) == [("align settings", (1,))]


def test_a_costly_index_is_replaced_only_if_it_is_automatic_or_the_settings_allow():
    costly = replace(INDEXED, current=record(10_000, tuned_width=10))
    allowed = replace(DEFAULT_SETTINGS, auto_retune=True)
    assert action(costly) is action(costly, settings=allowed, may_retune=False) is None
    assert action(costly, settings=allowed) == "retune"
    assert action(replace(costly, current=replace(costly.current, automatic=True))) == "retune"


def test_drift_is_measured_when_a_fifth_of_the_rows_are_new_and_calls_for_a_calibration():
    grown = replace(INDEXED, count=13_000, stored=13_000)
    assert (steps(grown), action(grown)) == ([("measure drift", ())], None)
    assert (steps(grown, drift=Drift("first", 3000)), action(grown, drift=Drift("first", 3000))) == ([], None)
    assert action(grown, drift=Drift("first", 3000, True, True)) == "recalibrate"


def test_writes_that_never_pause_do_not_put_off_a_calibration_for_ever():
    assert action(replace(INDEXED, count=19_000, stored=19_000), writes_paused=False) is None
    assert action(replace(INDEXED, count=21_000, stored=21_000), writes_paused=False) == "recalibrate"


@pytest.mark.parametrize("change", [{"target_recall": 0.99}, {"k": 20}, {"max_index_bytes": 10**9}])
def test_a_new_goal_is_tuned_for_at_once_with_the_choices_that_were_asked_for(change):
    asked, settings = {"method": "jl", "reduced_dim": 8, "kind": "ivf"}, replace(DEFAULT_SETTINGS, **change)
    before = replace(INDEXED, current=record(10_000, asked=asked))
    request = next_task(situation(before, settings=settings, writes_paused=False, tune_from=10**6)).request
    assert vars(request).items() >= (asked | change | {"automatic": False}).items()
    assert action(replace(INDEXED, current=record(10_000, asked=asked | change)), settings=settings) is None


def test_the_first_index_and_each_refit_are_for_the_goal():
    settings, asked = replace(DEFAULT_SETTINGS, target_recall=0.99, k=20), {"target_recall": 0.99, "k": 20}
    for current in (None, record(2000, automatic=True, asked=asked)):
        request = next_task(situation(replace(INDEXED, current=current), settings=settings)).request
        assert (request.target_recall, request.k, request.automatic) == (0.99, 20, True)


def test_a_target_that_the_tuner_missed_is_tried_again_only_on_other_rows_or_queries():
    missed = record(10_000, automatic=True, missed_on="given")
    missed = replace(missed, calibration=replace(missed.calibration, recall=0.5))
    assert action(replace(INDEXED, current=missed)) is None
    assert action(replace(INDEXED, current=replace(missed, missed_on="stand-in"))) == "retune"
    assert action(Status(13_000, 13_000, current=missed)) == "retune"


def test_an_index_is_made_smaller_only_if_the_bound_is_exceeded_and_a_smaller_one_fits():
    over = Budget(1000, Memory(index=900, text=200), least=500)
    assert action(INDEXED, budget=over, writes_paused=False) == "shrink"
    assert action(INDEXED, budget=over, may_shrink=False) is None
    assert action(INDEXED, budget=replace(over, bound=1100)) is None
    assert action(INDEXED, budget=replace(over, least=1001)) is None
    assert action(replace(INDEXED, stored=12_000), budget=over) == "compact"
