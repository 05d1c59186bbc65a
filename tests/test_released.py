"""The data folder, backup and models of release 0.2.0 open whole."""

import numpy as np

import annsvc
from annsvc import offline
from tests.support.cli import run
from tests.support.release import RELEASE, assert_whole, unpack


def test_the_data_folder_keeps_its_rows_indexes_settings_and_live_queries(tmp_path):
    expected = unpack("data.zip", tmp_path)
    with annsvc.open(tmp_path) as db:
        assert (db.list_collections(), db.list_aliases()) == (["notes", "points"], {"live": "notes"})
        notes, points = db.collection("live").info(), db.collection("points").info()
        assert (notes.index.kind, notes.index.generation, notes.auto_retune, notes.dead_rows) == ("graph", 2, True, 3)
        assert (points.index.kind, points.index.generation, points.keep_queries) == ("ivf", 1, False)
        assert notes.live_queries and notes.history
        for name, rows in expected.items():
            assert_whole(db.collection(name), rows)
        assert db.collection("notes").rollback().method == "jl"
        assert_whole(db.collection("notes"), expected["notes"])


def test_the_backup_restores_with_its_index_settings_and_alias(tmp_path):
    expected = unpack("data.zip", tmp_path / "original")
    run("restore", RELEASE / "backup.annsvc", "--data", tmp_path / "copy")
    with annsvc.open(tmp_path / "copy") as db:
        info = db.collection("live").info()
        assert (info.index.method, info.index.reduced_dim, info.index.target_recall) == ("pca", 6, 0.9)
        assert info.auto_retune
        assert_whole(db.collection("notes"), expected["notes"])


def test_a_model_of_each_method_gives_the_same_images(tmp_path):
    expected = unpack("models.zip", tmp_path)
    assert len(expected["images"]) == 17
    for method, images in expected["images"].items():
        model = offline.load(tmp_path / f"{method}.model")
        assert (model.method, model.input_dim, model.dim) == (method, 5, 2)
        if images:  # The others map no new rows, or take long to compile.
            np.testing.assert_allclose(model.transform(expected["rows"]), images, atol=1e-5)
