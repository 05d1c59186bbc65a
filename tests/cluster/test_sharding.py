"""What sharding adds to the shared API suite, on a healthy cluster with two fronts."""

import resource
import subprocess
import sys

import numpy as np
import psutil
import pytest

import annsvc
from annsvc.engine.routing import shard_of
from tests.support.oracle import clustered, eventually, nearest, recall

ROWS, QUERIES = clustered(6000, 96), clustered(500, 96, seed=1)
IDS, TRUTH = np.arange(len(ROWS)), nearest(QUERIES, ROWS, 10)


@pytest.fixture(scope="module")
def fronts(cluster):
    with cluster.front() as first, cluster.front() as second:
        yield first, second


@pytest.fixture
def db(fronts):
    with annsvc.connect(fronts[0].address) as database:
        yield database
        for name in database.list_collections():
            database.drop_collection(name)


@pytest.fixture
def other(fronts):
    with annsvc.connect(fronts[1].address) as database:
        yield database


def loaded(db, ids=IDS, rows=ROWS, metadata=None, **schema):
    items = db.create_collection("items", rows.shape[1], shards=2, **schema)
    items.upsert(ids, rows, metadata)
    return items


def projections(cluster):
    """The mean and the matrix of each generation on each shard."""
    return [dict(np.load(path)) for node in cluster.nodes for path in node.data.rglob("*-projection.npz")]


def test_everything_listens_on_loopback_alone(cluster, fronts, db):
    loaded(db)
    ours = {process.pid for node in cluster.nodes for process in node.processes()}
    ours |= {front.process.pid for front in fronts}
    sockets = [each for each in psutil.net_connections() if each.pid in ours]
    assert any(each.status == "LISTEN" for each in sockets)
    hosts = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
    assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_a_front_without_the_token_is_refused(cluster):
    with pytest.raises(RuntimeError, match=r"Error: Ray at .* refused"), cluster.front(env={"RAY_AUTH_TOKEN": "wrong"}):
        pass


def test_the_plain_server_never_imports_ray():
    code = "import sys, annsvc.cli.serve, annsvc.rpc.server, annsvc.engine.database; sys.exit('ray' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_exact_search_equals_the_single_machine_answer(db, tmp_path, metric):
    ids, metadata = [f"row {n}" for n in range(3000)], [{"n": n} for n in range(3000)]
    items = loaded(db, ids, ROWS[:3000], metadata, metric=metric, id_type="str")
    with annsvc.open(tmp_path) as local:
        single = local.create_collection("items", 96, metric, "str")
        single.upsert(ids, ROWS[:3000], metadata)
        for where in (None, {"n": {"$lt": 7}}):
            ours, theirs = (c.query(QUERIES, where=where, exact=True, include_metadata=True) for c in (items, single))
            assert (ours.ids.tolist(), ours.metadata) == (theirs.ids.tolist(), theirs.metadata)
            np.testing.assert_array_equal(ours.distances, theirs.distances)


def test_one_projection_is_fitted_to_the_rows_of_every_shard(cluster, db):
    rows = ROWS.copy()
    rows[shard_of(IDS, 2) == 1, 90] += 20  # A direction in which neither shard alone varies much.
    items = loaded(db, rows=rows)
    items.reindex("pca", 8)
    first, second = projections(cluster)
    np.testing.assert_array_equal(first["matrix"], second["matrix"])
    np.testing.assert_allclose(first["mean"], rows.mean(0), atol=0.3)
    assert np.linalg.norm(first["matrix"][90]) > 0.99
    assert (items.info().shards, items.info().segments, items.audit(queries=QUERIES[:50]).rows) == (2, 2, 6000)


def test_a_memory_budget_is_for_all_the_shards_together(db):
    items = loaded(db)
    items.reindex("pca", 32, kind="graph")
    budget = items.info().index_bytes * 3 // 4  # Room for either shard's graph, but not for both.
    assert items.reindex(max_index_bytes=budget).recall_low >= 0.95
    assert items.info().index_bytes <= budget


def test_the_jl_bound_counts_the_rows_of_every_shard(db):
    with pytest.raises(annsvc.InvalidArgument, match="on 6,000 rows"):
        loaded(db).reindex("jl", epsilon=0.2)


def test_a_collection_that_has_grown_is_calibrated_again(db):
    items = loaded(db, IDS[:1000], ROWS[:1000])
    before = items.reindex("pca", 8, target_recall=0.95)
    items.upsert(IDS, ROWS)
    eventually(lambda: items.info().index != before)
    assert items.info().index.generation == before.generation
    assert items.info().index.width > before.width
    assert recall(items.query(QUERIES).ids, TRUTH) >= 0.94


