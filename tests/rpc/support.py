"""What tests give a scripted server to do."""

import threading
from contextlib import suppress

import numpy as np

import annsvc
from annsvc.runtime import progress
from annsvc.types import Neighbors, Rows

ROW = Rows(np.arange(1), np.ones((1, 2), np.float32), [{}])


def echo(vectors, **_):
    """Each query's one hit has its first value for an id, and its second for a distance."""
    return Neighbors(vectors[..., :1].astype(np.int64), vectors[..., 1:])


def at_any_pace(check):
    """Run `check(timeout)`, in which only some calls are to time out. A machine too slow for that gets more time."""
    for timeout in (0.5, 3):
        with suppress(AssertionError, annsvc.DeadlineExceeded):
            return check(timeout)
    check(20)


class Blocker:
    """Work that goes on until it is released or its watcher stops it."""

    def __init__(self):
        self.entered, self.release, self.left = threading.Event(), threading.Event(), threading.Event()
        self.stopped_by = None

    def __call__(self, *_, **__):
        self.entered.set()
        try:
            while not self.release.wait(0.005):
                progress.checkpoint()
        except annsvc.Error as error:
            self.stopped_by = error
            raise
        finally:
            self.left.set()
        return 7
