"""Pages, replacements and facets that do not fit one message, and the same calls under asyncio."""

import asyncio

import numpy as np
import pytest

import annsvc
from tests.support.filtering import in_order


@pytest.fixture
def model():
    """Together, and as the values of a facet, these take over three messages."""
    return {key: {"at": key * 7 % 11, "body": f"{key * 5 % 60:02}" + "x" * 200 * key} for key in range(60)}


@pytest.fixture
def items(database, model):
    items = database.create_collection("items", 2)
    items.upsert(list(model), np.zeros((60, 2)), list(model.values()))
    return items


@pytest.mark.parametrize(("order_by", "fields"), [("-at", ["body"]), ("body", None)])
def test_a_page_of_several_messages_keeps_its_order_and_its_cursor(items, model, order_by, fields):
    first = items.page(order_by=order_by, limit=50, fields=fields, include_vectors=False)
    rest = items.page(order_by=order_by, after=first.cursor)
    assert ([*first.ids, *rest.ids], first.vectors.shape) == (in_order(model, order_by), (50, 0))


def test_what_cannot_be_split_is_refused_whole(items, model):
    with pytest.raises(annsvc.ResourceExhausted, match="cannot be split"):
        items.replace({"at": 0}, range(100, 160), np.zeros((60, 2)), list(model.values()))
    with pytest.raises(annsvc.ResourceExhausted, match="ask for less"):
        items.facets("body", limit=60)
    assert items.page(fields=[]).ids.tolist() == list(model)


def test_under_asyncio(small_messages, items):
    async def main():
        async with annsvc.connect_async(small_messages.address) as db:
            items = await db.collection("items")
            assert await items.replace({"at": {"$gt": 0}}, [99], [[1, 1]], [{"at": 5}]) == 54
            assert await items.facets("at") == [(0, 6), (5, 1)]
            parts = [rows async for rows in items.scan({"at": 5}, fields=[], include_vectors=False)]
            assert [(rows.metadata, rows.vectors.shape) for rows in parts] == [([{}], (1, 0))]

    asyncio.run(main())
