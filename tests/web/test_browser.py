"""The console in a real browser."""

import re
import time
from contextlib import ExitStack
from functools import partial

import pytest
from playwright.sync_api import expect

import annsvc
from tests.support.browser import PATIENCE, chromium, enter, needs_chromium, watched_tab
from tests.support.http_client import with_http
from tests.support.oracle import clustered, nearest
from tests.support.ray_cluster import ray_cluster
from tests.support.server import running_server

pytestmark = needs_chromium
ROWS = clustered(4500, 32)
MARKUP = """<img src=x onerror="alert(1)"><a href="//other.example">a/b</a> &amp; %{x}"""


@pytest.fixture(scope="module")
def back_end(request):
    return getattr(request, "param", None)


@pytest.fixture(scope="module")
def server(tmp_path_factory, back_end):
    folder, env = (
        tmp_path_factory.mktemp("data"),
        {"ANNSVC_API_KEY": "the-writer", "ANNSVC_READ_ONLY_API_KEY": "the-reader"},
    )
    with ExitStack() as stack:
        start = stack.enter_context(ray_cluster(folder)).front if back_end else partial(running_server, folder)
        yield stack.enter_context(with_http(start, env=env))


@pytest.fixture
def db(server):
    with annsvc.connect(server.address, api_key="the-writer") as database:
        yield database
        for name in database.list_collections():
            database.drop_collection(name)


@pytest.fixture(scope="module")
def window():
    with chromium() as browser:
        yield browser.new_context()


@pytest.fixture
def page(window, server, db):
    """It closes before `db` is emptied."""
    with watched_tab(window, server.url) as tab:
        yield tab


def press(page, role, name):
    """Reach the control by the Tab key alone, and press Enter."""
    control = page.get_by_role(role, name=name, exact=True).first
    expect(control).to_be_visible()
    for _ in range(120):
        if control.evaluate("(element) => element === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard does not reach {name}")


@pytest.mark.parametrize("back_end", [None, "sharded"], indirect=True)
def test_by_keyboard_from_a_key_through_audit_sweep_reindex_and_rollback_to_neighbours(page, server, db, back_end):
    items = db.create_collection("items", 32, shards=2 if back_end else 1)
    items.upsert(range(len(ROWS)), ROWS, [{"even": n % 2 == 0} for n in range(len(ROWS))])
    first = items.reindex("pca", 24)
    enter(page, server)
    expect(page.get_by_role("row", name="items")).to_contain_text(re.compile("4,500.*24 of 32"))
    press(page, "link", "items")
    expect(page.get_by_text(f"{first.recall:.3f} (95% interval")).to_be_visible()

    press(page, "link", "Audit")
    press(page, "button", "Run audit")
    expect(page.locator("dl").first).to_contain_text("pca to 24 dimensions")
    expect(page.locator(".plot .trace").first).to_be_attached()

    press(page, "link", "Tune")
    page.get_by_label("Dimensions", exact=True).fill("4, 16")
    page.keyboard.press("Enter")
    expect(page.locator("figure", has_text="Recall against dimension")).to_contain_text(re.compile("jl.*pca.*diffred"))
    press(page, "button", "Pick diffred at 16")
    page.keyboard.press("Enter")
    expect(page.locator(".live")).to_contain_text("16 of 32 dimensions, by diffred")
    assert (items.info().index.method, items.info().index.reduced_dim) == ("diffred", 16)
    press(page, "button", "Roll back…")
    press(page, "button", "Roll back")
    expect(page.locator(".live")).to_contain_text(f"Generation {first.generation}.")
    assert items.info().index.method == "pca"

    press(page, "link", "Rows")
    page.get_by_label("Filter").fill('{"even": true}')
    page.keyboard.press("Enter")
    expect(page.get_by_text("1–25 of 2,250 rows")).to_be_visible()
    press(page, "button", "Next")
    press(page, "link", "52")
    truth = 2 * nearest(ROWS[[52]], ROWS[::2], 11)[0][1:]
    expect(page.get_by_label("Exact hits").get_by_role("link")).to_have_text(list(map(str, truth)))
    expect(page.get_by_label("Approximate hits").get_by_role("link")).to_have_count(10)
    press(page, "link", "Map")
    expect(page.locator(".plot .point")).to_have_count(2000)

    press(page, "link", "Overview")
    deadline = time.monotonic() + PATIENCE / 1000
    while not items.info().history and time.monotonic() < deadline:
        items.query(clustered(20, 32, seed=1))
        time.sleep(0.2)
    expect(page.locator("figure:has(.trace) h2")).to_have_text(["Live recall", "Effort", "Latency"])


