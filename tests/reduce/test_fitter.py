import functools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from annsvc import Cancelled, InvalidArgument, reduce
from annsvc.reduce import measures
from annsvc.reduce.fitter import Fitter, check_options
from annsvc.reduce.moments import Moments
from annsvc.runtime import progress
from annsvc.types import SERVED_METHODS


@pytest.fixture(scope="module")
def tall():
    """Three blocks of sorted rows, so that the blocks' own means differ."""
    rows = np.random.default_rng(0).integers(-100, 100, (300_000, 32), np.int8)
    rows[:, 0].sort()
    return rows


def test_blocks_add_up_to_the_moments_of_the_whole_in_one_pass(tall, lazy):
    rows = lazy(tall)
    fitter = Fitter(rows)
    for method in ("pca", "diffred", "jl"):
        fitter.residual(fitter.fit(method, 4).matrix)
    covariance = np.cov(tall.T, bias=True)
    assert_allclose(fitter.spectrum, np.linalg.eigvalsh(covariance)[::-1], rtol=1e-4)
    assert_allclose(fitter.mean, tall.mean(axis=0), atol=1e-6)
    assert fitter.total_variance == pytest.approx(np.trace(covariance))
    assert sum(rows.reads) == len(tall) > 2 * max(rows.reads)


def test_a_fit_stops_between_blocks_when_cancelled(tall, lazy):
    rows = lazy(tall)

    class AfterOneBlock:
        def checkpoint(self):
            if rows.reads:
                raise Cancelled("stop")

    with progress.watched_by(AfterOneBlock()), pytest.raises(Cancelled):
        reduce.fit("pca", rows, 4)
    assert len(rows.reads) == 1


@pytest.mark.parametrize("method", ["pca", "diffred"])
def test_very_long_rows_need_no_square_matrix(lazy, method):
    X = np.random.default_rng(0).integers(3, size=(24, 65_536), dtype=np.int8)
    reduce.fit(method, X[:, :50], 2)  # Compiling takes memory too.
    tracemalloc.start()
    try:
        projection = reduce.fit(method, lazy(X), 23)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    assert measures.stress(*measures.pair_distances(X, projection.transform(X))) < 1e-4


@pytest.mark.parametrize("shape", [(300, 40), (30, 200)])
@pytest.mark.parametrize("method", ["pca", "diffred", "jl", "sample"])
def test_the_residual_matches_a_direct_svd(decaying, shape, method):
    X = decaying(*shape)
    fitter, A = Fitter(X), X - X.mean(axis=0)
    matrix = fitter.fit(method, 6).matrix
    squares = np.linalg.svd(A - A @ matrix @ np.linalg.pinv(matrix), compute_uv=False) ** 2
    expected = 1 - squares.sum() / np.square(A).sum(), squares.sum() / squares[0]
    assert_allclose(fitter.residual(matrix), expected, rtol=1e-3)
    assert_allclose(fitter.residual(np.hstack([matrix, 2 * matrix])), expected, rtol=1e-3)


@pytest.mark.parametrize("shape", [(300, 20), (90, 4000)], ids=["scatter", "factor"])
@pytest.mark.parametrize(
    ("method", "options"), [("pca", {}), ("pca", {"standardize": True}), ("diffred", {"k1": 4, "center": False})]
)
def test_merged_shards_fit_like_the_whole(decaying, shape, method, options):
    X = decaying(*shape)
    X[:30] += 0.05
    shards = [X[:0], X[:0], X[:30], X[30:31], X[31:]]
    merged = Fitter.from_moments(functools.reduce(Moments.merge, map(Moments.of, shards)))
    ours, whole = merged.fit(method, 4, **options), reduce.fit(method, X, 4, **options)
    assert_allclose(ours.transform(X), whole.transform(X), atol=1e-3 * np.abs(whole.transform(X)).max())
    assert ours.explained_variance == pytest.approx(whole.explained_variance, rel=1e-4)


