from dataclasses import replace

import numpy as np

from annsvc.audit.recall import Sample
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.tuning.calibration import recalibrate
from annsvc.types import ReindexRequest
from tests.support.oracle import clustered
from tests.support.tuning import tune


def test_live_queries_deepen_a_rerank_that_starves_them(monkeypatch):
    space, live, queries = Space(clustered(8000), "l2"), np.ones(8000, bool), clustered(800, seed=1)
    tuned = tune(space, live, ReindexRequest("pca", 12, queries=queries))
    scope = Scope(space, tuned.index, live)
    monkeypatch.setattr(Scope, "seconds", lambda _, queries, k, effort, skip: len(queries) * effort.width)
    starved = replace(tuned.calibration, rerank_share=0.05)
    on_given, on_live = (recalibrate(scope, Sample.of(scope, queries, 10, each), starved) for each in ("given", "live"))
    assert (on_live.met, on_live.rerank_share > 0.05, on_live.width < on_given.width / 2) == (True, True, True)
