"""Pages of one k fit together, however poor the search that fills them."""

import numpy as np
import pytest

import annsvc
from tests.support.oracle import nearest
from tests.support.retrieval import prose
from tests.support.shards import ShardedDatabase

COUNT, COPIES = 2400, 150
RNG = np.random.default_rng(0)
ROWS, QUERIES = RNG.normal(size=(COUNT, 24)).astype("f"), RNG.normal(size=(3, 24))
ROWS[:COPIES] = ROWS[0]
FIELDS = [{"body": prose(RNG), "document": row % 400, "odd": row % 2} for row in range(COUNT)]


@pytest.fixture(scope="module", params=[annsvc.open, ShardedDatabase], ids=["one shard", "three shards"])
def items(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("pages")) as db:
        items = db.create_collection("items", ROWS.shape[1])
        items.configure(text_field="body")
        items.upsert(range(COUNT), ROWS, FIELDS)
        items.reindex("pca", 8, kind="graph")
        yield items


def paged(items, k, count, **options):
    """Each query's ids, page after page. The narrow search misses many rows."""
    pages = [items.query(k=k, offset=k * page, width=12, monitored=False, **options).ids for page in range(count)]
    return np.hstack(pages)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"where": {"odd": 1}},
        {"max_distance": 50},
        {"diversity": 0.6},
        {"text": ["w1 w5", "w2", "w3 w9"]},
        {"group_by": "document"},
        {"group_by": "document", "group_size": 2, "text": ["w1 w5", "w2", "w3 w9"], "diversity": 0.3},
    ],
    ids=" ".join,
)
def test_pages_repeat_no_row_and_overfill_no_group(items, options):
    for ids in paged(items, 13, 14, vectors=QUERIES, **options):
        assert len(set(ids) - {-1}) == 13 * 14
        if "group_by" in options:
            assert np.bincount(ids % 400).max() == options.get("group_size", 1)


@pytest.mark.parametrize("start", [{"vectors": ROWS[0]}, {"ids": 0}, {"ids": 40}, {"ids": COPIES - 1}])
def test_pages_of_copies_hold_each_once(items, start):
    ids = paged(items, 10, 12, **start)
    assert len(set(ids)) == 120 and start.get("ids", ids[0]) in ids[:10]


def test_later_pages_bring_what_earlier_ones_missed_and_end_with_the_rows(items):
    first, truth = paged(items, 10, 1, vectors=QUERIES), nearest(QUERIES, ROWS, 10)
    assert not all(set(true) == set(found) for true, found in zip(truth, first, strict=True))
    assert sorted(paged(items, 250, 11, vectors=QUERIES[0])) == list(range(COUNT))


def test_a_page_that_spans_two_rounds_is_nearest_first(items):
    assert (np.diff(items.query(QUERIES, k=10, offset=5, width=12).distances) >= 0).all()
