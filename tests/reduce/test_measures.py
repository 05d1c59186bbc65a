import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform

from annsvc import InvalidArgument
from annsvc.reduce import measures

X = np.random.default_rng(0).normal(2, 1, (120, 9))
Y = X[:, :4]


def test_stress_m1_and_quantiles_follow_their_formulas():
    before, after = measures.pair_distances(X, Y)
    assert measures.stress(before, after) == pytest.approx(
        np.linalg.norm(pdist(X) - pdist(Y)) / np.linalg.norm(pdist(X))
    )
    assert measures.m1(X, Y) == pytest.approx(1 - after.mean() / before.mean())
    assert measures.m1(X, Y, center=False) == pytest.approx(1 - np.square(Y).sum() / np.square(X).sum())
    expected = np.quantile((pdist(Y) / pdist(X)) ** 2, [0.1, 0.5])
    assert_allclose(measures.ratio_quantiles(before, after, [0.1, 0.5]), expected)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("rows", [X, X.T], ids=["tall", "wide"])
def test_stable_rank_matches_the_singular_values(center, rows):
    squares = np.linalg.svd(rows - rows.mean(axis=0) * center, compute_uv=False) ** 2
    assert measures.stable_rank(rows, center=center) == pytest.approx(squares.sum() / squares[0], rel=1e-5)


def test_identical_rows_have_no_distortion():
    same = np.ones((5, 3))
    before, after = measures.pair_distances(same, same[:, :1])
    assert (measures.stress(before, after), measures.m1(same, same[:, :1]), measures.stable_rank(same)) == (0, 0, 0)
    assert measures.ratio_quantiles(before, after, [0.5]) == (1,)


def test_sampled_pairs_are_uniform_and_never_pair_a_row_with_itself():
    pairs = measures.sample_pairs(1000, 100_000)
    assert (pairs[:, 0] != pairs[:, 1]).all()
    assert 130 < np.bincount(pairs.ravel()).min() < np.bincount(pairs.ravel()).max() < 270
    assert measures.sample_pairs(1).shape == (0, 2)


@pytest.mark.parametrize("dtype", ["i1", "f2", ">f4", "f8"])
def test_distances_are_exact_in_any_type_and_through_a_lazy_view(lazy, dtype):
    rows = np.random.default_rng(0).integers(-128, 128, (20, 7)).astype(dtype)
    for source in (rows, lazy(rows)):
        found = measures.squared_distances(source, measures.sample_pairs(20))
        assert_array_equal(found, pdist(rows.astype(float), "sqeuclidean"))


def test_mismatched_input_is_refused():
    with pytest.raises(InvalidArgument, match="from 0 to 119"):
        measures.squared_distances(X, np.array([[0, 120]]))
    with pytest.raises(InvalidArgument, match="embedding has 119"):
        measures.m1(X, Y[1:])


def test_neighbor_recall_matches_brute_force():
    true, found = (np.argsort(squareform(pdist(rows)))[:, 1:6] for rows in (X, Y))
    expected = [len(set(a) & set(b)) / 5 for a, b in zip(true, found, strict=True)]
    assert_allclose(measures.neighbor_recall(X + 1e6, Y, 5), expected)
    assert_allclose(measures.neighbor_recall(squareform(pdist(X)), Y, 5, precomputed=True), expected)


def test_ties_cost_no_recall():
    copies = X[:5].repeat(30, axis=0)
    jittered = copies + np.random.default_rng(1).normal(0, 0.01, copies.shape)
    assert_array_equal(measures.neighbor_recall(copies, jittered, 10), 1)
