"""Data folders as released versions wrote them. A fixture is never changed; a new format adds one."""

import errno
import json
import os
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import annsvc
from annsvc.storage import files
from annsvc.storage.files import FORMAT_VERSION
from tests.support.disk import image_of, lay_out
from tests.support.oracle import nearest, recall
from tests.support.workload import contents, version_1

FIXTURES = Path(__file__).parents[1] / "fixtures" / "data"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_version_opens_whole_with_its_indexes(version, tmp_path):
    with zipfile.ZipFile(FIXTURES / f"version-{version}.zip") as archive:
        archive.extractall(tmp_path)
    with annsvc.open(tmp_path) as db:
        for name, expected in json.loads((tmp_path / "expected.json").read_text()).items():
            items = db.collection(name)
            rows, report = items.page(limit=1000), items.check()
            assert {"ids": rows.ids.tolist(), "vectors": rows.vectors.tolist(), "metadata": rows.metadata} == expected
            assert (report.problems, report.repairs) == ((), ())
            truth = rows.ids[nearest(rows.vectors[:50], rows.vectors, 10, items.metric)]
            assert recall(items.query(rows.vectors[:50], width=40).ids, truth) >= 0.95
        words, points = db.collection("words").info(), db.collection("points").info()
        assert (words.index.code_bits, words.fresh_rows, words.dead_rows, words.auto_retune) == (4, 1, 2, True)
        assert (points.index.kind, points.fresh_rows) == ("ivf", 0)
        assert db.collection("words").rollback().method == "jl"


def test_dead_rows_of_version_1_hide_no_live_id(tmp_path):
    with zipfile.ZipFile(FIXTURES / "version-1.zip") as archive:
        archive.extractall(tmp_path)
    with closing(sqlite3.connect(next(tmp_path.glob("*/points/*/catalogue.sqlite")))) as catalogue, catalogue:
        catalogue.execute("DELETE FROM live WHERE row >= 500")
        catalogue.execute("UPDATE live SET id = 0 WHERE row = 7")
    with annsvc.open(tmp_path) as db:
        assert (db.collection("points").delete([0]), db.collection("points").count()) == (1, 499)


@pytest.mark.parametrize(
    ("code", "refusal"), [(errno.EROFS, annsvc.PermissionDenied), (errno.ENOSPC, annsvc.ResourceExhausted)]
)
@pytest.mark.parametrize("migrated", [False, True])
def test_a_folder_that_cannot_be_written_is_read_as_it_is(tmp_path, monkeypatch, code, refusal, migrated):
    def refusing(call):
        def guarded(path, how, *others):
            if how == "wb" or (how != "rb" and how & os.O_RDWR):
                raise OSError(code, os.strerror(code))
            return call(path, how, *others)

        return guarded

    image, model = version_1()
    lay_out(image, tmp_path)
    if migrated:
        with annsvc.open(tmp_path) as db:
            db.collection("old").count()
        image = image_of(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refusing(os.open))
        patch.setattr(files, "open", refusing(open), raising=False)
        old = (db := annsvc.open(tmp_path)).collection("old")
        assert (contents(old), old.info().index.method, old.check().ok) == (model["old"].rows, "pca", True)
        with pytest.raises(refusal):
            old.delete(["new"])
        assert image_of(tmp_path) == image
    with db:
        assert old.delete(["new"]) == 1
    with annsvc.open(tmp_path) as db:
        assert contents(db.collection("old")).keys() == model["old"].rows.keys() - {"new"}
    assert not list(tmp_path.rglob("catalogue*"))
