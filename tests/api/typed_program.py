"""A program that uses every public method. It is never run: test_types.py has mypy check the type of each result."""

from collections.abc import AsyncIterator, Iterator
from typing import assert_type

import numpy as np
import pandas
from matplotlib.figure import Figure

import annsvc
from annsvc import AuditReport, CheckReport, CollectionInfo, IndexInfo, JobStatus, Neighbors, Rows, SweepTable

AnyResult = IndexInfo | AuditReport | SweepTable | CollectionInfo | CheckReport
ROWS = [[1.0, 2.0]]


def blocking(wait: bool) -> None:
    assert_type(annsvc.open("data"), annsvc.Database)
    with annsvc.connect("127.0.0.1:50051", timeout=1) as db:
        items = assert_type(db.create_collection("items", 2, exist_ok=True), annsvc.Collection)
        assert_type(db.collection("items"), annsvc.Collection)
        assert_type(db.list_collections(), list[str])
        assert_type(db.list_aliases(), dict[str, str])
        db.set_alias("live", "items")
        db.delete_alias("live")
        db.drop_collection("items")
        db.close()
    assert_type((items.name, items.dim), tuple[str, int])
    print(items.metric.upper(), items.id_type.upper())
    items.upsert([1], ROWS)
    items.configure(text_field="body")
    assert_type(items.bulk_upsert([([1], ROWS)]), int)
    assert_type(items.update([1], {"seen": True}), int)
    assert_type(items.delete([1]), int)
    assert_type(items.replace({"doc": "a"}, [1], ROWS), int)
    assert_type(items.count(text="word"), int)
    assert_type(items.facets("tags"), list[tuple[bool | int | float | str, int]])
    assert_type(items.page(order_by="-at", after=items.page().cursor, fields=["title"]), Rows)
    assert_type(items.get([1]), Rows)
    assert_type(items.page(), Rows)
    assert_type(items.sample(), Rows)
    assert_type(items.scan(), Iterator[Rows])
    assert_type(items.query(ROWS, text="word"), Neighbors)
    assert_type(items.info(), CollectionInfo)
    assert_type(items.projection(), annsvc.reduce.Projection)
    assert_type(items.reindex("diffred", 2, k1=1), IndexInfo)
    assert_type(items.reindex(wait=False), annsvc.Job[IndexInfo])
    assert_type(items.reindex(wait=wait), IndexInfo | annsvc.Job[IndexInfo])
    assert_type(items.rollback(), IndexInfo)
    assert_type(items.rollback(wait=False), annsvc.Job[IndexInfo])
    assert_type(items.audit(5, wait=True), AuditReport)
    assert_type(items.audit(wait=False), annsvc.Job[AuditReport])
    assert_type(items.sweep(), SweepTable)
    assert_type(items.sweep(wait=False), annsvc.Job[SweepTable])
    assert_type(items.compact(), CollectionInfo)
    assert_type(items.compact(wait=False), annsvc.Job[CollectionInfo])
    assert_type(items.check(), CheckReport)
    assert_type(items.check(wait=False).wait(), CheckReport)
    job = assert_type(items.job("1"), annsvc.Job[AnyResult])
    assert_type((job.id, job.status()), tuple[str, JobStatus])
    job.cancel()


async def awaiting(wait: bool) -> None:
    assert_type(await annsvc.connect_async("127.0.0.1:50051"), annsvc.AsyncDatabase)
    async with annsvc.connect_async("127.0.0.1:50051", timeout=1) as db:
        items = assert_type(await db.create_collection("items", 2, exist_ok=True), annsvc.AsyncCollection)
        assert_type(await db.collection("items"), annsvc.AsyncCollection)
        assert_type(await db.list_collections(), list[str])
        assert_type(await db.list_aliases(), dict[str, str])
        await db.set_alias("live", "items")
        await db.delete_alias("live")
        await db.drop_collection("items")
        await db.close()
    assert_type((items.name, items.dim), tuple[str, int])
    print(items.metric.upper(), items.id_type.upper())
    await items.upsert([1], ROWS)
    await items.configure(text_field="body")
    assert_type(await items.bulk_upsert([([1], ROWS)]), int)
    assert_type(await items.update([1], {"seen": True}), int)
    assert_type(await items.delete([1]), int)
    assert_type(await items.replace({"doc": "a"}, [1], ROWS), int)
    assert_type(await items.count(text="word"), int)
    assert_type(await items.facets("tags"), list[tuple[bool | int | float | str, int]])
    assert_type(await items.get([1]), Rows)
    assert_type(await items.page(), Rows)
    assert_type(await items.sample(), Rows)
    assert_type(items.scan(), AsyncIterator[Rows])
    assert_type(await items.query(ROWS, text="word"), Neighbors)
    assert_type(await items.info(), CollectionInfo)
    assert_type(await items.projection(), annsvc.reduce.Projection)
    assert_type(await items.reindex("diffred", 2, k1=1), IndexInfo)
    assert_type(await items.reindex(wait=False), annsvc.AsyncJob[IndexInfo])
    assert_type(await items.reindex(wait=wait), IndexInfo | annsvc.AsyncJob[IndexInfo])
    assert_type(await items.rollback(), IndexInfo)
    assert_type(await items.rollback(wait=False), annsvc.AsyncJob[IndexInfo])
    assert_type(await items.audit(5, wait=True), AuditReport)
    assert_type(await items.audit(wait=False), annsvc.AsyncJob[AuditReport])
    assert_type(await items.sweep(), SweepTable)
    assert_type(await items.sweep(wait=False), annsvc.AsyncJob[SweepTable])
    assert_type(await items.compact(), CollectionInfo)
    assert_type(await items.compact(wait=False), annsvc.AsyncJob[CollectionInfo])
    assert_type(await items.check(), CheckReport)
    assert_type(await (await items.check(wait=False)).wait(), CheckReport)
    job = assert_type(await items.job("1"), annsvc.AsyncJob[AnyResult])
    assert_type((job.id, await job.status()), tuple[str, JobStatus])
    await job.cancel()


def results(hits: Neighbors, rows: Rows, audit: AuditReport, sweep: SweepTable, check: CheckReport) -> None:
    assert_type(hits.first().of(0), Neighbors)
    assert_type(hits.counts.dtype, np.dtype[np.int64])
    assert_type(hits.distances.dtype, np.dtype[np.float32])
    assert_type(rows.vectors.dtype, np.dtype[np.float32])
    assert_type(sweep.model("pca", 2).transform([[0.0]]), np.ndarray)
    assert_type(check.ok, bool)
    for result in (hits, rows, audit, sweep):
        assert_type(result.to_pandas(), pandas.DataFrame)
    assert_type((audit.plot(), sweep.plot()), tuple[Figure, Figure])


async def mistakes(items: annsvc.Collection, awaited: annsvc.AsyncCollection) -> None:
    """With --strict, an ignore that silences nothing is an error itself."""
    items.query(ROWS, k="ten")  # type: ignore[arg-type]
    items.audit(kay=5)  # type: ignore[call-overload]
    await awaited.query(ROWS, k="ten")  # type: ignore[arg-type]
    await awaited.count(were={})  # type: ignore[call-arg]
    annsvc.opne("data")  # type: ignore[attr-defined]
