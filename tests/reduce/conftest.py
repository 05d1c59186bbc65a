import numpy as np
import pytest


class LazyRows:
    """Rows that can only be sliced or picked, like the engine's view of its files."""

    def __init__(self, rows):
        self._rows, self.shape, self.reads = rows, rows.shape, []

    def __getitem__(self, index):
        assert isinstance(index, slice | np.ndarray)
        self.reads.append(len(self._rows[index]))
        return self._rows[index].copy()


@pytest.fixture
def lazy():
    return LazyRows


@pytest.fixture
def decaying():
    """Make rows off the origin whose deviations fall as 1/i along random axes."""

    def make(count, dim, seed=0):
        rng, rank = np.random.default_rng(seed), min(count, dim)
        axes = np.linalg.qr(rng.normal(size=(dim, rank)))[0].T
        return (rng.normal(size=(count, rank)) / np.arange(1, rank + 1)) @ axes + rng.normal(size=dim) / dim**0.5

    return make
