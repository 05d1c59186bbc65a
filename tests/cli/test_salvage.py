import errno
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

import annsvc
from tests.support.cli import refusal, run, run_json
from tests.support.disk import image_of
from tests.support.workload import VERSION_1, contents


def zero(name, start, size, data="db"):
    with next(Path(data).rglob(name)).open("r+b") as file:
        os.pwrite(file.fileno(), bytes(size), start)


def saved(name="items", data="new"):
    with annsvc.open(data) as db:
        return contents(db.collection(name))


def test_check_and_salvage_list_every_damaged_id(data):
    whole = saved(data="db")
    zero("originals.f32", 64 + 96 * 100, 96 * 30)
    Path("db/collections/items/collection.json").rename("manifest")
    before = image_of(Path("db"))
    result = run_json("salvage", "items", *data, "--into", "new", status=1)
    assert result == {"collection": "items", "rows": 1470, "lost_ids": list(range(100, 130)), "gaps": False}
    assert saved() == {key: row for key, row in whole.items() if not 100 <= key < 130}
    assert image_of(Path("db")) == before
    Path("manifest").rename("db/collections/items/collection.json")
    assert run("check", *data, "--ids", status=1).stdout.count("damaged: ") == 30
    assert "already exists" in refusal("salvage", "items", *data, "--into", "new")


def test_a_block_that_cannot_be_read_costs_only_its_rows(data, monkeypatch):
    inode, pread = next(Path("db").rglob("originals.f32")).stat().st_ino, os.pread

    def failing(descriptor, size, offset):
        if os.fstat(descriptor).st_ino == inode and offset < 3 * 4096 and offset + size > 2 * 4096:
            raise OSError(errno.EIO, "Input/output error")
        return pread(descriptor, size, offset)

    monkeypatch.setattr(os, "pread", failing)
    assert run_json("salvage", "items", *data, "--into", "new", status=1)["lost_ids"] == list(range(84, 128))


def test_writes_that_both_files_lost_are_passed_over_with_a_warning(data):
    with annsvc.open("db") as db:
        db.collection("items").upsert([7, 2000], np.ones((2, 24)), [{"late": True}, None])
        db.collection("items").configure(auto_retune=True)
    for name in ("journal", "outline"):
        zero(name, 4096, 4096)
    assert "without a trace" in run("salvage", "items", *data, "--into", "new", status=1).stderr
    with annsvc.open("new") as db:
        items = db.collection("items")
        assert (items.page().ids.tolist(), items.page().metadata) == ([7, 2000], [{"late": True}, {}])
        assert items.info().auto_retune


@pytest.mark.parametrize("page", [7, 9])
def test_a_damaged_catalogue_of_version_1_is_read_around(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    for folder in ("db", "sound"):
        with zipfile.ZipFile(VERSION_1.with_name("version-1.zip")) as archive:
            archive.extractall(folder)
    zero("catalogue.sqlite", (page - 1) * 4096, 4096, "db/collections/points")
    assert "catalogue.sqlite is damaged" in refusal("info", "points", "--data", "db")
    run("salvage", "points", "--data", "db", "--into", "new", status=1)
    rows, whole = saved("points"), saved("points", "sound")
    assert len(rows) > 400
    assert all(whole[key] == row for key, row in rows.items())


def test_salvage_refuses_what_it_cannot_do(data):
    assert "outside it" in refusal("salvage", "items", *data, "--into", "db/new")
    assert 'no collection named "../db"' in refusal("salvage", "../db", *data, "--into", "new")
    with annsvc.open("db"):
        assert "already open" in refusal("salvage", "items", *data, "--into", "new")
    assert not Path("new").exists()
