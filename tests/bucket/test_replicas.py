"""Several replicas of one bucket, in this process."""

import errno
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annsvc
from annsvc.bucket import keeper, ledger
from annsvc.index.layout import Index
from annsvc.runtime.consistency import Consistency, demanding, new_call
from annsvc.storage.journal import Journal
from tests.support.buckets import contents, objects_of
from tests.support.oracle import clustered, eventually

ROWS = clustered(3000, 16)


def filled(db, count=3000):
    items = db.create_collection("items", 16)
    items.upsert(np.arange(count), ROWS[:count], [{"n": n} for n in range(count)])
    return items


@pytest.mark.parametrize("id_type", ["int", "str"])
def test_replicas_equal_a_dictionary_through_writes_checkpoints_compactions_and_restarts(replica, monkeypatch, id_type):
    monkeypatch.setattr(keeper, "CHECKPOINT_ENTRIES", 6)
    monkeypatch.setattr(keeper, "LEAST_SECONDS", 0)
    chance, model, dbs = random.Random(id_type), {}, [replica(at, keep_log_seconds=0.2) for at in range(3)]
    dbs[0].create_collection("items", 2, id_type=id_type)
    for step in range(100):
        items, kind = dbs[at := chance.randrange(3)].collection("items"), chance.random()
        ids = [key if id_type == "int" else f"é{key}" for key in chance.choices(range(60), k=chance.randint(1, 12))]
        doc, fields = {"doc": (number := chance.randrange(6))}, [{"doc": number}] * len(ids)
        matching, new = {key for key, row in model.items() if row[1].get("doc") == number}, ([step, 1.0], doc)
        if kind < 0.35:
            items.upsert(ids, [[step, 1]] * len(ids), fields)
            model |= dict.fromkeys(ids, new)
        elif kind < 0.5:
            assert items.replace(doc, ids, [[step, 1]] * len(ids), fields) == len(matching)
            model = {key: row for key, row in model.items() if key not in matching} | dict.fromkeys(ids, new)
        elif kind < 0.7:
            chosen = matching if (by_filter := chance.random() < 0.5) else model.keys() & ids
            assert items.update(None if by_filter else ids, {"step": step}, where=doc if by_filter else None) == len(
                chosen
            )
            model |= {key: (model[key][0], model[key][1] | {"step": step}) for key in chosen}
        elif kind < 0.8:
            assert items.delete(ids) == len(model.keys() & ids)
            model = {key: row for key, row in model.items() if key not in ids}
        elif kind < 0.85:
            assert items.compact().dead_rows == 0
        elif kind < 0.9 and model:
            items.reindex("truncate", 2)
        else:
            dbs[at].close()
            dbs[at] = replica(chance.choice([at, None]))
        other = chance.choice(dbs).collection("items")
        assert contents(other) == model
        assert sorted(other.query([0, 0], 100).ids.tolist()) == sorted(model)
    assert contents(replica().collection("items")) == model


def test_writers_on_every_replica_leave_whole_documents(replica):
    handles = [replica().create_collection("items", 1, exist_ok=True) for _ in range(3)]

    def write(writer):
        for turn in range(15):
            doc, first = turn % 2, 1000 * writer + 10 * turn
            handles[writer % 3].replace({"doc": doc}, range(first, first + 3), [[first]] * 3, [{"doc": doc}] * 3)
            assert len(set(handles[turn % 3].page({"doc": doc}).vectors[:, 0])) == 1

    with ThreadPoolExecutor(9) as pool:
        list(pool.map(write, range(9)))
    assert [items.count() for items in handles] == [6] * 3


def test_large_writes_that_lose_a_race_still_store_their_own_vectors(replica):
    """Their vectors are written to the cache while the commit is under way."""
    handles = [replica(max_staleness=3600).create_collection("items", 512, exist_ok=True) for _ in range(2)]
    rows = np.random.default_rng(0).normal(size=(6, 600, 512)).astype(np.float32)
    for turn, batch in enumerate(rows):
        handles[turn % 2].upsert(600 * turn + np.arange(600), batch)
    assert (handles[1].check().repairs, handles[0].check().repairs) == ((), ())
    for items in handles:
        np.testing.assert_array_equal(items.get(np.arange(3600)).vectors, rows.reshape(-1, 512))


def test_processes_share_a_database_and_a_cache_folder(tmp_path, url):
    program = f"""if True:
        import sys, annsvc
        with annsvc.open({str(tmp_path / "cache")!r}, bucket={url!r}) as db:
            items = db.create_collection("items", 1, exist_ok=True)
            for key in range(int(sys.argv[1]), 60, 2):
                items.upsert([key], [[key]])"""
    workers = [subprocess.Popen([sys.executable, "-c", program, str(number)]) for number in range(2)]
    assert [worker.wait(240) for worker in workers] == [0, 0]
    with annsvc.open(tmp_path / "cache", bucket=url) as db:
        assert db.collection("items").page().ids.tolist() == list(range(60))


