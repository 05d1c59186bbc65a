from contextlib import closing

import numpy as np
import pytest

import annsvc
from annsvc.shard.local import LocalShard
from annsvc.types import Batch
from tests.support.oracle import clustered


@pytest.mark.parametrize(("written", "rebuilt"), [(10, False), (900, True)])
def test_a_calibration_does_not_vouch_for_a_graph_that_was_built_meanwhile(tmp_path, written, rebuilt):
    rows = clustered(1200 + written)
    with annsvc.open(tmp_path) as db:
        items = db.create_collection("items", rows.shape[1])
        items.upsert(range(1200), rows[:1200])
        items.reindex("pca", 32)
    shard = LocalShard(tmp_path / "collections" / "items")
    record = shard.standing().current
    with closing(shard.view(None)) as view:
        shard.upsert(Batch(np.arange(1200, len(rows)), rows[1200:], None), None)
        shard.fold(True)
        view.adopt(record.calibration, {}, "measured", record.tuned_width)
    assert (shard.standing().current.summary, shard.standing().current.unmeasured) == ("measured", rebuilt)
    shard.close(annsvc.FailedPrecondition("closed"))
