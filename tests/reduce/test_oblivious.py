import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import hadamard
from scipy.spatial.distance import pdist

from annsvc import InvalidArgument, TargetNotMet, reduce
from annsvc.reduce import bounds, oblivious

JL = ["jl", "jl-sign", "jl-sparse", "jl-sphere", "jl-fast"]


def worst_distortion(X, projection):
    return np.abs(pdist(projection.transform(X), "sqeuclidean") / pdist(X, "sqeuclidean") - 1).max()


@pytest.mark.parametrize("method", JL)
def test_a_single_draw_keeps_all_pairs_at_the_dimension_of_the_bound(method):
    # Spikes defeat coordinate sampling, and constant rows a Hadamard transform without signs.
    X = np.vstack([np.random.default_rng(0).normal(size=(40, 1500)), np.eye(30, 1500), np.ones((1, 1500))])
    dim = bounds.jl_dim(len(X), 0.3, bound="gaussian" if method == "jl" else "achlioptas")
    assert worst_distortion(X, reduce.fit(method, X, dim)) <= 0.3
    assert worst_distortion(X, reduce.fit(method, X, dim // 10)) > 0.3
    assert reduce.fit(method, X, epsilon=0.3).dim == dim


def test_the_entries_follow_each_definition():
    X = np.zeros((2, 400))
    matrix = {method: reduce.fit(method, X, 100).matrix for method in oblivious.DRAWS}
    assert matrix["jl"].std() == pytest.approx(0.1, rel=0.02)
    assert_allclose(np.abs(matrix["jl-sign"]), 0.1, rtol=1e-6)
    values, counts = np.unique(matrix["jl-sparse"], return_counts=True)
    assert_allclose(values, np.array([-1, 0, 1]) * 0.03**0.5, rtol=1e-6)
    assert_allclose(counts / counts.sum(), [1 / 6, 2 / 3, 1 / 6], atol=0.01)
    assert_allclose(np.linalg.norm(matrix["jl-sphere"], axis=0), 2, rtol=1e-5)
    assert np.count_nonzero(matrix["sample"]) == 100
    assert_array_equal(matrix["sample"].T @ matrix["sample"], 4 * np.eye(100))
    assert_array_equal(matrix["truncate"], np.eye(400, 100))


@pytest.mark.parametrize("input_dim", [1, 2, 3, 8, 9, 100, 512])
def test_the_fast_transform_is_walsh_hadamard(input_dim):
    rng, dim = np.random.default_rng(0), max(1, input_dim // 2)
    fast, rows = oblivious.hadamard(rng, input_dim, dim), rng.normal(size=(5, input_dim))
    size = 2 ** int(np.ceil(np.log2(input_dim)))
    expected = fast.signs[:, None] * hadamard(size)[:input_dim, fast.columns] / np.sqrt(dim)
    assert_allclose(fast.apply(rows), rows @ expected, atol=1e-5)
    assert "matrix" not in vars(fast)
    assert_allclose(fast.matrix, expected, atol=1e-6)
    second = rng.normal(size=(dim, 3))
    assert_allclose(fast.times(second), expected @ second, atol=1e-5)


def test_a_map_does_not_repeat_data_generated_from_the_same_seed():
    X = np.random.default_rng(0).standard_normal((50, 50), np.float32)
    assert abs(np.corrcoef(X.ravel(), reduce.fit("jl", X, 50, seed=0).matrix.ravel())[0, 1]) < 0.1


def test_a_draw_that_misses_epsilon_is_replaced():
    X = np.random.default_rng(0).normal(size=(30, 300))
    epsilon = 0.95 * worst_distortion(X, reduce.fit("jl", X, 100))
    projection = reduce.fit("jl", X, 100, epsilon=epsilon, attempts=500)
    assert projection.details["attempts"] > 1
    assert (projection.details["checked"], projection.details["checked_pairs"]) == ("all pairs", 435)
    assert projection.details["worst_distortion"] == pytest.approx(worst_distortion(X, projection), rel=1e-4)
    assert projection.details["worst_distortion"] <= epsilon


def test_many_rows_with_duplicates_are_checked_on_a_sample():
    X = np.random.default_rng(0).normal(size=(600, 200)).repeat(2, axis=0)
    assert reduce.fit("jl-fast", X, 190, epsilon=0.5).details["checked"] == "a sample of pairs"


def test_an_epsilon_out_of_reach_is_refused_with_the_figures():
    X = np.random.default_rng(0).normal(size=(30, 50))
    with pytest.raises(TargetNotMet, match=r"none of 10 draws.*the best reached"):
        reduce.fit("jl", X, 5, epsilon=0.1)
    with pytest.raises(InvalidArgument, match=f"needs {bounds.jl_dim(30, 0.1):,} dimensions.*the 50 that"):
        reduce.fit("jl", X, epsilon=0.1)
