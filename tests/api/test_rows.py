import threading

import numpy as np
import pytest

import annsvc
from tests.support.oracle import clustered


def test_collections_are_created_listed_and_dropped(db):
    db.create_collection("b", 3, metric="cosine", id_type="str")
    db.create_collection("a", 2)
    assert db.list_collections() == ["a", "b"]
    found = db.collection("b")
    assert (found.name, found.dim, found.metric, found.id_type) == ("b", 3, "cosine", "str")
    with pytest.raises(annsvc.AlreadyExists, match='"a"'):
        db.create_collection("a", 2)
    found.upsert(["x"], [[1, 2, 3]])
    db.drop_collection("b")
    for call in (found.count, lambda: db.collection("b"), lambda: db.drop_collection("b")):
        with pytest.raises(annsvc.NotFound, match='"b"'):
            call()
    assert db.create_collection("b", 3).count() == 0


@pytest.mark.parametrize("name", ["", "..", "../outside", "a/b", ".hidden", "a\n", "x" * 129, 7])
def test_a_name_cannot_leave_the_data_folder(db, name):
    with pytest.raises(annsvc.InvalidArgument, match="collection name"):
        db.create_collection(name, 2)


@pytest.mark.parametrize("schema", [{"dim": 0}, {"dim": 65_537}, {"dim": 2.0}, {"metric": "L1"}, {"id_type": "uuid"}])
def test_a_bad_schema_is_refused_by_name(db, schema):
    with pytest.raises(annsvc.InvalidArgument, match=next(iter(schema))):
        db.create_collection("a", **{"dim": 2, **schema})


def test_rows_come_back_as_stored_in_the_order_asked(create):
    items = create(2, metric="cosine")
    ids = [-(2**63), 123456789012345678, 2**63 - 1]
    metadata = [{"n": 2**63 + 1, "x": 0.1, "tags": ["é", "😀"], "deep": {"a": None}}, None, {"flag": True}]
    items.upsert(ids, [[1, 2], [3, 4], [5, 6]], metadata)
    rows = items.get([ids[2], 5, ids[0], ids[1]])
    assert rows.ids.tolist() == [ids[2], ids[0], ids[1]]
    assert rows.vectors.tolist() == [[5, 6], [1, 2], [3, 4]]
    assert rows.metadata == [metadata[2], metadata[0], {}]
    assert items.get([]).vectors.shape == (0, 2)


def test_string_ids_stay_strings(create):
    items = create(1, id_type="str")
    ids = ["007", "7", "7.0", "'; DROP TABLE live; --", 'quote " \\ \n', "тяготить😀"]
    items.upsert(ids, np.arange(6)[:, None])
    assert items.get(ids).ids.tolist() == ids
    assert items.query([3.1], k=2).ids.tolist() == ids[3:5]
    assert items.delete("7") == 1
    assert items.page().ids.tolist() == sorted(set(ids) - {"7"})


def test_the_last_write_of_an_id_wins(create):
    items = create(1)
    items.upsert([1, 2, 1], [[10], [20], [30]], [{"v": 1}, {"v": 2}, {"v": 3}])
    items.upsert([2], [[40]])
    rows = items.get([1, 2])
    assert (items.count(), rows.vectors.tolist(), rows.metadata) == (2, [[30], [40]], [{"v": 3}, {}])
    assert items.query([0], k=5).distances.tolist() == [30, 40]


def test_two_writers_of_one_id_leave_one_whole_row(create):
    items = create(2)

    def write(writer):
        for step in range(15):
            items.upsert([1], [[writer, step]], [{"writer": writer}])

    writers = [threading.Thread(target=write, args=(writer,)) for writer in (0, 1)]
    for thread in writers:
        thread.start()
    for thread in writers:
        thread.join()
    rows = items.get([1])
    assert items.count() == 1
    assert rows.vectors.tolist() == [[rows.metadata[0]["writer"], 14]]


def test_delete_counts_what_went_and_an_empty_request_deletes_nothing(create):
    items = create(clustered(10, 4), [{"even": n % 2 == 0} for n in range(10)])
    assert (items.delete([]), items.delete(where={}), items.count()) == (0, 0, 10)
    assert items.delete([1, 1, 99]) == 1
    assert items.delete(where={"even": True}) == 5
    assert items.page().ids.tolist() == [3, 5, 7, 9]
    with pytest.raises(annsvc.InvalidArgument, match="either ids or a filter"):
        items.delete()


def test_arrays_in_any_layout_give_the_same_rows(create):
    clean = np.arange(24, dtype=np.float32).reshape(6, 4)
    read_only = np.frombuffer(b"\0" + clean.tobytes(), np.float32, offset=1).reshape(6, 4)
    forms = [np.asfortranarray(clean), np.repeat(clean, 2, axis=1)[:, ::2], clean.tolist(), list(clean), read_only]
    items = create(4)
    for form in [*forms, *(clean.astype(dtype) for dtype in ("f8", "f2", ">f4", "u1"))]:
        items.upsert(range(6), form)
        np.testing.assert_array_equal(items.get(range(6)).vectors, clean)
        assert items.query(form, k=1).ids.ravel().tolist() == list(range(6))