def test_a_read_waits_for_its_callers_position_and_otherwise_only_for_its_staleness(replica):
    ours, theirs = filled(replica(), 5), replica(max_staleness=3600).collection("items")
    with demanding(write := Consistency(call=new_call())):
        ours.delete([0])
    assert theirs.count() == 5
    with demanding(Consistency(write.reached, 3600)):
        assert theirs.count() == 4
    ours.delete([1])
    with demanding(Consistency({}, 0)):
        assert theirs.count() == 3


@pytest.mark.parametrize("name", [new_call, lambda: "an idempotency key"], ids=["stamped", "foreign"])
def test_a_write_that_is_repeated_late_changes_nothing_and_gets_the_same_answer(replica, name):
    first, second, name = filled(replica(), 5), replica().collection("items"), name()
    for items in (first, second, None):
        items = items or (second.compact() and replica().collection("items"))  # It knows them from a checkpoint.
        with demanding(Consistency(call=name)):
            assert (items.delete([0, 1]), items.delete([9])) == (2, 0)
        first.upsert([0, 9], ROWS[:2])
    assert first.page().ids.tolist() == [0, 2, 3, 4, 9]


def test_a_write_too_old_to_be_remembered_is_refused(replica, monkeypatch):
    items, name = filled(replica(), 5), new_call()
    with demanding(Consistency(call=name)):
        items.delete([0])
    items.compact()
    items.upsert([0, 1], ROWS[:2])
    monkeypatch.setattr(ledger, "REMEMBERED_SECONDS", 0)
    items.compact()
    with demanding(Consistency(call=name)), pytest.raises(annsvc.FailedPrecondition, match="not known whether"):
        replica().collection("items").delete([0])
    assert items.count() == 5


def test_a_new_replica_builds_nothing_and_others_adopt_an_index(replica, monkeypatch):
    ours, theirs = filled(replica()), replica().collection("items")
    index = ours.reindex("pca", 8)
    monkeypatch.setattr(Index, "build_segment", lambda *_: pytest.fail("it built a segment"))
    for items in (theirs, replica().collection("items")):
        assert (eventually(lambda items=items: items.info().index), items.info().fresh_rows) == (index, 0)
        np.testing.assert_array_equal(items.query(ROWS[:50], width=12).ids, ours.query(ROWS[:50], width=12).ids)


def test_automatic_tuning_is_done_once(replica):
    handles = [replica().create_collection("items", 16, exist_ok=True) for _ in range(3)]
    handles[0].upsert(np.arange(5000), clustered(5000, 16))
    eventually(lambda: all(items.info().index for items in handles), 240)
    for items in handles:
        info = eventually(lambda items=items: (info := items.info()).recent_jobs and info)
        assert (info.index.generation, [job.kind for job in info.recent_jobs].count("reindex")) == (1, 1)


def test_a_job_is_followed_and_cancelled_through_any_replica(replica, monkeypatch):
    ours, theirs = filled(replica()), replica().collection("items")
    for job in (ours.audit(wait=False), ours.sweep(["pca"], [4], wait=False), ours.check(wait=False)):
        assert theirs.job(job.id).wait() == job.wait()
    with pytest.raises(annsvc.FailedPrecondition, match="no previous generation"):
        theirs.job(ours.rollback(wait=False).id).wait()

    def endless(*_):
        while True:
            annsvc.runtime.progress.checkpoint()
            time.sleep(0.01)

    monkeypatch.setattr(Index, "build_segment", endless)
    job = ours.reindex("pca", 8, wait=False)
    assert [each.id for each in theirs.info().jobs] == [job.id]
    theirs.job(job.id).cancel()
    with pytest.raises(annsvc.Cancelled):
        theirs.job(job.id).wait(120)
    assert ours.info().index is None


def test_settings_aliases_and_drops_reach_a_replica_that_has_not_looked(replica):
    ours, stale = replica(), replica(max_staleness=3600)
    filled(ours, 5).configure(k=20)
    old = stale.collection("items")
    ours.set_alias("live", "items")
    assert stale.collection("live").info().k == 20
    ours.create_collection("next", 16)
    ours.set_alias("live", "next")
    with demanding(Consistency({}, 3600, new_call())):
        stale.collection("live").upsert([7], ROWS[:1])
    assert ours.collection("next").count() == 1
    ours.drop_collection("items")
    with pytest.raises(annsvc.NotFound, match="dropped"):
        old.upsert([7], ROWS[:1])


