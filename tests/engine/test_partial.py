import numpy as np
import pytest

import annsvc
from annsvc.engine import routing
from tests.support.shards import ShardedDatabase


def test_a_query_by_id_needs_only_the_shard_of_its_row(tmp_path):
    ids = np.arange(60)
    owners = routing.shard_of(ids, 3)
    with ShardedDatabase(tmp_path) as db:
        items = db.create_collection("items", 2)
        items.upsert(ids, np.ones((60, 2)))  # Copies, so most rows lose the tie and are put among their hits.
        db._others["items"][-1].close(annsvc.Unavailable("shard 2 is down"))
        hits = items.query(ids=ids[owners < 2], k=2, allow_partial=True)
        assert hits.partial and (hits.ids == ids[owners < 2, None]).any(axis=1).all()
        for asked, allowed in ((ids[owners == 2], True), (ids[owners < 2], False)):
            with pytest.raises(annsvc.Unavailable, match="shard 2"):
                items.query(ids=asked, allow_partial=allowed)
