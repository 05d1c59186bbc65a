"""Writes that share a commit must come to what they would one after another."""

import numpy as np
import pytest

from annsvc.inputs.rows import check_batch
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.writes import Resolution, Write
from annsvc.storage.store import Store
from annsvc.types import Schema

SCHEMA = Schema("items", 1)


def adding(key, **fields):
    return Write(check_batch(SCHEMA, [key], [[0]], [fields]))


@pytest.fixture
def resolution(tmp_path):
    store = Store.create(tmp_path / "rows", SCHEMA)
    store.commit(adding(1).batch, settings={"time_fields": '["at"]', "expiry_field": '"until"'})
    return Resolution(Snapshot(store.rows, None, "l2"))


def test_a_filter_waits_for_a_new_row_that_spells_its_time_otherwise(resolution):
    resolution.take(adding(2, doc="a", at="2024-05-01T09:30:00Z"))
    assert resolution.take(Write(where={"doc": "b"})) == 0
    assert resolution.take(Write(where={"at": "2024-05-01T11:30:00+02:00"})) is None


def test_a_write_waits_for_an_update_that_may_end_its_rows_life(resolution):
    assert resolution.take(Write(ids=np.array([1]), patches=['{"until":1}'])) == 1
    assert resolution.take(Write(ids=np.array([1]), patches=['{"until":null}'])) is None


def test_new_rows_wait_for_the_settings_that_judge_them(resolution):
    resolution.take(Write(settings={"time_fields": '["seen"]'}))
    assert resolution.take(adding(2, seen="never")) is None
