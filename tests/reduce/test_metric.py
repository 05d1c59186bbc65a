"""A model that is made for a metric."""

import json
from pathlib import Path

import numpy as np
import pytest

import annsvc
from annsvc import offline, reduce
from annsvc.errors import InvalidArgument
from annsvc.index.encoder import Encoder
from annsvc.index.space import Space
from annsvc.types import METRICS
from tests.support import oracle
from tests.support.cli import refusal, run_json

MODELS = Path(__file__).parents[1] / "fixtures" / "models"
_random = np.random.default_rng(0)
POINTS = (_random.normal(size=(450, 16)) / np.arange(1, 17) ** 0.5 + 0.5) * _random.lognormal(0, 0.7, (450, 1))
ROWS, QUERIES = np.split(POINTS.astype(np.float32), [400])


def ranked(model, k=10):
    return oracle.nearest(model.transform(QUERIES), model.transform(ROWS), k, model.metric)


def by_numpy(path, X):
    model = np.load(path)
    return ((X / np.linalg.norm(X, axis=-1, keepdims=True) if model["normalize"] else X) - model["mean"]) @ model[
        "matrix"
    ]


@pytest.mark.parametrize("metric", METRICS)
def test_at_full_dimension_it_keeps_every_neighbour(metric):
    model = reduce.fit("pca", ROWS, 16, metric=metric)
    assert oracle.recall(ranked(model), oracle.nearest(QUERIES, ROWS, 10, metric)) == 1


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("method", ["pca", "diffred", "truncate"])
def test_it_ranks_as_a_collections_index_does(method, metric):
    space = Space(ROWS, metric)
    encoder = Encoder(reduce.fit(method, space.comparable(ROWS), 6), metric)
    rows, queries = encoder.rows(space.comparable(ROWS)), encoder.queries(space.comparable(QUERIES))
    expected = oracle.nearest(queries.vectors, rows.vectors, 10, "ip" if metric == "ip" else "l2")
    for model in reduce.fit(method, ROWS, 6, metric=metric), reduce.for_metric(encoder, metric):
        assert oracle.recall(ranked(model), expected) == 1


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("method", ["pca", "jl-fast", "sample"])
def test_its_file_is_applied_by_numpy_alone(tmp_path, method, metric):
    model, path = reduce.fit(method, ROWS, 6, metric=metric), tmp_path / "model"
    model.save(path)
    loaded = reduce.load(path)
    assert (loaded.input_metric, loaded.metric) == (metric, "ip" if metric == "ip" else "l2")
    np.testing.assert_array_equal(loaded.transform(QUERIES), model.transform(QUERIES))
    np.testing.assert_allclose(by_numpy(path, QUERIES), model.transform(QUERIES), atol=1e-5)
    assert json.loads(np.load(path)["header"].tobytes())["version"] == (2 if metric == "cosine" else 1)


def test_the_file_of_each_version_keeps_its_meaning():
    assert reduce.load(MODELS / "v1" / "pca.model").metric is None
    model = reduce.load(path := MODELS / "v2" / "pca-cosine.model")
    assert (model.input_metric, model.metric) == ("cosine", "l2")
    np.testing.assert_allclose(model.transform(QUERIES), by_numpy(path, QUERIES), atol=1e-6)


def test_a_zero_vector_is_refused_under_cosine():
    rows = np.vstack([ROWS[:3], np.zeros(16)])
    with pytest.raises(InvalidArgument, match="row 3 is all zeros"):
        reduce.fit("pca", rows, 2, metric="cosine")
    with pytest.raises(InvalidArgument, match="row 3 is all zeros"):
        reduce.fit("pca", ROWS, 2, metric="cosine").transform(rows)


@pytest.mark.parametrize("metric", METRICS)
def test_a_collection_serves_it(tmp_path, metric):
    model = reduce.fit("pca", ROWS, 8, metric=metric)
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", 16, metric=metric)
        items.upsert(range(400), ROWS)
        items.reindex(model=model)
        assert oracle.recall(ranked(items.projection()), ranked(model)) == 1
        assert oracle.recall(items.query(QUERIES).ids, oracle.nearest(QUERIES, ROWS, 10, metric)) >= 0.94


@pytest.mark.parametrize("metric", METRICS)
def test_fit_prints_the_recall_under_the_metric(tmp_path, monkeypatch, metric):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    result = run_json("fit", "rows.npy", "--dim", 6, "--metric", metric)
    reduced, tables = by_numpy(result["model"], ROWS), []
    for points, under in (reduced, result["search_metric"]), (ROWS, metric):
        table = oracle.distances(points, points, under)
        np.fill_diagonal(table, np.inf)
        tables.append(table.argsort(axis=1)[:, :10])
    assert result["recall"] == pytest.approx(oracle.recall(*tables), abs=0.001)


def test_of_the_offline_methods_only_the_linear_take_a_metric():
    embedding, model = offline.fit("mds", ROWS, 4, metric="cosine")
    np.testing.assert_allclose(embedding, reduce.fit("pca", ROWS, 4, metric="cosine").transform(ROWS), atol=1e-6)
    assert model.normalize
    assert "cannot carry the metric" in refusal("fit", "rows.npy", "--method", "isomap", "--dim", 2, "--metric", "ip")
