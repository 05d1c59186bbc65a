"""Power loss keeps only what was synced, so nothing may be referred to before it and its folder entry are."""

import os
from pathlib import Path

import pytest

from annsvc.storage import files
from annsvc.storage.catalogue import Catalogue

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="names descriptors through /proc")


@pytest.fixture
def events(monkeypatch):
    seen = []

    def record(owner, name, describe):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: (seen.append(describe(*args)), original(*args))[1])

    record(os, "pwrite", lambda *_: "write")
    record(files, "sync", lambda descriptor: f"sync {Path(os.readlink(f'/proc/self/fd/{descriptor}')).suffix}")
    record(files, "sync_folder", lambda folder: f"sync folder {folder.name.partition('-')[0]}")
    record(Path, "replace", lambda _, target: f"rename {target.suffix}")
    record(Catalogue, "transaction", lambda _: "commit")
    return seen


def test_vectors_are_synced_before_the_commit(folder, rows, events):
    items = folder.fill(rows[:5])
    assert events[-4:] == ["sync folder collections", "write", "sync .f32", "commit"]
    events.clear()
    items.reindex()
    assert events == ["sync .tmp", "rename .npz", "sync folder rows"] * 2 + ["commit"]


def test_a_compacted_store_is_durable_before_the_manifest_names_it(folder, rows, events):
    items = folder.fill(rows[:5])
    items.delete([0])
    events.clear()
    items.compact()
    assert events[0] == "sync folder items"
    assert events.index("sync folder rows") < events.index("sync .f32")
    assert events[-4:] == ["commit", "sync .tmp", "rename .json", "sync folder items"]
