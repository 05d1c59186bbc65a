"""A seeded sample of what `loadtest/faults.py` runs in full."""

import pytest

from tests.support import crashes, damage


@pytest.fixture(scope="module")
def scratch():
    with crashes.scratch() as folder:
        yield folder


@pytest.fixture(scope="module")
def stages(scratch):
    return crashes.record(scratch)[0]


@pytest.fixture(scope="module")
def specimen(scratch):
    return damage.specimen(scratch)


def test_a_power_cut_loses_no_acknowledged_write_and_stores_no_call_in_part(scratch, stages):
    assert set(crashes.power_cuts(scratch, stages, 400)) == {""}


def test_nor_does_a_call_that_fails(scratch, stages):
    assert set(crashes.single_faults(scratch, stages, share=0.025)) == {""}


def test_the_power_cuts_miss_a_sync_that_is_left_out(scratch):
    [site] = (site for site in crashes.record(scratch)[1] if site.startswith("journal.py") and site.endswith("append"))
    outcomes = crashes.power_cuts(scratch, crashes.record(scratch, site)[0], 400)
    assert any(outcomes)
    outcomes.close()


def test_no_flipped_bit_gives_a_wrong_answer(scratch, specimen):
    assert set(damage.bit_flips(scratch, specimen, 150)) == {""}


def test_salvage_saves_every_whole_row_and_lists_the_others(scratch, specimen):
    assert {(saved, wrong) for _, saved, wrong in damage.salvages(scratch, specimen, 40)} == {(1.0, 0)}
