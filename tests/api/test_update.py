from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annsvc
from annsvc.runtime import limits
from tests.support.oracle import clustered


def test_fields_are_merged_replaced_whole_and_removed(create):
    rows = clustered(4, 8)
    items = create(rows, [{"a": 1, "source": {"page": 1, "file": "x"}}, {"a": 2, "draft": True}, None, {"a": 4}])
    patches = [{"source": {"page": 2}}, {"draft": None, "absent": None}, {"b": "é"}, {"a": 9}]
    assert items.update([0, 1, 2, 99], patches) == 3
    stored = items.get(range(100))
    assert stored.metadata == [{"a": 1, "source": {"page": 2}}, {"a": 2}, {"b": "é"}, {"a": 4}]
    assert np.array_equal(stored.vectors, rows) and items.info().dead_rows == 0


def test_an_update_shows_in_the_next_filter(create):
    items = create(clustered(300, 8), [{"tenant": "abc"[row % 3]} for row in range(300)])
    assert (items.count({"tenant": "a"}), items.count({"archived": True})) == (100, 0)
    assert items.update(where={"tenant": "a"}, metadata={"tenant": "z", "archived": True}) == 100
    assert (items.count({"tenant": "a"}), items.count({"archived": True})) == (0, 100)
    assert sorted(items.query(ids=1, k=300, where={"tenant": "z"}).ids) == list(range(0, 300, 3))
    assert items.update(where={}, metadata={"tenant": "y"}) == items.update([], {"tenant": "y"}) == 0


def test_patches_of_one_id_apply_in_order_and_an_upsert_replaces_them(create):
    items = create(clustered(2, 8))
    assert items.update([0, 0], [{"a": 1, "b": 1}, {"a": 2}]) == 1
    assert items.get(0).metadata == [{"a": 2, "b": 1}]
    items.upsert([0], clustered(1, 8), [{"c": 3}])
    assert items.get(0).metadata == [{"c": 3}]


def test_callers_who_update_different_fields_lose_none(create):
    items = create(clustered(6, 8))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda field: items.update(range(6), {f"f{field}": field}), range(16)))
    assert items.get(range(6)).metadata == [{f"f{field}": field for field in range(16)}] * 6


def test_a_bad_update_changes_nothing(create):
    half = "x" * (limits.MAX_METADATA_BYTES // 2)
    items = create(clustered(2, 8), [{"a": half}] * 2)
    for arguments, cause in [
        ({"metadata": {"b": 1}}, "either ids or a filter"),
        ({"ids": [0], "where": {"a": 1}, "metadata": {"b": 1}}, "either ids or a filter"),
        ({"ids": [0]}, "metadata"),
        ({"ids": [0, 1], "metadata": [{"b": 1}, {"b": np.nan}]}, "NaN"),
        ({"ids": [0, 1], "metadata": [{"b": 1}] * 3}, "3 rows"),
        ({"ids": [0, 1], "metadata": {"b": half}}, "bytes"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.update(**arguments)
    assert items.get([0, 1]).metadata == [{"a": half}] * 2
