"""In a real browser: each result says what it was measured on, and each job's outcome is the server's."""

import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

import annsvc
from annsvc import reduce
from annsvc.report import wording
from annsvc.rpc.keys import KeyRing
from tests.rpc.conftest import pki  # noqa: F401
from tests.support.browser import PATIENCE, chromium, enter, needs_chromium, watched_tab
from tests.support.oracle import clustered, nearest
from tests.support.shards import ShardedDatabase
from tests.web.deployment import console_of

pytestmark = needs_chromium
ROWS = clustered(3000, 32)
LABELS = {"holds": "Holds", "unsure": "Unsure", "below": "Below target", "exact": "Exact"}


@pytest.fixture(scope="module")
def window():
    with chromium() as browser:
        yield browser.new_context(ignore_https_errors=True)  # The tests' own authority signed the certificate.


@pytest.fixture(scope="module")
def site(tmp_path_factory, pki):  # noqa: F811
    """Three shards, with TLS, below a proxy's prefix. `test_browser.py` has a plain server."""
    with ShardedDatabase(tmp_path_factory.mktemp("data")) as db, console_of(db, pki, proxied=True) as running:
        yield running


@pytest.fixture
def items(site):
    collection = site.db.create_collection("items", 32)
    collection.upsert(range(len(ROWS)), ROWS, [{"tenth": n % 10} for n in range(len(ROWS))])
    yield collection
    site.db.drop_collection("items")


@pytest.fixture
def page(window, site, items):
    with watched_tab(window, site.url) as tab:
        yield tab


def send(page, button, **fields):
    """Fill the fields, by name, of the form that has this button, and press it once the form is free."""
    form = page.locator("form:not([aria-busy])").filter(has=page.get_by_role("button", name=button, exact=True))
    for name, value in fields.items():
        control = form.locator(f"[name={name}]")
        is_list = control.evaluate("(element) => element.matches('select')")
        control.select_option(value) if is_list else control.fill(str(value))
    form.get_by_role("button", name=button, exact=True).click()


def visit(page, tab):
    page.get_by_role("link", name=tab, exact=True).click()
    expect(page.locator("[aria-current]")).to_have_text(tab)


def forgive(page, status):
    """Chromium logs each refusal as an error."""
    assert page.errors and all(str(status) in error for error in page.errors)
    page.errors.clear()


def eventually(condition):
    deadline = time.monotonic() + PATIENCE / 1000
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def last_result(items, kind):
    return items.job([job for job in items.info().recent_jobs if job.kind == kind][-1].id).wait()


def test_an_audit_names_its_filter_and_its_index_and_outlasts_a_reload(page, site, items):
    tuned = items.reindex("pca", 3, kind="graph", target_recall=0.95)
    assert tuned.width > 45, "the curve around width 10 must fall short of the tuned width"
    enter(page, site, place="items/audit")
    advice = page.locator(".advice")
    send(page, "Run audit", width=10)
    expect(advice).to_contain_text(re.compile(f"Use more width.*tuned for {tuned.width}"))
    expect(advice).not_to_contain_text("reindex")

    send(page, "Run audit", width="", where='{"tenth": 3}')
    expect(advice).to_contain_text(re.compile('under the filter {"tenth":3}.*nothing of queries with another filter'))

    send(page, "Run audit", where='{"tenth": 77}')
    expect(page.get_by_role("alert")).to_contain_text("no matching rows")
    expect(advice).to_have_count(0)

    send(page, "Run audit", where="")
    expect(advice).to_be_visible()
    report = last_result(items, "audit")
    assert [point.recall for point in report.curve if point.width == report.width] == [report.recall]
    expect(page.locator("tr.chosen td").nth(1)).to_have_text(f"{report.recall:.3f}")
    expect(page.locator(".caveat")).to_have_count(0)

    items.reindex("pca", 32, target_recall=0.99)
    page.reload()
    expect(page.locator(".caveat")).to_contain_text("It measured generation 1, and queries now use generation 2")
    expect(advice).to_contain_text(report.advice)
    expect(page.locator(".legend .rule").first).to_have_text("target 0.95")

    send(page, "Run audit", where="{")
    expect(page.get_by_role("alert")).to_contain_text("filter")
    expect(advice).to_have_count(0)


def test_a_sweep_speaks_of_the_index_that_is_live_and_a_rollback_asks_first(page, site, items):
    items.reindex("pca", 20)
    enter(page, site, place="items/tune")
    send(page, "Run sweep", dims="4, eight")
    expect(page.get_by_role("alert")).to_contain_text('"eight" is not one')
    send(page, "Run sweep", methods="JL, PCA", dims="4;8")
    advice, live = page.locator(".advice"), page.locator(".live")
    expect(advice).to_contain_text("The live index is pca at 20")
    send(page, "Reindex", reduced_dim=24)
    expect(live).to_contain_text(re.compile("Generation 2.*24 of 32"))
    expect(advice).to_contain_text("The live index is pca at 24")

    page.get_by_role("button", name="Roll back…").dblclick()
    page.reload()
    expect(live).to_contain_text("Generation 2.")
    assert "rollback" not in {job.kind for job in (*items.info().jobs, *items.info().recent_jobs)}
    page.get_by_role("button", name="Roll back…").click()
    expect(page.get_by_text("Leave generation 2")).to_contain_text("brings back generation 1. With pca at 20 of 32")
    page.get_by_role("button", name="Roll back", exact=True).dblclick()
    expect(live).to_contain_text(re.compile("Generation 1.*20 of 32"))
    expect(advice).to_contain_text("The live index is pca at 20")
    assert [job.kind for job in (*items.info().jobs, *items.info().recent_jobs)].count("rollback") == 1


