import numpy as np
import pytest
from numpy.testing import assert_allclose

from annsvc import InvalidArgument, reduce


@pytest.mark.parametrize("method", ["jl", "jl-sparse", "jl-fast"])
def test_the_approximate_product_is_unbiased_and_within_its_bound(method):
    rng = np.random.default_rng(0)
    A, B = rng.normal(1, 1, (8, 500)), rng.normal(1, 1, (500, 6))
    errors = np.array([reduce.approximate_product(A, B, 50, method=method, seed=seed) - A @ B for seed in range(100)])
    typical = np.sqrt(np.square(errors).sum(axis=(1, 2)).mean())
    assert typical <= np.sqrt(2 / 50) * np.linalg.norm(A) * np.linalg.norm(B)
    assert np.linalg.norm(errors.mean(axis=0)) < 0.3 * typical


def test_sparse_vectors_come_back_from_few_measurements():
    rng, signals = np.random.default_rng(0), np.zeros((4, 1000))
    for signal, count in zip(signals, (6, 6, 2, 0), strict=True):
        signal[rng.choice(1000, count, replace=False)] = rng.normal(size=count)
    matrix = reduce.fit("jl", signals, 90).matrix
    assert_allclose(reduce.recover_sparse(signals @ matrix, matrix, 6), signals, atol=1e-6)
    assert_allclose(reduce.recover_sparse(1e-12 * signals[0] @ matrix, matrix, 6), 1e-12 * signals[0], atol=1e-18)


def test_shapes_that_do_not_meet_are_refused():
    with pytest.raises(InvalidArgument, match="A has 3 columns, but B has 4 rows"):
        reduce.approximate_product(np.eye(3), np.eye(4), 2)
    with pytest.raises(InvalidArgument, match="takes d measurements"):
        reduce.recover_sparse(np.ones(3), np.ones((10, 4)), 2)
