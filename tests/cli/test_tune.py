import time
from dataclasses import replace

import numpy as np
import pytest

import annsvc
from annsvc.cli.arguments import byte_count
from annsvc.engine.collection import EngineCollection
from annsvc.reduce.bounds import jl_dim
from tests.support.cli import refusal, run, run_json


def test_reindex_builds_what_is_asked_and_rollback_undoes_it(data):
    assert "no previous generation" in refusal("rollback", "items", *data)
    asked = "--method", "diffred", "--reduced-dim", 12, "--option", "k1=4", "--kind", "graph", "--seed", 3
    first = run_json("reindex", "items", *asked, "--target-recall", 0.8, "-k", 5, "--queries", "queries.npy", *data)
    expected = {"method": "diffred", "reduced_dim": 12, "k": 5, "target_recall": 0.8, "query_source": "given"}
    assert first.items() >= expected.items()
    assert (
        "ivf on pca, 16 dimensions" in run("reindex", "items", "--method=pca", "--dim=16", "--kind=ivf", *data).stdout
    )
    assert run_json("rollback", "items", *data).items() >= expected.items()


def test_the_goal_is_configured_shown_and_kept_by_a_reindex_and_a_salvage(data):
    run("configure", "items", "--target-recall", 0.8, "-k", 5, "--max-index-bytes", "20MB", *data)
    index = run_json("reindex", "items", *data)
    assert (index["target_recall"], index["k"]) == (0.8, 5)
    assert "recall@5 of 0.8, within 20.0 MB" in run("info", "items", *data).stdout
    assert "0.8@5" in run("info", *data).stdout
    assert "annsvc reindex items" in run("configure", "items", "--max-index-bytes", 0, *data).stderr
    run("salvage", "items", "--into", "saved", *data)
    saved = run_json("info", "items", "--data", "saved")
    assert (saved["target_recall"], saved["k"], saved["max_index_bytes"]) == (0.8, 5, None)


def test_info_shows_the_verdict_with_its_evidence(data, monkeypatch):
    evidence = {"recall_by_k": (annsvc.RecallAtK(20, 0.5, 0.4, 0.6, 90),), "measured_at": time.time() - 3.5 * 3600}
    found = annsvc.CollectionInfo("items", 2, "l2", "int", 9, 0, 0, 1, 64, 99, verdict="below", **evidence)
    monkeypatch.setattr(EngineCollection, "info", lambda _: replace(found, verdict_reason="Half are missed."))
    for shown in (run("info", *data).stdout, run("info", "items", *data).stdout):
        assert all(part in shown for part in ("below", "Half are missed.", "0.500", "20", "3 h ago"))


def test_a_model_fitted_offline_is_served(data, vectors):
    annsvc.reduce.fit("jl-sign", vectors[0], 9).save("m.model")
    index = run_json("reindex", "items", "--model", "m.model", *data)
    assert (index["method"], index["reduced_dim"]) == ("jl-sign", 9)


def test_epsilon_sets_the_dimension(data):
    with annsvc.open("db") as db:
        db.create_collection("wide", 400).upsert(range(60), np.random.default_rng(0).normal(size=(60, 400)))
    assert run_json("reindex", "wide", "--method", "jl", "--epsilon", 0.8, *data)["reduced_dim"] == jl_dim(60, 0.8)


def test_auto_retune_is_switched_and_kept(data):
    for flag, expected in (("--auto-retune", True), ("--no-auto-retune", False)):
        run("configure", "items", flag, *data)
        assert run_json("info", "items", *data)["auto_retune"] is expected
    assert "--auto-retune or --no-auto-retune" in refusal("configure", "items", *data)


@pytest.mark.parametrize(
    ("text", "count"), [("4096", 4096), ("7B", 7), ("200MB", 200_000_000), ("1.5 GiB", 3 << 29), ("2.01k", 2010)]
)
def test_sizes_take_units(text, count):
    assert byte_count(None, None, text) == count


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--max-index-bytes", "1kB"), "fits in 1,000 bytes"),
        (("--max-index-bytes", "lots"), "such as 200MB"),
        (("--epsilon", 0.5), "need --method"),
        (("--method", "pca", "--option", "k1"), "NAME=VALUE"),
        (("--method", "pca", "--option", "k1=3"), "pca has no option 'k1'"),
        (("--method", "pca", "--option", "wait=true"), "wait is not an option"),
        (("--model", "rows.npy"), "rows.npy"),
        (("--dim", 25), "from 1 to 24"),
    ],
)
def test_a_refused_reindex_changes_nothing(data, arguments, message):
    assert message in refusal("reindex", "items", *arguments, *data)
    assert run_json("info", "items", *data)["index"] is None
