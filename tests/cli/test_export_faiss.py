"""`annsvc export NAME FILE.faiss`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import faiss
import numpy as np
import pytest

import annsvc
from annsvc.integrations import faiss_export
from annsvc.types import METRICS
from tests.support import oracle
from tests.support.cli import refusal, run, run_json
from tests.support.shards import ShardedDatabase

SEARCH = """
import sys
sys.modules["annsvc"] = None  # Importing it would now fail.
import faiss, numpy as np
np.save("labels.npy", faiss.read_index("items.faiss").search(np.load("unseen.npy"), 10)[1])
"""
_random = np.random.default_rng(0)
_points = (_random.normal(size=(3000, 24)) / np.arange(1, 25) ** 0.7 + 0.1) * _random.lognormal(0, 0.4, (3000, 1))
ROWS, NEW, GIVEN, UNSEEN = np.split(_points.astype(np.float32), [1500, 1700, 2300])
IDS = (np.arange(1500) - 700) * 10**15
EXPORT = "export", "items", "items.faiss"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("given.npy", GIVEN)
    np.save("unseen.npy", UNSEEN)


def fill(db, metric="l2", kind="graph", ids=IDS, **schema):
    """Index the rows, and then delete some and replace others. Returns those that remain."""
    items = db.create_collection("items", 24, metric=metric, **schema)
    items.upsert(ids, ROWS)
    items.reindex("pca", 12, kind=kind)
    items.delete(ids[:200])
    items.upsert(ids[200:400], NEW)
    return ids[200:], np.vstack([NEW, ROWS[400:]])


def recall_of(found, ids, rows, metric="l2"):
    assert np.isin(found, ids).all()
    return oracle.recall(found, ids[oracle.nearest(UNSEEN, rows, 10, metric)])


def search(k=10):
    return faiss.read_index("items.faiss").search(UNSEEN, k)


@pytest.mark.parametrize("kind", ["graph", "ivf"])
@pytest.mark.parametrize("metric", METRICS)
def test_faiss_alone_reaches_the_target_after_deletes_and_updates(metric, kind):
    target = 0.98 if metric == "cosine" else 0.95
    with annsvc.open("db") as db:
        ids, rows = fill(db, metric, kind, target_recall=target)
    result = run_json(*EXPORT, "--data", "db")
    assert (result["kind"], result["reduced_dim"], result["rows"]) == (kind, 12, 1300)
    subprocess.run([sys.executable, "-c", SEARCH], check=True)
    assert min(result["recall"], recall_of(np.load("labels.npy"), ids, rows, metric)) >= target - 0.01

    scores, labels = search()
    true = np.take_along_axis(oracle.distances(UNSEEN, rows, metric), np.searchsorted(ids, labels), 1)
    np.testing.assert_allclose(scores, {"l2": true**2, "cosine": 2 * true, "ip": -true}[metric], atol=1e-4, rtol=1e-4)


def test_through_a_server_with_string_ids_and_without_originals(served):
    with annsvc.connect(served) as db:
        ids, rows = fill(db, "cosine", ids=np.array([f"é\n{row}" for row in range(1500)]), id_type="str")
    results = []
    for options in (), ("--no-originals", "--overwrite"):
        printed = run(*EXPORT, "--server", served, "--queries", "given.npy", "--json", *options)
        results.append(result := json.loads(printed.stdout))
        found = np.array(json.loads(Path("items.ids.json").read_text()))[search()[1]]
        assert (result["query_source"], result["query_count"]) == ("given", 300)
        assert result["recall"] == pytest.approx(recall_of(found, ids, rows, "cosine"), abs=0.025)
    assert results[0]["recall"] >= 0.94 > results[1]["recall"]
    assert results[0]["bytes"] - results[1]["bytes"] >= rows.nbytes
    assert "below the target" in printed.stderr
    os.remove("items.faiss")
    assert "items.ids.json exists" in refusal(*EXPORT, "--server", served)


def test_shards_become_one_index_and_few_queries_only_measure_it(tmp_path):
    with ShardedDatabase(tmp_path / "db") as db:
        ids, rows = fill(db, shards=3)
        result = faiss_export.export(db.collection("items"), Path("items.faiss"), GIVEN[:20], None, True, pytest.fail)
    assert (result.kind, result.query_source, result.query_count) == ("graph", "given", 20)
    assert recall_of(search()[1], ids, rows) >= 0.94


@pytest.mark.parametrize("metric", METRICS)
def test_a_collection_with_no_index_gets_an_exact_one(metric):
    with annsvc.open("db") as db:
        db.create_collection("items", 24, metric=metric).upsert([-1, 5, 9], ROWS[:3])
    assert "exact search" in run(*EXPORT, "--data", "db").stdout
    # FAISS would take the id -1 for a missing hit.
    found = np.array(json.loads(Path("items.ids.json").read_text()))[search(3)[1]]
    np.testing.assert_array_equal(found, np.array([-1, 5, 9])[oracle.nearest(UNSEEN, ROWS[:3], 3, metric)])
    assert "has no index" in refusal(*EXPORT, "--data", "db", "--no-originals", "--overwrite")


def test_an_empty_collection_gives_an_empty_index():
    with annsvc.open("db") as db:
        db.create_collection("items", 24)
    assert run_json(*EXPORT, "--data", "db")["recall"] is None
    assert (search()[1] == -1).all()


def test_a_failed_export_leaves_the_old_files(monkeypatch):
    with annsvc.open("db") as db:
        items = db.create_collection("items", 24, id_type="str")
        items.upsert(["a", "b"], ROWS[:2])
        faiss_export.export(items, Path("items.faiss"), None, None, True, lambda path: None)
        before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
        items.upsert(["c"], ROWS[2:3])

        def fill_the_disk(*_):
            raise OSError("No space left on device")

        monkeypatch.setattr(faiss_export, "json", type("FullDisk", (), {"dumps": fill_the_disk}))
        with pytest.raises(OSError, match="No space"):
            faiss_export.export(items, Path("items.faiss"), None, None, True, lambda path: None)
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


def test_bad_arguments_are_refused_before_anything_is_written(data):
    np.save("short.npy", GIVEN[:, :5])
    assert "24" in refusal(*EXPORT, *data, "--queries", "short.npy")
    assert "k must be" in refusal(*EXPORT, *data, "-k", 0)
    assert "only for a FAISS index" in refusal("export", "items", "items.jsonl", *data, "--no-originals")
    assert "standard output" in refusal("export", "items", "-", *data, "--format", "faiss")
    assert not list(Path().glob("items.*"))
