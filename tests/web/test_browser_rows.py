"""Rows and Map in a real browser, on shards. The tests share a tab and a collection, since each costs seconds."""

import re
from collections import Counter
from datetime import date, timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium, enter, needs_chromium, watched_tab
from tests.support.oracle import clustered, nearest
from tests.support.shards import ShardedDatabase
from tests.web.deployment import console_of

pytestmark = needs_chromium
ROWS = clustered(120, 8)
POEM = "first line\nsecond line\nمرحبا بالعالم!"
FIELDS = [
    {
        "rating": 1 + n % 10,
        "tags": ["all", *["even"] * (n % 2 == 0), *["third"] * (n % 3 == 0)],
        "source": {"kind": ("pdf", "web", "mail")[n % 3]},
        "sales": 0 if n < 100 else n - 99,
        "seen": 1.7e9 + 3600.5 * n,
        "latitude": 52.52 + n / 1e5,
        "price": "n/a" if n >= 100 else n,
        "day": str(date(2024, 1, 1) + timedelta(n)),
        "poem": POEM,
        "arabic": "مرحبا بالعالم!",
    }
    for n in range(len(ROWS))
]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with ShardedDatabase(tmp_path_factory.mktemp("data")) as db, console_of(db) as running:
        db.create_collection("items", 8).upsert(range(len(ROWS)), ROWS, FIELDS)
        yield running


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def tab(browser, site):
    with watched_tab(browser.new_context(), site.url) as opened:
        enter(opened, site)
        yield opened


@pytest.fixture
def visit(tab, site):
    def go(place):
        tab.goto(f"{site.url}/#/")
        expect(tab.get_by_role("heading", name="Collections")).to_be_visible()
        tab.goto(f"{site.url}/#/{place}")
        return tab

    yield go
    assert not tab.errors


def ids(page, label="Rows"):
    return page.get_by_role("group", name=label, exact=True).get_by_role("link")


def expect_rows(page, keys, place):
    expect(ids(page)).to_have_text(list(map(str, keys)))
    expect(page.locator(".pager [role=status]")).to_have_text(place)


def type_in(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_the_page_filter_order_colour_and_open_row_outlast_back_and_a_reload(visit):
    page = visit("items/rows")
    type_in(page, "Filter", '{"tags": "even"}')
    expect_rows(page, range(0, 50, 2), "1–25 of 60 rows")
    page.get_by_role("button", name="rating", exact=True).press("Enter")
    expect(page.locator("[aria-sort=ascending]")).to_have_text("rating")
    page.keyboard.press("Enter")
    order = sorted(range(0, 120, 2), key=lambda n: -FIELDS[n]["rating"])
    expect_rows(page, order[:25], "1–25 of 60 rows")
    click(page, "Next")
    expect_rows(page, order[25:50], "26–50 of 60 rows")
    ids(page).nth(20).click()
    expect(page.get_by_role("heading", name=f"Row {order[45]}")).to_be_visible()
    page.go_back()
    expect(ids(page).nth(20)).to_be_focused()
    expect_rows(page, order[25:50], "26–50 of 60 rows")

    page.get_by_role("link", name="Map").click()
    page.get_by_label("Colour by").select_option(label="source.kind")
    expect(page.locator(".legend li")).to_have_text(["mail", "pdf", "web"])
    page.reload()
    expect(page.locator(".legend li")).to_have_text(["mail", "pdf", "web"])
    expect(page.locator(".plot .point")).to_have_count(60)
    page.locator(".plot").press("ArrowRight")
    chosen = page.locator(".walk").text_content().partition(":")[0]
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name=f"Row {chosen}")).to_be_visible()
    page.get_by_role("link", name="Rows").click()
    expect_rows(page, order[25:50], "26–50 of 60 rows")
    expect(page.get_by_label("Filter")).to_have_value('{"tags": "even"}')
    expect(page.get_by_label("Order by")).to_have_value("rating")
    click(page, "Previous")
    expect_rows(page, order[:25], "1–25 of 60 rows")


