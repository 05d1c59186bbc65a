"""What the server works out for the console."""

import base64
import gzip
import time
from dataclasses import replace

import numpy as np
import pytest

from annsvc.report import charts
from annsvc.types import CollectionInfo, IndexInfo, RecallAtK, RecallPoint, Rows
from annsvc.web import rowmap, status

INDEX = IndexInfo(1, "pca", 8, "graph", 8, 0, 20, 20, 10, 0.95, 0.96, 0.95, 0.97, "held-out", 500, (), "")
INFO = CollectionInfo("items", 16, "l2", "int", 100, 0, 0, 1, 1, 1, INDEX)


@pytest.mark.parametrize(
    ("verdict", "label"), [("holds", "Holds"), ("unsure", "Unsure"), ("below", "Below target"), ("exact", "Exact")]
)
@pytest.mark.parametrize("recall", [None, 0.2, 1.0])
def test_the_verdict_is_the_engines_whatever_the_figures(verdict, label, recall):
    shown = status.summary(replace(INFO, verdict=verdict, live_recall=recall))["verdict"]
    assert (shown["label"], shown["level"] == "good") == (label, verdict in ("holds", "exact"))


def test_live_recall_names_its_own_k_and_its_age_and_the_tuned_figure_never_stands_in():
    measured = replace(INFO, recall_by_k=(RecallAtK(1, 1.0, 0.98, 1.0, 90),), measured_at=time.time() - 7300)
    assert status.overview(measured)["recall"] == {
        "label": "Live recall@1",
        "value": "1.000",
        "detail": "measured 2 hours ago; target 0.95 at k = 10",
    }
    assert status.overview(INFO)["recall"]["value"] == "–"


def test_live_recall_is_drawn_with_its_interval_effort_and_latency():
    history = [RecallPoint(5, 0.9, 0.8, 0.95, 100, 20, 0.001), RecallPoint(9, 0.98, 0.95, 0.99, 100, 35, 0.002)]
    recall, effort, latency = charts.live(history, 10, 0.95)
    label = dict(recall.y.ticks).get
    [line] = recall.series
    assert [list(map(label, places)) for places in (line.y, *line.band)] == [
        ["0.9", "0.98"],
        ["0.8", "0.95"],
        ["0.95", "0.99"],
    ]
    assert (line.x, effort.series[0].y) == ([5, 9], [20, 35])
    assert list(map(dict(latency.y.ticks).get, latency.series[0].y)) == ["1", "2"]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"labels": ("l.txt", b"0 0 1 1")}, "a file of queries as well"),
        ({"queries": ("q.h5", b"")}, "but not 'q.h5'"),
        ({"queries": ("q.csv", gzip.compress(b"1,2"))}, "'q.csv' is compressed"),
        ({"queries": ("q.npy", b"1,2")}, "'q.npy'"),
        ({"queries": ("q.json", b"[[1, 2, 3]]")}, "2-dimensional"),
        ({"queries": ("q.json", b"[[1, 2]]"), "labels": ("l.txt", b"0 0 1 1\noops")}, "line 2 of 'l.txt'"),
    ],
)
def test_a_sweeps_bad_file_is_refused_by_its_own_name(ask, items, files, cause):
    body = {role: {"name": name, "content": base64.b64encode(data).decode()} for role, (name, data) in files.items()}
    answer = ask("/console/collections/items/sweep", body)
    assert answer.status == 400 and cause in answer.json["message"]


def rows_with(values, dim=3):
    vectors = np.random.default_rng(0).normal(size=(len(values), dim)).astype(np.float32)
    return Rows(np.arange(len(values)), vectors, [{} if value is None else {"f": value} for value in values])


def groups(values):
    return {series.name: series.picks for series in rowmap.chart(rows_with(values), "l2", "f").series}


def test_the_map_keeps_the_distances_of_rows_that_lie_in_a_plane():
    flat = rows_with([None] * 50, 2)
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(20, 2)))[0].T
    chart = rowmap.chart(replace(flat, vectors=(flat.vectors @ basis + 5).astype(np.float32)), "l2", None)
    points = np.transpose([chart.series[0].x, chart.series[0].y])
    drawn, true = (np.linalg.norm(each[:, None] - each, axis=2) for each in (points, flat.vectors))
    np.testing.assert_allclose(drawn / drawn.max(), true / true.max(), atol=1e-3)
    assert "100% of the variance" in chart.caption


def test_the_map_colours_by_value_or_by_range_and_loses_no_row():
    assert groups(["a", None, "b", "a", True, [1]]) == {"no value": [1], "[1]": [5], "a": [0, 3], "b": [2], "true": [4]}
    assert list(groups(list(range(100)))) == ["0 to 19", "20 to 39", "40 to 59", "60 to 79", "80 to 99"]
    assert {name: len(ids) for name, ids in groups([0] * 80 + list(range(1, 21))).items()} == {"0": 80, "1 to 20": 20}
    many = groups(["common"] * 5 + [f"rare {n}" for n in range(30)])
    assert (many["common"], len(many["other values"])) == ([0, 1, 2, 3, 4], 21)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "dim"), [(1, 1), (1, 5), (2, 5), (9, 1)])
def test_the_smallest_samples_get_a_map(count, dim):
    [series] = rowmap.chart(rows_with([None] * count, dim), "cosine", None).series
    assert np.isfinite([series.x, series.y]).all() and len(series.x) == count
