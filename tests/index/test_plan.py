"""Each way of searching under a filter finds what brute force finds, and is chosen where it is the cheap one."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest

import annsvc
from annsvc import reduce
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder, rotated
from annsvc.index.graph import GraphSegment
from annsvc.index.layout import Index
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.storage.fields import Selection
from tests.support.filtering import selection_of
from tests.support.oracle import clustered, distances, nearest, recall

COUNT, EFFORT = 14_000, Effort(20, 14)
ROWS, QUERIES = clustered(COUNT, 24), clustered(60, 24, seed=1)
NUMBERS, DRAWS = np.arange(COUNT), np.random.default_rng(0).random(COUNT)
LIVE = NUMBERS % 11 != 5  # So that the segments have gaps.
FAR = distances(QUERIES[0], ROWS)[0].argsort().argsort()
MASKS = {
    "a handful": DRAWS < 0.0005,
    "1%": DRAWS < 0.01,
    "10%": DRAWS < 0.1,
    "60%": DRAWS < 0.6,
    "every other row": NUMBERS % 2 == 0,
    "the newest": NUMBERS >= 11_000,
    "the oldest": NUMBERS < 9000,
    "all but the oldest": NUMBERS >= 8000,
    "far from a query": FAR >= COUNT // 3,
    "only the farthest": FAR >= COUNT - 1500,
}


@pytest.fixture(scope="module", params=["graph", "ivf"])
def index(request):
    space = Space(ROWS, "l2")
    index = Index(Encoder(rotated(reduce.fit("pca", ROWS, 24), 0), "l2", 8), request.param, 0)
    parts = [NUMBERS[a:b][LIVE[a:b]].astype(np.int32) for a, b in pairwise((0, 11_000, 13_500, 13_900))]
    return index.with_segments([index.build_segment(space, part) for part in parts])


def scope_of(index, mask, source=None):
    return Scope(Space(ROWS, "l2", source), index, selection_of(mask & LIVE))


@pytest.mark.parametrize("name", MASKS)
def test_every_kind_of_filter_keeps_the_recall_of_no_filter(index, name):
    effort = EFFORT if index.kind == "graph" else Effort(60, 60)
    queries = QUERIES[:1] + 0.05 * QUERIES if "far" in name else QUERIES
    rows = np.flatnonzero(MASKS[name] & LIVE)
    truth = rows[nearest(queries, ROWS[rows], 10)]
    singly = np.vstack([scope_of(index, MASKS[name]).search(query[None], 10, effort).rows for query in queries])
    together = scope_of(index, MASKS[name]).search(queries, 10, effort).rows
    for found in (singly, together):
        assert found.shape == truth.shape
        assert np.isin(found, rows).all()
        assert recall(found, truth) >= 0.95
    assert recall(scope_of(index, MASKS[name]).search(queries, 10, None).rows, truth) == 1


def test_dead_rows_that_crowd_one_segment_are_searched_past(index):
    live = LIVE & ((NUMBERS >= 11_000) | (DRAWS < 0.3))
    hits = Scope(Space(ROWS, "l2"), index, live).search(QUERIES, 10, Effort(60, 60))
    assert recall(hits.rows, np.flatnonzero(live)[nearest(QUERIES, ROWS[live], 10)]) >= 0.97


def test_a_k_beyond_matches_that_were_only_estimated_gives_them_all(index):
    died = np.where(LIVE & (NUMBERS % 3 > 0), 2, 0).astype(np.int32)
    selection = Selection(died, 1, np.count_nonzero(died), selection_of(DRAWS < 0.9)._condition)
    hits = Scope(Space(ROWS, "l2"), index, selection).search(QUERIES[:2], 10_000, EFFORT)
    assert (np.sort(hits.rows) == np.flatnonzero((died > 0) & (DRAWS < 0.9))).all()


@pytest.mark.parametrize("index", ["graph"], indirect=True)
def test_many_matches_are_never_listed_and_few_are_never_walked_to(index, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Selection, "rows")
        assert scope_of(index, MASKS["60%"]).search(QUERIES[:1], 10, EFFORT).rows.shape == (1, 10)
    monkeypatch.delattr(GraphSegment, "explore")
    assert scope_of(index, MASKS["10%"]).search(QUERIES[:1], 10, EFFORT).rows.shape == (1, 10)
    monkeypatch.delattr(GraphSegment, "scan")
    assert scope_of(index, MASKS["1%"]).search(QUERIES[:1], 10, EFFORT).rows.shape == (1, 10)


def test_a_narrow_filter_after_a_write_takes_no_memory_for_each_row(tmp_path):
    count = 60_000
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 1)

        def batches():
            yield np.arange(count), np.arange(count)[:, None], [{"tenant": row // 20} for row in range(count)]
            # The load is still open, so no upkeep runs beside the measurement.
            for measured in (False, True):
                if measured:
                    tracemalloc.start()
                items.upsert(140, [0], {"tenant": 7})
                assert items.query([0], 2, where={"tenant": 7}).ids.tolist() == [140, 141]
                assert len(items.page({"tenant": 7})) == items.count({"tenant": 7}) == 20
            _, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            assert peak < count // 2

        items.bulk_upsert(batches())


class Recorder:
    all_verified = False

    def __init__(self):
        self.verified, self.fetched = set(), []

    def verify(self, rows):
        self.verified.update(rows.tolist())

    def prefetch(self, rows):
        self.fetched.append(rows.tolist())

    def cached(self, rows=None):
        return 1.0


@pytest.mark.parametrize("index", ["graph"], indirect=True)
def test_a_rerank_asks_for_its_rows_together_only_while_the_disk_is_being_read(index, monkeypatch):
    reads, source = [0], Recorder()
    monkeypatch.setattr("annsvc.index.reads._usage", lambda: (reads[0], 0))
    monkeypatch.setattr("annsvc.index.reads._SUSPICIOUS_SECONDS", 0)
    scope = scope_of(index, NUMBERS < 11_000, source)

    def fetches():
        source.fetched.clear()
        rows = scope.search(QUERIES[:1], 10, EFFORT).rows[0].tolist()
        assert source.verified.issuperset(rows)
        return rows, source.fetched

    assert not [fetches() for _ in range(20)][-1][1]
    reads[0] += 10
    fetches()
    rows, [fetched] = fetches()
    assert set(rows) < set(fetched)
    assert len(fetched) <= 3 * EFFORT.depth
    assert not [fetches() for _ in range(20)][-1][1]
