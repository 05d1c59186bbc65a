import random
import uuid
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pytest

import annsvc
from tests.support.filtering import matches, random_filter, random_metadata

ODD_NAME = "a.b'); DROP TABLE metadata; --\"$[0]"
METADATA = [
    {"x": 2, "tags": ["red", "blue"]},
    {"x": 2.5, "tags": []},
    {"x": 2**53, "tags": "red"},
    {"x": 2**53 + 1, "tags": [1, 9]},
    {"x": "2", ODD_NAME: "' OR 1=1 --"},
    {"x": True},
    {"x": None},
    {"x": 1, "tags": {"red": 1}},
    None,
]
CASES = [
    ({"x": 2}, [0]),
    ({"x": 2.0}, [0]),
    ({"x": np.float32(2.5)}, [1]),
    ({"x": "2"}, [4]),
    ({"x": True}, [5]),
    ({"x": 1}, [7]),
    ({"x": 2**53 + 1}, [3]),
    ({"x": {"$gt": 2**53}}, [3]),
    ({"x": {"$gte": 2, "$lt": 2**53 + 1}}, [0, 1, 2]),
    ({"x": {"$lte": 2}}, [0, 7]),
    ({"x": {"$lt": 10**400}}, [0, 1, 2, 3, 7]),
    ({"x": {"$gte": "1"}}, [4]),
    ({"x": {"$ne": 2}}, [1, 2, 3, 4, 5, 6, 7, 8]),
    ({"x": {"$in": [2.5, "2", 99]}}, [1, 4]),
    ({"x": {"$in": []}}, []),
    ({"x": {"$nin": [1, 2], "$exists": True}}, [1, 2, 3, 4, 5]),
    ({"x": {"$exists": False}}, [6, 8]),
    ({"tags": "red"}, [0, 2]),
    ({"tags": {"$exists": True}}, [0, 1, 2, 3, 7]),
    ({"tags": {"$gt": 2, "$lt": 8}}, []),
    ({"tags": "red", "x": 2}, [0]),
    ({"$or": [{"x": 2.5}, {"$and": [{"tags": "red"}, {"$not": {"tags": "blue"}}]}]}, [1, 2]),
    ({ODD_NAME: "' OR 1=1 --"}, [4]),
    ({"tags.red": 1}, [7]),
    ({"tags": {"$prefix": "bl"}}, [0]),
    ({"x": {"$prefix": ""}}, [4]),
    ({"$id": 3}, [3]),
    ({"$id": {"$nin": [2**70, *range(7)]}}, [7, 8]),
    ({"$id": {"$in": np.array([8, 1, 99])}}, [1, 8]),
    ({"$id": {"$gt": 5, "$ne": 7}}, [6, 8]),
    ({"unknown": 1}, []),
    ({}, list(range(9))),
]


def test_each_operator_matches_exactly(create):
    items = create(np.arange(9.0)[:, None], METADATA)
    for where, ids in CASES:
        assert items.query([0], where=where).ids.tolist() == ids, where
        assert items.count(where) == len(ids), where


def test_a_path_reaches_through_objects_and_lists_unless_a_field_has_that_very_name(create):
    metadata = [
        {"source": {"page": 3, "notes": {}}},
        {"source": [{"page": 1}, {"page": [3, 4]}, "loose"]},
        {"source.page": 5, "source": {"page": 3}},
        {"source": {"page": None, "file.name": "a"}},
        {"source": 3},
    ]
    items = create(np.zeros((5, 1)), metadata)
    for where, ids in [
        ({"source.page": 3}, [0, 1]),
        ({"source.page": {"$gte": 4}}, [1, 2]),
        ({"source.page": {"$exists": False}}, [3, 4]),
        ({"source.notes": {"$exists": True}}, [0]),
        ({"source.file.name": "a"}, [3]),
    ]:
        assert items.page(where).ids.tolist() == ids, where


def test_moments_of_every_kind_share_one_form_in_the_order_of_time(create):
    moments = [
        date(999, 12, 31),
        datetime(2024, 3, 1, 1, 30, tzinfo=timezone(timedelta(hours=2))),
        date(2024, 3, 1),
        np.datetime64("2024-03-01T00:00:00.000000999"),
        np.datetime64("2024-03-01T00:00:00.000001", "ns"),
        datetime(2024, 3, 1, 0, 0, 1),
    ]
    items = create(np.zeros((6, 1)), [{"at": moment} for moment in moments])
    texts = [fields["at"] for fields in items.page().metadata]
    assert texts == sorted(set(texts))
    assert texts[1] == "2024-02-29T23:30:00"
    for position, moment in enumerate(moments):
        assert items.page({"at": moment}).ids.tolist() == [position]
        assert items.count({"at": {"$lt": moment}}) == position
    assert items.count({"at": datetime(2024, 3, 1, tzinfo=UTC)}) == 1
    assert items.count({"at": {"$in": np.array(["2024-03-01", "2025-01-01"], "datetime64[ns]")}}) == 1


