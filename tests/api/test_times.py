"""Time fields, and rows that expire."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest

import annsvc

SPELLINGS = [
    "2024-05-01T09:30:00Z",
    "2024-05-01T09:30:00.000Z",
    "2024-05-01t09:30:00z",
    "2024-05-01 11:30:00+02:00",
    "2024-04-30T23:00:00-10:30",
    datetime(2024, 5, 1, 9, 30, tzinfo=UTC),
    1714555800,
]
EARLIER, LATER = "2024-05-01T12:29:59.9999999999+03:00", "2024-05-01T01:30:00.0000000001-08:00"
PAST, FUTURE = "2001-01-01T00:00:00Z", 1e11


def test_every_spelling_of_an_instant_matches_compares_and_sorts_alike(create):
    values = [LATER, *SPELLINGS, EARLIER]
    items = create(np.zeros((10, 1)), [{"at": value, "plain": value} for value in values] + [{"at": "soon"}])
    items.configure(time_fields=["at"])
    assert items.info().time_fields == ("at",)
    for spelling in SPELLINGS:
        counts = [items.count({"at": {name: spelling}}) for name in ("$eq", "$ne", "$lt", "$lte", "$gt", "$gte")]
        assert counts == [7, 3, 1, 8, 1, 8], spelling
    assert items.count({"at": {"$in": [SPELLINGS[3], LATER]}}) == 8
    assert items.count({"at": {"$prefix": "2024-04"}}) == items.count({"plain": SPELLINGS[0]}) == 1
    assert items.page(order_by="at").ids.tolist() == [8, *range(1, 8), 0, 9]
    assert items.page(order_by="-at").ids.tolist() == list(range(10))
    assert items.facets("at", limit=2) == [("2024-05-01T09:30:00Z", 7), ("2024-05-01T09:29:59.9999999999Z", 1)]
    assert items.get([4]).metadata[0]["at"] == SPELLINGS[3]
    items.configure(time_fields=[])
    assert (items.count({"at": SPELLINGS[0]}), items.info().time_fields) == (1, ())


def test_a_value_that_is_no_time_is_refused_and_nothing_of_its_call_is_stored(create):
    items, ids = create(np.zeros((9, 1)), [{"doc": "a"}] * 9), list(range(9))
    items.configure(time_fields=["seen.at"], expiry_field="until")
    for bad, cause in [
        ({"seen": [{"at": PAST}, {"at": "2024-02-30"}]}, "time field 'seen.at' the value '2024-02-30'"),
        ({"until": 1714555800000}, "expiry field 'until' the value 1714555800000.*not milliseconds"),
        ({"until": [FUTURE]}, "expiry field"),
        ({"until": True}, "expiry field"),
    ]:
        metadata = [{"new": 1}] * 8 + [bad]
        for write, arguments in [
            (items.upsert, (ids, np.ones((9, 1)), metadata)),
            (items.replace, ({"doc": "a"}, [8], [[1]], [bad])),
            (items.update, (ids, metadata)),
            (items.update, (ids, bad)),
        ]:
            with pytest.raises(annsvc.InvalidArgument, match=cause):
                write(*arguments)
    assert items.page().metadata == [{"doc": "a"}] * 9
    for condition, cause in [({"$lt": "May"}, "'May', which is not a time"), ({"$prefix": "2", "$lt": PAST}, "\\$and")]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.count({"seen.at": condition})


def test_an_expired_row_is_gone_from_every_read_and_write(create):
    values = [PAST, 5.5, FUTURE, None, "never", [PAST]]
    items = create(np.arange(6.0)[:, None], [{"until": value, "body": "word"} for value in values])
    items.configure(expiry_field="until", text_field="body")
    kept, every = [2, 3, 4, 5], list(range(6))
    items.upsert([0], [[0]], [{"until": PAST, "body": "word"}])
    for found in (items.query([0]), items.query(text="word"), items.get(every), items.page(), items.sample()):
        assert sorted(found.ids.tolist()) == kept
    assert sorted(key for rows in items.scan() for key in rows.ids.tolist()) == kept
    assert sorted(items.page({"$id": {"$in": every}}, order_by="until").ids.tolist()) == kept
    assert [items.count(), items.count({"body": "word"}), items.count(text="word"), items.info().count] == [4] * 4
    assert (items.facets("body"), items.info().expiry_field) == ([("word", 4)], "until")
    with pytest.raises(annsvc.NotFound):
        items.query(ids=0)
    assert (items.update([0, 1], {"until": FUTURE}), items.delete([0, 1])) == (0, 0)
    assert items.update([2], {"until": PAST}) == 1
    items.configure(expiry_field="")
    assert (items.page().ids.tolist(), items.info().expiry_field) == ([3, 4, 5], None)


def test_a_row_expires_by_the_clock(create):
    items = create(1)
    items.configure(expiry_field="until")
    until = time.time() + 0.2
    items.upsert([1], [[0]], [{"until": until}])
    while True:
        before, count, after = time.time(), items.count(), time.time()
        assert before < until if count else after >= until
        if not count:
            break
        time.sleep(0.02)
