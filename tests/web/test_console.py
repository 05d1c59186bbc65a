"""What the server works out for the console."""

import base64
import gzip
import time
from dataclasses import replace

import numpy as np
import pytest

from annsvc.report import charts
from annsvc.types import CollectionInfo, IndexInfo, RecallAtK, RecallPoint, Rows
from annsvc.web import fields, rowmap, status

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
    assert groups(["a", None, "b", "a", True, [1]]) == {"no value": [1], "1": [5], "a": [0, 3], "b": [2], "true": [4]}
    assert list(groups(list(range(100)))) == ["0 to 19", "20 to 39", "40 to 59", "60 to 79", "80 to 99"]
    assert list(map(len, groups([0] * 80 + list(range(1, 21))).values())) == [80, 4, 4, 4, 4, 4]
    many = groups(["common"] * 5 + [f"rare {n}" for n in range(30)])
    assert (many["common"], len(many["other values"])) == ([0, 1, 2, 3, 4], 21)


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([0] * 95 + [10, 20, 30, 40, 70], ["0", "10", "20", "30", "40", "70"]),
        ([0] * 900 + list(range(1, 51)), ["0", "1 to 10", "11 to 20", "21 to 30", "31 to 40", "41 to 50"]),
        ([0] * 900 + list(range(-20, 31)), ["-20 to -11", "-10 to -1", "0", "1 to 10", "11 to 20", "21 to 30"]),
        ([*range(15), "n/a", "n/a", True], ["0 to 2", "3 to 5", "6 to 8", "9 to 11", "12 to 14", "n/a", "true"]),
        ([*map(str, range(15)), ""], ["0 to 2", "3 to 5", "6 to 8", "9 to 11", "12 to 14", '""']),
        ([1.7e9 + 60.25 * n for n in range(15)], ["1700000000 to 1700000120"]),
        ([52.52 + n / 1e5 for n in range(15)], ["52.52 to 52.52002", "52.52003 to 52.52005"]),
        ([2**63 + n for n in range(15)], [f"{2**63} to {2**63 + 2}"]),
        ([f"2024-05-{day:02}" for day in range(1, 16)], ["2024-05-01 to 2024-05-03"]),
        ([f"2024-05-01T09:{n:02}:00.000Z" for n in range(15)], ["2024-05-01 09:00 to 2024-05-01 09:02"]),
        ([f"2024-05-01T15:00:00+{n:02}:00" for n in range(15)], ["2024-05-01 01:00 to 2024-05-01 03:00"]),
        ([1, 10, 2, 2.0, -3], ["-3", "1", "2", "10"]),
        (["10", "9", "page 10", "Page 2"], ["9", "10", "Page 2", "page 10"]),
        ([1, "1", "no value", " a", "a", None], ["1", '"1"', '" a"', "a", '"no value"', "no value"]),
        ([["all", "x"], ["all", "y"], ["all"], []], ["all", "x", "y", "no value"]),
    ],
)
def test_the_legend_starts_with_these_names_and_leaves_no_row_grey(values, names):
    found = groups(values)
    assert list(found)[: len(names)] == names and "other values" not in found
    assert sorted(at for ids in found.values() for at in ids) == list(range(len(values)))


def test_ranges_hold_what_they_say_however_skewed_the_numbers():
    rng = np.random.default_rng(0)
    for _ in range(100):
        shares = rng.dirichlet(np.full(rng.integers(11, 40), rng.choice([0.02, 0.2, 5])))
        values = [*range(len(shares)), *rng.choice(len(shares), 200, p=shares).tolist()]
        found = groups(values)
        for name, ids in found.items():
            low, *_, high = map(int, name.split(" to ") * 2)
            assert ids == [at for at, value in enumerate(values) if low <= value <= high]
        assert sum(map(len, found.values())) == len(values) and len(found) >= 5


def test_long_values_that_begin_alike_get_labels_that_differ():
    values = [f"https://example.org/{'a/' * 40}{part}/{'b/' * 40}{end}" for part in "xy" for end in "12"]
    labels = fields.labels(values)
    assert len(set(labels)) == 4 and max(map(len, labels)) < 80


def test_fields_are_offered_by_the_paths_that_filters_take():
    row = {"a": {"b": 1, "c": [{"d": "x"}, {"d": "y"}]}, "tags": ["t"], "e.f": 2, "g.h": {"i": 3}, "none": None}
    assert list(fields.paths([row])) == ["a.b", "a.c.d", "tags", "e.f", "g.h", "none"]
    assert list(fields.tallies([row])) == ["a.b", "a.c.d", "tags", "e.f"]


@pytest.mark.parametrize("order_by", [None, "-n"])
def test_a_page_knows_its_place_while_rows_come_and_go(ask_at, server, db, order_by):
    def page(cursor):
        answer = ask_at(server.url, "/console/collections/items/rows", {"order_by": order_by, "cursor": cursor}).json
        return answer | {"seen": (answer["before"], answer["ids"][0], answer["count"])}

    def add(ids):
        items.upsert(ids, np.ones((len(ids), 2)), [{"n": -key} for key in ids])

    items = db.create_collection("items", 2)
    add(range(1000, 1060))
    second = page(None)["next"]
    add(range(310))
    assert page(second)["seen"] == (335, 1025, 370)
    assert page(page(second)["previous"])["seen"] == (310, 1000, 370)
    assert page(page(second)["next"])["next"] is None
    items.delete(range(1020, 1060))
    assert page(second)["seen"] == (325, 1015, 330)
    assert page("no cursor")["seen"] == (0, 0, 330)


def test_the_stamp_changes_when_a_row_is_replaced_or_deleted_and_not_with_a_read(ask_at, server, db):
    def stamp():
        return ask_at(server.url, "/console/collections/items?stamp=true").json["stamp"]

    items = db.create_collection("items", 2)
    items.upsert(range(100), np.ones((100, 2)), [{"n": 1}] * 100)
    stamps = [stamp()]
    items.get([5])
    assert stamp() == stamps[0]
    items.delete([90])
    stamps.append(stamp())
    items.upsert([91], [[2, 2]])
    assert len({*stamps, stamp()}) == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "dim"), [(1, 1), (1, 5), (2, 5), (9, 1)])
def test_the_smallest_samples_get_a_map(count, dim):
    [series] = rowmap.chart(rows_with([None] * count, dim), "cosine", None).series
    assert np.isfinite([series.x, series.y]).all() and len(series.x) == count
