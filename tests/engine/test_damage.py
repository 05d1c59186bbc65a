import json
import os
import subprocess
import sys

import numpy as np
import pytest

import annsvc
from annsvc.shard import state
from annsvc.storage import files, store
from tests.support.oracle import eventually, nearest, recall

SEGMENT, PROJECTION = "index-*-*-*-*.npz", "index-*-projection.npz"


def flip(path, position):
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, position)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 4]), position)


@pytest.fixture
def large(monkeypatch):
    """Stores open as large ones do, without verifying their rows, and the scrub waits for nothing."""
    monkeypatch.setattr(store, "SMALL_BYTES", 0)
    monkeypatch.setattr(state, "SCRUB_PAUSE", 0)


def flip_text(folder, text):
    flip(folder.file("journal"), folder.file("journal").read_bytes().rindex(text) + 5)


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
    rows_folder = folder.file("originals.f32").parent
    names = ("index-0-projection.npz", "fields.json.tmp", "../rows-half/x", "../../.scrap-1/x")
    scraps = [rows_folder / name for name in names]

    def tear():
        with (rows_folder / "originals.f32").open("r+b") as file:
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


@pytest.mark.parametrize("kind", ["graph", "ivf"])
def test_so_is_a_segment_that_faiss_cannot_parse(folder, rows, kind):
    folder.fill(rows[:1100]).reindex("pca", 8, kind=kind)
    arrays = files.load_arrays(folder.file(SEGMENT))
    arrays[kind][:4] = np.frombuffer(b"Next", np.uint8)
    items = folder.reopen(lambda: files.save_arrays(folder.file(SEGMENT), arrays))
    assert items.query(rows[5], k=1).ids.tolist() == [5]
    assert "segment was damaged" in items.check().repairs[0]


@pytest.mark.parametrize("name", ["collection.json", "originals.f32", "journal", "outline"])
def test_check_mends_what_is_held_twice(folder, rows, name):
    items = folder.fill(rows[:20])
    whole = folder.file(name).read_bytes()
    flip(folder.file(name), 1)
    assert items.check().repairs == (f"{name} was damaged, and is mended",)
    assert folder.file(name).read_bytes() == whole


def test_compaction_saves_a_commit_that_both_files_lost_while_in_use(folder, rows):
    items = folder.fill(rows[:20])
    for name in ("journal", "outline"):
        flip(folder.file(name), 20)
    assert "Compact" in items.check().problems[0]
    items.compact()
    np.testing.assert_array_equal(folder.reopen().page().vectors, rows[:20])


@pytest.mark.parametrize("damage", [flip, os.truncate])
def test_writes_that_both_files_lost_are_missed(folder, rows, damage):
    folder.fill(rows[:20]).delete([3])
    with pytest.raises(annsvc.DataLoss, match="committed writes are missing"):
        folder.reopen(lambda: [damage(folder.file(name), 300) for name in ("journal", "outline")]).count()


def test_check_mends_an_index_file_damaged_while_in_use(folder, rows):
    items = folder.fill(rows)
    items.reindex("pca", 32)
    flip(folder.file(SEGMENT), 50_000)
    assert len(items.check().repairs) == 1
    items = folder.reopen()
    assert (items.info().fresh_rows, items.check().repairs) == (0, ())


@pytest.mark.parametrize("part", ["vector", "metadata"])
def test_a_damaged_row_is_named_never_served_and_can_be_replaced(folder, rows, part):
    folder.fill(rows[:20], [{"n": n} for n in range(20)])
    bad = 7
    damage = {
        "vector": lambda: flip(folder.file("originals.f32"), 64 + rows[:bad].nbytes + 5),
        "metadata": lambda: flip_text(folder, b'{"n":7}'),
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


def test_a_large_store_finds_damage_on_use_and_remembers_it(folder, rows, large):
    folder.fill(rows[:200])
    items = folder.reopen(lambda: flip(folder.file("originals.f32"), 64 + rows[:150].nbytes))
    assert (items.info().problem, len(items.get([3]))) == ("", 1)
    with pytest.raises(annsvc.DataLoss, match="with ids 150"):
        items.query(rows[0])
    assert "with ids 150" in folder.reopen().info().problem


def test_the_scrub_finds_damage_that_nothing_uses(folder, rows, large, monkeypatch):
    folder.fill(rows[:200], [{"n": n} for n in range(200)])
    monkeypatch.setattr(state, "SCRUB_DELAY", 0)
    items = folder.reopen(lambda: flip_text(folder, b'{"n":150}'))
    eventually(lambda: "with ids 150" in items.info().problem)


def test_a_journal_cut_short_costs_only_the_metadata_in_it(folder, rows, large):
    folder.fill(rows[:20], [{"n": n} for n in range(20)]).delete([0])
    cut = folder.file("journal").read_bytes().index(b'{"n":18}')
    items = folder.reopen(lambda: os.truncate(folder.file("journal"), cut))
    assert "with ids 18, 19" in items.info().problem
    items.delete([18, 19])
    assert folder.reopen().page().ids.tolist() == list(range(1, 18))


@pytest.mark.parametrize("while_open", [False, True])
def test_originals_cut_short_are_reported_and_every_id_is_listed(folder, rows, while_open):
    def cut():
        os.truncate(folder.file("originals.f32"), 64 + rows[:18].nbytes)

    items = folder.fill(rows[:500])
    items.query(rows[0])
    items = cut() or items if while_open else folder.reopen(cut)
    with pytest.raises(annsvc.DataLoss, match="with ids 18, 19"):
        items.query(rows[0])
    assert items.check().damaged_ids == tuple(range(18, 500))


@pytest.mark.parametrize("name", ["collection.json", "originals.f32"])
def test_one_damaged_collection_says_why_and_the_others_serve(folder, rows, name):
    folder.fill(rows[:20])
    folder.db.create_collection("other", 2).upsert([1], [[1, 2]])
    with pytest.raises(annsvc.DataLoss, match=r'"items" cannot be opened.*damaged'):
        folder.reopen(lambda: folder.file(name).write_bytes(b"garbage" * 1000)).count()
    folder.db.warm_up()
    assert folder.db.collection("other").count() == 1
    folder.db.drop_collection("items")
    assert folder.db.list_collections() == ["other"]


@pytest.mark.parametrize("name", ["collection.json", "originals.f32", SEGMENT])
def test_a_newer_format_is_refused_by_name(folder, rows, name):
    folder.fill(rows[:20]).reindex()
    path = folder.file(name)
    newer = {
        ".json": lambda: path.write_text(json.dumps({"format_version": 6})),
        ".f32": lambda: flip(path, 8),
        ".npz": lambda: np.savez(path, format_version=6),
    }
    with pytest.raises(annsvc.FailedPrecondition, match=f"{path.name} has format version 6.*upgrade"):
        folder.reopen(newer[path.suffix]).count()
    assert path.exists()


def test_an_interrupt_just_after_the_commit_leaves_the_store_whole(folder, rows, monkeypatch):
    items = folder.fill(rows[:5])

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.Store, "_apply", interrupt)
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
