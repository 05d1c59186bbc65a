import numpy as np
import pytest
from scipy.stats import binomtest

from annsvc.audit.recall import interval, recalls
from annsvc.tuning.curve import narrowest


def test_ties_cost_nothing():
    truth = np.array([[1.0, 2.0], [-5.0, -3.0]])
    assert recalls(np.array([[2.0, 2.0], [-5.0, -2.9]]), truth).tolist() == [1, 0.5]


def test_for_one_neighbour_the_interval_is_wilsons():
    expected = binomtest(930, 1000).proportion_ci(method="wilson")
    assert interval(np.arange(1000) < 930) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("mean, together", [(0.9, 0.5), (0.99, 2), (0.95, 100)])
def test_the_interval_covers_the_truth_when_a_querys_misses_come_together(mean, together):
    rng = np.random.default_rng(0)
    samples = rng.binomial(10, rng.beta(together * mean, together * (1 - mean), (1000, 500))) / 10
    low, high = np.array([interval(each) for each in samples]).T
    assert 0.93 <= ((low <= mean) & (mean <= high)).mean() <= 0.995


def test_a_flawless_sample_claims_no_certainty():
    assert 0.95 < interval(np.ones(100))[0] < interval(np.ones(1000))[0] < 1


@pytest.mark.parametrize("start", [1, 10, 37, 900, 5000])
def test_the_narrowest_width_is_found_from_any_start(start):
    for answer in (10, 11, 37, 500, 999, 1000):
        assert answer <= narrowest(lambda width, least=answer: width >= least, 10, start, 1000) <= answer * 1.035
    assert narrowest(lambda width: False, 10, start, 1000) == 1000
