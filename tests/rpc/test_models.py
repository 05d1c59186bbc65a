import asyncio

import numpy as np
import pytest

import annsvc


def test_a_model_larger_than_a_message_arrives_whole_under_asyncio_and_after_closing(database, small_messages):
    rows = np.random.default_rng(0).standard_normal((60, 300), np.float32)
    fitted = annsvc.reduce.fit("jl", rows, 200)  # 240 kB.

    async def main():
        async with annsvc.connect_async(small_messages.address) as db:
            items = await db.create_collection("wide", 300)
            await items.upsert(range(60), rows)
            await items.reindex("jl", 200)
            return await items.sweep("jl", 200, queries=rows[:5]), await items.projection()

    table, live = asyncio.run(main())
    np.testing.assert_array_equal(table.model("jl", 200).matrix, fitted.matrix)
    np.testing.assert_array_equal(live.matrix, database.collection("wide").projection().matrix)
    assert live.matrix.shape == (300, 200)
    database.drop_collection("wide")
    with pytest.raises(annsvc.NotFound):
        table.model("jl", 200)
