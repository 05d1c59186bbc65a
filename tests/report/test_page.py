import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import annsvc
from annsvc.report import charts, drawing, page, plots, sheets, wording
from annsvc.types import SweepCell

HOSTILE = r'</title><script>alert("x")</script> & $\frac{1}{$ <img src=x>'


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)


def measure(folder, rows, indexed=True):
    with annsvc.open(folder) as db:
        items = db.create_collection("items", rows.shape[1])
        items.upsert(range(len(rows)), rows)
        if indexed:
            items.reindex("pca", min(8, items.dim))
        return items.audit(), items.sweep(), items.info().index


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return measure(tmp_path_factory.mktemp("db"), np.random.default_rng(0).normal(size=(1200, 40)) / np.arange(1, 41))


def drawn(chart):
    """The labelled lines that matplotlib draws, as their points, and the place of each label on the y axis."""
    axes = Figure().add_subplot()
    plots.draw(axes, chart)
    ticks = {label.get_text(): label.get_position()[1] for label in axes.get_yticklabels()}
    return {line.get_label(): line.get_xydata() for line in axes.lines}, ticks


def test_pages_are_self_contained_and_users_text_stays_text(measured):
    report, table, _ = measured
    report = replace(report, collection=HOSTILE, method=HOSTILE, advice=HOSTILE)
    table = replace(table, cells=tuple(replace(cell, method=HOSTILE) for cell in table.cells[:2]))
    with matplotlib.rc_context({"text.usetex": True}):
        both = sheets.audit(report, 0.95, table), sheets.sweep(HOSTILE, table, 0.5, None, [HOSTILE])
        pages = list(map(page.render, both))
    for html, plots_count in zip(pages, (4, 6), strict=True):
        parsed = Parsed(html)
        assert parsed.tags.count("svg") == plots_count
        assert not {"script", "img", "link", "image"} & set(parsed.tags)
        assert all(value.startswith("#") for name, value in parsed.attributes if name.endswith(("href", "src")))
        assert HOSTILE in Parsed(re.search(r"<figure.*</figure>", html, re.DOTALL)[0]).texts
        assert not re.search(r": #[0-9a-f]{6}", html.partition("<main>")[2])  # No colour that would fail in the dark.
        assert "mathdefault" not in html


def test_plots_put_the_measured_values_at_their_ticks_and_mark_the_choice(measured):
    recalls = {8: 0.5, 16: 0.9, 32: 0.99}
    cells = tuple(SweepCell("pca", dim, 0.4, value, value, value, 1 / dim, 0, 9, dim) for dim, value in recalls.items())
    report, table = measured[0], replace(measured[1], cells=cells)
    for chart in (charts.recall_by_dimension(table, 0.95), charts.recall_by_speed(table, 0.95)):
        lines, ticks = drawn(chart)
        assert lines["pca"][:, 1].tolist() == [ticks["0.5"], ticks["0.9"], ticks["0.99"]]
        assert lines["fewest dimensions for the target: pca at 32"].tolist() == lines["pca"][2:].tolist()
        assert chart.rules[0].place == ticks["0.95"]
    assert drawn(charts.stress_by_dimension(table))[0]["pca"][:, 1].tolist() == [1 / 8, 1 / 16, 1 / 32]
    lines, _ = drawn(charts.recall_by_width(report, 0.95))
    audited = [point.width for point in report.curve].index(report.width)
    assert (lines[f"audited: width {report.width}"] == lines["recall, down to its lower bound"][audited]).all()


@pytest.mark.parametrize(("target", "near"), [(0.95, (0.93, 0.97)), (0.99, (0.98, 0.995)), (0.999, (0.998, 1))])
def test_differences_near_the_target_show_even_beside_a_hopeless_cell(target, near):
    axis, scale = drawing.recall_axis(10, [0.02, *near, 1], target)
    low, high = axis.limits
    assert low < scale(0.02) < scale(1) < high
    assert scale(near[1]) - scale(near[0]) > 0.1 * (high - low)


def test_a_sweep_says_why_it_differs_from_the_tuner(measured):
    _, table, index = measured
    best = wording.cheapest(table, index.target_recall)
    same = replace(index, method=best.method, reduced_dim=best.dim)
    assert "tuner" not in sheets.sweep("items", table, index.target_recall, same).remark
    other = replace(same, reduced_dim=23, rerank_depth=17, query_source="live")
    remark = sheets.sweep("items", table, index.target_recall, other).remark
    for reason in (f"{best.method} at 23", "reranks 17 candidates, not 100", "not among these cells", "live queries"):
        assert reason in remark
    assert "may choose otherwise" in sheets.sweep("rows.npy", table, 0.95).remark


def test_the_cheapest_cell_is_sure_of_the_target_and_a_tie_goes_to_recall(measured):
    def cell(method, dim, recall):
        return SweepCell(method, dim, 0.5, recall, recall - 0.01, recall + 0.01, 0.1, 0.1, 100, 1.0)

    cells = cell("unsure", 4, 0.955), cell("good", 8, 0.965), cell("better", 8, 0.97), cell("large", 16, 0.98)
    table = replace(measured[1], cells=cells)
    assert wording.cheapest(table, 0.95).method == "better"
    assert wording.cheapest(table, 0.99) is None
    assert "the best is large" in wording.sweep_advice(table, 0.99)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rows", "indexed"), [(np.ones((1, 1)), False), (np.ones((30, 3)), True), (np.eye(3), True)])
def test_the_smallest_collections_get_pages(tmp_path, rows, indexed):
    report, table, _ = measure(tmp_path, rows, indexed)
    assert report.advice in Parsed(page.render(sheets.audit(report, 0.95 if indexed else None, table))).texts
    assert Parsed(page.render(sheets.sweep("items", table, 0.95))).tags.count("svg") == 5 + bool(table.spectrum)
