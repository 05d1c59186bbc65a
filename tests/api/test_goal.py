"""The target, k and the bound as settings. What maintenance then does unasked is in tests/engine/test_goal.py."""

import re

import pytest

import annsvc
from tests.support.oracle import clustered, eventually

ROWS = clustered(1500, 16)


def goal(items):
    info = items.info()
    return info.target_recall, info.k, info.max_index_bytes


def test_a_reindex_takes_what_it_does_not_name_from_the_settings_and_a_rollback_takes_them_back(create):
    items = create(ROWS, target_recall=0.9, max_index_bytes=10**7)
    assert goal(items) == (0.9, 10, 10**7)
    first = items.reindex("pca", 16, k=5)
    assert (first.target_recall, first.k, first.automatic, goal(items)) == (0.9, 5, False, (0.9, 5, 10**7))
    second = items.reindex("pca", 16, target_recall=0.8, max_index_bytes=0, automatic=True)
    assert (second.target_recall, second.k, second.automatic, goal(items)) == (0.8, 5, True, (0.8, 5, None))
    assert (items.rollback().generation, goal(items)) == (first.generation, (0.9, 5, 10**7))
    ended = [job for job in items.info().recent_jobs if job.kind in ("reindex", "rollback")]
    assert [(job.kind, job.state) for job in ended] == [("reindex", "done")] * 2 + [("rollback", "done")]
    assert items.job(ended[0].id).wait() == first

    items.configure(k=3)
    retuned = eventually(lambda: (index := items.info().index).k == 3 and index)
    assert (retuned.method, retuned.reduced_dim, retuned.target_recall, retuned.automatic) == ("pca", 16, 0.9, False)


def test_the_bound_covers_the_text_index_and_a_refusal_names_one_that_fits(create):
    items = create(ROWS, [{"body": " ".join(f"w{row * 7 + at}" for at in range(40))} for row in range(len(ROWS))])
    items.configure(text_field="body")
    with pytest.raises(annsvc.TargetNotMet, match=r"the text index [1-9]") as refusal:
        items.reindex(k=5, max_index_bytes=100_000)
    assert goal(items) == (0.95, 10, None)
    fitting = int(re.search(r"of ([\d,]+) would fit", str(refusal.value))[1].replace(",", ""))
    items.reindex(max_index_bytes=fitting)
    items.query(text="w7")
    info = items.info()
    assert (fitting / 2 < info.index_bytes <= fitting, info.problem) == (True, "")
