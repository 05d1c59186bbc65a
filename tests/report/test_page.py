import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import annsvc
from annsvc.report import page, plots, wording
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
        return items.audit(), items.sweep()


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return measure(tmp_path_factory.mktemp("db"), np.random.default_rng(0).normal(size=(1200, 40)) / np.arange(1, 41))


def drawn(plot, *values):
    """The labelled lines of a plot, as their points."""
    axes = Figure().add_subplot()
    plot(axes, *values)
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


def test_pages_are_self_contained_and_users_text_stays_text(measured):
    report, table = measured
    report = replace(report, collection=HOSTILE, method=HOSTILE, advice=HOSTILE)
    table = replace(table, cells=tuple(replace(cell, method=HOSTILE) for cell in table.cells[:2]))
    with matplotlib.rc_context({"text.usetex": True}):
        pages = page.audit_page(report, 0.95, table), page.sweep_page(HOSTILE, table, 0.5, [HOSTILE])
    for html in pages:
        parsed = Parsed(html)
        assert parsed.tags.count("svg") == 4
        assert not {"script", "img", "link", "image"} & set(parsed.tags)
        assert all(value.startswith("#") for name, value in parsed.attributes if name.endswith(("href", "src")))
        assert HOSTILE in Parsed(re.search(r"<svg.*</svg>", html, re.DOTALL)[0]).texts
        assert "mathdefault" not in html


def test_plots_show_the_measured_values_and_mark_the_choice(measured):
    report, table = measured
    pca = [cell for cell in table.cells if cell.method == "pca"]
    lines = drawn(plots.recall_by_dimension, table)
    assert lines["pca"] == [[cell.dim, cell.recall] for cell in pca]
    assert [[cell.dim, cell.recall_before_rerank] for cell in pca] in lines.values()
    assert drawn(plots.stress_by_dimension, table)["pca"] == [[cell.dim, cell.stress] for cell in pca]
    best = wording.cheapest(table, 0.95)
    marked = drawn(plots.recall_by_speed, table, 0.95)[f"cheapest: {best.method} at {best.dim}"]
    assert marked == [[1 / best.query_seconds, best.recall]]
    assert drawn(plots.recall_by_width, report, 0.95)[f"audited: width {report.width}"][0][1] == report.recall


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
    report, table = measure(tmp_path, rows, indexed)
    assert report.advice in Parsed(page.audit_page(report, 0.95 if indexed else None, table)).texts
    assert Parsed(page.sweep_page("items", table, 0.95)).tags.count("svg") == 3 + bool(table.spectrum)