def test_facets_count_the_matching_rows_and_a_value_narrows_the_filter(visit):
    def expect_tags(keys):
        counts = Counter(tag for n in keys for tag in FIELDS[n]["tags"])
        lines = [f"{tag} {count}" for tag, count in sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))]
        expect(page.locator(".facets li")).to_have_text(lines)

    page = visit("items/rows?facets=[]")
    page.get_by_label("Add a facet").select_option(label="tags")
    expect_tags(range(120))
    page.get_by_role("button", name="third 40").press("Enter")
    expect_tags(range(0, 120, 3))
    expect(page.get_by_role("button", name="third 40", pressed=True)).to_be_focused()
    click(page, "even 20")
    expect_rows(page, range(0, 120, 6), "1–20 of 20 rows")
    click(page, "third 20")
    expect_tags(range(0, 120, 2))
    expect(page.get_by_label("Filter")).to_have_value('{"tags": "even"}')


def test_the_table_follows_rows_that_come_and_a_collection_that_is_made_anew(visit, site):
    def made(word):
        collection = site.db.create_collection("changing", 8)
        collection.upsert(range(30), ROWS[:30], [{"word": word}] * 30)
        return collection

    made("old")
    page = visit("changing/rows")
    expect_rows(page, range(25), "1–25 of 30 rows")
    site.db.drop_collection("changing")
    changing = made("new")
    expect(page.get_by_role("cell", name="new")).to_have_count(25)
    changing.upsert(range(30, 100), ROWS[30:100])
    click(page, "Next")
    expect_rows(page, range(25, 50), "26–50 of 100 rows")
    click(page, "Next")
    expect_rows(page, range(50, 75), "51–75 of 100 rows")
    site.db.drop_collection("changing")
    expect(page.get_by_text("This collection no longer exists")).to_be_visible()
    expect(ids(page)).to_have_count(0)
    visit("items/rows")
    assert all("404" in error for error in page.errors)
    page.errors.clear()


def test_the_map_gives_each_kind_of_field_a_legend_that_tells_rows_apart(visit):
    page = visit("items/map")
    for field, names in {
        "sales": ["0", "1 to 4", "5 to 8", "9 to 12", "13 to 16", "17 to 20"],
        "seen": [f"{FIELDS[n]['seen']:.0f} to {FIELDS[n + 23]['seen']:.0f}" for n in range(0, 120, 24)],
        "latitude": [f"{52.52 + n / 1e5:.7g} to {52.52 + (n + 23) / 1e5:.7g}" for n in range(0, 120, 24)],
        "price": [*(f"{n} to {n + 19}" for n in range(0, 100, 20)), "n/a"],
        "day": [f"{FIELDS[n]['day']} to {FIELDS[n + 23]['day']}" for n in range(0, 120, 24)],
        "tags": ["all", "even", "third"],
        "rating": list(map(str, range(1, 11))),
    }.items():
        page.get_by_label("Colour by").select_option(label=field)
        expect(page.locator(".legend li")).to_have_text(names)


def test_on_a_phone_a_swipe_from_a_dot_scrolls_and_a_tap_opens_its_row(browser, site):
    phone = browser.new_context(viewport={"width": 390, "height": 600}, has_touch=True, is_mobile=True)
    with watched_tab(phone, site.url) as page:
        enter(page, site, place="items/map?plain=1")
        dots = page.locator(".plot .point")
        expect(dots).to_have_count(len(ROWS))
        top = min(dots.evaluate_all("(dots) => dots.map((dot, at) => [dot.getBoundingClientRect().y, at])"))[1]
        dots.nth(top).evaluate("(dot) => scrollBy(0, dot.getBoundingClientRect().y - 470)")
        box, scrolled = dots.nth(top).bounding_box(), page.evaluate("scrollY")
        x, y, touch = box["x"] + 2, box["y"] + 2, phone.new_cdp_session(page)
        for kind, rise in (("touchStart", 0), *(("touchMove", 15 * step) for step in range(1, 7))):
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y - rise}]})
        page.wait_for_timeout(150)  # A finger that rests before it lifts does not fling the page.
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        assert page.evaluate("location.hash") == "#/items/map?plain=1"
        assert page.evaluate("scrollY") > scrolled + 30
        assert page.evaluate("document.documentElement.scrollWidth") <= 390

        wanted = page.locator(".plot").evaluate("(plot, at) => plot.data[0].picks[at]", top)
        dots.nth(top).tap(force=True)
        expect(page.get_by_role("heading", name=f"Row {wanted}")).to_be_visible()


