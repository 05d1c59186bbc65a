import re
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from annsvc import offline
from annsvc.engine.collection import EngineCollection
from tests.support.cli import refusal, run, run_json


@pytest.fixture
def indexed(data):
    run("reindex", "items", "--method", "pca", "--dim", 8, *data)
    return data


def headings(path):
    return re.findall("<figcaption><h2>(.*?)</h2>", Path(path).read_text())


def test_an_audit_leads_with_advice_and_prints_its_evidence(indexed):
    arguments = "audit", "items", "--queries", "queries.npy", "-k", 5, "--width", 7, *indexed
    report, text = run_json(*arguments), run(*arguments).stdout
    assert (report["k"], report["width"], report["query_count"]) == (5, 7, 200)
    figures = report["recall"], report["recall_low"], report["worst_decile_recall"], *report["distortion"]["quantiles"]
    for expected in ("200 given queries", "JL bound", *(f"{figure:.3f}" for figure in figures)):
        assert expected in text
    assert text.splitlines()[0] == report["advice"]
    assert "held-out rows" in run("audit", "items", *indexed).stdout


def test_an_audit_can_keep_to_a_filter(indexed):
    assert run_json("audit", "items", "--where", '{"rest": 1}', *indexed)["rows"] == 500
    assert "no matching rows" in refusal("audit", "items", "--where", '{"rest": 3}', *indexed)


def test_min_recall_sets_the_exit_status(indexed):
    arguments = "audit", "items", "--width", 10, *indexed
    recall = run_json(*arguments)["recall"]
    run(*arguments, "--min-recall", recall)
    assert "below --min-recall" in run(*arguments, "--min-recall", recall + 0.001, status=1).stderr
    assert "a recall is above 0" in refusal(*arguments, "--min-recall", "nan")


def test_the_page_of_an_audit_has_all_four_plots_even_when_it_fails(indexed):
    run("audit", "items", "--html", "a.html", "--width", 10, "--min-recall", 1, *indexed, status=1)
    assert headings("a.html") == ["Recall against speed", "Recall against dimension", "Distortion", "Spectrum"]
    run("audit", "items", "--html", "a.html", "--no-sweep", *indexed)
    assert headings("a.html") == ["Recall against speed", "Distortion", "Spectrum"]


@pytest.mark.parametrize("command", ["audit", "sweep"])
def test_a_page_that_cannot_be_written_is_refused_before_the_job(data, monkeypatch, command):
    monkeypatch.setattr(EngineCollection, "_start", lambda *_: pytest.fail("the job was started"))
    assert "no folder" in refusal(command, "items", "--html", "absent/a.html", *data)
    assert "end in .html" in refusal(command, "items", "--html", "rows.npy", *data)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert '"plot" extra' in refusal(command, "items", "--html", "a.html", *data)


def test_a_file_and_a_collection_of_its_rows_sweep_alike(data):
    grid = "--methods", "pca,jl", "--dims", "4", "--dims", "16", "--queries", "queries.npy"
    tables = run_json("sweep", "items", *grid, *data), run_json("sweep", "rows.npy", *grid)
    stored, filed = ([(cell["method"], cell["dim"], cell["recall"]) for cell in each["cells"]] for each in tables)
    assert stored == filed
    assert [cell[:2] for cell in stored] == [("pca", 4), ("pca", 16), ("jl", 4), ("jl", 16)]
    assert tables[0]["cheapest"]["recall_low"] >= 0.95
    without, _, kept, *_ = run("sweep", "rows.npy", *grid, "--html", "s.html").stdout.splitlines()
    assert without.startswith("Without the originals, nothing here is sure")
    assert kept.startswith("With the originals, reranking 100, the smallest that reaches")
    assert len(headings("s.html")) == 6


def test_an_ann_benchmarks_file_brings_its_metric_and_queries(data, vectors):
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"] = vectors
        file.attrs["distance"] = "angular"
    own = run_json("sweep", "set.hdf5", "--methods=pca", "--dims=3")
    same, other = (
        run_json("sweep", "rows.npy", "--methods=pca", "--dims=3", "--queries=queries.npy", "--metric", metric)
        for metric in ("cosine", "l2")
    )
    assert own["cells"][0]["recall"] == same["cells"][0]["recall"] != other["cells"][0]["recall"]


def test_offline_methods_join_on_a_stated_sample(data, monkeypatch):
    fits, fit = [], offline.fit

    def noting(method, rows, dim, **options):
        fits.append((method, rows.shape[0], options))
        return fit(method, rows, dim, **options)

    monkeypatch.setattr(offline, "fit", noting)
    methods = "--methods=pca,mds,isomap", "--option=isomap.neighbors=15", "--fit-rows=300"
    table = run_json("sweep", "rows.npy", *methods, "--dims=4", "--queries=queries.npy")
    pca, mds, isomap = (cell["recall"] for cell in table["cells"])
    assert mds == pytest.approx(pca, abs=0.002)
    assert isomap > 0.5  # Chance is 100 of 1,500.
    assert fits == [("mds", 1500, {"seed": 0}), ("isomap", 300, {"seed": 0, "neighbors": 15})]
    assert "isomap: fitted on up to 300 random rows" in table["notes"][1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rows.npy", "--methods", "pca,tsne"), "tsne cannot join a sweep"),
        (("rows.npy", "--methods", "pcb"), "must be one of"),
        (("rows.npy", "--methods", "mds", "--metric", "ip"), "not inner products"),
        (("rows.npy", "--option", "neighbors=3"), "METHOD.NAME=VALUE"),
        (("rows.npy", "--dims", "4,x"), "write integers"),
        (("rows.npy", "--dims", "25"), "from 1 to 24"),
        (("rows.npy", "--queries", "narrow.npy"), "vectors of 3 dimensions"),
        (("items",), "give --data or --server"),
        (("items", "--data", "db", "--metric", "ip"), "are for files"),
        (("items", "--data", "db", "--methods", "mds"), "only a sweep of a file"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(data, arguments, message):
    np.save("narrow.npy", np.ones((2, 3)))
    assert message in refusal("sweep", *arguments)