def test_without_the_bucket_writes_fail_and_reads_say_that_they_may_be_stale(replica):
    items = filled(db := replica("own"), 5)
    db.objects.is_cut = True
    for _ in range(2):
        with pytest.raises(annsvc.Unavailable, match="cut off"):
            items.delete([0])
        with pytest.warns(annsvc.StaleWarning):
            assert (items.count(), "may be stale" in items.info().problem) == (5, True)
        with demanding(Consistency({"catalogue": 99})), pytest.raises(annsvc.Unavailable, match="cannot catch up"):
            db.list_collections()
        db.close()
        with pytest.warns(annsvc.StaleWarning):
            items = (db := replica("own", is_cut=True)).collection("items")
    with pytest.raises(annsvc.Unavailable):
        replica(is_cut=True)
    db.objects.is_cut = False
    assert (items.delete([0]), items.count(), items.info().problem) == (1, 4, "")


@pytest.mark.filterwarnings("ignore::annsvc.StaleWarning")
def test_a_reindex_that_cannot_be_published_changes_nothing(replica, monkeypatch):
    items, build = filled(db := replica()), Index.build_segment
    monkeypatch.setattr(Index, "build_segment", lambda *given: setattr(db.objects, "is_cut", True) or build(*given))
    with pytest.raises(annsvc.Unavailable):
        items.reindex("pca", 8)
    db.objects.is_cut = False
    eventually(lambda: items.count() and items.info().index is None)


def test_a_replica_whose_disk_is_full_sends_its_clients_elsewhere_and_loses_nothing(replica, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    items = filled(replica(), 5)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", full)
        with pytest.raises(annsvc.Unavailable, match=r"cache cannot be written.*may yet be stored"):
            items.delete([0])
        with pytest.warns(annsvc.StaleWarning):
            assert (items.count(), "disk is full" in items.info().problem) == (5, True)
    assert items.count() == 4


def test_one_replica_does_not_undo_the_effort_that_anothers_queries_need(replica):
    """The queries of one are far harder than those of the other."""
    rows, rng = clustered(6000, 32), np.random.default_rng(0)
    easy = replica(max_staleness=0.2).create_collection("items", 32)
    easy.upsert(np.arange(6000), rows)
    tuned = easy.reindex("pca", 8, queries=rows[:600] + rng.normal(size=(600, 32)) * 0.01, target_recall=0.9).width
    hard = replica(max_staleness=0.2).collection("items")

    def both_ask():
        easy.query(rows[rng.integers(6000, size=64)] + rng.normal(size=(64, 32)) * 0.01)
        hard.query(rng.normal(size=(64, 32)) * rows.std())
        return easy.info()

    raised = eventually(lambda: (info := both_ask()).index.width > tuned and info, 240)
    last = eventually(lambda: (info := both_ask()).live_queries >= 900 and info, 240)
    assert last.index.width >= 0.8 * raised.index.width


def test_idle_collections_cause_no_requests(replica):
    db = replica()
    for number in range(5):
        db.create_collection(f"idle{number}", 16).upsert([1], ROWS[:1])
    busy = filled(other := replica(max_staleness=3600))
    before, others = db.bucket.meter.requests.total(), other.bucket.meter.requests.total()
    busy.upsert(np.arange(20_000), clustered(20_000, 16))
    eventually(lambda: busy.info().index, 240)  # Many ticks of maintenance have passed by then.
    assert (db.bucket.meter.requests.total(), other.bucket.meter.requests.total() > others) == (before, True)


def test_the_buckets_size_follows_the_live_data(replica, tmp_path):
    def size():
        return sum(path.stat().st_size for path in (tmp_path / "bucket").rglob("*") if path.is_file())

    items, asleep = filled(db := replica(keep_log_seconds=0.5)), replica().collection("items")
    db.create_collection("dropped", 16).upsert(np.arange(3000), ROWS)
    db.drop_collection("dropped")
    for _ in range(5):
        items.upsert(np.arange(3000), ROWS)
    items.delete(np.arange(300, 3000))
    items.compact()
    eventually(lambda: size() < 2 * ROWS[:300].nbytes, 120)
    assert len(objects_of(tmp_path / "bucket", "root")) == 1
    asleep.delete([0])  # Its next number is one that was deleted.
    assert (items.count(), contents(asleep)) == (299, contents(replica().collection("items")))


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("vectors", "a bucket is s3://"),
        ("file://relative/path", "file:///FULL/PATH"),
        ("s3://key:hunter2@vectors/prod", "takes no credentials"),
        (5, "named by a URL"),
    ],
)
def test_a_bad_url_is_refused(tmp_path, url, cause):
    with pytest.raises(annsvc.InvalidArgument, match=cause) as refusal:
        annsvc.open(tmp_path, bucket=url)
    assert "hunter2" not in str(refusal.value)


def test_a_cache_and_a_data_folder_are_not_taken_for_each_other(tmp_path, url):
    with annsvc.open(tmp_path / "plain") as plain, annsvc.open(tmp_path / "cache", bucket=url):
        filled(plain, 1)
    with pytest.raises(annsvc.FailedPrecondition, match="annsvc upload"):
        annsvc.open(tmp_path / "plain", bucket=url)
    with pytest.raises(annsvc.FailedPrecondition, match="is the cache of a bucket"):
        annsvc.open(tmp_path / "cache")
