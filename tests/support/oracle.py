"""Brute force in float64, data to run it on, and a way to wait for background work."""

import time

import numpy as np


def clustered(count, dim=48, seed=0, clusters=12):
    """Rows with a falling spectrum, as real embeddings have. Every seed draws from one distribution."""
    shape = np.random.default_rng(dim)
    axes = np.linalg.qr(shape.normal(size=(dim, dim)))[0] / np.arange(1, dim + 1)[:, None] ** 0.8
    centres, rng = shape.normal(size=(clusters, dim)), np.random.default_rng([seed, count])
    return ((centres[rng.integers(clusters, size=count)] + rng.normal(size=(count, dim))) @ axes).astype(np.float32)


def distances(queries, rows, metric="l2"):
    queries, rows = np.atleast_2d(queries).astype(np.float64), np.asarray(rows, np.float64)
    if metric == "ip":
        return -queries @ rows.T
    if metric == "cosine":
        return 1 - queries @ rows.T / np.outer(np.linalg.norm(queries, axis=1), np.linalg.norm(rows, axis=1))
    queries, rows = queries - rows[:1], rows - rows[:1]
    return np.sqrt(np.maximum((queries**2).sum(1)[:, None] - 2 * queries @ rows.T + (rows**2).sum(1), 0))


def nearest(queries, rows, k, metric="l2"):
    return np.argsort(distances(queries, rows, metric), axis=1, kind="stable")[:, :k]


def recall(found, truth):
    return (found[:, :, None] == truth[:, None, :]).any(axis=1).mean()


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the background work never happened"
        time.sleep(0.05)
    return result
