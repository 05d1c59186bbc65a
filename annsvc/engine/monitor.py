"""Live recall, and the loop that holds it: real queries are asked again exactly, and the effort follows the result."""

import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from statistics import fmean, median

import numpy as np

from annsvc import progress
from annsvc.audit.recall import Sample, interval
from annsvc.engine import loop, traffic
from annsvc.engine.measuring import subject_of
from annsvc.engine.shards import Group, viewing
from annsvc.engine.traffic import Seen
from annsvc.errors import DataLoss, Error
from annsvc.shard.generation import Record
from annsvc.shard.local import LocalShard
from annsvc.shard.protocol import Shard
from annsvc.storage import files
from annsvc.tuning.calibration import recalibrate
from annsvc.tuning.standins import sample_size, stand_ins
from annsvc.tuning.summary import describe
from annsvc.types import RecallPoint, Schema

DUTY, LEARNING_DUTY = 0.03, 0.25  # The share of one core that all this may take, once the sample is full and before.
_FILE = "queries.npz"
_WINDOW, _WINDOW_VALUES = 2000, 1 << 22
_REPORTED = 1000
_TO_TUNE_ON = 1000  # The tuner chooses on a quarter of its queries, and fewer than 250 tell no rivals apart.
_POINT_SECONDS, _POINTS = 5, 120
_SAVE_SECONDS = 60


