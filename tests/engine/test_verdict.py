"""The verdict, from plain values."""

from dataclasses import replace

import pytest

from annsvc.engine.goal import Goal
from annsvc.engine.monitor import LiveRecall
from annsvc.engine.verdict import verdict_of
from annsvc.shard.protocol import Report, Status
from annsvc.types import RecallAtK
from tests.support.fake_shard import record

GIVEN = record(10_000)
SYNTHETIC = replace(GIVEN, calibration=replace(GIVEN.calibration, query_source="stand-in"))
SURE, THIN = RecallAtK(10, 0.96, 0.95, 0.97, 800), RecallAtK(10, 1.0, 0.5, 1.0, 1)


def judged(current=GIVEN, by_k=(), goal=None, stored=10_000, falls_short=False, **report):
    reports = [Report(Status(count=stored, stored=stored, current=current), **report)]
    return verdict_of(goal or Goal(), reports, LiveRecall(by_k=by_k, falls_short=falls_short))


def test_real_queries_are_evidence_and_synthetic_ones_are_not():
    assert (judged()[0], judged(by_k=(THIN,))[0], judged(SYNTHETIC, (SURE,))[0]) == ("holds",) * 3
    assert (judged(SYNTHETIC)[0], judged(SYNTHETIC, (THIN,))[0]) == ("unsure",) * 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"stored": 11_000}, "rows have changed"),
        ({"current": replace(GIVEN, unmeasured=True)}, "rows have changed"),
        ({"is_alarmed": True, "by_k": (SURE,)}, "unlike those that were measured"),
        ({"goal": Goal(0.99), "by_k": (SURE,)}, "new settings"),
        ({"by_k": (SURE, RecallAtK(1, 0.95, 0.85, 0.99, 60))}, "Recall@1 is 0.950"),
    ],
)
def test_it_is_unsure_without_evidence_on_the_present_rows_index_and_k(change, reason):
    verdict, why = judged(**change)
    assert (verdict, reason in why) == ("unsure", True)


def test_a_shortfall_names_its_k_and_a_rare_k_needs_no_proof():
    verdict, why = judged(by_k=(SURE, RecallAtK(100, 0.8, 0.78, 0.82, 50)), falls_short=True)
    assert (verdict, "Recall@100 is 0.800" in why) == ("below", True)
    assert judged(by_k=(SURE, replace(THIN, k=3)))[0] == "holds"


def test_exact_search_needs_no_evidence():
    missed = replace(GIVEN, calibration=replace(GIVEN.calibration, recall=0.5))
    assert (judged(None)[0], judged(missed)[0]) == ("exact", "exact")