def test_an_open_row_keeps_its_lines_and_direction_and_is_not_its_own_neighbour(visit):
    page = visit("items/rows")
    type_in(page, "Id", "seven")
    expect(page.get_by_role("alert")).to_contain_text("whole numbers")
    type_in(page, "Id", " \u200b7\t")
    poem, arabic = page.locator("dt:has-text('poem') + dd"), page.locator("dt:has-text('arabic') + dd")
    assert poem.inner_text() == POEM
    assert arabic.evaluate("(element) => getComputedStyle(element).direction") == "rtl"
    truth = list(map(str, nearest(ROWS[[7]], ROWS, 11)[0][1:]))
    expect(ids(page, "Exact hits")).to_have_text(truth)
    type_in(page, "Neighbours, k", "1")
    expect(ids(page, "Approximate hits")).to_have_text(truth[:1])
    expect(page.locator(".advice")).to_contain_text("found the nearest neighbour")


def test_distances_stay_apart_however_large_and_an_id_may_really_have_spaces(visit, site):
    far = np.zeros((4, 400))
    far[1:3, 0], far[3] = (12345, 12346), 1e15
    site.db.create_collection("far", 400, id_type="str").upsert([" a ", "a", "b", "c"], far)
    page = visit("far/rows")
    type_in(page, "Id", " a ")
    distances = page.get_by_label("Exact hits").locator("td:last-child")
    expect(distances).to_have_text(["12345", "12346", "2.000e+16"])
    page.go_back()
    type_in(page, "Id", ' "b", ')
    expect(distances).to_have_text(["1.000", "12346", "2.000e+16"])


def test_a_slip_in_a_filter_is_shown_with_its_place_and_cause_in_place_of_the_rows(visit):
    page = visit("items/rows")
    for text, message in {
        "{'a': 1}": "character 2, .*straight double quotes",
        '{"a": “b”}': "character 7, .*straight double quotes",
        "{a: 1}": "character 2, .*name in double quotes",
        '{"a": 1,}': "character 8, .*no comma",
        '{"a" 1}': "character 6, .*colon",
        '{"a": 1 "b": 2}': "character 9, .*comma",
        '{"a": True}': "character 7, .*small letters",
        '{"a": red}': "character 7, .*takes double quotes",
        '{"a": 2024-05-01}': "character 7, .*date",
        '{"a": {"$lt": 1}': "character 17, its end: a closing } is missing",
        '{"a": "b}': "character 7, .*no closing quote",
        '{"a": 1}}': "character 9, .*already ended",
        '{"a": 1, "a": 2}': "character 10, .*twice",
        "[1]": "character 1, .*JSON object",
    }.items():
        type_in(page, "Filter", text)
        expect(page.get_by_role("alert")).to_have_text(re.compile(message))
    expect(ids(page)).to_have_count(0)


def test_the_filtered_field_is_shown_first_and_a_slow_answer_does_not_replace_a_newer(visit):
    page, held = visit("items/rows"), []
    expect_rows(page, range(25), "1–25 of 120 rows")
    page.route("**/rows", lambda route: held.append(route), times=1)
    with page.expect_request("**/rows"):
        type_in(page, "Filter", '{"rating": 5}')
    type_in(page, "Filter", '{"day": "2024-01-03"}')
    expect_rows(page, [2], "1–1 of 1 row")
    expect(page.get_by_role("columnheader")).to_contain_text(["id", "day", "rating", "source.kind", "arabic"])
    with page.expect_request_finished(lambda request: request == held[0].request):
        held[0].continue_()
    page.evaluate("fetch('health').then((answer) => answer.text())")  # By now the late answer has been read.
    assert ids(page).all_text_contents() == ["2"]
