"""Data folders as released versions wrote them. A fixture is never changed; a new format adds one."""

import json
import zipfile
from pathlib import Path

import pytest

import annsvc
from annsvc.storage.files import FORMAT_VERSION
from tests.support.oracle import nearest, recall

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
