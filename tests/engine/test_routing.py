import numpy as np
import pytest

from annsvc.engine.routing import shard_of, split


def test_the_stored_hash_never_changes():
    assert shard_of(np.array([0, 1, -1, 2**63 - 1, -(2**63)]), 1000).tolist() == [0, 604, 289, 930, 707]
    assert shard_of(np.array(["a", "7", "тяготить😀"], object), 1000).tolist() == [206, 878, 158]


@pytest.mark.parametrize("shards", [2, 3, 16])
def test_patterned_ids_spread_evenly(shards):
    numbers = np.arange(20_000)
    for ids in (numbers, numbers * 48, numbers << 40, np.array([f"doc-{n}" for n in numbers], object)):
        expected = len(ids) / shards
        assert np.abs(np.bincount(shard_of(ids, shards)) - expected).max() < 5 * expected**0.5


def test_a_split_keeps_repeated_ids_in_order():
    ids = np.random.default_rng(0).integers(20, size=500)
    parts = split(ids, 64)
    assert sorted(np.concatenate(list(parts.values()))) == list(range(500))
    for number, positions in parts.items():
        assert positions.tolist() == np.flatnonzero(shard_of(ids, 64) == number).tolist() != []
    assert split(ids[:0], 4) == {}
