import asyncio
import threading
import time

import numpy as np
import pytest

import annsvc
from annsvc import progress
from annsvc.rpc import aio
from annsvc.types import JobStatus


@pytest.mark.parametrize("name", ["Database", "Collection", "Job"])
def test_it_has_every_method_of_the_blocking_interface(name):
    blocking, asynchronous = getattr(annsvc, name), getattr(aio, f"Async{name}")
    assert {each for each in dir(blocking) if each[0] != "_"} == {each for each in dir(asynchronous) if each[0] != "_"}


def test_it_gives_the_results_and_errors_of_the_blocking_client(database, small_messages):
    vectors, heard = np.random.default_rng(0).normal(size=(300, 8)), []

    async def batches():
        for start in range(0, 300, 100):
            yield range(start, start + 100), vectors[start : start + 100]

    async def use():
        async with annsvc.connect_async(small_messages.address) as connected:
            items = await connected.create_collection("items", 8)
            assert await items.bulk_upsert(batches(), heard.append) == heard[-1] == 300
            assert sum([len(rows) async for rows in items.scan()]) == 300
            with pytest.raises(annsvc.NotFound):
                await connected.collection("missing")
            job = await items.check(wait=False)
            assert await job.wait() == await items.check()
            return await asyncio.gather(*(items.query(vector, k=3) for vector in vectors[:20]))

    found = [hits.ids.tolist() for hits in asyncio.run(use())]
    assert found == database.collection("items").query(vectors[:20], k=3).ids.tolist()


async def cancel_once_started(address, work, started, stopped):
    """Whether the server stopped while the connection was still open."""
    async with await annsvc.connect_async(address) as database:
        task = asyncio.create_task(work(await database.collection("items")))
        assert await asyncio.to_thread(started.wait, 30)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        return await asyncio.to_thread(stopped.wait, 30)


def test_cancelling_a_task_stops_its_call_on_the_server(scripted):
    server, started, stopped = scripted(), threading.Event(), threading.Event()

    def count():
        started.set()
        try:
            while True:
                progress.checkpoint()
                time.sleep(0.005)
        finally:
            stopped.set()

    server.script.count.side_effect = count
    assert asyncio.run(cancel_once_started(server.address, lambda items: items.count(), started, stopped))


def test_cancelling_a_task_cancels_the_job_that_it_started(scripted):
    server, started, stopped = scripted(), threading.Event(), threading.Event()
    job = server.script.job.return_value = server.script.reindex.return_value
    job.status.return_value = JobStatus("1", "reindex", "running")
    job.wait.side_effect = lambda seconds: started.set() or time.sleep(seconds)
    job.cancel.side_effect = stopped.set
    assert asyncio.run(cancel_once_started(server.address, lambda items: items.reindex(), started, stopped))
