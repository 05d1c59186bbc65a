import threading

import numpy as np
import pytest

import annsvc
from tests.support.oracle import clustered, eventually, nearest, recall

ROWS, QUERIES = clustered(6000, 96), clustered(1000, 96, seed=1)
TRUTH = nearest(QUERIES, ROWS, 10)


def test_a_named_recall_is_reached_on_unseen_queries(create):
    items = create(ROWS)
    index = items.reindex(target_recall=0.98)
    assert index == items.info().index
    assert (index.target_recall, index.k, index.query_source) == (0.98, 10, "stand-in")
    assert 0.98 <= index.recall_low <= index.recall <= index.recall_high
    assert recall(items.query(QUERIES).ids, TRUTH) >= 0.975
    for k in (1, 50):
        assert recall(items.query(QUERIES, k).ids, nearest(QUERIES, ROWS, k)) >= 0.97


def test_given_settings_are_kept(create):
    items = create(ROWS)
    model = annsvc.reduce.fit("diffred", ROWS[:1000], 40)
    for settings, expected in [
        ({"method": "jl-sparse", "reduced_dim": 70}, ("jl-sparse", 70, "graph")),
        ({"method": "diffred", "reduced_dim": 33, "k1": 20}, ("diffred", 33, "graph")),
        ({"method": "pca", "reduced_dim": 31, "kind": "ivf"}, ("pca", 31, "ivf")),
        ({"model": model}, ("diffred", 40, "graph")),
    ]:
        index = items.reindex(**settings)
        assert (index.method, index.reduced_dim, index.kind) == expected
        assert recall(items.query(QUERIES).ids, TRUTH) >= 0.94


def test_a_target_out_of_reach_says_what_is_and_keeps_the_old_index(create):
    items = create(clustered(6600, 96))  # A shard of up to 2,000 rows may be searched whole.
    before = items.reindex("pca", 32)
    with pytest.raises(annsvc.TargetNotMet, match=r"gives recall@10 of 0\.\d+"):
        items.reindex("jl", 1, kind="graph", target_recall=0.99)
    with pytest.raises(annsvc.TargetNotMet, match="the smallest takes"):
        items.reindex(max_index_bytes=1000)
    assert items.info().index == before


