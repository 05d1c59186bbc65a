"""Any sequence of operations agrees with a dictionary and brute force."""

import shutil
import tempfile
from unittest import mock

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import annsvc
from annsvc.shard import snapshot
from tests.support.filtering import facets_of, in_order
from tests.support.oracle import distances
from tests.support.shards import ShardedDatabase

DIM, IDS = 5, 700
START = 2e10  # Of the clock by which rows expire, in seconds since 1970.
FILTERS = [
    (None, lambda fields: True),
    ({"n": 1}, lambda fields: fields.get("n") == 1),
    ({"n": {"$gte": 3}}, lambda fields: fields.get("n", -1) >= 3),
    ({"$or": [{"n": {"$exists": False}}, {"n": {"$in": [0, 2]}}]}, lambda fields: fields.get("n") in (None, 0, 2)),
]
seeds = st.integers(0, 2**16)


class Collection(RuleBasedStateMachine):
    open = staticmethod(annsvc.open)

    def __init__(self):
        super().__init__()
        self.path = tempfile.mkdtemp()
        self.db, self.model, self.generations, self.now = self.open(self.path), {}, [], START
        self.clock = mock.patch.object(snapshot, "clock", lambda: self.now)
        self.clock.start()

    @initialize(
        metric=st.sampled_from(["l2", "cosine", "ip"]), id_type=st.sampled_from([int, str]), expires=st.booleans()
    )
    def create(self, metric, id_type, expires):
        self.id_of = id_type
        self.items = self.db.create_collection("items", DIM, metric, id_type.__name__)
        self.switch_expiry(expires)

    def teardown(self):
        self.db.close()
        self.clock.stop()
        shutil.rmtree(self.path)

    def expire(self):
        if self.expires:
            self.model = {key: row for key, row in self.model.items() if row[1].get("until", np.inf) > self.now}

    def matching(self, test):
        return sorted(key for key, (_, fields) in self.model.items() if test(fields))

    def new_rows(self, count, seed):
        rng = np.random.default_rng(seed)
        ids, vectors = list(map(self.id_of, rng.integers(IDS, size=count))), rng.standard_normal((count, DIM), "f")
        metadata = [{"n": n} if n < 5 else {} for n in rng.integers(6, size=count).tolist()]
        for fields in metadata[::3]:
            fields["until"] = self.now + int(rng.integers(6))
        return ids, vectors, metadata

    def store(self, ids, vectors, metadata):
        self.model.update(zip(ids, zip(vectors, metadata, strict=True), strict=True))
        self.expire()

    @rule(count=st.sampled_from([1, 7, 300, 1100]), seed=seeds)
    def upsert(self, count, seed):
        self.items.upsert(*(rows := self.new_rows(count, seed)))
        self.store(*rows)

    @rule(case=st.sampled_from(FILTERS[1:]), count=st.sampled_from([0, 7, 300]), seed=seeds)
    def replace(self, case, count, seed):
        rows = self.new_rows(count, seed)
        assert self.items.replace(case[0], *rows) == len([self.model.pop(key) for key in self.matching(case[1])])
        self.store(*rows)

    @rule(case=st.sampled_from(FILTERS[1:]), seconds=st.integers(0, 4))
    def renew(self, case, seconds):
        keys, patch = self.matching(case[1]), {"until": self.now + seconds}
        assert self.items.update(where=case[0], metadata=patch) == len(keys)
        self.store(keys, [self.model[key][0] for key in keys], [self.model[key][1] | patch for key in keys])

    @rule(seconds=st.sampled_from([0.5, 1, 3]))
    def wait(self, seconds):
        self.now += seconds
        self.expire()

    @rule(expires=st.booleans())
    def switch_expiry(self, expires):
        self.items.configure(expiry_field="until" * expires)
        self.expires = expires
        self.expire()

    @rule(count=st.sampled_from([0, 3, 400]), seed=seeds)
    def delete(self, count, seed):
        ids = list(map(self.id_of, np.random.default_rng(seed).integers(IDS, size=count)))
        assert self.items.delete(ids) == sum(self.model.pop(key, None) is not None for key in ids)

    @rule(case=st.sampled_from(FILTERS[1:]))
    def delete_where(self, case):
        assert self.items.delete(where=case[0]) == len([self.model.pop(key) for key in self.matching(case[1])])

    @precondition(lambda self: self.model)
    @rule(method=st.sampled_from(["pca", "jl", "diffred"]), dim=st.integers(3, DIM))
    def reindex(self, method, dim):
        self.generations = [*self.generations[-1:], self.items.reindex(method, dim).generation]

    @rule()
    def rollback(self):
        if len(self.generations) < 2:
            with pytest.raises(annsvc.FailedPrecondition):
                self.items.rollback()
        else:
            self.generations.reverse()
            assert self.items.rollback().generation == self.generations[-1]

    @rule()
    def compact(self):
        assert self.items.compact().dead_rows == 0

    @rule()
    def reopen(self):
        self.db.close()
        self.db = self.open(self.path)
        self.items = self.db.collection("items")

    @invariant()
    def agrees(self):
        queries = np.random.default_rng(len(self.model)).standard_normal((5, DIM), "f")
        for where, test in FILTERS:
            ids, stored = self.matching(test), self.items.page(where, limit=IDS)
            assert stored.ids.tolist() == ids
            assert stored.metadata == [self.model[key][1] for key in ids]
            assert stored.vectors.tolist() == [self.model[key][0].tolist() for key in ids]
            assert self.items.count(where) == len(ids)
            fields, order_by = {key: self.model[key][1] for key in ids}, "-until" if where else "n"
            assert self.items.facets("until", where, limit=3) == facets_of(fields, "until")[:3]
            first = self.items.page(where, order_by=order_by, limit=5, fields=[])
            second = self.items.page(where, order_by=order_by, limit=20, fields=[], after=first.cursor)
            assert [*first.ids, *second.ids] == in_order(fields, order_by)[:25]
            table = distances(queries, stored.vectors, self.items.metric) if ids else np.empty((5, 0))
            exact, quick = (self.items.query(queries, 4, where=where, exact=exact) for exact in (True, False))
            np.testing.assert_allclose(exact.distances, np.sort(table)[:, :4], atol=1e-5)
            assert quick.ids.shape == exact.ids.shape
            for row, found, reported in zip(table, quick.ids.tolist(), quick.distances, strict=True):
                assert len(set(found)) == len(found)
                np.testing.assert_allclose(reported, row[[ids.index(key) for key in found]], atol=1e-5)


class ShardedCollection(Collection):
    open = ShardedDatabase


TestCollection, TestShardedCollection = Collection.TestCase, ShardedCollection.TestCase
TestCollection.settings = settings(max_examples=25, stateful_step_count=25, deadline=None, derandomize=True)
TestShardedCollection.settings = settings(TestCollection.settings, max_examples=5)
