"""Each fixture is the folders of two nodes, as a release left them."""

import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import annsvc
from tests.support.oracle import eventually
from tests.support.ray_cluster import ray_cluster
from tests.support.release import assert_whole, unpack


def once_serving(items):
    def info():
        with suppress(annsvc.Unavailable):
            return items.info()

    return eventually(info, 180)


def test_a_version_1_cluster_opens_whole_and_is_calibrated_for_real_queries(tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / "fixtures" / "v1-nodes.zip") as archive:
        archive.extractall(tmp_path)
    vectors = np.load(tmp_path / "vectors.npy")
    with ray_cluster(tmp_path) as cluster, cluster.front() as front, annsvc.connect(front.address) as db:
        items = db.collection("items")
        info, rows = once_serving(items), items.page(limit=1000)
        assert (info.shards, info.index.generation, info.index.method, info.auto_retune) == (2, 2, "pca", True)
        assert (rows.ids.tolist(), rows.metadata) == (list(range(10, 200)), [{"n": n} for n in range(10, 200)])
        np.testing.assert_array_equal(rows.vectors, vectors[10:])
        assert items.query(vectors[10:], k=1).ids[:, 0].tolist() == list(range(10, 200))
        assert (
            eventually(lambda: (index := items.info().index).query_source != "held-out" and index, 180).generation == 2
        )
        assert (items.rollback().method, items.check().ok) == ("jl", True)


def test_a_cluster_of_release_0_2_opens_whole(tmp_path):
    expected = unpack("nodes.zip", tmp_path)
    with ray_cluster(tmp_path) as cluster, cluster.front() as front, annsvc.connect(front.address) as db:
        info = once_serving(items := db.collection("live"))
        assert (db.list_collections(), db.list_aliases()) == (["items"], {"live": "items"})
        assert (info.shards, info.index.generation, info.index.method, info.auto_retune) == (2, 2, "pca", True)
        assert_whole(items, expected["items"])
        assert items.rollback().method == "jl"
