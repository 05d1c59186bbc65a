"""What another store would get from a saved model, by NumPy alone, and how an evaluator would score it."""

import numpy as np

from tests.support.oracle import distances


def transformed(path, X):
    m = np.load(path)
    return ((X / np.linalg.norm(X, axis=1, keepdims=True) if m["normalize"] else X) - m["mean"]) @ m["matrix"]


def ranking(path, metric, rows, queries, bits):
    """Each query's rows, nearest first. Ties go by row number."""
    stored, asked = transformed(path, rows), transformed(path, queries)
    if bits == 1:
        return np.argsort(((asked > 0)[:, None] != (stored > 0)).sum(axis=2), kind="stable")
    if bits == 16:
        stored = stored.astype(np.float16)
    if bits == 8:
        low, step = stored.min(axis=0), np.ptp(stored, axis=0) / 255
        stored = low + step * np.round((stored - low) / step)
    return np.argsort(distances(asked, stored, metric), kind="stable")


def reranked(candidates, true_distances, k):
    order = np.lexsort((candidates, np.take_along_axis(true_distances, candidates, 1)))
    return np.take_along_axis(candidates, order[:, :k], 1)


def relevance(hits, labels):
    """Hit rate, reciprocal rank and nDCG, as columns, for each query that has labels."""
    scores = []
    for found, grades in zip(hits.tolist(), labels, strict=True):
        if grades:
            gains, ideal = [grades.get(each, 0) for each in found], sorted(grades.values(), reverse=True)[: len(found)]
            first = next((rank for rank, gain in enumerate(gains, 1) if gain > 0), np.inf)
            dcg, best = (sum(g / np.log2(rank + 1) for rank, g in enumerate(each, 1)) for each in (gains, ideal))
            scores.append((first < np.inf, 1 / first, dcg / best if best else 0))
    return np.array(scores)
