"""A data folder in the lower layer of an overlay, as a container image has it."""

import errno
import os
import subprocess
from contextlib import closing

import numpy as np
import pytest

import annsvc
from annsvc.shard.folder import DataFolder
from annsvc.storage import files
from annsvc.types import Schema
from tests.support.oracle import clustered

ROWS = clustered(110, 8)


@pytest.fixture
def overlay(tmp_path):
    with annsvc.open(tmp_path / "lowerdir") as db:
        for name in ("items", "other"):
            db.create_collection(name, 8).upsert(range(100), ROWS[:100])
    for name in ("upperdir", "workdir", "data"):
        (tmp_path / name).mkdir()
    layers = ",".join(f"{name}={tmp_path / name}" for name in ("lowerdir", "upperdir", "workdir"))
    if subprocess.run(
        ["mount", "-t", "overlay", "-o", layers, "none", tmp_path / "data"], capture_output=True
    ).returncode:
        pytest.skip("an overlay cannot be mounted here")
    yield tmp_path / "data"
    subprocess.run(["umount", "-l", tmp_path / "data"], check=True)


def test_an_overlay_takes_every_kind_of_change(overlay):
    with annsvc.open(overlay) as db:
        items = db.collection("items")
        scan = items.scan()
        items.upsert(range(100, 110), ROWS[100:])
        np.testing.assert_array_equal(items.get(range(110)).vectors, ROWS)
        np.testing.assert_array_equal(np.vstack([part.vectors for part in scan]), ROWS[:100])
        items.delete([0])
        items.compact()
        db.drop_collection("other")
        db.create_collection("other", 2)
    with annsvc.open(overlay) as db:
        assert [db.collection(name).count() for name in db.list_collections()] == [109, 0]


@pytest.mark.parametrize("reopens", [False, True])
@pytest.mark.parametrize("files_removed", [0, 2, 4])
def test_a_drop_in_place_that_is_cut_short_is_finished_later(tmp_path, monkeypatch, files_removed, reopens):
    def refuse_to_rename(*_):
        raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))

    def unlink(path, real=os.unlink):
        if next(allowed, None) is None:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        real(path)

    folder, allowed = DataFolder(tmp_path), iter(range(files_removed))
    folder.create(Schema("items", 2))
    with monkeypatch.context() as patch:
        patch.setattr(files, "rename", refuse_to_rename)
        patch.setattr(os, "unlink", unlink)
        folder.remove("items")
        if reopens:
            folder.close()
            folder = DataFolder(tmp_path)
        assert not folder.names
    with closing(folder):
        folder.create(Schema("items", 3))
    assert os.listdir(tmp_path / "collections") == ["items"]
    with annsvc.open(tmp_path) as db:
        assert db.collection("items").dim == 3