def test_a_summary_of_long_rows_accounts_for_the_variance_it_drops():
    X = np.random.default_rng(0).standard_normal((400, 3100), np.float32)
    moments = Moments.of(X)
    fitter = Fitter.from_moments(moments)
    assert moments.scatter.shape == (256, 3100)
    assert fitter.total_variance == pytest.approx(X.var(axis=0).sum(), rel=1e-4)
    assert measures.m1(X, fitter.fit("diffred", 64).transform(X)) < 0.02


def test_moments_alone_say_what_they_cannot_do(decaying):
    fitter = Fitter.from_moments(Moments.of(decaying(20, 300)))
    assert fitter.fit("jl", epsilon=0.6).details["checked"] == "no pairs"
    for options in ({"subsample": 5}, {"solver": "gram"}):
        with pytest.raises(InvalidArgument, match="spread over shards"):
            fitter.fit("pca", 2, **options)


@pytest.mark.parametrize("method", SERVED_METHODS)
def test_the_same_values_give_the_same_map_however_they_are_held(method):
    X = np.random.default_rng(0).integers(100, size=(40, 12)).astype(np.float32)
    expected = reduce.fit(method, X, 4).transform(X)
    forms = [X.astype(dtype) for dtype in ("f2", "f8", ">f4", "u1", "i8")]
    forms += [np.asfortranarray(X), X.repeat(2, axis=1)[:, ::2], X.tolist(), pd.DataFrame(X), pd.Series(list(X))]
    for form in forms:
        assert_allclose(reduce.fit(method, form, 4).transform(form), expected, atol=1e-3)


@pytest.mark.parametrize("method", [method for method in SERVED_METHODS if method not in ("pca", "truncate")])
def test_the_seed_alone_decides_a_random_map(decaying, method):
    X = decaying(50, 30)
    first, again, other = (reduce.fit(method, X, 5, seed=seed).matrix for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("method", SERVED_METHODS)
def test_identical_rows_map_to_the_origin(method):
    X = np.full((20, 8), 3.0)
    assert_array_equal(reduce.fit(method, X, 4).transform(X), 0)


@pytest.mark.parametrize("method", ["pca", "jl"])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "-inf"), (1e300, r"1e\+300")])
def test_a_bad_value_is_named_with_its_row(method, value, name):
    X = np.zeros((9, 4))
    X[7, 2] = value
    with pytest.raises(InvalidArgument, match=f"row 7 has {name} at position 2"):
        reduce.fit(method, X, 2)


@pytest.mark.parametrize(
    ("X", "dim", "message"),
    [
        (np.zeros((0, 4)), 2, "no rows"),
        (np.zeros(4), 2, "must be a matrix"),
        ([[1, 2], [3]], 1, "one length"),
        ([["a", "b"]], 1, "real numbers"),
        (np.eye(3, dtype=complex), 1, "real numbers"),
        (np.ma.masked_equal(np.eye(3), 1), 1, "masked"),
        (scipy.sparse.eye(3, dtype=complex), 1, "real numbers"),
        (np.eye(3), 4, "from 1 to 3"),
        (np.eye(3), 1.5, "must be an integer"),
        (np.eye(3), None, "needs a dimension"),
    ],
)
def test_bad_input_is_refused_by_its_cause(X, dim, message):
    with pytest.raises(InvalidArgument, match=message):
        reduce.fit("pca", X, dim)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("lda", {}, "method must be one of pca"),
        ("pca", {"k1": 2}, "no option 'k1'; its options are standardize"),
        ("sample", {"epsilon": 0.5}, "takes none"),
        ("diffred", {"center": "no"}, "true or false"),
        ("diffred", {"k1": -1}, "k1 must be an integer"),
        ("jl", {"epsilon": float("nan")}, "above 0 and below 1"),
        ("jl", {"attempts": 3}, "without epsilon"),
    ],
)
def test_bad_options_are_refused_before_any_data_is_read(method, options, message):
    with pytest.raises(InvalidArgument, match=message):
        check_options(method, options)
