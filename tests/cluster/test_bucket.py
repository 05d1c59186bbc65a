"""With a bucket, a shard needs no node of its own."""

import numpy as np

import annsvc
from annsvc.bucket import restoring
from annsvc.bucket.connection import bucket_at
from tests.support.buckets import contents, objects_of
from tests.support.oracle import clustered, eventually

ROWS = clustered(3000, 16)


def test_a_shard_whose_node_dies_comes_back_on_another(cluster, tmp_path):
    def serving():
        try:
            return contents(items)
        except annsvc.Unavailable:
            return None

    url, doomed = f"file://{tmp_path}/bucket", cluster.nodes[1]
    patient = {"ANNSVC_SHARD_PATIENCE_SECONDS": 30}
    with cluster.front("--bucket", url, env=patient) as front, annsvc.connect(front.address, timeout=240) as db:
        items = db.create_collection("items", 16, shards=2)
        items.upsert(np.arange(3000), ROWS)
        items.delete([0, 1, 2])
        assert items.compact().dead_rows == 0
        index = items.reindex("pca", 8)
        items.upsert([3000, 3001, 3002], ROWS[:3])
        expected = contents(items)
        assert len(doomed.shard_processes()) == 1
        eventually(
            lambda: (
                sum(b'"method":"pca"' in path.read_bytes() for path in objects_of(tmp_path / "bucket", "entries")) >= 2
            )
        )
        doomed.kill()
        assert eventually(serving, 240) == expected
        assert (items.info().index.generation, items.info().fresh_rows) == (index.generation, 3)
        assert items.delete([3000, 3001, 3002]) == 3
        assert restoring.restore(bucket_at(url), None, tmp_path / "restored") == {"items": 2997}
        db.drop_collection("items")
        eventually(lambda: not cluster.nodes[0].shard_processes())
