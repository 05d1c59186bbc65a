"""How `make test` shares the tests out among processes."""

import os

import pytest

# Each core has a process of its own, which another's idle threads must not spin on.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# They start first, so that no process ends long after the rest.
_LONGEST = ("ray", "tests/kernels/test_other_cpus.py", "tests/offline/test_manifolds.py", "tests/manual/test_pages.py")


def _group(item):
    """Tests that share a costly fixture run in one process, which then builds it once. Only one process runs Ray."""
    back_end = getattr(item, "callspec", None) and item.callspec.params.get("back_end")
    if back_end == "sharded" or item.nodeid.startswith("tests/cluster/"):
        return "ray"
    return back_end or item.nodeid.partition("::")[0]


@pytest.hookimpl(tryfirst=True)
def pytest_itemcollected(item):
    item.add_marker(pytest.mark.xdist_group(_group(item)))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: _group(item) not in _LONGEST)


@pytest.fixture
def small_races(monkeypatch):
    """Few rows are enough for the tuner to race the ways of linking, and it times a search by the links it follows."""
    from annsvc.tuning import curve, tuner

    def work(self, width, _):
        index = self.scope.index if hasattr(self.scope, "index") else None
        return 1e-8 * (self.spent(width) * (index.linking.degree if index else 32) + 10 * self.depth(width))

    monkeypatch.setattr(tuner, "FEWEST_RACED", 1000)
    monkeypatch.setattr(curve.RecallCurve, "seconds", work)