def test_a_sweep_takes_bits_a_rerank_and_files_and_gives_a_cells_model(page, site, items, tmp_path):
    np.save(tmp_path / "queries.npy", queries := clustered(40, 32, seed=1))
    best = nearest(queries, ROWS, 1)[:, 0]
    (tmp_path / "qrels.txt").write_text("".join(f"{query} 0 {row} 1\n" for query, row in [*enumerate(best), (99, 0)]))
    enter(page, site, place="items/tune")
    page.get_by_label("File of labels").set_input_files(tmp_path / "qrels.txt")
    page.get_by_label("File of queries").set_input_files(tmp_path / "queries.npy")
    send(page, "Run sweep", methods="pca, truncate", dims="8", bits="32, 1", rerank=0)
    expect(page.locator(".advice")).to_be_visible()
    expect(page.locator(".caveat")).to_contain_text("were left out: 1")
    table = last_result(items, "sweep")
    assert (table.rerank_depth, table.query_count, table.labels.mrr) == (0, 40, 1)
    assert {(cell.method, cell.bits) for cell in table.cells} == {(m, b) for m in ("pca", "truncate") for b in (32, 1)}
    expect(page.locator(".advice p").first).to_have_text(wording.sweep_advice(table, 0.95).splitlines()[0])
    expect(page.locator("figure:has(.trace)").first).to_contain_text("bytes")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download pca at 8").first.click()
    assert download.value.suggested_filename == "items-pca-8.model"
    model = reduce.load(download.value.path())
    np.testing.assert_array_equal(model.transform(queries), table.model("pca", 8).transform(queries))


def test_a_reindex_repeats_the_live_index_and_its_failure_shows_on_every_tab(page, site, items):
    bound = 600_000  # Too little for a graph of these dimensions.
    first = items.reindex("pca", 16, kind="ivf", max_index_bytes=bound)
    enter(page, site, place="items/tune")
    send(page, "Reindex")
    expect(page.locator(".live")).to_contain_text("Generation 2. An inverted file over 16 of 32 dimensions, by pca")
    assert items.info().index_bytes <= items.info().max_index_bytes == bound

    items.upsert(range(10_000, 19_000), clustered(9000, 32, seed=2))  # Too many to search whole, by any projection.
    items.configure(max_index_bytes=0)
    page.reload()
    send(page, "Reindex", target="", method="jl", reduced_dim=1)
    visit(page, "Rows")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("The reindex failed.*0.95"))
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("The reindex failed")
    assert items.info().index.method == first.method
    page.get_by_role("button", name="Dismiss").click()
    visit(page, "Map")
    expect(page.locator(".plot .point").first).to_be_attached()
    expect(page.get_by_role("alert")).to_have_count(0)


def test_the_overview_edits_the_settings_and_shows_the_engines_verdict_and_each_k(page, site, items):
    def shows_the_verdict():
        info = items.info()
        label, chip = LABELS[info.verdict], page.locator(".heading .chip").first
        shown = page.locator(".verdict").text_content(), chip.text_content()
        return info.verdict_reason and shown == (f"{label}. {info.verdict_reason}", label)

    def measures(k):
        items.query(clustered(20, 32, seed=len(asked)), k=k)
        asked.append(k)
        return k in {each.k for each in items.info().recall_by_k}

    enter(page, site, place="items")
    send(page, "Save", target_recall=0.9, k=5, max_index_bytes=2.5, keep_queries="off", text_field="title")
    expect(page.locator(".success")).to_have_text("Saved.")
    info, asked = items.info(), []
    assert (info.target_recall, info.k, info.max_index_bytes) == (0.9, 5, 2_500_000)
    assert (info.keep_queries, info.auto_retune, info.text_field) == (False, False, "title")
    send(page, "Save", max_index_bytes="")
    eventually(lambda: items.info().max_index_bytes is None)

    items.reindex("pca", 16, target_recall=0.92)
    page.reload()
    expect(page.get_by_label("Target recall")).to_have_value("0.92")
    expect(page.locator(".tile").first).to_contain_text("not measured yet")
    eventually(shows_the_verdict)
    eventually(lambda: measures(1))
    page.reload()
    expect(page.locator(".tile").first).to_contain_text(re.compile(r"Live recall@1\d\.\d{3}measured .* ago"))
    eventually(lambda: measures(5))
    page.reload()
    expect(page.get_by_label("Live recall for each k").locator("td:first-child")).to_have_count(2)
    eventually(shows_the_verdict)


def test_over_tls_a_damaged_collection_says_what_is_wrong_and_a_revoked_key_says_so(window, tmp_path, pki):  # noqa: F811
    with annsvc.open(tmp_path) as db:
        for name in ("broken", "sound"):
            db.create_collection(name, 32).upsert(range(50), ROWS[:50])
    [manifest] = tmp_path.rglob("broken/collection.json")
    manifest.write_bytes(bytes(100))
    with annsvc.open(tmp_path) as db, console_of(db, pki) as site, watched_tab(window, site.url) as page:
        with pytest.raises(annsvc.DataLoss) as damage:
            db.collection("broken").info()
        cause = re.compile(re.escape(str(damage.value)), re.IGNORECASE)
        enter(page, site)
        expect(page.get_by_role("row", name="sound")).to_contain_text("Exact")
        expect(page.get_by_role("row", name="broken").locator(".chip")).to_have_text(["Problem"])
        expect(page.get_by_role("row", name="broken")).to_contain_text(cause)
        page.get_by_role("link", name="broken").click()
        expect(page.get_by_role("alert")).to_contain_text(cause)
        forgive(page, 500)

        site.gate.keys = KeyRing(["another"])
        page.goto(f"{site.url}/#/sound")
        expect(page.get_by_role("alert")).to_contain_text("no longer accepts your key")
        forgive(page, 401)
