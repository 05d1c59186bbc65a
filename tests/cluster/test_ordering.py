import threading

import numpy as np
import pytest

from annsvc.cluster.ordering import WriteOrder


def admitted(order, heard, ids):
    with order.turn(heard, None if ids is None else np.array(ids)) as allowed:
        return allowed


@pytest.mark.parametrize(
    ("late", "later", "runs"), [([1, 2], [2, 3], False), ([1], [2], True), (None, [2], False), ([1], None, False)]
)
def test_a_write_that_arrives_after_a_later_one_to_its_ids_is_sent_back(late, later, runs):
    order = WriteOrder()
    sent_at = order.mark
    assert admitted(order, sent_at, later)
    assert admitted(order, sent_at, late) == runs
    assert admitted(order, order.mark, late)


def test_a_write_from_before_a_restart_or_from_long_ago_is_sent_back():
    order = WriteOrder()
    long_ago = order.mark
    assert all(admitted(order, order.mark, [number]) for number in range(1000))
    assert not admitted(order, long_ago, [0])
    assert not admitted(WriteOrder(), long_ago, [0])


def test_a_write_waits_for_an_earlier_one_to_its_ids_that_is_still_running():
    order, done = WriteOrder(), []
    with order.turn(order.mark, np.array([1])):
        later = threading.Thread(target=lambda: done.append(admitted(order, order.mark, [1])))
        later.start()
        assert admitted(order, order.mark, [2])
        later.join(0.2)
        assert not done
    later.join()
    assert done == [True]
