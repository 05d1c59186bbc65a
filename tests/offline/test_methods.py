import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from annsvc import FailedPrecondition, InvalidArgument, ResourceExhausted, offline

MODELS = Path(__file__).parents[1] / "fixtures" / "models" / "v1"
X = np.random.default_rng(0).normal(size=(24, 4))
# UMAP compiles slowly, so it has one test of its own.
QUICK = {method: {} for method in offline.METHODS if method != "umap"} | {"autoencoder": {"epochs": 5}}


@pytest.mark.parametrize("method", QUICK)
def test_a_stored_model_repeats_the_embedding_or_says_that_it_cannot(tmp_path, method):
    embedding, model = offline.fit(method, X, 2, seed=2**40, **QUICK[method])
    assert (embedding.shape, embedding.dtype) == ((24, 2), np.float32)
    assert_array_equal(offline.fit(method, X, 2, seed=2**40, **QUICK[method])[0], embedding)
    model.save(tmp_path / "model")
    loaded = offline.load(tmp_path / "model")
    assert (loaded.method, loaded.input_dim, loaded.dim) == (method, 4, 2)
    if method in offline.LAYOUT_METHODS:
        with pytest.raises(FailedPrecondition, match=f"{method} cannot map unseen points"):
            loaded.transform(X)
    else:
        assert_allclose(loaded.transform(X), embedding, atol=1e-6)
        assert_allclose(loaded.transform(X[5]), embedding[5], atol=1e-5)


@pytest.mark.parametrize("method", QUICK)
def test_identical_rows_land_on_one_point(method):
    embedding, _ = offline.fit(method, np.full((24, 4), 7), 2, **QUICK[method])
    assert_allclose(np.ptp(embedding, axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("method", QUICK)
def test_one_column_can_be_embedded(method):
    embedding, _ = offline.fit(method, np.arange(24)[:, None], 1, **QUICK[method])
    assert np.ptp(embedding) > 0


@pytest.mark.parametrize("name", ["isomap", "kernel-pca", "autoencoder"])
def test_version_1_files_still_give_the_same_embedding(name):
    with np.load(MODELS / "expected.npz") as expected:
        assert_allclose(offline.load(MODELS / f"{name}.model").transform(expected["rows"]), expected[name], atol=1e-5)


@pytest.mark.parametrize("name", ["tsne", "umap"])
def test_version_1_files_of_the_neighbour_methods_still_load(name):
    model = offline.load(MODELS / f"{name}.model")
    assert (model.method, model.input_dim, model.dim) == (name, 5, 2)


@pytest.mark.parametrize(
    ("method", "shape", "dim", "options", "message"),
    [
        ("mvu", (5001, 4), 2, {}, "at most 5,000 rows.*isomap"),
        ("mvu", (251, 4), 2, {"exact": True}, "at most 250 rows.*exact=false"),
        ("tsne", (20_001, 4), 2, {}, "at most 20,000 rows.*umap"),
        ("tsne", (2001, 4), 4, {}, "at most 2,000 rows.*umap"),
        ("isomap", (200, 400_000), 2, {}, "pca or jl-fast first"),
        ("autoencoder", (2, 400_000), 2, {}, "pca or jl-fast first"),
    ],
)
def test_work_past_a_limit_is_refused_with_an_alternative(method, shape, dim, options, message):
    with pytest.raises(ResourceExhausted, match=message):
        offline.fit(method, np.broadcast_to(np.int8(0), shape), dim, **options)


@pytest.mark.parametrize(
    ("method", "rows", "options", "message"),
    [
        ("pca", X, {}, "method must be one of mds"),
        ("isomap", X, {"k": 3}, "its options are neighbors"),
        ("isomap", X[:5], {}, "at least 11 rows"),
        ("umap", X[:5], {}, "at least 16 rows"),
        ("tsne", X, {"perplexity": 30}, "at least 31 rows"),
        ("tsne", np.insert(X, 3, np.nan, axis=0), {}, "row 3 has NaN"),
        ("mds", X, {"project": 1}, "project must be an integer from 2 to 4"),
        ("kernel-pca", X, {"kernel": "poly", "gamma": 1e100}, "overflow"),
        ("sparse-pca", X, {"alpha": 100}, "lower it"),
    ],
)
def test_bad_input_is_refused_by_its_cause(method, rows, options, message):
    with pytest.raises(InvalidArgument, match=message):
        offline.fit(method, rows, 2, **options)


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(FailedPrecondition, match='cvxpy, from the "offline" extra'):
        offline.fit("mvu", X, 2)
