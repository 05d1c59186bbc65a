"""A sample of the schedules that `loadtest.durability.races` runs, and proof that the interleaver can find a race."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from annsvc.storage.growing import Growing
from tests.support.interleaving import Interleaver


def test_readers_get_the_answer_of_one_moment_whatever_runs_beside_them():
    # In a process of its own, since it replaces the engine's locks under any database that is open.
    command = [sys.executable, "-m", "loadtest.durability.races", "--schedules", "120"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_interleaver_loses_an_unguarded_write_under_some_seeds_and_always_under_the_same():
    def size_after_two_appends(seed):
        turns, array = Interleaver(seed), Growing(np.empty(0))
        turns.run(*[lambda: array.extend(np.ones(1))] * 2)
        return len(array.array)

    sizes = list(map(size_after_two_appends, range(100)))
    assert (set(sizes), sizes) == ({1, 2}, list(map(size_after_two_appends, range(100))))
