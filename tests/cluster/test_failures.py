"""Processes, nodes and the whole cluster die. The tests share one collection, and each leaves it whole."""

import itertools
import re
import signal
import threading
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest

import annsvc
from annsvc.cluster.folders import load_entry
from annsvc.engine.routing import shard_of
from tests.support.oracle import clustered, eventually
from tests.support.ray_cluster import signal_all

ROWS = clustered(3000, 16)
IDS = np.arange(len(ROWS))


class Front:
    """A server that can be killed and replaced, with a client of it."""

    def __init__(self, cluster, stack):
        self._cluster, self._stack = cluster, stack
        self.start()

    def start(self):
        self.server = self._stack.enter_context(self._cluster.front(env={"ANNSVC_SHARD_PATIENCE_SECONDS": 30}))
        self.db = self._stack.enter_context(annsvc.connect(self.server.address, timeout=120))

    @property
    def items(self):
        return self.db.collection("items")

    def wait_for_shards(self):
        def serving():
            try:
                return self.items.info()
            except annsvc.Unavailable:
                return None

        return eventually(serving, 120)


@pytest.fixture(scope="module")
def front(cluster):
    with ExitStack() as stack:
        front = Front(cluster, stack)
        items = front.db.create_collection("items", 16, shards=2)
        items.upsert(IDS, ROWS)
        items.reindex("pca", 8)
        front.server.kill()  # Nothing may depend on the front that started the actors.
        front.start()
        yield front


def shard_on(node):
    """The folder and the number of the node's shard of "items"."""
    [folder] = (path.parents[1] for path in node.data.glob("shards/*/collections/items"))
    return folder, load_entry(folder).shards.index(folder.name)


@contextmanager
def writing(front):
    """Write and delete without pause. Gives a function that waits for more of that to be acknowledged."""
    stored, deleted, errors, done = set(), set(), [], threading.Event()

    def write():
        for first in itertools.count(10_000, 8):
            ids = list(range(first, first + 8))
            if done.wait(0.01):
                return
            try:
                front.items.upsert(ids, np.repeat(ids, 16).reshape(8, 16))
                stored.update(ids[1:])
                front.items.delete(ids[:1])
                deleted.add(ids[0])
            except annsvc.Unavailable:
                pass
            except Exception as error:
                errors.append(error)

    def more():
        count = len(deleted)
        eventually(lambda: errors or len(deleted) > count + 10, 120)
        assert not errors

    thread = threading.Thread(target=write)
    thread.start()
    try:
        more()
        yield more
    finally:
        done.set()
        thread.join()
    rows = front.items.get(sorted(stored | deleted))
    assert rows.ids.tolist() == sorted(stored)
    assert (rows.vectors == rows.ids[:, None]).all()
    np.testing.assert_array_equal(front.items.get(IDS).vectors, ROWS)


def test_killing_a_shard_then_its_node_then_the_front_loses_no_acknowledged_write(cluster, front):
    node, index = cluster.nodes[1], front.items.info().index
    with writing(front) as more:
        for each in cluster.nodes:
            [process] = each.shard_processes()
            process.kill()
            more()
        [registry] = (each for each in cluster.nodes[0].processes() if each.name().startswith("ray::Registry"))
        registry.kill()
        node.kill()
        cluster.start(node)
        more()
        owners = [each.shard_processes() for each in cluster.nodes]
        front.server.kill()
        front.start()
        more()
        assert [each.shard_processes() for each in cluster.nodes] == owners
    assert front.items.info().index.generation == index.generation


def test_a_silent_shard_fails_calls_instead_of_holding_them(cluster, front):
    with cluster.front(env={"ANNSVC_SHARD_PATIENCE_SECONDS": 2}) as hasty, annsvc.connect(hasty.address) as db:

        def is_partial():
            with suppress(annsvc.Unavailable):  # A busy machine can make any shard seem silent for a while.
                return db.collection("items").query(ROWS[0], allow_partial=True).partial

        eventually(lambda: is_partial() is False, 120)
        signal_all(frozen := cluster.nodes[1].shard_processes(), signal.SIGSTOP)
        try:
            with pytest.raises(annsvc.Unavailable, match="has not answered for 2 s"):
                db.collection("items").query(ROWS[0])
            eventually(is_partial, 120)
        finally:
            signal_all(frozen, signal.SIGCONT)
        eventually(lambda: is_partial() is False, 120)
    front.wait_for_shards()


def test_a_missing_shard_is_reported_never_replaced_and_returns_with_its_folder(cluster, front):
    node, items = cluster.nodes[1], front.items
    (folder, number), before = shard_on(node), items.info()
    alive = IDS[shard_of(IDS, 2) != number]
    job = items.reindex(target_recall=0.999, wait=False)
    node.kill()
    with pytest.raises(annsvc.Unavailable):
        job.wait()
    with pytest.raises(annsvc.Unavailable, match=f'shard {number} of collection "items" is unavailable'):
        items.query(ROWS[0])
    hits = items.query(ROWS[alive[:20]], 1, allow_partial=True, exact=True)
    assert (hits.partial, hits.ids[:, 0].tolist()) == (True, alive[:20].tolist())
    told = f"{len(alive):,} of 3,000 rows were stored, on shard {1 - number}; shard {number} did not confirm"
    with pytest.raises(annsvc.Unavailable, match=re.escape(told)):
        items.upsert(IDS, ROWS, [{"again": True}] * len(IDS))
    assert items.get(alive).metadata == [{"again": True}] * len(alive)

    # The node returns without its volume, and the cluster has to start afresh from what is left.
    front.server.kill()
    cluster.kill()
    [second] = (path for path, at in map(shard_on, cluster.nodes) if at == 1)
    with annsvc.open(second) as alone:  # A generation ahead, as a crash between two shards' swaps would leave it.
        alone.collection("items").reindex("jl", 12)
    volume = node.data.rename(node.data.with_name("volume"))
    cluster.start(*cluster.nodes)
    front.start()
    assert front.db.list_collections() == ["items"]
    with pytest.raises(annsvc.AlreadyExists):
        front.db.create_collection("items", 16)
    with pytest.raises(annsvc.Unavailable, match="no running node holds its folder"):
        front.items.query(ids=IDS[shard_of(IDS, 2) == number][:1])
    assert not list(node.data.glob("shards/*"))

    # The folder turns up on another node.
    staying, moved = shard_on(cluster.nodes[0])[0], volume / "shards" / folder.name
    moved = moved.rename(cluster.nodes[0].data / "shards" / folder.name)
    assert front.wait_for_shards().count == before.count

    def projections(shard):
        return {path.name for path in shard.rglob("*-projection.npz")}

    eventually(lambda: projections(moved) == projections(staying))
    assert front.items.info().index.generation == before.index.generation
    np.testing.assert_array_equal(front.items.get(IDS).vectors, ROWS)
