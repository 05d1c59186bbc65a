"""Replacements, facets, pages in order, and chosen parts of rows."""

import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annsvc
from tests.support.filtering import FIELDS, facets_of, in_order, matches, random_filter, random_metadata


def paged(items, where=None, **options):
    ids, cursor = [], None
    while rows := items.page(where, after=cursor, **options):
        ids, cursor = ids + rows.ids.tolist(), rows.cursor
    assert rows.cursor is None
    return ids


def test_a_replacement_swaps_the_matching_rows_for_the_new_ones(create):
    items = create(np.zeros((9, 1)), [{"doc": "abc"[row % 3]} for row in range(9)])
    assert items.replace({"doc": "a"}, [0, 1, 20], [[1], [2], [3]], [{"doc": "a", "new": True}] * 3) == 3
    assert items.page({"doc": "a"}).vectors.tolist() == [[1], [2], [3]]
    assert items.page().ids.tolist() == [0, 1, 2, 4, 5, 7, 8, 20]
    assert (items.replace({"doc": "d"}, 30, [4], {"doc": "d"}), items.replace({"doc": "c"}, [], [])) == (0, 3)
    assert items.facets("doc") == [("a", 3), ("b", 2), ("d", 1)]


def test_a_bad_replacement_changes_nothing(create):
    items = create(np.zeros((6, 1)), [{"doc": "a"}] * 6)
    for arguments, cause in [
        (({}, [1], [[1]]), "needs a filter"),
        ((None, [1], [[1]]), "needs a filter"),
        (({"doc": "a"}, [1, 2], [[1], [np.nan]]), "row 1 has NaN"),
        (({"$id": "one"}, [7, 8, 9], np.ones((3, 1))), "integer ids"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.replace(*arguments)
    assert items.page().ids.tolist() == list(range(6))


def test_under_two_writers_no_read_of_one_shard_sees_a_mixed_document(db, request):
    if "three-shards" in request.node.name:
        pytest.skip("every collection of this back end has three shards, and a replacement is one step on each")
    items, where = db.create_collection("items", 2), {"doc": "a"}
    items.configure(text_field="body")

    def write(edition):
        size = 2 + edition % 5
        chunks = [{"doc": "a", "edition": edition, "size": size, "body": "word", "part": at} for at in range(size)]
        items.replace(where, [0, *range(10 * edition + 1, 10 * edition + size)], np.ones((size, 2)), chunks)

    hits = {"k": 20, "where": where, "include_metadata": True}
    reads = [
        lambda: items.page(where, order_by="-part").metadata,
        lambda: [fields for rows in items.scan(where) for fields in rows.metadata],
        lambda: items.query([0, 0], **hits).metadata,
        lambda: items.query([0, 0], text="word", **hits).metadata,
        lambda: items.query(ids=0, text="word", group_by="part", **hits).metadata,
        lambda: [{"edition": e, "size": 2 + e % 5} for e, count in items.facets("edition") for _ in range(count)],
    ]
    write(0)
    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(list, map(write, range(first, 60, 2))) for first in (1, 2)]
        while not all(writer.done() for writer in writers):
            for read in reads:
                seen = read()
                assert len({fields["edition"] for fields in seen}) == 1 and len(seen) == seen[0]["size"], seen
    assert [len(writer.result()) for writer in writers] == [30, 29]


def test_replacements_expiry_facets_and_order_equal_the_model(create):
    rng, ids = random.Random(2), list(range(90))
    model = {key: random_metadata(rng) for key in ids}
    items = create(np.zeros((len(ids), 1)), list(model.values()))
    items.configure(expiry_field="until")
    for step in range(12):
        where, field = random_filter(rng, ids), FIELDS[step % len(FIELDS)]
        matching = {key: fields for key, fields in model.items() if matches(where, key, fields)}
        asked, kept = (where, matching) if step % 3 else (None, model)
        assert items.facets(field, asked, limit=7) == facets_of(kept, field)[:7], (field, asked)
        order = rng.choice([field, f"-{field}"])
        assert paged(items, asked, order_by=order, limit=23) == in_order(kept, order), (order, asked)
        written = {key: random_metadata(rng) | {"until": rng.choice([1, 1e11, None])} for key in rng.sample(ids, 45)}
        assert items.replace(where, list(written), np.zeros((45, 1)), list(written.values())) == len(matching)
        model = {key: fields for key, fields in model.items() if key not in matching} | written
        model = {key: fields for key, fields in model.items() if fields.get("until") != 1}
        if step % 5 == 4:
            assert (items.compact().dead_rows, items.count()) == (0, len(model))


def test_a_facet_counts_a_row_once_for_each_value_and_keeps_the_values_types(create):
    values = [["b", "a", "b"], "a", 1, 1.0, True, 2.5, 2**70 + 1, None, [], {"a": 1}]
    found = create(np.zeros((10, 1)), [{"x": value} for value in values]).facets("x")
    assert repr(found) == repr([(1, 2), ("a", 2), (True, 1), (2.5, 1), (2**70 + 1, 1), ("b", 1)])


def test_facets_and_counts_follow_keywords(create):
    bodies = ["pump error", "valve error", "pump manual", "pump-error", "nothing"] * 4
    items = create(np.zeros((20, 1)), [{"body": body, "kind": row % 2} for row, body in enumerate(bodies)])
    with pytest.raises(annsvc.FailedPrecondition, match="text_field"):
        items.count(text="error")
    items.configure(text_field="body")
    for text, where in [("error", None), ("valve manual", {"kind": 1}), ("pump-error", None), ("", None), ("x", None)]:
        hits = items.query(text=text, k=20, where=where, include_metadata=True)
        assert items.count(where, text=text) == len(hits.ids)
        assert items.facets("body", where, text=text) == facets_of(dict(enumerate(hits.metadata)), "body")
    assert items.count(text="error") == 12


@pytest.mark.parametrize("id_type", [int, str])
def test_a_cursor_neither_repeats_nor_skips_while_rows_come_and_go(create, id_type):
    items, rng = create(1, id_type=id_type.__name__), random.Random(3)
    stable = {id_type(key): {"at": key % 7} if key % 5 else {} for key in range(40)}
    items.upsert(list(stable), np.zeros((40, 1)), list(stable.values()))
    seen, cursor = [], None
    while rows := items.page(order_by="-at", after=cursor, limit=9, fields=[], include_vectors=False):
        seen, cursor = seen + rows.ids.tolist(), rows.cursor
        items.delete(rows.ids[-1:])
        items.upsert([id_type(100 + len(seen))], [[0]], [{"at": rng.randrange(7)}])
        items.compact()
    assert [key for key in seen if key in stable] == in_order(stable, "-at") and len(set(seen)) == len(seen)
    assert paged(items, limit=9) == items.page().ids.tolist()


def test_a_cursor_for_another_order_is_refused(create):
    items, other = create(np.zeros((3, 1)), [{"at": at} for at in range(3)]), create(1, id_type="str")
    cursor = items.page(order_by="at", limit=1).cursor
    assert items.page(order_by="+at", after=cursor).ids.tolist() == [1, 2]
    for collection, options, cause in [
        (items, {"order_by": "-at", "after": cursor}, "ordered by 'at', not by '-at'"),
        (other, {"after": cursor}, "ordered by 'at', not by id"),
        (other, {"order_by": "at", "after": cursor}, "not from a page of"),
        (items, {"order_by": "at", "after": 0}, "must be the cursor"),
        (items, {"order_by": "at", "after": cursor[:-2]}, "must be the cursor"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            collection.page(**options)
    items.configure(time_fields=["at"])
    with pytest.raises(annsvc.InvalidArgument, match="has become a time field"):
        items.page(order_by="at", after=cursor)


def test_reads_give_only_the_fields_and_vectors_asked_for(create):
    whole = {"title": "t", "body": "b", "a.b": 1, "source": {"page": 3, "file": "f"}, "parts": [{"n": 1, "m": 2}, 5]}
    items = create([[0, 0], [1, 1], [2, 2]], [whole, {"body": "b"}, {}])
    for fields, first in [
        (["title", "missing"], {"title": "t"}),
        (["source.page", "a.b", "parts.n", "title.x"], {"a.b": 1, "source": {"page": 3}, "parts": [{"n": 1}]}),
        (["source.page", "source"], {"source": whole["source"]}),
        ([], {}),
    ]:
        options = {"fields": fields, "include_vectors": False}
        for rows in items.get([0, 1, 2], **options), items.page(**options), items.page(order_by="title", **options):
            assert (rows.metadata, rows.vectors.shape) == ([first, {}, {}], (3, 0))
        [rows] = filter(len, items.scan({"$id": 0}, **options))
        assert (rows.metadata, rows.vectors.shape) == ([first], (1, 0))
        assert items.query([0, 0], fields=fields).metadata == [first, {}, {}]
        assert items.query(ids=[0], fields=fields, group_by="body").metadata == [[first, {}]]
    assert list(items.get([0], fields=["title"], include_vectors=False).to_pandas()) == ["id", "title"]
    assert items.get([1], fields=[]).vectors.tolist() == [[1, 1]]
    assert items.get([0], include_vectors=False).metadata == [whole]
    assert items.page({"title": "none"}, include_vectors=False).vectors.shape == (0, 0)


def test_bad_arguments_are_refused_by_name(create):
    items = create(1)
    for call, cause in [
        (lambda: items.facets("$id"), "field must be the name"),
        (lambda: items.facets("a", limit=0), "limit must be"),
        (lambda: items.count(text=["a"]), "text must be one string"),
        (lambda: items.page(order_by="-"), "order_by must be the name"),
        (lambda: items.page(order_by=["a"]), "order_by must be the name"),
        (lambda: items.page(fields="title"), "fields must be a list"),
        (lambda: items.query([0], fields=[1]), "each of fields"),
        (lambda: items.get([1], include_vectors="no"), "include_vectors must be true or false"),
        (lambda: items.query([0], alpha=0.5), "needs both text and vectors"),
        (lambda: items.query([0], text="a", alpha=2), "alpha must be"),
        (lambda: items.count({"a": {"$contains": 1}}), "takes a string"),
        (lambda: items.configure(time_fields="at"), "time_fields must be a list"),
        (lambda: items.configure(expiry_field="$id"), "expiry_field must be the name"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            call()
