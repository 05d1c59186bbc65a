from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import annsvc
from annsvc.shard.local import LocalShard
from annsvc.shard.view import Probe
from annsvc.storage import files
from annsvc.types import Batch
from tests.support.oracle import clustered, distances

ROWS = clustered(2100)


@pytest.fixture
def shard(tmp_path):
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", ROWS.shape[1])
        items.upsert(range(1200), ROWS[:1200])
        items.reindex("pca", 32)
    yield (shard := LocalShard(tmp_path / "collections" / "items"))
    shard.close(annsvc.FailedPrecondition("closed"))


def write_and_fold(shard, count):
    shard.upsert(Batch(np.arange(1200, 1200 + count), ROWS[1200 : 1200 + count], None), None)
    shard.flush(True)


@pytest.mark.parametrize(("written", "rebuilt"), [(10, False), (900, True)])
def test_a_calibration_does_not_vouch_for_a_graph_that_was_built_meanwhile(shard, written, rebuilt):
    record = shard.status().current
    with closing(shard.view(None)) as view:
        write_and_fold(shard, written)
        view.adopt(replace(record, summary="measured"))
    assert (shard.status().current.summary, shard.status().current.unmeasured) == ("measured", rebuilt)


@pytest.mark.parametrize("swaps", [True, False])
def test_a_saved_draft_outlasts_a_fold_and_goes_if_it_is_given_up(shard, monkeypatch, swaps):
    with closing(shard.view(None)) as view:
        view.save_draft(replace(shard.status().current, token="draft"), None)
        write_and_fold(shard, 10)
        monkeypatch.setattr(files, "save_arrays", lambda path, _: pytest.fail(f"{path.name} is written again"))
        if swaps:
            view.swap_in()
    assert len(list(shard.folder.rglob("index-draft-*"))) == 2 * swaps


def test_probes_whose_filters_print_alike_each_get_their_own(shard):
    allowed = [np.r_[0:3, middle, 5000:6200] for middle in (range(10, 20), range(20, 30))]
    probes = [Probe(ROWS[15], 5, {"$id": {"$in": ids}}) for ids in allowed]
    assert repr(probes[0].where) == repr(probes[1].where)
    with closing(shard.view(None)) as view:
        for ids, found in zip(allowed, view.probe(probes, [None, None]), strict=True):
            np.testing.assert_allclose(found.distances, np.sort(distances(ROWS[15], ROWS[ids[:13]])[0])[:5], atol=1e-4)
