import pytest

from tests.support.ray_cluster import ray_cluster


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ray_cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running