def test_bad_rows_are_refused_by_name_and_nothing_of_the_call_is_stored(create):
    items, good = create(2, metric="cosine"), [1.0, 1.0]
    for ids, vectors, metadata, cause in [
        ([1, 2], [good, [1, 2, 3]], None, "row 1 has 3 values, but .* 2-dimensional"),
        ([1, 2], [good, [1, np.nan]], None, "row 1 has NaN at position 1"),
        ([1, 2], [good, [-np.inf, 1]], None, "row 1 has infinity"),
        ([1, 2], [good, [1e20, 1]], None, "row 1 has 1e\\+20"),
        ([1, 2], [good, [0, 0]], None, "row 1 is a zero vector"),
        ([1, 2], [good, ["a", "b"]], None, "real numbers"),
        ([1, 2], [good, None], None, "row 1 is None"),
        ([1, 2, 3], [good, good], None, "3 ids for 2 vectors"),
        ([1, "2"], [good, good], None, "row 1 has the id '2'"),
        ([1, 2.5], [good, good], None, "row 1 has the id 2.5"),
        ([1, 2**63], [good, good], None, "64-bit"),
        ([1, 2], [good, good], [{}], "metadata for 1 rows"),
        ([1, 2], [good, good], [{}, {"x": [np.nan]}], "row 1 .* NaN"),
        ([1, 2], [good, good], [{}, {1: "x"}], "row 1 .* not a string"),
        ([1, 2], [good, good], [{}, {"x": "y" * 70_000}], "row 1 .* limit is 65,536"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.upsert(ids, vectors, metadata)
    assert items.count() == 0


def test_a_bulk_load_reports_progress_and_keeps_the_batches_before_a_bad_one(create):
    items, rows, totals = create(4), clustered(300, 4), []
    batches = [(range(first, first + 100), rows[first : first + 100]) for first in (0, 100, 200)]
    assert items.bulk_upsert(batches, totals.append) == totals[-1] == items.count() == 300
    with pytest.raises(annsvc.InvalidArgument, match="NaN"):
        items.bulk_upsert([([300], rows[:1]), ([301, 302], [rows[0], rows[0] * np.nan])])
    assert items.get([300, 301, 302]).ids.tolist() == [300]


def test_pages_cover_the_matches_once_in_id_order(create):
    items, ids = create(2), np.random.default_rng(0).permutation(250) - 100
    items.upsert(ids, np.ones((250, 2)), [{"keep": bool(n % 3)} for n in ids])
    listed, after = [], None
    while len(page := items.page({"keep": True}, after=after, limit=40)):
        listed += page.ids.tolist()
        after = page.ids[-1]
    assert listed == [n for n in range(-100, 150) if n % 3]


def test_a_scan_shows_one_moment_even_across_a_compaction(create):
    rows = clustered(9000, 4)
    items = create(rows, [{"n": n} for n in range(9000)])
    scan = items.scan()
    batches = [next(scan)]
    items.delete(range(100, 9000))
    items.upsert([9000], rows[:1])
    items.compact()
    batches += scan
    ids = np.concatenate([batch.ids for batch in batches])
    assert sorted(ids) == list(range(9000))
    np.testing.assert_array_equal(np.vstack([batch.vectors for batch in batches]), rows[ids])
    assert [fields["n"] for batch in batches for fields in batch.metadata] == ids.tolist()


@pytest.mark.parametrize("first", [-299, 299])
def test_a_long_batch_replaces_the_one_row_that_it_overlaps(create, first):
    items = create(1)
    items.upsert(np.arange(300), np.zeros((300, 1)))
    items.upsert(np.arange(first, first + 300), np.ones((300, 1)))
    assert items.count() == 599
    assert np.count_nonzero(items.query([0], k=600, exact=True).distances == 0) == 299


def test_a_sample_holds_distinct_matching_rows_whole_and_follows_its_seed(create):
    rows = np.arange(120.0).reshape(60, 2)
    items = create(rows, [{"n": n} for n in range(60)])
    items.delete(range(10))
    drawn = items.sample(15, {"n": {"$lt": 40}}, seed=3)
    assert len(set(drawn.ids)) == 15 and set(drawn.ids) <= set(range(10, 40))
    assert drawn.vectors.tolist() == rows[drawn.ids].tolist() and drawn.metadata == [{"n": n} for n in drawn.ids]
    again, other = (items.sample(15, {"n": {"$lt": 40}}, seed=seed).ids.tolist() for seed in (3, 4))
    assert drawn.ids.tolist() == again != other
    assert sorted(items.sample().ids) == list(range(10, 60)) and not len(items.sample(where={"n": -1}))


@pytest.mark.parametrize("count", [1, 2])
def test_every_row_is_as_likely_to_lead_a_sample(create, count):
    items = create(np.ones((6, 2)))
    drawn = np.bincount([items.sample(count, seed=seed).ids[0] for seed in range(120)], minlength=6)
    assert ((drawn - 20) ** 2 / 20).sum() < 20.5  # Chi-squared with five degrees of freedom, at 0.001.
