"""How a search reads stored rows: verified, together when they come from the disk, and in steps when it is long."""

import gc
import os
import resource

import numpy as np
import pytest

from annsvc.errors import DataLoss, DeadlineExceeded
from annsvc.index.effort import Effort
from annsvc.index.reads import disk
from annsvc.index.scope import Scope
from annsvc.inputs.rows import check_batch
from annsvc.runtime import progress
from annsvc.shard.snapshot import Snapshot
from annsvc.storage import store
from annsvc.storage.originals import ORIGINALS
from annsvc.types import Schema
from tests.support.indexes import indexed, topics

COUNT, DIM, EFFORT = 3000, 1024, Effort(20, 20)  # A row takes a page.
ROWS, SCHEMA = topics(COUNT, 0, DIM), Schema("items", DIM)


@pytest.fixture(scope="module")
def index():
    return indexed(ROWS[:2900], dim=32).index


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "SMALL_BYTES", 0)  # Or it would be verified as it opens.
    batch = check_batch(SCHEMA, np.arange(COUNT), ROWS, [{"n": row} for row in range(COUNT)])
    store.Store.create(tmp_path / "rows", SCHEMA).append(batch)
    return tmp_path / "rows"


def opened(folder, index, where=None):
    snapshot = Snapshot(store.Store(folder, SCHEMA).rows, None, "l2")
    return snapshot.rows, Scope(snapshot.space, index, snapshot.selection(where))


@pytest.mark.parametrize("row, where", [(7, None), (7, {"n": {"$lt": 9}}), (7, {"n": {"$lt": 400}}), (2950, None)])
@pytest.mark.parametrize("queries", [1, 30])
def test_a_damaged_row_is_found_however_it_is_reached(folder, index, row, where, queries):
    data = bytearray((folder / ORIGINALS).read_bytes())
    data[data.index(ROWS[row].tobytes())] ^= 1
    (folder / ORIGINALS).write_bytes(data)
    rows, scope = opened(folder, index, where)
    with pytest.raises(DataLoss, match=f"ids {row}\\."):
        scope.search(ROWS[[row] * queries], 5, EFFORT)
    assert rows.damaged == (row,)


def test_the_hits_are_verified_and_few_other_rows(folder, index):
    rows, scope = opened(folder, index)
    hits = scope.search(ROWS[:1], 10, EFFORT)
    assert rows.soundness.verified[hits.rows].all()
    assert rows.soundness.verified[:2900].sum() <= EFFORT.depth


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="cannot empty the page cache")
def test_a_rerank_asks_for_its_rows_together_only_while_the_disk_is_being_read(folder, index, monkeypatch):
    warm = opened(folder, index)[1].search(ROWS[:40], 10, EFFORT).rows
    monkeypatch.setattr(disk, "busy", 0)

    def waits(row):
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_majflt
        assert (scope.search(ROWS[row : row + 1], 10, EFFORT).rows == warm[row]).all()
        return resource.getrusage(resource.RUSAGE_THREAD).ru_majflt - before

    gc.collect()  # Pages that are still mapped would stay.
    with (folder / ORIGINALS).open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    rows, scope = opened(folder, index)
    if rows.cached() > 0.5:
        pytest.skip("this file system keeps its files in memory")
    assert waits(0) >= EFFORT.depth
    assert disk.busy
    # A page that was asked for ahead does not count as a wait for the disk.
    assert sum(map(waits, range(1, 11))) < EFFORT.depth
    assert rows.cached(np.arange(2900)) * 2900 <= 3 * 11 * EFFORT.depth
    for _ in range(20):
        waits(0)
    assert not disk.busy


def test_a_filter_of_a_thousand_clauses_is_run_in_steps_that_notice_a_deadline(tmp_path):
    class Expired:
        def checkpoint(self):
            raise DeadlineExceeded("too late")

    schema, vectors = Schema("items", 2), topics(80_000, 0, 2)
    rows = store.Store.create(tmp_path / "rows", schema)
    rows.append(check_batch(schema, np.arange(80_000), vectors, [{"n": row % 2000} for row in range(80_000)]))
    snapshot, where = Snapshot(rows.rows, None, "l2"), {"$and": [{"n": {"$ne": n}} for n in range(999)]}
    scope = Scope(snapshot.space, indexed(vectors[:500]).index, snapshot.selection(where))
    with progress.watched_by(Expired()), pytest.raises(DeadlineExceeded):
        scope.search(vectors[:1], 10, EFFORT)
    hits = scope.search(vectors[999:1000], 10, EFFORT)
    assert hits.rows[0, 0] == 999
    assert (hits.rows % 2000 >= 999).all()
