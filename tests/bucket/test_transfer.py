"""Into a bucket with `upload`, and out of it with `restore --from-bucket`."""

import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import annsvc
from annsvc.cli import main
from tests.support.buckets import contents, objects_of
from tests.support.oracle import clustered, eventually

ROWS = clustered(2000, 16)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "bucket-v1"


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    return result.output


def everything(db):
    infos = {name: db.collection(name).info() for name in db.list_collections()}
    return db.list_aliases(), {
        name: (contents(db.collection(name)), info.index, info.k) for name, info in infos.items()
    }


def now():
    return datetime.now(UTC).isoformat()


def test_a_folder_moves_to_a_bucket_whole(replica, tmp_path, url):
    with annsvc.open(tmp_path / "data") as db:
        items = db.create_collection("items", 16, k=5)
        items.upsert(np.arange(2000), ROWS, [{"n": n} for n in range(2000)])
        items.reindex("pca", 8)
        items.update([1], {"n": None, "m": 1})
        items.delete([2])
        db.create_collection("empty", 3, "cosine", "str")
        db.set_alias("live", "items")
        expected = everything(db)
    assert "1,999 rows" in run("upload", "--data", tmp_path / "data", "--bucket", url)
    assert everything(replica()) == expected
    assert "already exists" in run("upload", "--data", tmp_path / "data", "--bucket", url, status=2)
    assert len(objects_of(tmp_path / "bucket", "root")) == 2


def test_a_bucket_is_restored_as_of_any_moment(replica, tmp_path, url):
    db, moments = replica(), []
    items = db.create_collection("items", 16)
    steps = (
        lambda: items.upsert(np.arange(2000), ROWS, [{"n": n} for n in range(2000)]),
        lambda: (items.reindex("pca", 8), db.set_alias("live", "items")),
        lambda: items.update(metadata={"n": 0}, where={"n": {"$lt": 50}}),
        lambda: (items.delete(np.arange(500)), items.compact(), items.upsert([1], ROWS[:1])),
        lambda: (db.drop_collection("items"), db.create_collection("other", 2)),
    )
    for step in steps:
        step()
        moments.append((everything(db), now()))
    for number, (expected, moment) in enumerate(moments):
        run("restore", "--from-bucket", url, "--at", moment, "--data", data := tmp_path / f"restored{number}")
        with annsvc.open(data) as restored:
            assert everything(restored) == expected
    assert "already exists" in run("restore", "--from-bucket", url, "--data", data, status=2)


@pytest.mark.parametrize(
    ("at", "cause"),
    [("yesterday", "takes a time"), ("2020-01-01T00:00:00", "with its zone"), ("2999-01-01T00:00:00Z", "future")],
)
def test_a_bad_time_is_refused(tmp_path, url, at, cause):
    assert cause in run("restore", "--from-bucket", url, "--at", at, "--data", tmp_path / "new", status=2)


def test_a_time_that_is_no_longer_kept_is_refused(replica, tmp_path, url):
    items = replica(keep_log_seconds=0.1).create_collection("items", 16)
    items.upsert([1, 1], ROWS[:2])
    moment, first = now(), objects_of(tmp_path / "bucket", "entries")[0]
    items.compact()
    eventually(lambda: not first.exists())
    assert "it starts at" in run("restore", "--from-bucket", url, "--at", moment, "--data", tmp_path / "new", status=2)
    with annsvc.open(tmp_path / "new") as db:
        assert db.list_collections() == []


def test_a_bucket_of_format_version_1_opens_whole(replica, tmp_path):
    """Its 300 rows were indexed, row 1 was updated and row 2 deleted; after the checkpoint, 3 and 4 were too."""
    shutil.copytree(FIXTURE, tmp_path / "bucket")
    items = replica().collection("live")
    expected = {f"r{n}": ([n, n % 7, n % 3, 1], {"n": -n if n in (1, 3) else n}) for n in range(301) if n not in (2, 4)}
    assert (contents(items), items.info().index.method, items.info().k) == (expected, "pca", 5)
    assert (items.query([9, 2, 0, 1], 1).ids.tolist(), items.delete(["r9"]), items.check().repairs) == (["r9"], 1, ())