def test_a_date_and_its_midnight_are_one_moment(create):
    days = [date(2024, 3, 1), datetime(2024, 3, 1)]
    items = create(np.zeros((2, 1)), [{"at": day} for day in days])
    for day in days:
        counts = [items.count({"at": {name: day}}) for name in ("$eq", "$gte", "$lte", "$ne", "$gt", "$lt")]
        assert counts == [2, 2, 2, 0, 0, 0]


def test_a_uuid_serves_as_an_id_and_as_a_value(create):
    items, first, second = create(1, id_type="str"), uuid.UUID(int=1), uuid.UUID(int=2**127)
    items.upsert([first, second], [[0], [1]], [{"parent": second}, {}])
    assert items.get(first).metadata == [{"parent": str(second)}]
    assert items.page({"parent": second}).ids.tolist() == [str(first)]
    assert items.page({"$id": second}, after=first).ids.tolist() == [str(second)]


def test_a_filter_given_as_ids_is_refused(create):
    items = create(1, id_type="str")
    items.upsert(["a"], [[0]], [{"a": "blue"}])
    with pytest.raises(annsvc.InvalidArgument, match="where="):
        items.delete({"a": "red"})
    assert items.count() == 1


def test_a_repeated_filter_sees_later_writes(create):
    items = create(np.zeros((2, 1)), [{"x": 1}, {"x": 2}])
    assert items.count({"x": 1}) == 1
    items.upsert([0, 1, 2], np.zeros((3, 1)), [{"x": 3}, {"x": 1}, {"x": 1}])
    assert items.page({"x": 1}).ids.tolist() == [1, 2]


def test_a_bad_filter_is_refused_by_name_and_deletes_nothing(create):
    items, deep = create(np.zeros((2, 1)), [{"x": 1}, {}]), {"x": 1}
    for _ in range(32):
        deep = {"$not": deep}
    for where, cause in [
        ("x = 1", "a filter is a dict"),
        ({"x": {"$like": "a"}}, "unknown operator '\\$like'"),
        ({"$nor": []}, "unknown filter operator"),
        ({"$and": []}, "non-empty list"),
        ({"$or": [{}]}, "empty dict"),
        ({"x": {}}, "no condition"),
        ({"x": float("nan")}, "NaN"),
        ({"x": None}, "\\$exists"),
        ({"x": [1, 2]}, "\\$in"),
        ({"x": {"$in": 1}}, "takes a list"),
        ({"x": {"$gt": 1, "$lt": "z"}}, "all numbers or all strings"),
        ({"x": {"$gt": True}}, "all numbers or all strings"),
        ({"x": {"$prefix": 1}}, "takes a string"),
        ({"x": {"page": 3}}, '"x.page" for a nested field'),
        ({"x": {"$gt": np.datetime64("NaT", "s")}}, "NaT"),
        ({"x": {"$gt": np.datetime64("600000", "Y")}}, "years 1 to 9999"),
        ({"x": {"$gt": np.timedelta64(1, "ns")}}, "timedelta64"),
        ({"$id": 1.5}, "an id is an integer or a string"),
        ({"$id": {"$in": [0, "one"]}}, "has integer ids"),
        (deep, "more than 32 deep"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.delete(where=where)
    assert items.count() == 2


def test_random_filters_equal_the_model_through_writes_updates_and_compaction(create):
    rng, ids = random.Random(1), list(range(120))
    model = {key: random_metadata(rng) for key in ids}
    items = create(np.array(ids)[:, None], list(model.values()))
    for step in range(40):
        where = random_filter(rng, ids)
        expected = [key for key in sorted(model) if matches(where, key, model[key])]
        assert items.count(where) == len(expected), where
        assert items.page(where, limit=200).ids.tolist() == expected, where
        assert items.query([-1], 5, where=where).ids.tolist() == expected[:5], where
        assert sorted(key for rows in items.scan(where) for key in rows.ids.tolist()) == expected, where
        if step % 3 == 0:
            patch = {name: value for name, value in random_metadata(rng).items() if name != "o"} or {"a": None}
            assert items.update(where=where, metadata=patch) == len(expected)
            for key in expected:
                model[key] = {
                    name: value for name, value in (model[key] | patch).items() if patch.get(name, 0) is not None
                }
        elif step % 3 == 1 and len(expected) < 30:
            assert items.delete(where=where) == len([model.pop(key) for key in expected])
        written = {key: random_metadata(rng) for key in rng.sample(ids, 8)}
        items.upsert(list(written), np.array(list(written))[:, None], list(written.values()))
        model |= written
        if step % 15 == 14:
            items.compact()


def test_a_tensor_that_requires_a_gradient_is_read_as_its_values(create):
    class Tensor:
        """As much of PyTorch's as matters here."""

        def __init__(self, values, requires_grad=True):
            self.values, self.requires_grad = values, requires_grad

        def __array__(self, dtype=None, copy=None):
            if self.requires_grad:
                raise RuntimeError("Can't call numpy() on Tensor that requires grad")
            return np.array(self.values, np.float32)

        def detach(self):
            return Tensor(self.values, False)

        def is_floating_point(self):
            return True

        cpu = float = lambda self: self

    items = create(2)
    items.upsert([1, 2], [Tensor([0, 1]), Tensor([1, 0])])
    assert items.query(Tensor([1, 0])).ids.tolist() == [2, 1]
