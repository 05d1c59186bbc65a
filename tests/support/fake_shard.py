"""A shard that is only a status and a list of what it was asked."""

import json
from dataclasses import replace

from annsvc.shard.generation import Record
from annsvc.shard.protocol import Report, Status
from annsvc.tuning.calibration import Calibration
from annsvc.tuning.values import Residual
from annsvc.types import CheckReport


def record(rows, **changes):
    calibration = Calibration(10, 0.95, 1.0, 20, 0.97, 0.96, 0.98, "given", 1000, (), rows)
    made = Record(1, "first", "pca", "graph", 8, 0.0, calibration, "", {}, False, Residual(1, 0), rows, rows, 20)
    return replace(made, **changes)


class FakeShard:
    def __init__(self, **status):
        self.now, self.calls, self.saved = Status(**status), [], None
        self.before = {}  # For the name of a call, a function to run first. It may wait or raise.

    def _called(self, name, **changes):
        self.before.get(name, lambda: None)()
        self.calls.append(name)
        self.now = replace(self.now, **changes)

    def status(self):
        self.before.get("status", lambda: None)()
        return self.now

    def report(self):
        return Report(self.now, segments=1, index_bytes=100)

    def design(self):
        return None

    def configure(self, settings):
        self._called("configure", settings={**self.now.settings, **{k: json.dumps(v) for k, v in settings.items()}})

    def flush(self, wait):
        self._called("flush", unindexed=0)

    def purge(self):
        self._called("purge", expired=0, purge_due=False)

    def merge(self):
        self._called("merge", merge_due=False)

    def compact(self):
        self._called("compact", stored=self.now.count, bloated=False)

    def check(self):
        self._called("check")
        return CheckReport("items", self.now.count, (), ())

    def save_derived(self):
        self._called("save_derived", saving_due=False)

    def verify_some(self):
        self._called("verify_some", verifying=False)

    def raise_alarm(self):
        self._called("raise_alarm")

    def load_live_queries(self):
        return self.saved

    def save_live_queries(self, arrays):
        self._called("save_live_queries")
        self.saved = arrays