def test_bad_reindex_requests_are_refused_by_name(create):
    items = create(96)
    with pytest.raises(annsvc.FailedPrecondition, match="no rows"):
        items.reindex()
    with pytest.raises(annsvc.FailedPrecondition, match="no previous generation"):
        items.rollback()
    for arguments, cause in [
        ({"method": "umap"}, "method must be one of"),
        ({"reduced_dim": 97}, "from 1 to 96"),
        ({"method": "pca", "k1": 3}, "k1"),
        ({"target_recal": 0.9}, "unknown argument 'target_recal'"),
        ({"queries": np.ones((3, 5))}, "has 5 values"),
        ({"model": annsvc.reduce.fit("jl", ROWS[:9, :8], 2)}, "shape"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            items.reindex(**arguments)


def test_reindex_and_rollback_fail_no_call_and_lose_no_write(create):
    items, model, failures, done = create(ROWS), dict(enumerate(ROWS)), [], threading.Event()
    first, rounds = items.reindex("pca", 32), []

    def churn():
        rng = np.random.default_rng(0)
        try:
            while not done.wait(0.01):
                written, deleted = rng.integers(7000, size=2).tolist()
                model[written] = rng.normal(size=96).astype(np.float32)
                items.upsert([written], [model[written]])
                assert items.query(ids=written, k=1, width=400).ids.tolist() == [written]
                assert items.delete([deleted]) == (model.pop(deleted, None) is not None)
                rounds.append(written)
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=churn)
    thread.start()

    def after_more_writes(step):
        before = len(rounds)
        eventually(lambda: failures or len(rounds) > before)
        return step()

    try:
        assert after_more_writes(lambda: items.reindex("diffred", 48)).generation > first.generation
        after_more_writes(items.compact)
        back = after_more_writes(items.rollback)
    finally:
        done.set()
        thread.join()
    assert not failures
    assert (back.generation, back.method) == (first.generation, "pca")
    ids, rows = np.array(list(model)), np.array(list(model.values()))
    assert items.count() == len(model)
    np.testing.assert_array_equal(items.get(ids).vectors, rows)
    assert recall(items.query(QUERIES).ids, ids[nearest(QUERIES, rows, 10)]) >= 0.94


def test_a_job_reports_its_state_and_a_cancelled_one_changes_nothing(create):
    items = create(ROWS)

    def cancel_one_in_the_queue():
        """Nothing, if this thread was held up until the job in front had ended."""
        running, queued = items.reindex("pca", 16, wait=False), items.reindex("jl", 64, wait=False)
        try:
            queued.wait(timeout=0.001)
        except annsvc.DeadlineExceeded:
            items.job(queued.id).cancel()
            return running.status().state != "done" and (running, queued)

    running, queued = eventually(cancel_one_in_the_queue, 240)
    with pytest.raises(annsvc.Cancelled):
        queued.wait()
    assert running.wait() == items.info().index
    assert (running.status().state, running.status().progress, queued.status().state) == ("done", 1, "cancelled")
    with pytest.raises(annsvc.NotFound):
        items.job("unknown").status()


def test_an_audit_measures_what_queries_get(create):
    items = create(ROWS)
    items.reindex("pca", 6)
    report = items.audit(queries=QUERIES, width=14)
    assert report.recall == pytest.approx(recall(items.query(QUERIES, width=14).ids, TRUTH), abs=1e-3)
    assert (report.query_source, report.query_count, report.width) == ("given", 1000, 14)
    assert report.worst_decile_recall < report.recall_low < report.recall < report.recall_high < 0.95
    assert report.projection_loss + report.index_loss == pytest.approx(1 - report.recall)
    assert report.projection_loss > report.index_loss
    assert "short of the target" in report.advice
    assert "projection" in report.advice
    values = np.linalg.svd(ROWS - ROWS.mean(0), compute_uv=False) ** 2
    assert report.explained_variance == pytest.approx(values[:6].sum() / values.sum(), abs=0.005)
    assert report.m1 == pytest.approx(1 - report.explained_variance, abs=0.01)
    assert report.stable_rank == pytest.approx(values.sum() / values[0], rel=0.05)
    assert 0 < report.stress < report.m1
    assert max(report.distortion.quantiles) <= 1.0001  # An orthonormal projection lengthens nothing.
    assert items.audit(width=14).recall == pytest.approx(report.recall, abs=0.02)


def test_a_sweep_compares_methods_and_leaves_the_index_alone(create):
    items = create(ROWS[:3000])
    table = items.sweep(["jl", "pca"], [4, 32], queries=QUERIES[:200])
    cells = {(cell.method, cell.dim): cell for cell in table.cells}
    assert list(cells) == [("jl", 4), ("jl", 32), ("pca", 4), ("pca", 32)]
    assert cells["jl", 4].recall < cells["pca", 4].recall < cells["pca", 32].recall
    reduced = annsvc.reduce.fit("pca", ROWS[:3000], 4)
    expected = nearest(reduced.transform(QUERIES[:200]), reduced.transform(ROWS[:3000]), table.rerank_depth)
    truth = nearest(QUERIES[:200], ROWS[:3000], 10)
    assert cells["pca", 4].recall == pytest.approx(recall(expected, truth), abs=0.01)
    assert cells["pca", 4].recall_before_rerank == pytest.approx(recall(expected[:, :10], truth), abs=0.01)
    assert items.info().index is None
    with pytest.raises(annsvc.ResourceExhausted, match="cells"):
        items.sweep(["jl", "pca"], range(1, 96))


def test_compaction_gives_back_disk_and_memory(create):
    items = create(ROWS)
    items.reindex("pca", 32)
    items.configure(auto_retune=True)
    before = items.info()
    items.delete(range(1500, 6000))
    after = items.compact()
    assert (after.count, after.dead_rows, after.auto_retune) == (1500, 0, True)
    assert after.disk_bytes < before.disk_bytes / 2
    assert after.index_bytes < before.index_bytes / 2
    assert recall(items.query(QUERIES).ids, nearest(QUERIES, ROWS[:1500], 10)) >= 0.95
    assert items.check().ok
