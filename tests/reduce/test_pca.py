import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from annsvc import InvalidArgument, reduce
from annsvc.reduce import measures
from annsvc.reduce.fitter import Fitter

SOLVERS = ["covariance", "gram", "randomized"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(400, 200), (60, 300)])
def test_every_solver_agrees_with_scikit_learn_down_to_the_signs(decaying, solver, shape):
    X = decaying(*shape)
    ours, theirs = reduce.fit("pca", X, 6, solver=solver), PCA(6, svd_solver="full").fit(X)
    assert_allclose(ours.matrix, theirs.components_.T, atol=1e-4)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-4)
    assert_allclose(ours.variances, theirs.explained_variance_ * (1 - 1 / len(X)), rtol=1e-4)
    assert ours.explained_variance == pytest.approx(theirs.explained_variance_ratio_.sum(), rel=1e-5)
    assert_allclose(ours.inverse_transform(ours.transform(X)), theirs.inverse_transform(theirs.transform(X)), atol=1e-4)
    assert measures.reconstruction_error(X, ours) == pytest.approx(1 - ours.explained_variance, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_standardising_matches_scikit_learn_and_survives_a_constant_column(decaying, solver):
    X = np.column_stack([decaying(200, 12) * np.logspace(-3, 3, 12), np.full(200, 0.1)])
    scaler = StandardScaler().fit(X)
    theirs = PCA(4).fit(scaler.transform(X))
    ours, expected = reduce.fit("pca", X, 4, standardize=True, solver=solver), theirs.transform(scaler.transform(X))
    assert_allclose(ours.transform(X), expected, atol=1e-3)
    assert_allclose(scaler.transform(ours.inverse_transform(expected)), theirs.inverse_transform(expected), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e4), (np.float64, 1e9)])
def test_rows_far_from_the_origin_lose_no_accuracy(decaying, solver, dtype, offset):
    far = (decaying(300, 20) + offset).astype(dtype)
    expected = PCA(5, svd_solver="full").fit_transform(far.astype(np.float64) - offset)
    embedding = reduce.fit("pca", far, 5, solver=solver).transform(far).astype(np.float64)
    assert_allclose(embedding - embedding.mean(axis=0), expected, atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rows", [np.eye(3, 40), np.full((7, 40), 2.5), np.ones((1, 40))], ids=["few", "same", "one"])
def test_directions_stay_orthonormal_past_the_rank(solver, rows):
    projection = reduce.fit("pca", rows, 16, solver=solver)
    assert_allclose(projection.matrix.T @ projection.matrix, np.eye(16), atol=1e-5)
    assert projection.explained_variance == pytest.approx(1)
    assert_allclose(projection.inverse_transform(projection.transform(rows)), rows, atol=1e-5)


def test_a_subsample_reads_only_its_rows(decaying, lazy):
    X = decaying(5000, 10)
    rows = lazy(X)
    projection = reduce.fit("pca", rows, 2, subsample=500, seed=3)
    assert sum(rows.reads) == 500
    assert abs(projection.matrix[:, 0] @ PCA(1).fit(X).components_[0]) > 0.99
    assert not np.array_equal(projection.matrix, reduce.fit("pca", X, 2, subsample=500, seed=4).matrix)


def test_a_solver_that_would_build_a_huge_matrix_is_refused():
    with pytest.raises(InvalidArgument, match="65,536 × 65,536"):
        reduce.fit("pca", np.zeros((2, 65_536), np.int8), 2, solver="covariance")


def test_many_long_rows_go_to_the_randomised_solver_and_find_a_planted_subspace(lazy):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(3100, 3)))[0].astype(np.float32)
    X = rng.standard_normal((3100, 3), np.float32) @ axes.T + 0.01 * rng.random((3100, 3100), np.float32)
    fitter = Fitter(lazy(X))
    assert_allclose(np.linalg.svd(axes.T @ fitter.fit("pca", 3).matrix, compute_uv=False), 1, atol=1e-3)
    assert len(fitter.spectrum) == 128
    assert fitter.spectrum[2] > 1000 * fitter.spectrum[3]
