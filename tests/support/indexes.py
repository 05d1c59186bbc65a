"""An index without a collection around it, and rows that behave as chunks of text do."""

from dataclasses import replace

import numpy as np

from annsvc import reduce
from annsvc.index.encoder import Encoder, rotated
from annsvc.index.layout import Index
from annsvc.index.linking import NEAR
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.kernels.packed import Costs
from tests.support.oracle import distances


def indexed(rows, metric="l2", dim=None, weight=0.0, linking=NEAR):
    space = Space(rows, metric)
    model = reduce.fit("pca", space.comparable(rows), dim or rows.shape[1])
    index = Index(Encoder(rotated(model, 0), metric), "graph", weight, linking=linking)
    index = index.with_segments([index.build_segment(space, np.arange(len(rows), dtype=np.int32))])
    return Scope(space, index, np.ones(len(rows), bool))


def with_costs(index, **changes):
    return replace(index, costs=Costs(**{name: getattr(index.costs, name) for name in Costs.layout} | changes))


def topics(count, seed, dim=40):
    return (np.random.default_rng([seed, count]).normal(size=(count, dim)) / np.arange(1, dim + 1) ** 0.3).astype("f")


def chunks(documents, each, spread, seed=0):
    """Rows that lie beside the others of their document. A query on a new topic has no such neighbours."""
    rows = np.repeat(topics(documents, 0), each, axis=0)
    return rows + np.float32(spread) * topics(len(rows), seed + 100)


def texts(count, seed, styled=True):
    """Texts differ most in style, which takes few dimensions. A query has only a topic, which takes many."""
    rng = np.random.default_rng([seed, count])
    subjects = np.random.default_rng(0).normal(size=(6, 56))
    topic = np.tanh(rng.normal(size=(count, 6)) @ subjects) + 0.5 * rng.normal(size=(count, 56))
    style = rng.normal(size=(count, 8))
    style *= 24 * styled / np.linalg.norm(style, axis=1, keepdims=True)
    return np.hstack([style, topic]).astype("f")


def recalls_of(hits, queries, rows, metric="l2"):
    """For each query. Of several copies, any will do."""
    true, k = distances(queries, rows, metric), hits.rows.shape[1]
    assert (np.diff(np.sort(hits.rows)) > 0).all()
    return (np.take_along_axis(true, hits.rows, 1) <= np.partition(true, k - 1)[:, k - 1 : k] + 1e-6).mean(axis=1)
