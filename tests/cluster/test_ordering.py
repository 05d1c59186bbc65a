import threading

import numpy as np
import pytest

from annsvc.cluster import ordering
from annsvc.cluster.ordering import WriteOrder
from tests.support.oracle import eventually


@pytest.fixture(autouse=True)
def places_are_kept(monkeypatch):
    monkeypatch.setattr(ordering, "PLACE_SECONDS", 3600)


def sent_back(order, heard, ids, made=list):
    with order.turn(heard, None if ids is None else np.array(ids)) as place:
        if not place:
            made()
        return place


def admitted_elsewhere(order, ids, made):
    before = order.position
    (thread := threading.Thread(target=sent_back, args=(order, before, ids, made), daemon=True)).start()
    eventually(lambda: order.position != before)
    return thread


@pytest.mark.parametrize(
    ("late", "later", "runs"), [([1, 2], [2, 3], False), ([1], [2], True), (None, [2], False), ([1], None, False)]
)
def test_a_write_that_arrives_after_a_later_one_to_its_ids_is_sent_back(late, later, runs):
    order = WriteOrder()
    sent_at = order.position
    assert not sent_back(order, sent_at, later)
    assert (not (place := sent_back(order, sent_at, late))) == runs
    assert not sent_back(order, place or order.position, late)


def test_a_write_from_before_a_restart_or_from_long_ago_is_sent_back():
    order = WriteOrder()
    long_ago = order.position
    assert not any(sent_back(order, order.position, [number]) for number in range(1000))
    assert sent_back(order, long_ago, [0])
    assert sent_back(WriteOrder(), long_ago, [0])


def test_a_write_waits_for_an_earlier_one_to_its_ids_that_is_still_running():
    order, made = WriteOrder(), []
    with order.turn(order.position, np.array([1])):
        later = admitted_elsewhere(order, [1], lambda: made.append("later"))
        assert not sent_back(order, order.position, [2], lambda: made.append("other"))
        made.append("earlier")
    later.join()
    assert made == ["other", "earlier", "later"]


def test_a_write_by_filter_is_sent_back_once_however_many_upserts_follow():
    order, made = WriteOrder(), []
    sent_at = order.position
    sent_back(order, sent_at, [0])
    place = sent_back(order, sent_at, None)
    upserts = [admitted_elsewhere(order, [number], lambda: made.append("upsert")) for number in range(3)]
    assert not sent_back(order, place, None, lambda: made.append("filter"))
    for upsert in upserts:
        upsert.join()
    assert made == ["filter", "upsert", "upsert", "upsert"]


def test_a_place_that_is_not_taken_in_time_is_lost(monkeypatch):
    monkeypatch.setattr(ordering, "PLACE_SECONDS", 0.01)
    order = WriteOrder()
    sent_at = order.position
    sent_back(order, sent_at, [0])
    place = sent_back(order, sent_at, None)
    assert not sent_back(order, order.position, [1])
    assert sent_back(order, place, None)
