"""Recall and speed under filters and under churn, on Fashion-MNIST tuned to 0.95.

python -m loadtest.search.churn
"""

import sys
from functools import partial

import faiss
import numpy as np

import annsvc
from annsvc.runtime import threads
from loadtest.support import datasets, measure
from loadtest.support.datasets import Dataset, recall
from loadtest.support.measure import check

_TIMING_NOISE = 1.1  # A narrow filter is answered by the exact scan itself, so the ratio is 1 give or take noise.


def _filtered(items: annsvc.Collection, data: Dataset, name: str, where: dict, mask: np.ndarray, asked: np.ndarray):
    rows, queries = np.flatnonzero(mask), data.queries[asked][:500]
    truth = rows[faiss.knn(queries, data.rows[rows], 10)[1]]
    check(f"{name}: recall", recall(items.query(queries, where=where).ids, truth), "≥", 0.95)
    works = {exact: partial(items.query, queries, where=where, exact=exact) for exact in (False, True)}
    rounds = 5 if len(rows) > 1000 else 51  # A millisecond's work needs many, or one stall decides.
    with threads.kernel_budget(1):
        times = measure.in_turns(works, rounds)
    what = f"{name}: {times[False] / len(queries) * 1e6:.0f} µs a query, over exact search of the matches"
    check(what, times[False] / times[True], "≤", _TIMING_NOISE)


def filters(data: Dataset) -> None:
    labels, asked = datasets.fashion_labels(), datasets.fashion_labels("t10k")[: len(data.queries)]
    draws = np.random.default_rng(0).random(len(labels))
    metadata = [{"class": label, "draw": draw} for label, draw in zip(labels.tolist(), draws.tolist(), strict=True)]
    with measure.filled(data.rows, metadata=metadata) as items:
        items.reindex(target_recall=0.95)
        for share in (0.5, 0.1, 0.01, 0.001):
            _filtered(items, data, f"{share:.1%} at random", {"draw": {"$lt": share}}, draws < share, asked >= 0)
        _filtered(items, data, "50.0%, five other classes", {"class": {"$lt": 5}}, labels < 5, asked >= 5)
        for share in (0.1, 0.01, 0.001):
            for label in (1, 6, 8):
                where, mask = {"class": label, "draw": {"$lt": 10 * share}}, (labels == label) & (draws < 10 * share)
                _filtered(items, data, f"{share:.1%}, from class {label} for others", where, mask, asked != label)


def _speed_over(items: annsvc.Collection, fresh: annsvc.Collection, data: Dataset, rounds: int) -> float:
    with threads.kernel_budget(1):
        times = measure.in_turns({each: partial(each.query, data.queries) for each in (items, fresh)}, rounds)
    changed, clean = times.values()
    return clean / changed


def churn(data: Dataset) -> None:
    rng, count = np.random.default_rng(0), len(data.rows)
    with measure.filled(data.rows) as fresh, measure.filled(data.rows) as items:
        index = fresh.reindex(target_recall=0.95)
        items.reindex(index.method, index.reduced_dim, target_recall=0.95)
        ids = rng.choice(count, count // 10, replace=False)
        items.upsert(ids, data.rows[ids])
        check("speed straight after 10% of the rows were written", _speed_over(items, fresh, data, 5), "≥", 0.5)
        for _ in range(5):
            for ids in rng.permutation(count).reshape(-1, 2000):
                items.upsert(ids, data.rows[ids])
        measure.wait_until_idle(items)
        after, before = items.info(), fresh.info()
        recalls = [recall(each.query(data.queries).ids, data.truth(10)) for each in (items, fresh)]
        print(f"  after five replacements of every row: {after.segments} segments, {after.dead_rows:,} dead rows")
        check(f"recall {recalls[0]:.4f}, less a fresh build's", recalls[0] - recalls[1], "≥", -0.01)
        check("disk over a fresh build's", after.disk_bytes / before.disk_bytes, "≤", 2)
        check("index_bytes over a fresh build's", after.index_bytes / before.index_bytes, "≤", 2)


if __name__ == "__main__":
    for part in (filters, churn):
        part(datasets.fashion())
    sys.exit(measure.verdict())