def test_the_consoles_queries_say_that_they_are_not_live_traffic_and_keep_every_digit(page, server, db):
    big = 2**63 - 1
    db.create_collection("items", 1).upsert([big, big - 1], [[0], [1]], [{"n": big}, {"n": big - 1}])
    bodies = []
    page.on("request", lambda request: request.url.endswith("/query") and bodies.append(request.post_data_json))
    enter(page, server, place="items/rows")
    page.get_by_label("Filter").fill(f'{{"n": {big - 1}}}')
    page.keyboard.press("Enter")
    expect(page.get_by_role("cell")).to_have_text([str(big - 1)] * 2)
    page.get_by_label("Id", exact=True).fill(str(big))
    page.keyboard.press("Enter")
    expect(page.get_by_label("Exact hits").get_by_role("link")).to_have_text([str(big - 1)])
    assert [body["monitored"] for body in bodies] == [False, False]


def test_markup_in_an_id_a_field_name_or_a_value_stays_text(page, server, db):
    items = db.create_collection("items", 2, id_type="str")
    items.upsert([MARKUP, "plain"], [[0, 0], [1, 1]], [{MARKUP: MARKUP, "__proto__": 1}, {MARKUP: "<b>bold</b>"}])
    enter(page, server, place="items/rows")
    expect(page.get_by_role("columnheader")).to_have_text(["id", MARKUP, "__proto__"])
    expect(page.get_by_role("cell")).to_have_text([MARKUP, MARKUP, "1", "plain", "<b>bold</b>", ""])
    page.get_by_role("link", name=MARKUP).click()
    expect(page.get_by_label("Exact hits").get_by_role("link")).to_have_text(["plain"])
    expect(page.locator("dt").first).to_have_text(MARKUP)
    assert not page.locator("main :is(img, b)").count()
    page.get_by_role("link", name="Map").click()
    expect(page.locator(".legend")).to_contain_text("<b>bold</b>")
    page.locator(".plot .point").first.hover(force=True)
    expect(page.locator(".hovertext")).to_have_text("plain: <b>bold</b>")
    page.locator(".plot .point").first.click(force=True)
    expect(page.get_by_role("heading", name="Row plain")).to_be_visible()


def test_a_read_only_key_sees_no_button_that_it_cannot_use(page, server, db):
    items = db.create_collection("items", 32)
    items.upsert(range(300), ROWS[:300])
    items.reindex("pca", 8), items.reindex("pca", 16)
    enter(page, server, "the-reader", "items/tune")
    page.get_by_label("Dimensions", exact=True).fill("4")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Methods and dimensions")).to_be_visible()
    assert set(page.locator("button").all_text_contents()) == {"Forget key", "Run sweep", "Download"}
    page.get_by_role("link", name="Overview").click()
    expect(page.locator("section:has(h2:text('Settings'))")).to_contain_text("Target recall0.95")
    expect(page.get_by_role("button")).to_have_text(["Forget key"])


def test_a_job_shows_its_progress_and_can_be_cancelled(page, server, db):
    items = db.create_collection("items", 32)
    items.upsert(range(len(ROWS)), ROWS)
    items.reindex("pca", 16)
    enter(page, server, place="items")
    expect(page.get_by_text("No live recall yet")).to_be_visible()
    job = items.sweep(["jl", "pca", "diffred", "sample"], range(1, 33), k=2000, queries=ROWS[:2000], wait=False)
    expect(page.get_by_role("progressbar", name="sweep")).to_be_visible()
    page.get_by_role("button", name="Cancel the sweep").click()
    with pytest.raises(annsvc.Cancelled):
        job.wait(120)
    expect(page.get_by_role("progressbar", name="sweep")).to_have_count(0)
    page.get_by_role("link", name="Tune").click()
    expect(page.get_by_text("The sweep was cancelled")).to_be_visible()
    expect(page.get_by_role("alert")).to_have_count(0)


def test_a_wrong_key_is_refused_an_empty_server_says_how_to_load_and_a_long_list_is_paged(page, server, db):
    enter(page, server, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("not one of this server's")
    assert ["401" in error for error in page.errors] == [True]
    page.errors.clear()
    enter(page, server)
    expect(page.locator("pre").first).to_have_text(f"annsvc index items vectors.npy --server {server.address}")
    for number in range(45):
        db.create_collection(f"c{number:02}", 2)
    db.set_alias("newest", "c43")
    page.reload()
    expect(page.get_by_text("Exact", exact=True)).to_have_count(20)
    page.get_by_label("Find by name").fill("c44")
    expect(page.get_by_text("Exact", exact=True)).to_have_count(1)
    page.get_by_label("Find by name").fill("NEWE")
    expect(page.get_by_role("row", name="c43")).to_contain_text("Exact")
    asked = {url.rpartition("/")[2] for url in page.urls if "/console/collections/" in url}
    assert asked == {f"c{number:02}" for number in (*range(20), 43, 44)}
