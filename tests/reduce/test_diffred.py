import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest

from annsvc import InvalidArgument, reduce
from annsvc.reduce import measures
from annsvc.reduce.fitter import Fitter


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(
    ("shape", "solver"), [((300, 60), "auto"), ((40, 500), "auto"), ((200, 200), "randomized")], ids=str
)
def test_the_map_is_singular_vectors_and_then_directions_orthogonal_to_them(decaying, center, shape, solver):
    X = decaying(*shape)
    projection = reduce.fit("diffred", X, 10, k1=3, center=center, solver=solver, draws=1000)
    top = np.linalg.svd(X - X.mean(axis=0) * center, full_matrices=False)[2][:3]
    assert_allclose(np.abs(top @ projection.matrix), np.eye(3, 10), atol=1e-4)
    assert projection.mean.any() == center
    assert measures.m1(X, projection.transform(X), center=center) < 5e-4


@pytest.mark.parametrize("shape", [(200, 30), (20, 60)])
def test_one_draw_is_a_gaussian_matrix(decaying, shape):
    fitter = Fitter(decaying(*shape))
    entries = [fitter.fit("diffred", 4, seed, k1=0, draws=1).matrix for seed in range(50)]
    assert kstest(np.ravel(entries) * 2, "norm").pvalue > 0.01


def test_the_search_does_as_well_as_trying_whole_matrices(decaying):
    X, rng = decaying(300, 20), np.random.default_rng(1)
    fitter, A = Fitter(X), X - X.mean(axis=0)
    top = np.linalg.svd(A, full_matrices=False)[2][:2]
    residual = A - A @ top.T @ top
    tried = np.square(residual @ rng.normal(0, 0.5, (4000, 20, 4))).sum(axis=(1, 2)).reshape(200, 20)
    expected = np.abs(tried - np.square(residual).sum()).min(axis=1).mean() / np.square(A).sum()
    ours = [measures.m1(X, fitter.fit("diffred", 6, seed, k1=2, draws=20).transform(X)) for seed in range(200)]
    assert np.mean(ours) == pytest.approx(expected, rel=0.25)


def test_the_default_split_minimises_the_stress_rate_and_beats_both_parents(decaying):
    X = decaying(600, 200) + np.random.default_rng(1).normal(0, 0.08, (600, 200))
    fitter, squares = Fitter(X), np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2
    rates = [np.sqrt(squares[k1:].sum() / squares.sum() / (10 - k1)) for k1 in range(10)]
    details = fitter.fit("diffred", 10).details
    assert (details["k1"], details["stress_rate"]) == (np.argmin(rates), pytest.approx(min(rates)))
    stress = {
        method: measures.stress(*measures.pair_distances(X, fitter.fit(method, 10).transform(X)))
        for method in ("diffred", "pca", "jl")
    }
    assert stress["diffred"] < min(stress["pca"], stress["jl"])


def test_without_random_directions_it_is_pca(decaying):
    X = decaying(100, 20)
    assert_array_equal(reduce.fit("diffred", X, 5, k1=5).matrix, reduce.fit("pca", X, 5).matrix)
    with pytest.raises(InvalidArgument, match="k1 must be at most"):
        reduce.fit("diffred", X, 5, k1=6)


@pytest.mark.parametrize("k1", [None, 3, 5])
@pytest.mark.parametrize("count", [10, 100])
def test_a_zero_residual_keeps_every_distance(k1, count):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 3)) @ rng.normal(size=(3, 30))
    embedding = reduce.fit("diffred", X, 8, k1=k1).transform(X)
    assert measures.stress(*measures.pair_distances(X, embedding)) < 1e-5
