import numpy as np
import pytest

import annsvc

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
    ({"unknown": 1}, []),
    ({}, list(range(9))),
]


def test_each_operator_matches_exactly(create):
    items = create(np.arange(9.0)[:, None], METADATA)
    for where, ids in CASES:
        assert items.query([0], where=where).ids.tolist() == ids, where
        assert items.count(where) == len(ids), where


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
        (deep, "more than 32 deep"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.delete(where=where)
    assert items.count() == 2
