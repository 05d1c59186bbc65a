import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

import annsvc
from annsvc.storage.store import Store
from tests.support.oracle import eventually, nearest, recall

SEGMENT, PROJECTION = "index-*-*-*-*.npz", "index-*-projection.npz"


def flip(path, position):
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, position)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 4]), position)


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def test_a_restart_loads_the_index_without_building_it(folder, rows):
    items = folder.fill(rows)
    index, hits = items.reindex("pca", 32), items.query(rows[:50])
    written = folder.file(SEGMENT).stat().st_mtime_ns
    items = folder.reopen()
    assert (items.info().index, items.info().fresh_rows) == (index, 0)
    np.testing.assert_array_equal(items.query(rows[:50]).ids, hits.ids)
    assert folder.file(SEGMENT).stat().st_mtime_ns == written


def test_what_a_kill_leaves_behind_is_cleared_away(folder, rows):
    folder.fill(rows[:10])
    store = folder.file("originals.f32").parent
    scraps = [
        store / "index-0-projection.npz.tmp",
        store.parent / "rows-half" / "x",
        store.parent.parent / ".scrap-1/x",
    ]

    def tear():
        with (store / "originals.f32").open("r+b") as file:
            os.pwrite(file.fileno(), b"\xff" * 301, 64 + rows[:10].nbytes)
        for scrap in scraps:
            scrap.parent.mkdir(exist_ok=True)
            scrap.write_bytes(b"half")

    folder.reopen(tear).upsert([10], rows[10:11])
    np.testing.assert_array_equal(folder.reopen().page().vectors, rows[:11])
    assert not any(scrap.exists() for scrap in scraps)


@pytest.mark.parametrize("pattern", [SEGMENT, PROJECTION])
def test_a_damaged_index_is_rebuilt_from_the_originals(folder, rows, pattern):
    folder.fill(rows).reindex("diffred", 32)
    items = folder.reopen(lambda: flip(folder.file(pattern), 2000))
    assert recall(items.query(rows[:100]).ids, nearest(rows[:100], rows, 10)) >= 0.95
    eventually(lambda: items.info().fresh_rows == 0)
    report = items.check()
    assert report.ok
    assert "damaged" in report.repairs[0]
    assert folder.reopen().info().index.method == "diffred"


def test_check_mends_an_index_file_damaged_while_in_use(folder, rows):
    items = folder.fill(rows)
    items.reindex("pca", 32)
    flip(folder.file(SEGMENT), 50_000)
    assert len(items.check().repairs) == 1
    items = folder.reopen()
    assert (items.info().fresh_rows, items.check().repairs) == (0, ())


@pytest.mark.parametrize("part", ["vector", "metadata", "id"])
def test_a_damaged_row_is_named_never_served_and_can_be_replaced(folder, rows, part):
    folder.fill(rows[:20], [{"n": n} for n in range(20)])
    catalogue, bad = folder.file("catalogue.sqlite"), 77 if part == "id" else 7
    damage = {
        "vector": lambda: flip(folder.file("originals.f32"), 64 + rows[:7].nbytes + 5),
        "metadata": lambda: run_sql(catalogue, """UPDATE metadata SET json = CAST('{"n":8}' AS BLOB) WHERE row = 7"""),
        "id": lambda: run_sql(catalogue, "UPDATE live SET id = 77 WHERE id = 7"),
    }
    items = folder.reopen(damage[part])
    for call in (lambda: items.query(rows[0]), lambda: items.get([bad]), items.scan, items.reindex):
        with pytest.raises(annsvc.DataLoss, match=f"with ids {bad}\\."):
            call()
    assert items.check().problems == (items.info().problem,)
    assert items.get([6]).metadata == [{"n": 6}]
    items.upsert([bad], rows[7:8])
    assert items.query(rows[7], k=1).ids.tolist() == [bad]
    assert items.check().ok


def test_damage_after_opening_is_caught_by_get_and_check_and_never_copied(folder, rows):
    items = folder.fill(rows[:20])
    items.delete([0])
    flip(folder.file("originals.f32"), 64 + rows[:3].nbytes)
    for call in (lambda: items.get([3]), items.compact):
        with pytest.raises(annsvc.DataLoss, match="with ids 3"):
            call()
    assert not items.check().ok
    with pytest.raises(annsvc.DataLoss):
        items.query(rows[0])


def test_truncated_originals_are_reported(folder, rows):
    folder.fill(rows[:20])
    items = folder.reopen(lambda: os.truncate(folder.file("originals.f32"), 64 + rows[:18].nbytes))
    assert "with ids 18, 19" in items.info().problem


@pytest.mark.parametrize("name", ["collection.json", "catalogue.sqlite", "originals.f32"])
def test_one_damaged_collection_says_why_and_the_others_serve(folder, rows, name):
    folder.fill(rows[:20])
    folder.db.create_collection("other", 2).upsert([1], [[1, 2]])
    with pytest.raises(annsvc.DataLoss, match=r'"items" cannot be opened.*damaged'):
        folder.reopen(lambda: folder.file(name).write_bytes(b"garbage" * 1000))
    folder.db.warm_up()
    assert folder.db.collection("other").count() == 1
    folder.db.drop_collection("items")
    assert folder.db.list_collections() == ["other"]


@pytest.mark.parametrize("name", ["collection.json", "catalogue.sqlite", "originals.f32", SEGMENT])
def test_a_newer_format_is_refused_by_name(folder, rows, name):
    folder.fill(rows[:20]).reindex()
    path = folder.file(name)
    newer = {
        ".json": lambda: path.write_text(json.dumps({"format_version": 5})),
        ".sqlite": lambda: run_sql(path, "PRAGMA user_version = 5"),
        ".f32": lambda: flip(path, 8),
        ".npz": lambda: np.savez(path, format_version=5),
    }
    with pytest.raises(annsvc.FailedPrecondition, match=f"{path.name} has format version 5.*upgrade"):
        folder.reopen(newer[path.suffix])
    assert path.exists()


def test_an_interrupt_just_after_the_commit_leaves_the_store_whole(folder, rows, monkeypatch):
    items = folder.fill(rows[:5])

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "_extend", interrupt)
        items.upsert([4, 5], rows[10:12])
    items.upsert([6], rows[12:13])
    for each in (items.page(), folder.reopen().page()):
        np.testing.assert_array_equal(each.vectors, rows[[0, 1, 2, 3, 10, 11, 12]])


def test_a_second_process_is_refused_and_told_about_the_server(folder):
    code = "import annsvc, sys; annsvc.open(sys.argv[1])"
    second = subprocess.run([sys.executable, "-c", code, folder.path], capture_output=True, text=True)
    assert "FailedPrecondition" in second.stderr
    assert "--server" in second.stderr


def test_a_closed_database_refuses_calls(folder, rows):
    items = folder.fill(rows[:5])
    folder.db.close()
    for call in (items.count, items.reindex, lambda: items.upsert([1], rows[:1]), folder.db.list_collections):
        with pytest.raises(annsvc.FailedPrecondition, match="closed"):
            call()
