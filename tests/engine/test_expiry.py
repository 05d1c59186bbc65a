"""What expiry and time fields mean for maintenance, for measurements and for damage."""

import time
from contextlib import closing

import numpy as np
import pytest

import annsvc
from annsvc.shard import snapshot
from annsvc.shard.local import LocalShard
from annsvc.shard.view import Probe
from tests.support.oracle import eventually, nearest
from tests.support.workload import resident, shard, without_maintenance

START = 2e10


@pytest.fixture
def now(monkeypatch):
    """Its one item is the time by which rows expire."""
    now = [START]
    monkeypatch.setattr(snapshot, "clock", lambda: now[0])
    return now


def test_expired_rows_are_deleted_and_their_space_freed_though_nobody_calls(tended):
    items = tended.fill(np.zeros((1500, 2)))
    items.configure(expiry_field="until")
    shards = resident(tended.db, "items").coordinator.shards
    items.update(range(1400), {"until": time.time() + 1.5})  # By then its ticks have stopped.
    eventually(lambda: sum(shards.each(lambda each: each.status().stored)) == 100)
    assert items.page(limit=1000).ids.tolist() == list(range(1400, 1500))


def test_an_index_and_its_audit_leave_out_expired_rows_before_they_are_deleted(folder, rows, now, monkeypatch):
    with without_maintenance():
        items = folder.fill(rows, [{"until": START + row % 4 + 1} for row in range(len(rows))])
        items.configure(expiry_field="until")
        items.reindex("pca", 16, kind="graph")
        view, asked, query = shard(folder.db, "items").view(None), [], LocalShard.query
        monkeypatch.setattr(LocalShard, "query", lambda self, request: asked.append(request) or query(self, request))
        for passed in (1, 3):
            now[0], kept = START + passed, np.flatnonzero(np.arange(len(rows)) % 4 >= passed)
            truth = kept[nearest(rows[:20], rows[kept], 10)]
            assert items.query(rows[:20], exact=True).ids.tolist() == truth.tolist()
            assert np.isin(items.query(rows[:20]).ids, kept).all()
            assert (items.audit().rows, items.info().dead_rows) == (len(kept), len(rows) - len(kept))
        assert [request.where for request in asked] == [None] * 4  # Else they would count as filtered traffic.
        assert view.size() == len(rows)
        view.close()


def test_a_live_query_whose_filter_a_new_time_field_refuses_does_not_stop_the_rechecks(folder):
    folder.fill(np.zeros((3, 2)), [{"at": "2024-05-01"}] * 3).configure(time_fields=["at"])
    probes = [Probe(np.zeros(2, np.float32), 2, {"at": {"$gte": bound}}) for bound in ("2024", "2024-01-01")]
    with closing(shard(folder.db, "items").view(None)) as view:
        assert [len(found.distances) for found in view.probe(probes, [None, None])] == [0, 2]


def test_rows_can_be_read_and_deleted_by_id_while_damage_hides_when_one_expires(folder, now):
    with without_maintenance():
        folder.fill(np.zeros((3, 2)), [{"until": START + 1}, {"name": "flawed"}, {}]).configure(expiry_field="until")

        def damage():
            journal = folder.file("journal*")
            journal.write_bytes(journal.read_bytes().replace(b"flawed", b"Flawed"))

        items, now[0] = folder.reopen(damage), START + 1
        with pytest.raises(annsvc.DataLoss, match="ids 1"):
            items.query([0, 0])
        assert (items.get([0, 2]).ids.tolist(), items.delete([0, 1])) == ([2], 1)
        assert items.query([0, 0]).ids.tolist() == [2]
