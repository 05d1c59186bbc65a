"""Several shards change generation together, or not at all."""

import pytest

import annsvc
from annsvc.shard.view import LocalView
from tests.support.oracle import clustered, eventually
from tests.support.shards import ShardedDatabase


def projections(path):
    return [sorted(each.name for each in store.glob("*-projection.npz")) for store in path.rglob("rows-*")]


@pytest.mark.parametrize("step", ["build", "save_draft", "swap_in"])
@pytest.mark.parametrize("failing", [0, 2])
def test_a_failure_on_one_shard_leaves_every_shard_on_its_old_generation(tmp_path, monkeypatch, step, failing):
    real, calls = getattr(LocalView, step), iter(range(3))

    def fail_once(view, *arguments):
        if next(calls) == failing:
            raise annsvc.ResourceExhausted("the disk is full")
        real(view, *arguments)

    with ShardedDatabase(tmp_path) as db:
        items = db.create_collection("items", 8)
        items.upsert(range(300), clustered(300, 8))
        before, files = items.reindex("pca", 4), projections(tmp_path)
        monkeypatch.setattr(LocalView, step, fail_once)
        with pytest.raises(annsvc.ResourceExhausted):
            items.reindex("jl", 6)
        assert (items.info().index, projections(tmp_path)) == (before, files)


def test_a_shard_that_a_crash_left_a_generation_ahead_is_brought_back(tmp_path):
    with ShardedDatabase(tmp_path) as db:
        items = db.create_collection("items", 8)
        items.upsert(range(300), clustered(300, 8))
        before, files = items.reindex("pca", 4), projections(tmp_path)
    with annsvc.open(tmp_path / "shard1") as alone:
        alone.collection("items").reindex("jl", 6)
    with ShardedDatabase(tmp_path) as db:
        items = db.collection("items")
        eventually(lambda: projections(tmp_path) == files)
        assert items.info().index == before
