"""A sample of the runs of `loadtest.replicas.simulation`."""

import pytest

from tests.support import simulation


def test_no_fault_of_the_store_breaks_a_promise():
    runs = [simulation.simulate(seed) for seed in range(150)]
    assert sum(len(run.acknowledged) for run in runs) > 3000
    assert sum(run.floor > 0 for run in runs) > 75


def test_a_seed_fixes_the_run():
    assert simulation.simulate(7).seen == simulation.simulate(7).seen != simulation.simulate(8).seen


@pytest.mark.parametrize("guard", simulation.WITHOUT)
def test_each_guard_is_needed(guard):
    assert simulation.first_failure(guard, range(150))
