"""Results at a prompt, in a notebook and as frames."""

import sys

import numpy as np
import pandas as pd
import pytest

import annsvc
from annsvc.types import Neighbors, Rows

BIG = 2**60 + 1


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    with annsvc.open(tmp_path_factory.mktemp("db")) as db:
        items = db.create_collection("items", 16)
        items.upsert(range(600), np.random.default_rng(0).normal(size=(600, 16)), [{"n": n} for n in range(600)])
        items.reindex("pca", 8, kind="graph")
        yield items


def test_hits_become_one_row_each(items):
    hits = items.query(ids=[3, 4, 5], k=10, include_metadata=True)
    frame = hits.to_pandas()
    assert list(frame) == ["query", "rank", "id", "distance", "n"]
    assert frame["id"].tolist() == frame["n"].tolist() == hits.ids.ravel().tolist()
    assert frame.pivot(index="query", columns="rank", values="distance").to_numpy().tolist() == hits.distances.tolist()
    title, headers, first, *_, last = repr(hits).splitlines()
    assert (title, headers.split(), first.split()) == ("30 hits for 3 queries", list(frame), ["0", "1", "3", "0", "3"])
    assert "10 more" in last


def test_padding_is_left_out_and_scores_and_vectors_are_kept():
    ids, distances = np.array([["a", "b"], ["", ""], ["c", ""]], object), np.array([[1, 2], [np.inf] * 2, [3, np.inf]])
    hits = Neighbors(ids, distances, [[{}, {}], [], [{}]], True, np.arange(12.0).reshape(3, 2, 2), -distances)
    frame = hits.to_pandas()
    assert frame[["query", "id", "score"]].to_numpy().tolist() == [[0, "a", -1], [0, "b", -2], [2, "c", -3]]
    assert frame["vector"][2].tolist() == [8, 9]
    assert "some of the shards" in repr(hits)
    assert hits.first().to_pandas()["id"].tolist() == ["a", "b"]


def test_empty_results_show(items):
    nothing = {"n": -1}
    for result in (items.query(np.ones(16), where=nothing), items.query(np.ones((0, 16))), items.page(nothing)):
        assert repr(result).startswith("0 ") and result._repr_html_() and result.to_pandas().empty


def test_a_frame_keeps_every_digit_and_every_field():
    metadata = [{"big": BIG, "mixed": BIG, "id": "mine", "metadata.id": 1}, {"mixed": 0.5, "tags": ["x"]}]
    frame = Rows(np.array([BIG, 2]), np.zeros((2, 3), np.float32), metadata).to_pandas()
    assert [int(frame[name][0]) for name in ("id", "big", "mixed")] == [BIG] * 3 and pd.isna(frame["big"][1])
    assert (frame["metadata.metadata.id"][0], frame["metadata.id"][0], frame["tags"][1]) == ("mine", 1, ["x"])


def test_a_strangers_text_is_only_text():
    rows = Rows(np.array(["\x1b[2J"], object), np.zeros((1, 2)), [{"<b>": "<script>\n" + "x" * 10_000}])
    assert "\x1b" not in repr(rows) and len(repr(rows).splitlines()) == 3 and len(repr(rows)) < 300
    assert "<script>" not in rows._repr_html_() and "&lt;b&gt;" in rows._repr_html_()


def test_audits_and_sweeps_print_convert_and_plot(items):
    report, table = items.audit(), items.sweep(["pca", "jl"], [4, 8])
    assert f"{report.recall:.3f}" in repr(report) and report.advice in repr(report)
    assert report.to_pandas()[["rows", "recall"]].to_numpy().tolist() == [[600, report.recall]]
    assert table.to_pandas()["recall"].tolist() == [cell.recall for cell in table.cells]
    assert table._repr_html_().count("<td>jl</td>") == 2
    assert {"pca", "jl"} <= set(table.plot().axes[0].get_legend_handles_labels()[1])
    assert report.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_missing_extra_is_named_with_its_install_line(items, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(annsvc.FailedPrecondition, match=r'to_pandas\(\) needs pandas.* -m pip install ".*\[pandas\]"'):
        items.get([0]).to_pandas()
