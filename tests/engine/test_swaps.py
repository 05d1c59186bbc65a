"""Several shards change generation and settings together, or not at all."""

from dataclasses import replace

import pytest

import annsvc
from annsvc.engine.settings import CollectionSettings
from annsvc.shard.local_view import LocalView
from annsvc.types import DEFAULT_SETTINGS
from tests.support.oracle import clustered, eventually
from tests.support.shards import ShardedDatabase
from tests.support.workload import without_maintenance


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


def settings(items):
    return [CollectionSettings.of(shard.status()) for shard in items._shards.members]


@pytest.mark.parametrize("failing", range(3))
def test_a_change_of_settings_that_fails_on_one_shard_changes_none(tmp_path, monkeypatch, failing):
    def refuse(_):
        raise annsvc.ResourceExhausted("the disk is full")

    with without_maintenance(), ShardedDatabase(tmp_path) as db:
        items = db.create_collection("items", 8)
        items.upsert(range(30), clustered(30, 8), [{"body": "old", "title": "new"}] * 30)
        items.configure(text_field="body")
        before = settings(items)
        monkeypatch.setattr(items._shards.members[failing], "configure", refuse)
        with pytest.raises(annsvc.ResourceExhausted):
            items.configure(text_field="title", auto_retune=True)
        assert (settings(items), len(items.query(text="old", k=30).ids)) == (before, 30)


def test_a_shard_that_a_crash_left_with_other_settings_is_brought_back(tmp_path):
    with ShardedDatabase(tmp_path) as db:
        db.create_collection("items", 8).configure(text_field="body")
    with annsvc.open(tmp_path / "shard2") as alone:
        alone.collection("items").configure(text_field="title", keep_queries=False)
    with ShardedDatabase(tmp_path) as db:
        eventually(lambda: settings(db.collection("items")) == [replace(DEFAULT_SETTINGS, text_field="body")] * 3)