def test_an_empty_shard_is_ordinary(db):
    ids = IDS[shard_of(IDS, 2) == 1]
    items = loaded(db, ids, ROWS[ids])
    first = items.reindex("pca", 32)
    assert recall(items.query(QUERIES).ids, ids[nearest(QUERIES, ROWS[ids], 10)]) >= 0.94
    assert items.audit(queries=QUERIES[:50], width=10).rows == items.sweep(["pca"], [8]).rows == len(ids)
    items.reindex("jl", 64)
    items.upsert(IDS, ROWS)
    assert items.rollback().generation == first.generation
    assert recall(items.query(QUERIES).ids, TRUTH) >= 0.94
    assert items.check().ok


def test_a_job_started_through_one_front_is_followed_and_cancelled_through_another(db, other):
    items = loaded(db)
    before = items.reindex("pca", 16, wait=False)
    assert other.collection("items").job(before.id).wait() == items.info().index
    started = items.reindex(target_recall=0.999, wait=False)
    job = other.collection("items").job(started.id)
    eventually(lambda: job.status().stage)
    assert started.id in [status.id for status in other.collection("items").info().jobs]
    job.cancel()
    with pytest.raises(annsvc.Cancelled):
        started.wait()
    assert items.compact().index == before.wait()


def test_a_name_made_again_through_one_front_is_the_new_collection_on_another(db, other):
    loaded(db)
    assert other.collection("items").count() == len(ROWS)
    db.drop_collection("items")
    db.create_collection("items", 2, shards=2)
    assert (other.collection("items").dim, other.collection("items").count()) == (2, 0)


def test_a_full_disk_under_one_shard_leaves_every_shard_on_its_old_generation(cluster, db):
    items = loaded(db)
    items.reindex("jl", 48)
    before = items.reindex("pca", 32)
    [process] = cluster.nodes[1].shard_processes()
    limits = process.rlimit(resource.RLIMIT_FSIZE)
    process.rlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(annsvc.ResourceExhausted, match="disk is full"):
            items.reindex("pca", 64)
    finally:
        process.rlimit(resource.RLIMIT_FSIZE, limits)
    assert items.compact().index == before
    assert sorted(each["matrix"].shape[1] for each in projections(cluster)) == [32, 32, 48, 48]
    assert recall(items.query(QUERIES).ids, TRUTH) >= 0.94
    assert items.rollback().method == "jl"


def test_the_first_index_builds_itself_and_queries_through_any_front_move_the_effort(db, other):
    items = loaded(db)
    assert eventually(lambda: items.info().index, 180).recall_low >= 0.95
    tuned = items.reindex("pca", 12, target_recall=0.95, queries=QUERIES)
    pool = clustered(10_000, 96, seed=2)
    found, truth = (items.query(pool, exact=exact, monitored=False).ids for exact in (False, True))
    worst = pool[
        np.random.default_rng(0).permutation(
            np.argsort((found[:, :, None] == truth[:, None, :]).sum(axis=(1, 2)))[:1500]
        )
    ]

    def reached(**options):
        return recall(items.query(worst[:400], monitored=False, **options).ids, nearest(worst[:400], ROWS, 10))

    assert reached(width=tuned.width) < 0.92  # Unguarded.
    eventually(lambda: other.collection("items").query(worst[400:]) and items.info().index != tuned, 180)
    assert (reached() >= 0.94, items.info().index.generation) == (True, tuned.generation)


def test_an_alias_switched_through_one_front_is_followed_on_another(db, other):
    db.create_collection("old", 2, shards=2).upsert([1], [[1, 2]])
    db.create_collection("new", 3).upsert([2], [[1, 2, 3]])
    db.set_alias("live", "old")
    live = other.collection("live")
    assert live.query([0, 0]).ids.tolist() == [1]
    db.set_alias("live", "new")
    assert (live.query([0, 0, 0]).ids.tolist(), other.list_aliases()) == ([2], {"live": "new"})


def test_a_backup_restores_to_another_number_of_shards(db, fronts, tmp_path):
    loaded(db, IDS[:500], ROWS[:500], [{"n": n} for n in range(500)])
    annsvc_command, server = [sys.executable, "-m", "annsvc"], ["--server", fronts[0].address]
    subprocess.run([*annsvc_command, "backup", tmp_path / "copy", "items", *server], check=True)
    db.drop_collection("items")
    subprocess.run([*annsvc_command, "restore", tmp_path / "copy", "--shards", "1", *server], check=True)
    rows = db.collection("items").page(limit=1000)
    assert (db.collection("items").info().shards, rows.metadata) == (1, [{"n": n} for n in range(500)])
    np.testing.assert_array_equal(rows.vectors, ROWS[:500])
