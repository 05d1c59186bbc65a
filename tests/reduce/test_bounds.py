import math

import pytest
from scipy.stats import chi2
from sklearn.random_projection import johnson_lindenstrauss_min_dim

from annsvc import InvalidArgument
from annsvc.reduce import bounds


@pytest.mark.parametrize("epsilon", [0.01, 0.1, 0.5, 0.9])
def test_achlioptas_is_scikit_learns_bound_scaled_for_the_failure_chance(epsilon):
    # scikit-learn's is the case α = 0; δ = n^-2 doubles it.
    expected = 2 * johnson_lindenstrauss_min_dim(1000, eps=epsilon)
    assert expected <= bounds.jl_dim(1000, epsilon, 1e-6, "achlioptas") <= expected + 2


@pytest.mark.parametrize("epsilon", [0.05, 0.3, 0.9])
def test_the_gaussian_bounds_cover_the_exact_chi_squared_tails(epsilon):
    d = bounds.jl_dim(500, epsilon, 0.01)
    assert d == math.ceil((4 * math.log(500) + 2 * math.log(100)) / (epsilon - math.log(1 + epsilon)))
    exact = chi2.cdf(d * (1 - epsilon), d), chi2.sf(d * (1 + epsilon), d)
    below, above = bounds.pair_tails(d, epsilon)
    assert exact[0] <= below and exact[1] <= above
    assert math.comb(500, 2) * (below + above) <= 0.01


@pytest.mark.parametrize("bound", ["gaussian", "achlioptas"])
@pytest.mark.parametrize("epsilon", [0.001, 0.2, 0.9])
def test_epsilon_is_the_inverse_of_the_dimension(bound, epsilon):
    d = bounds.jl_dim(60_000, epsilon, bound=bound)
    assert bounds.jl_epsilon(60_000, d, bound=bound) <= epsilon < bounds.jl_epsilon(60_000, d - 1, bound=bound)
    assert bounds.jl_epsilon(60_000, 128, bound=bound) is None


def test_diffred_rates_follow_the_paper():
    assert bounds.diffred_stress_rate(0.64, 4) == pytest.approx(0.3)
    assert bounds.diffred_m1_rate(0.64, 4, 9) == pytest.approx(0.06)
    assert bounds.diffred_m1_rate(1.0, 4, 0) == 0


@pytest.mark.parametrize("arguments", [(0, 0.1), (10, 0), (10, 1), (10, 1e-300), (10, math.nan), (10, 0.1, 0)])
def test_arguments_out_of_range_are_refused(arguments):
    with pytest.raises(InvalidArgument):
        bounds.jl_dim(*arguments)
