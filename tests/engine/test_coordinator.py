"""The coordinator, over shards that are plain objects with no files."""

import threading

import pytest

import annsvc
from annsvc.engine import maintenance
from annsvc.engine.coordinator import Coordinator
from annsvc.engine.jobs import JobQueue
from annsvc.engine.scheduler import Pool
from annsvc.engine.shards import Group
from annsvc.kernels.warmup import compile_in_background
from annsvc.runtime import progress
from annsvc.types import CheckRequest, CompactRequest, Schema, Settings
from tests.support.fake_shard import FakeShard, record
from tests.support.oracle import eventually


@pytest.fixture
def coordinate(monkeypatch):
    def coordinate(*shards):
        made.append(Coordinator(Schema("items", 4), Group(shards), JobQueue(pools[0]), pools[1]))
        return made[-1]

    monkeypatch.setattr(maintenance, "PAUSE_SECONDS", 0)
    compile_in_background().result()
    made, pools = [], (Pool(3, "jobs"), Pool(2, "steps"))
    yield coordinate
    for each in made:
        each.close()


def indexed(**status):
    return FakeShard(count=2000, stored=2000, current=record(4000, fitted_rows=2000), **status)


def raising(error):
    def fail():
        raise error

    return fail


def test_each_shard_is_given_its_own_work_until_nothing_is_due(coordinate):
    first, second = indexed(unindexed=300, saving_due=True), indexed(merge_due=True, verifying=True)
    coordinator = coordinate(first, second)
    eventually(lambda: not coordinator.tick())
    assert (sorted(first.calls), sorted(second.calls)) == (["flush", "save_derived"], ["merge", "verify_some"])


def test_info_adds_up_the_shards(coordinate):
    info = coordinate(indexed(unindexed=5), FakeShard(count=7, stored=10)).info()
    assert (info.count, info.fresh_rows, info.dead_rows, info.shards, info.index_bytes) == (2007, 5, 3, 2, 200)


def test_a_task_that_fails_is_reported_and_holds_up_no_other(coordinate):
    shard = indexed(bloated=True, merge_due=True)
    shard.before["compact"] = raising(annsvc.ResourceExhausted("the disk is full"))
    coordinator = coordinate(shard)
    eventually(lambda: coordinator.tick() and shard.calls == ["merge"])
    assert "the disk is full" in coordinator.info().problem
    shard.before.clear()
    assert not coordinator.start(CompactRequest()).wait().problem


def test_the_shards_that_are_up_are_looked_after_while_one_is_down(coordinate):
    first, down = indexed(merge_due=True), indexed(merge_due=True)
    down.before["status"] = raising(annsvc.Unavailable("its node has stopped"))
    coordinator = coordinate(first, down)
    eventually(lambda: not coordinator.tick())
    assert (first.calls, down.calls) == (["merge"], [])


def test_a_slow_step_of_one_collection_holds_up_neither_a_tick_nor_another_collection(coordinate):
    slow, quick, release = indexed(unindexed=300), indexed(unindexed=300), threading.Event()
    slow.before["flush"] = release.wait
    coordinators = coordinate(slow), coordinate(quick)
    try:
        eventually(lambda: [each.tick() for each in coordinators] and quick.calls)
        assert (slow.calls, coordinators[0].unload(lambda: True)) == ([], False)
    finally:
        release.set()
    eventually(lambda: slow.calls == ["flush"] and coordinators[0].unload(lambda: True))


def test_a_job_that_is_asked_for_displaces_an_automatic_one_only_if_it_rebuilds(coordinate):
    shard = indexed(merge_due=True)
    shard.before["merge"] = lambda: eventually(progress.checkpoint)
    coordinator = coordinate(shard)
    [automatic] = eventually(lambda: coordinator.tick() and coordinator.jobs.active())
    check = coordinator.start(CheckRequest())
    assert not automatic.ended
    coordinator.start(CompactRequest()).wait()
    assert (automatic.status().state, check.wait().rows, shard.calls) == ("cancelled", 2000, ["check", "compact"])


def test_settings_reach_every_shard_or_none(coordinate):
    first, second = FakeShard(), FakeShard()
    coordinator = coordinate(first, second)
    coordinator.configure(Settings(text_field="body"))
    first.before["configure"] = raising(annsvc.ResourceExhausted("the disk is full"))
    with pytest.raises(annsvc.ResourceExhausted):
        coordinator.configure(Settings(text_field="title"))
    assert (coordinator.info().text_field, second.now.settings["text_field"]) == ("body", '"body"')


def test_a_closed_coordinator_starts_nothing(coordinate):
    coordinator = coordinate(shard := indexed(unindexed=300))
    coordinator.close()
    with pytest.raises(annsvc.FailedPrecondition):
        coordinator.start(CompactRequest())
    assert (coordinator.tick(), shard.calls) == (False, [])
