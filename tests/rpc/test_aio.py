import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annsvc
from annsvc.rpc import aio
from annsvc.runtime import progress
from annsvc.types import JobStatus
from tests.rpc.support import Blocker, at_any_pace, echo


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


def test_a_thousand_tasks_take_no_thread_and_do_not_overload_the_server(database, small_messages):
    database.create_collection("items", 1).upsert(range(1000), np.arange(1000)[:, None])

    async def use():
        async with annsvc.connect_async(small_messages.address, timeout=120) as connected:
            items, threads = await connected.collection("items"), threading.active_count()
            found = await asyncio.gather(*(items.query([number], k=1, exact=True) for number in range(1000)))
            assert threading.active_count() <= threads
            return [hits.ids[0] for hits in found]

    assert asyncio.run(use()) == list(range(1000))


def test_a_client_may_be_made_before_its_loop_and_outlive_it(database, small_messages):
    database.create_collection("items", 1).upsert([7], [[1]])
    connected = annsvc.connect_async(small_messages.address)
    items = asyncio.run(connected.collection("items"))
    assert [asyncio.run(items.query([1])).ids[0] for _ in range(4)] == [7] * 4
    asyncio.run(connected.close())
    with pytest.raises(annsvc.FailedPrecondition, match="closed"):
        asyncio.run(items.count())


def test_a_load_that_the_server_refuses_under_way_fails_with_the_servers_error(database, small_messages):
    async def endless():
        while True:
            yield range(1000), np.ones((1000, 16))

    async def use():
        async with annsvc.connect_async(small_messages.address) as connected:
            items = await connected.create_collection("items", 16)
            with pytest.raises(annsvc.InvalidArgument, match="NaN"):
                await items.bulk_upsert([([1], np.ones((1, 16))), ([2], np.full((1, 16), np.nan))])
            assert await items.count() == 1
            await connected.drop_collection("items")
            for _ in range(30):  # The refusal races with the writes.
                with pytest.raises(annsvc.NotFound):
                    await items.bulk_upsert(endless())

    asyncio.run(use())


def test_the_timeout_and_closing_end_calls_of_every_shape_with_annsvc_errors(scripted):
    server = scripted()

    def calls(items):
        return [items.query([1, 2]), items.count(), anext(items.scan()), items.bulk_upsert([([1], [[1, 2]])])]

    async def use(timeout):
        async with annsvc.connect_async(server.address, timeout=timeout) as connected:
            items, works = await connected.collection("items"), [Blocker() for _ in range(4)]
            server.script.query.side_effect = echo
            await items.query([1, 2])
            script = server.script
            for method, work in zip((script.query, script.count, script.scan, script.bulk_upsert), works, strict=True):
                method.side_effect = work
            ending = asyncio.gather(*calls(items), return_exceptions=True)
            assert all([await asyncio.to_thread(work.entered.wait, 30) for work in works])
            if timeout is None:
                await connected.close()
            ended = {type(error) for error in await ending}
            assert all([await asyncio.to_thread(work.left.wait, 30) for work in works])
            return ended

    def check(timeout):
        assert asyncio.run(use(2 * timeout)) == {annsvc.DeadlineExceeded}

    at_any_pace(check)
    assert asyncio.run(use(None)) == {annsvc.FailedPrecondition}


def test_loops_on_several_threads_may_share_a_client(database, small_messages):
    database.create_collection("items", 1).upsert(range(50), np.arange(50)[:, None])
    connected, errors = annsvc.connect_async(small_messages.address), []

    async def use():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        items = await connected.collection("items")
        return [(await items.query([number], k=1)).ids[0] for number in range(50)]

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(lambda _: asyncio.run(use()), range(3))) == [list(range(50))] * 3
    asyncio.run(connected.close())
    assert errors == []
