"""A collection that a restore has not finished passes for whole nowhere."""

import pytest

import annsvc
from annsvc.inputs.restore_marks import mark_of

CALLS = (
    lambda items: items.query([0, 0]),
    lambda items: items.query([0, 0], allow_partial=True),
    lambda items: items.query(ids=[1]),
    lambda items: items.query(text="kettle"),
    lambda items: items.count(),
    lambda items: items.get([2]),
    lambda items: items.page(),
    lambda items: items.sample(),
    lambda items: list(items.scan()),
    lambda items: items.upsert([2], [[0, 0]]),
    lambda items: items.update(where={"n": 2}, metadata={"n": 3}),
    lambda items: items.delete([2]),
    lambda items: items.reindex(),
    lambda items: items.audit(),
    lambda items: items.check(),
)


@pytest.fixture
def half(db, back_end):
    """What a restore has done when the first of two rows is in."""
    db.create_collection(mark_of("items"), 1)
    items = db.create_collection("items", 2, shards=back_end[1])
    items.bulk_upsert([([1], [[1, 1]], [{"body": "kettle"}])])
    items.configure(text_field="body")
    return items


def test_every_handle_refuses_until_the_restore_ends(db, half):
    db.set_alias("live", "items")
    handles = half, db.collection("items"), db.collection("live")
    for handle in handles:
        for call in CALLS:
            with pytest.raises(annsvc.FailedPrecondition, match='"items" has not finished'):
                call(handle)
        assert handle.info().count == 1 and "has not finished" in handle.info().problem
    half.bulk_upsert([([2], [[2, 2]])])
    db.drop_collection(mark_of("items"))
    for handle in handles:
        assert (handle.query([0, 0]).ids.tolist(), handle.info().problem) == ([1, 2], "")


def test_dropping_it_frees_the_name(db, half):
    listed = db.list_collections()
    db.drop_collection("items")
    assert db.list_collections() == []
    db.drop_collection(listed[1])  # As a loop over the list would.
    assert db.create_collection("items", 2).count() == 0