class Monitor:
    """`recheck` and `adjust` run one at a time. The sample is replaced, not changed, so anyone may read it."""

    def __init__(self, schema: Schema, home: LocalShard, shards: Group[Shard]) -> None:
        self._schema, self._home, self._shards = schema, home, shards
        self._window = min(_WINDOW, max(_WINDOW_VALUES // schema.dim, 300))
        self._path, self._saving = home.folder / _FILE, threading.Lock()
        self._pending: deque[Seen] = deque(maxlen=traffic.AT_ONCE * 4)
        self._unmeasured: list[Seen] = []  # Sampled under another generation.
        self.sample: list[Seen] = []  # Rechecked under the present effort, oldest first.
        self._history: list[RecallPoint] = []
        self._token: str | None = None
        self._reviewed: str | None = None  # The generation that was last held against the live queries.
        self._learned_from = self._new = 0  # The sample's size at the last adjustment, and its arrivals since.
        self._recheck_at = self._adjust_at = self._save_at = self._checked_at = 0.0
        self._unsaved = self._verdict_is_old = self._wants_adjusting = False
        with suppress(DataLoss, OSError):
            self.sample, self._history, notes = traffic.load(self._path)
            self._token, self._learned_from, self._new = notes["token"], notes["learned_from"], notes["new"]
            self._reviewed = notes.get("reviewed")
            self._checked_at = self._history[-1].time if self._history else 0.0

    def offer(self, seen: Iterable[Seen]) -> None:
        self._pending.extend(seen)

    def recheck(self, record: Record) -> None:
        if record.token != self._token:
            self._token, self._unmeasured, self.sample = record.token, [*self._unmeasured, *self.sample], []
            self._learned_from, self._new, self._wants_adjusting = 0, 0, False
        if time.monotonic() < self._recheck_at or not (self._pending or self._unmeasured):
            return
        start, known = time.monotonic(), {seen.key for seen in self.sample}
        arrived = {seen.key: seen for seen in (self._pending.popleft() for _ in range(len(self._pending)))}
        some = list(arrived.values())[-traffic.AT_ONCE :]
        earlier, self._unmeasured = self._unmeasured[-traffic.AT_ONCE :], self._unmeasured[: -traffic.AT_ONCE]
        if not (asked := earlier + some):
            return
        cpu = time.thread_time()
        with viewing(self._shards) as views:
            asked = loop.measure(views, asked, loop.truth_of(views, asked), record.calibration, record.factors)
        # Of several shards only one works in this thread, but the others work for as long.
        spent = min(time.thread_time() - cpu, time.monotonic() - start)
        again = {seen.key for seen in some}
        latest = {seen.key: seen for seen in (*asked[: len(earlier)], *self.sample) if seen.key not in again}
        self.sample = [*latest.values(), *asked[len(earlier) :]][-self._window :]
        self._new += sum(seen.key not in known for seen in asked)
        self._unsaved = self._verdict_is_old = True
        learning = len(self.sample) < self._window and len({seen.key for seen in asked} - known) > len(asked) // 2
        self._recheck_at = start + spent / (LEARNING_DUTY if learning else DUTY)
        self._note_point()

    def _note_point(self, *, now: bool = False) -> None:
        history, self._checked_at = self._history, time.time()
        if (point := self.latest()) and (now or not history or point.time >= history[-1].time + _POINT_SECONDS):
            # The older half is thinned, so that the history reaches far back and stays short.
            older = history[: _POINTS // 2 : 2] + history[_POINTS // 2 :] if len(history) >= _POINTS else history
            self._history = [*older, point]

    @property
    def history(self) -> tuple[RecallPoint, ...]:
        return tuple(self._history)

    def latest(self) -> RecallPoint | None:
        if not (recent := self.sample[-_REPORTED:]):
            return None
        each = np.array([seen.recall for seen in recent])
        width, seconds = fmean([seen.width for seen in recent if seen.width] or [0]), median(s.seconds for s in recent)
        return RecallPoint(self._checked_at, float(each.mean()), *interval(each), len(each), width, seconds)

    def is_of(self, record: Record | None) -> bool:
        return record is not None and record.token == self._token

    def queries(self, fewest: int) -> np.ndarray | None:
        """The vectors of the sample, if there are so many."""
        sample = [*self._unmeasured, *self.sample][-self._window :]
        return np.array([seen.probe.vector for seen in sample]) if len(sample) >= fewest else None

    def wants_review(self, record: Record) -> bool:
        """Whether enough live queries have come to tell if another index would suit them better. Once a generation."""
        fewest = min(max(_TO_TUNE_ON, loop.enough(record.calibration.target)), self._window)
        return self.is_of(record) and self._reviewed != record.token and len(self.sample) >= fewest

    def note_reviewed(self, record: Record) -> None:
        self._reviewed, self._unsaved = record.token, True

    def falls_short(self, record: Record) -> bool:
        sample, calibration = self.sample, record.calibration
        kinds = loop.by_kind(sample, calibration, record.factors).values()
        return any(loop.falls_short([sample[at] for at in places], calibration.target) for places in kinds)

    def wants_adjusting(self, record: Record) -> bool:
        """At once for a shortfall. Otherwise as the sample doubles, and after that only if effort is being wasted."""
        if self._verdict_is_old and time.monotonic() >= self._adjust_at:
            sample, target, self._verdict_is_old = self.sample, record.calibration.target, False
            renewed = self._new >= max(loop.enough(target), min(self._learned_from, self._window))
            self._wants_adjusting = (self._new >= min(loop.FEWEST, len(sample)) and self.falls_short(record)) or (
                renewed and (2 * self._learned_from <= self._window or loop.has_surplus(sample, target))
            )
        return self._wants_adjusting

    def adjust(self, rows_changed: bool) -> None:
        """Calibrate on live queries, else given ones, else stand-ins. Then find what each kind of live query needs."""
        if (generation := self._home.generation()) is None:
            return
        record, start, sample = generation.record, time.thread_time(), self.sample
        calibration, self._wants_adjusting = record.calibration, False
        with viewing(self._shards) as views:
            subject, k, target = subject_of(views, self._schema.metric), calibration.k, calibration.target
            if not subject.count:
                return
            with progress.stage("calibrating", 0.0, 0.6):
                truth = loop.truth_of(views, sample)
                plain = [at for at, seen in enumerate(sample) if not seen.probe.where]
                if len(plain) >= loop.enough(target):
                    vectors = np.array([sample[at].probe.vector for at in plain])
                    if all(sample[at].probe.k == k for at in plain):
                        queries = Sample(vectors, None, np.array([truth[at] for at in plain]), k, "live")
                    else:
                        queries = Sample.of(subject, vectors, k, "live")
                    calibration = recalibrate(subject, queries, calibration)
                elif rows_changed:
                    count, given = sample_size(k, target, min(subject.count, 5000)), self._home.given_queries()
                    if given is None:
                        queries = stand_ins(subject, k, count, record.number)
                    else:
                        queries = Sample.draw(subject, k, given, count, record.number)
                    calibration = recalibrate(subject, queries, calibration)
            with progress.stage("fitting each kind of query", 0.6, 1.0):
                factors, sample = loop.fit_factors(views, sample, truth, calibration)
            summary = describe(generation.index, calibration, record.request())
            # The first release tuned to held-out rows. That real queries need more is no sign of an index gone bad.
            tuned_width = calibration.width if record.calibration.query_source == "held-out" else record.tuned_width
            progress.checkpoint()
            with progress.watched_by(None):
                views.each(lambda view: view.adopt(calibration, factors, summary, tuned_width))
        self.sample, self._learned_from, self._new, self._unsaved = sample, len(sample), 0, True
        self._adjust_at = time.monotonic() + (time.thread_time() - start) * (1 / LEARNING_DUTY - 1)
        self._note_point(now=True)
        self.save()

    def forget(self) -> None:
        """The queries so far are no evidence for those to come."""
        self.sample, self._unmeasured, self._learned_from, self._new, self._unsaved = [], [], 0, 0, True

    def save_if_due(self) -> None:
        if time.monotonic() >= self._save_at:
            self.save()

    def save(self) -> None:
        """The file is only a head start, so a full or read-only disk is no failure."""
        with self._saving, suppress(Error, OSError):
            if self._unsaved:
                self._unsaved, self._save_at = False, time.monotonic() + _SAVE_SECONDS
                kept = self.sample if self._home.setting("keep_queries", True) else []
                notes = {"token": self._token, "learned_from": self._learned_from, "new": self._new}
                notes["reviewed"] = self._reviewed
                traffic.save(self._path, kept, self._history, notes)

    def erase(self) -> None:
        """Take the queries off the disk."""
        with self._saving, files.typed_errors("remove the stored queries"):
            files.erase(self._path.parent, [_FILE])
            self._unsaved = True
