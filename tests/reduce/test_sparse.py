import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from annsvc import reduce
from annsvc.errors import InvalidArgument
from annsvc.types import SERVED_METHODS


def counts(rows, columns):
    """Word counts: a few common words and many rare ones, and one that is in every row."""
    dense = np.random.default_rng(0).poisson(3 / np.arange(1, columns + 1) ** 0.8, (rows, columns))
    dense[:, 0] += 50
    return dense.astype(np.float64)


def assert_agrees(method, dense, dim, **options):
    sparse = scipy.sparse.csr_array(dense)
    expected, model = (reduce.fit(method, X, dim, seed=3, **options) for X in (dense, sparse))
    np.testing.assert_allclose(model.transform(sparse), expected.transform(dense), atol=3e-3)
    np.testing.assert_allclose(model.variances, expected.variances, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("metric", [None, "cosine", "ip"])
@pytest.mark.parametrize("method", SERVED_METHODS)
def test_every_method_agrees_with_the_dense_result(method, metric):
    assert_agrees(method, counts(90, 40), 6, metric=metric)


@pytest.mark.parametrize("shape", [(200, 170), (170, 200)])
@pytest.mark.parametrize("solver", ["covariance", "gram", "randomized"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("pca", {"standardize": True}),
        ("pca", {"subsample": 165}),
        ("diffred", {"k1": 0}),
        ("diffred", {"center": False}),
    ],
)
def test_every_solver_agrees_with_the_dense_result(shape, solver, method, options):
    assert_agrees(method, counts(*shape), 5, solver=solver, **options)


@pytest.mark.parametrize("dense", [counts(3, 30), np.zeros((3, 30)), counts(1, 30)])
@pytest.mark.parametrize("solver", ["gram", "randomized"])
def test_directions_past_the_rank_are_orthonormal(dense, solver):
    matrix = reduce.fit("pca", scipy.sparse.csr_array(dense), 8, solver=solver).matrix
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(8), atol=1e-5)


@pytest.mark.parametrize("form", ["csr_matrix", "csc_array", "coo_matrix", "lil_array", "dok_array"])
def test_any_sparse_form_is_taken(form):
    dense = counts(20, 12).astype(np.uint8)
    model = reduce.fit("pca", sparse := getattr(scipy.sparse, form)(dense), 3)
    np.testing.assert_allclose(model.transform(sparse), reduce.fit("pca", dense, 3).transform(dense), atol=1e-4)
    np.testing.assert_allclose(model.transform(scipy.sparse.coo_array(dense[4])), model.transform(dense[4]), atol=1e-4)


def test_repeated_entries_add_up_and_the_input_is_left_alone():
    sparse = scipy.sparse.csr_array(([1.0, 2.0, 4.0, 5.0], [1, 1, 0, 1], [0, 3, 4]), (2, 2))
    model = reduce.fit("truncate", sparse, 2, metric="cosine")
    np.testing.assert_allclose(model.transform(sparse) + model.mean, [[0.8, 0.6], [0, 1]], atol=1e-6)
    assert sparse.data.tolist() == [1, 2, 4, 5]


def test_bad_sparse_rows_are_refused_by_number():
    model = reduce.fit("jl", np.eye(3), 2, metric="cosine")
    for rows, message in (
        ([[1, 0, 0], [0, 0, 0], [0, np.nan, 0]], "row 2 has NaN at position 1"),
        ([[1, 0, 0], [0, 0, 0]], "row 1 is all zeros"),
        ([[1, 0]], "has 2 values"),
    ):
        with pytest.raises(InvalidArgument, match=message):
            model.transform(scipy.sparse.csr_array(rows))


def test_the_rows_are_never_made_dense():
    rng, shape = np.random.default_rng(0), (4000, 100_000)  # 1.6 GB as float32.
    sparse = scipy.sparse.coo_array((rng.random(20_000), [rng.integers(size, size=20_000) for size in shape]), shape)
    tracemalloc.start()
    try:
        reduced = reduce.fit("diffred", sparse, 4, k1=2).transform(sparse)
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(reduced.mean(axis=0), 0, atol=1e-5)
    assert reduced.std(axis=0).min() > 0.001
