"""Damage in a cache is mended from the bucket. Damage in the bucket is named."""

import random
import re

import numpy as np
import pytest

import annsvc
from annsvc.bucket import framing
from annsvc.bucket.objects import FolderObjects
from annsvc.storage import files
from tests.support.buckets import contents, objects_of
from tests.support.oracle import clustered, eventually

ROWS = clustered(2000, 16)


@pytest.fixture
def written(replica):
    """A replica with a checkpoint that has every kind of file, and entries after it."""
    items = (db := replica("own")).create_collection("items", 16)
    items.upsert(np.arange(2000), ROWS, [{"n": n} for n in range(2000)])
    items.update([5], {"n": -1})
    items.delete([6])
    items.reindex("pca", 8)
    for key in range(2000, 2006):
        items.upsert([key], ROWS[:1])
    return db, items


def spoil(path, how):
    data = bytearray(path.read_bytes())
    if how == "missing":
        return path.unlink()
    span = len(data) * 2 // 3
    for at in random.Random(0).sample(range(span), min(40, span)) if how == "flipped" else ():
        data[at] ^= 1
    return path.write_bytes(data if how == "flipped" else data[: len(data) // 2])


@pytest.mark.parametrize("how", ["flipped", "cut", "missing"])
def test_any_file_of_a_cache_is_mended(replica, written, tmp_path, how):
    db, items = written
    expected, index = contents(items), items.info().index
    for pattern in ("collection.json", "originals.f32", "journal", "outline", "*-projection.npz", "index-*-*-*.npz"):
        db.close()
        spoil(next((tmp_path / "cache-own").rglob(pattern)), how)
        items = (db := replica("own")).collection("items")
        assert contents(items) == expected, pattern
        eventually(lambda items=items: items.info().index == index and items.info().fresh_rows == 6)
        assert items.check().ok


def test_damage_to_an_open_cache_is_mended_by_the_call_that_meets_it(written, tmp_path):
    _, items = written
    expected = contents(items)

    def spoil_row_77():
        with open(next((tmp_path / "cache-own").rglob("originals.f32")), "r+b") as file:
            file.seek(5000)
            file.write(b"spoilt")

    spoil_row_77()
    assert items.get([77]).vectors.tolist() == [expected[77][0]]
    spoil_row_77()
    assert "loaded again from the bucket" in items.check().repairs[0]
    spoil_row_77()
    with pytest.raises(annsvc.Unavailable, match="mended now"):
        contents(items)
    assert contents(items) == expected


@pytest.mark.parametrize("how", ["flipped", "missing"])
def test_a_bad_object_is_named_and_never_skipped(replica, written, tmp_path, how):
    written[0].close()
    bucket = tmp_path / "bucket"
    for path in (*objects_of(bucket, "files"), *objects_of(bucket, "root"), *objects_of(bucket, "entries")[-8:-1]):
        data = path.read_bytes()
        spoil(path, how)
        with replica() as db, pytest.raises(annsvc.DataLoss, match=re.escape(str(path))):
            db.collection("items").count()
        path.write_bytes(data)


def test_a_long_gap_in_the_log_is_not_taken_for_its_end(replica, written, tmp_path):
    for path in (gap := objects_of(tmp_path / "bucket", "entries")[-6:-1]):
        path.unlink()
    with pytest.raises(annsvc.DataLoss, match=f"{gap[0].name} is missing"):
        replica().collection("items")


def test_check_on_a_sound_replica_mends_the_bucket(replica, written, tmp_path):
    _, items = written
    spoil(path := objects_of(tmp_path / "bucket", "files")[0], "flipped")
    assert [path.name in repair for repair in items.check().repairs] == [True]
    assert contents(replica().collection("items")) == contents(items)


def test_a_newer_format_is_refused(replica, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(framing, "FORMAT_VERSION", 2)
        replica().close()
    with pytest.raises(annsvc.FailedPrecondition, match="upgrade annsvc"):
        replica()


def test_a_folder_store_syncs_an_object_and_then_its_name(tmp_path, monkeypatch):
    objects, path, synced = FolderObjects(tmp_path), tmp_path / "key", []
    monkeypatch.setattr(files.File, "sync", lambda file: synced.append((file.read(0, 9), path.exists())))
    monkeypatch.setattr(files, "sync_folder", lambda folder: synced.append((folder, path.exists())))
    assert objects.put_if("key", b"data", None)
    assert synced == [(b"data", False), (tmp_path, True)]
    assert (objects.put_if("key", b"other", None), objects.get("key").data) == (False, b"data")
