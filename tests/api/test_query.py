import numpy as np
import pytest

import annsvc
from tests.support.oracle import clustered, distances, nearest, recall

ROWS, QUERIES = clustered(6000), clustered(200, seed=1)


def indexed(create, rows=ROWS, metadata=None, **schema):
    items = create(rows, metadata, **schema)
    items.reindex("pca", 32)
    return items


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_distances_are_true_and_exact_search_is_brute_force(create, metric):
    items, truth = indexed(create, metric=metric), nearest(QUERIES, ROWS, 10, metric)
    table = distances(QUERIES, ROWS, metric)
    for effort, least in [({}, 0.93), ({"width": 200}, 0.99), ({"target_recall": 0.99}, 0.98), ({"exact": True}, 1)]:
        hits = items.query(QUERIES, **effort)
        assert recall(hits.ids, truth) >= least
        np.testing.assert_allclose(hits.distances, np.take_along_axis(table, hits.ids, 1), atol=1e-5)
        assert (np.diff(hits.distances) >= 0).all()


def test_results_are_never_padded(create):
    items = create(2)
    assert items.query([1, 2]).ids.shape == (0,)
    assert items.query([[1, 2], [3, 4]], include_metadata=True).metadata == [[], []]
    items.upsert([5, 6, 7], [[0, 0], [3, 4], [6, 8]])
    assert items.query([0, 0], k=10).distances.tolist() == [0, 5, 10]
    assert items.query([[0, 0]], k=10).ids.tolist() == [[5, 6, 7]]
    assert items.query(np.empty((0, 2)), k=2).ids.shape == (0, 2)
    items.reindex()
    assert items.query([9, 9], k=10_000).ids.tolist() == [7, 6, 5]


def test_bad_queries_are_refused_by_name(create):
    items = create(ROWS[:5], metric="cosine")
    for arguments, cause in [
        ({"k": 2**31}, "k must be an integer from 1 to 10,000"),
        ({"k": 0}, "k must be"),
        ({"width": -1}, "width must be"),
        ({"target_recall": 95}, "target_recall must be"),
        ({"width": 10, "exact": True}, "at most one"),
        ({"ids": [1]}, "either vectors or"),
        ({"vectors": [1, 2]}, "row 0 has 2 values"),
        ({"vectors": np.zeros(48)}, "zero vector"),
        ({"vectors": np.full(48, np.nan)}, "NaN"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.query(**{"vectors": QUERIES[0], **arguments})
    with pytest.raises(annsvc.ResourceExhausted, match="queries × k"):
        items.query(ROWS[:1000], k=10_000)


def test_a_query_can_start_from_stored_rows_and_return_metadata(create):
    items = create(ROWS[:50], [{"n": n} for n in range(50)])
    hits = items.query(ids=[7, 3], k=4, include_metadata=True)
    np.testing.assert_array_equal(hits.ids, nearest(ROWS[[7, 3]], ROWS[:50], 4))
    assert hits.metadata == [[{"n": n} for n in row] for row in hits.ids]
    assert items.query(ids=7, k=1, include_metadata=True).metadata == [{"n": 7}]
    with pytest.raises(annsvc.NotFound, match="id 99"):
        items.query(ids=[7, 99])


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_among_many_copies_the_query_lies_at_exactly_zero(create, metric):
    distinct = clustered(5)
    hits = indexed(create, np.tile(distinct, (100, 1)), metric=metric).query(distinct)
    assert (hits.distances == 0).all()
    assert (hits.ids % 5 == np.arange(5)[:, None]).all()


def test_inner_product_keeps_its_recall_on_very_different_lengths(create):
    rows = ROWS * np.random.default_rng(0).lognormal(0, 2, (len(ROWS), 1)).astype(np.float32)
    hits = indexed(create, rows, metric="ip").query(QUERIES)
    assert recall(hits.ids, nearest(QUERIES, rows, 10, "ip")) >= 0.93


def test_deleted_and_replaced_rows_are_as_if_never_stored(create):
    items, rows = indexed(create), ROWS.copy()
    gone = np.unique(nearest(QUERIES[:5], ROWS, 200))
    items.delete(gone)
    replaced = np.setdiff1d(np.arange(100), gone)
    rows[replaced] = QUERIES[: len(replaced)] + 0.01
    items.upsert(replaced, rows[replaced])
    kept = np.setdiff1d(np.arange(len(rows)), gone)
    hits, truth = items.query(QUERIES), kept[nearest(QUERIES, rows[kept], 10)]
    assert not np.isin(hits.ids, gone).any()
    assert all(len(set(ids)) == 10 for ids in hits.ids)
    assert recall(hits.ids, truth) >= 0.93
    assert recall(hits.ids[:5], truth[:5]) >= 0.9
    np.testing.assert_allclose(hits.distances, np.take_along_axis(distances(QUERIES, rows), hits.ids, 1), atol=1e-5)


def test_filters_return_the_right_rows_at_any_selectivity(create):
    far = distances(QUERIES[0], ROWS)[0].argsort().argsort()
    items = indexed(create, metadata=[{"n": n, "far": int(far[n])} for n in range(len(ROWS))])
    for where, rows in [
        *(({"n": {"$lt": count}}, np.arange(count)) for count in (0, 3, 12, 600, 3000, 5900)),
        ({"far": {"$gte": 3000}}, np.flatnonzero(far >= 3000)),
    ]:
        hits = items.query(QUERIES, where=where)
        assert items.count(where) == len(rows)
        assert hits.ids.shape == (len(QUERIES), min(10, len(rows)))
        assert np.isin(hits.ids, rows).all()
        if len(rows):
            truth = rows[nearest(QUERIES, ROWS[rows], 10)]
            assert recall(hits.ids, truth) >= (0.95 if len(rows) > 12 else 1)
            assert recall(items.query(QUERIES, where=where, exact=True).ids, truth) == 1


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_a_row_is_among_its_own_hits_even_when_its_copies_outnumber_k(create, metric):
    rows = np.repeat(ROWS[:20], 15, axis=0)
    items, ids = create(rows, [{"n": n} for n in range(300)], metric=metric), np.arange(300)
    hits = items.query(ids=ids, k=3, where={"n": {"$ne": 14}}, include_metadata=True, include_vectors=True)
    assert np.flatnonzero(~(hits.ids == ids[:, None]).any(axis=1)).tolist() == [14]
    assert hits.metadata == [[{"n": n} for n in found] for found in hits.ids.tolist()]
    assert {len(set(found)) for found in hits.ids.tolist()} == {3}
    np.testing.assert_array_equal(hits.vectors, rows[hits.ids])
