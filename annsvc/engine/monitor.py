"""Live recall, and the loop that holds it: real queries are asked again exactly, and the effort follows the result."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from annsvc.audit.recall import Sample, interval
from annsvc.audit.subject import Subject
from annsvc.engine import recall_loop, traffic
from annsvc.engine.measuring import subject_of
from annsvc.engine.settings import CollectionSettings
from annsvc.engine.shards import Group, viewing
from annsvc.engine.traffic import LiveQuery, Traffic
from annsvc.errors import Error
from annsvc.runtime import progress, threads
from annsvc.shard.generation import Record
from annsvc.shard.protocol import Shard, Status
from annsvc.storage.forks import Owner, reader_lock
from annsvc.tuning.calibration import Calibration, recalibrate
from annsvc.tuning.summary import describe
from annsvc.tuning.synthetic import sample_size, synthetic_sample
from annsvc.types import RecallAtK, RecallPoint, Schema

DUTY, LEARNING_DUTY = 0.03, 0.25  # The share of one core that all this may take, once the sample is full and before.
_WINDOW, _WINDOW_VALUES = 2000, 1 << 22
_REPORTED = 1000
_TO_TUNE_ON = 1000  # The tuner chooses on a quarter of its queries, and fewer than 250 tell no rivals apart.
_POINT_SECONDS, _POINTS = 5, 120
_SAVE_SECONDS = 60  # Or sooner, once the sample has doubled.
STALE_SHARE = 0.05  # A result is no evidence once so many of the rows have changed.
_RENEWED = 2 * traffic.AT_ONCE  # The latest queries are then rechecked, until so many results are fresh.
_MOST_KS = 16
_DEFERRING_SECONDS = 900  # After another replica has set the effort, only a shortfall changes it for so long.


@dataclass(frozen=True)
class LiveRecall:
    """What is known of the present index."""

    history: tuple[RecallPoint, ...] = ()  # This alone goes back to earlier ones.
    latest: RecallPoint | None = None
    by_k: tuple[RecallAtK, ...] = ()  # Of the results that are still evidence about the rows.
    falls_short: bool = False


class Monitor:
    """What it knows is read from shard 0 when it is first needed. The lists in it are replaced, never changed."""

    def __init__(self, schema: Schema, shards: Group[Shard], settings: CollectionSettings) -> None:
        self._schema, self._shards, self._settings, self._owner = schema, shards, settings, Owner()
        self._window = min(_WINDOW, max(_WINDOW_VALUES // schema.dim, 300))
        self._pending: deque[LiveQuery] = deque(maxlen=traffic.AT_ONCE * 4)
        self._loaded: Traffic | None = None
        self._measuring, self._saving, self._loading = threading.Lock(), threading.Lock(), reader_lock()  # In order.
        self._recheck_at = self._adjust_at = self._save_at = 0.0
        self._saved_size, self._deferring_until = 0, 0.0
        self._measured_under: Record | None = None
        self._renewed_at = self._adjusted_at = -1  # In changes to the rows.
        self._is_unsaved = self._is_unjudged = self._wants_adjusting = False

    @property
    def known(self) -> Traffic:
        self._owner.check_reading()
        with self._loading:
            known = self._loaded = self._loaded or traffic.from_arrays(self._shards.first.load_live_queries())
        return known

    def unload(self) -> None:
        self._loaded, self._is_unjudged, self._wants_adjusting = None, False, False
        self._pending.clear()

    def offer(self, queries: Iterable[LiveQuery]) -> None:
        self._pending.extend(queries)

    def summary(self, statuses: Sequence[Status]) -> LiveRecall:
        known, record = self.known, statuses[0].current
        if record is None or record.token != known.token:
            return LiveRecall(tuple(known.history))
        results = known.results
        fresh = results[_is_fresh(results["changes"], statuses)]
        falls_short = recall_loop.any_falls_short(fresh, record)
        return LiveRecall(tuple(known.history), _latest(known, results), _by_k(fresh[-_REPORTED:]), falls_short)

    def note_changes(self, statuses: Sequence[Status]) -> None:
        """Have the latest queries rechecked if their results are stale, so that evidence needs no new traffic."""
        known, changes = self._loaded, sum(status.changes for status in statuses)
        if known and statuses and changes != self._renewed_at and not self._pending:
            latest, self._renewed_at = known.sample[-_RENEWED:], changes
            if latest and not _is_fresh(latest[-1].changes, statuses):
                self._pending.extend(latest)

    def note_drift(self, token: str, new_rows: int, count: int) -> bool:
        """Returns whether this drift is news. Then the queries so far are no evidence for those to come."""
        known = self.known
        if is_news := token != known.drift[0] or abs(new_rows - known.drift[1]) > count // 5:
            known.drift = token, new_rows
            self.forget()
        return is_news

    def queries(self, fewest: int) -> np.ndarray | None:
        """The vectors of the sample, if there are so many."""
        sample = [*self.known.unmeasured, *self.known.sample][-self._window :]
        return np.array([query.probe.vector for query in sample]) if len(sample) >= fewest else None

    @property
    def is_waiting(self) -> bool:
        """Whether there is work that only its share of the processor holds back."""
        known = self._loaded
        return bool(self._pending or (known and (known.unmeasured or self._is_unjudged or self._is_unsaved)))

    def wants_recheck(self, record: Record) -> bool:
        now, known = time.monotonic(), self._loaded
        if known and (self._is_outdated(known, record) or (self._is_unsaved and now >= self._save_at)):
            return True
        if self._is_unjudged and now >= self._adjust_at:
            return True
        return now >= self._recheck_at and bool(self._pending or (known and known.unmeasured))

    def _is_outdated(self, known: Traffic, record: Record) -> bool:
        """Whether the sample was measured under another index, or under an effort that another replica has replaced."""
        before = self._measured_under or record
        is_same_effort = (before.calibration, before.factors) == (record.calibration, record.factors)
        return known.token != record.token or not is_same_effort

    def wants_adjusting(self, record: Record) -> bool:
        return self._wants_adjusting and bool((known := self._loaded) and known.token == record.token)

    def wants_review(self, record: Record) -> bool:
        """Whether enough live queries have come to tell if another index would suit them better. Once a generation."""
        fewest = min(max(_TO_TUNE_ON, recall_loop.queries_to_show(record.calibration.target)), self._window)
        known = self._loaded if time.monotonic() >= self._deferring_until else None
        return bool(known and known.token == record.token != known.reviewed and len(known.sample) >= fewest)

    def note_reviewed(self, record: Record) -> None:
        self.known.reviewed, self._is_unsaved = record.token, True

    def recheck(self, record: Record) -> None:
        """Ask some of the sampled queries again, exactly and at the present effort, and judge that effort."""
        if not self._measuring.acquire(blocking=False):
            return
        try:
            if record != self._shards.first.status().current:  # A job has changed it since this was planned.
                return
            known = self.known
            if self._is_outdated(known, record):
                self._deferring_until = time.monotonic() + _DEFERRING_SECONDS * (record.token == known.token)
                known.token, known.unmeasured = record.token, [*known.unmeasured, *known.sample]
                known.clear()
                self._wants_adjusting = False
            self._measured_under = record
            if time.monotonic() >= self._recheck_at and (self._pending or known.unmeasured):
                self._measure_some(known, record)
            if self._is_unjudged and time.monotonic() >= self._adjust_at:
                self._is_unjudged, self._wants_adjusting = False, self._is_adjustment_due(known, record)
        finally:
            self._measuring.release()
        if time.monotonic() >= self._save_at or len(known.sample) >= 2 * self._saved_size:
            self.save()

    def _measure_some(self, known: Traffic, record: Record) -> None:
        start, cpu, before = time.monotonic(), time.thread_time(), {query.key for query in known.sample}
        arrived = {query.key: query for query in (self._pending.popleft() for _ in range(len(self._pending)))}
        fresh = list(arrived.values())[-_RENEWED if arrived.keys() <= before else -traffic.AT_ONCE :]
        earlier, known.unmeasured = known.unmeasured[-traffic.AT_ONCE :], known.unmeasured[: -traffic.AT_ONCE]
        with viewing(self._shards) as views, threads.paced():
            truth = recall_loop.truth_of(views, earlier + fresh)
            asked = recall_loop.measure(views, earlier + fresh, truth, record.calibration, record.factors)
        # Of several shards only one works in this thread, but the others work for as long.
        spent, again = min(time.thread_time() - cpu, time.monotonic() - start), {query.key for query in fresh}
        kept = {query.key: query for query in (*asked[: len(earlier)], *known.sample) if query.key not in again}
        known.sample = [*kept.values(), *asked[len(earlier) :]][-self._window :]
        known.forgotten = known.forgotten[max(0, len(known.forgotten) + len(known.sample) - self._window) :]
        known.new += (news := len({query.key for query in asked} - before))
        self._is_unsaved = self._is_unjudged = True
        is_learning = len(known.sample) < self._window and news > len(asked) // 2
        self._recheck_at = start + spent / (LEARNING_DUTY if is_learning else DUTY)
        _note_point(known, _POINT_SECONDS)

    def _is_adjustment_due(self, known: Traffic, record: Record) -> bool:
        """At once for a shortfall. Otherwise as the sample doubles, and after that only if effort is being wasted."""
        if not (sample := known.sample):
            return False
        target = record.calibration.target
        has_news = known.new >= min(recall_loop.FEWEST, len(sample)) or sample[-1].changes != self._adjusted_at
        if has_news and recall_loop.any_falls_short(traffic.results_of(sample), record):
            self._shards.each(lambda shard: shard.raise_alarm())
            return True
        if time.monotonic() < self._deferring_until:  # That replica's queries may be harder than ours.
            return False
        is_renewed = known.new >= max(recall_loop.queries_to_show(target), min(known.learned_from, self._window))
        return is_renewed and (2 * known.learned_from <= self._window or recall_loop.has_surplus(sample, target))

    def adjust(self, rows_changed: bool) -> None:
        """Calibrate again, and then find what each class of live query needs."""
        with self._measuring:
            if (design := self._shards.first.design()) is None:
                return
            record, start, known, self._wants_adjusting = design.record, time.thread_time(), self.known, False
            with viewing(self._shards) as views:
                if not (subject := subject_of(views, self._schema.metric)).count:
                    return
                with progress.stage("calibrating", 0.0, 0.6):
                    truth = recall_loop.truth_of(views, known.sample)
                    calibration = self._calibrated(subject, record, known.sample, truth, rows_changed)
                with progress.stage("fitting each class of query", 0.6, 1.0):
                    factors, sample = recall_loop.fit_factors(views, known.sample, truth, calibration)
                summary = describe(design.index, calibration, record.request())
                # The first release tuned to held-out rows. That real queries need more is no sign of a bad index.
                width = calibration.width if record.calibration.query_source == "held-out" else record.tuned_width
                record = replace(record, calibration=calibration, factors=factors, summary=summary, tuned_width=width)
                progress.checkpoint()
                with progress.watched_by(None):
                    views.each(lambda view: view.adopt(record))
            known.clear()
            self._measured_under = record
            known.sample, known.learned_from, self._is_unsaved = sample, len(sample), True
            self._adjusted_at = sample[-1].changes if sample else -1
            self._adjust_at = time.monotonic() + (time.thread_time() - start) * (1 / LEARNING_DUTY - 1)
            _note_point(known, 0)
        self.save()

    def _calibrated(
        self, subject: Subject, record: Record, sample: list[LiveQuery], truth: list[np.ndarray], rows_changed: bool
    ) -> Calibration:
        """On live queries if there are enough. Else, if the rows have changed, on given or synthetic ones."""
        calibration, k, target = record.calibration, record.calibration.k, record.calibration.target
        plain = [at for at, query in enumerate(sample) if not query.probe.where]
        if len(plain) >= recall_loop.queries_to_show(target):
            vectors = np.array([sample[at].probe.vector for at in plain])
            if all(sample[at].probe.k == k for at in plain):
                queries = Sample(vectors, None, np.array([truth[at] for at in plain]), k, "live")
            else:
                queries = Sample.of(subject, vectors, k, "live")
        elif not rows_changed:
            return calibration
        elif (given := self._shards.first.given_queries()) is None:
            queries = synthetic_sample(subject, k, sample_size(k, target, min(subject.count, 5000)), record.number)
        else:
            queries = Sample.draw(subject, k, given, len(given), record.number)
        return recalibrate(subject, queries, calibration)

    def forget(self) -> None:
        """The queries so far are no evidence for those to come."""
        with self._measuring:
            known = self.known
            known.clear()
            known.unmeasured, self._is_unsaved = [], True

    def save(self) -> None:
        """The file is only a head start, so a full or read-only disk is no failure."""
        with self._saving, suppress(Error):
            if self._is_unsaved and (known := self._loaded):
                self._is_unsaved, self._save_at = False, time.monotonic() + _SAVE_SECONDS
                self._saved_size, keeps = len(known.sample), self._settings.current.keep_queries
                kept = known if keeps else replace(known, sample=[], forgotten=known.results)
                self._shards.first.save_live_queries(traffic.to_arrays(kept))

    def erase(self) -> None:
        """Take the queries off the disk. What was measured on them stays."""
        has_history = bool(self.known.history)
        with self._saving:
            self._shards.first.save_live_queries(None)
            self._is_unsaved = has_history


def _is_fresh(changes: Any, statuses: Sequence[Status]) -> Any:
    """For one or many results, by the changes to the rows when they were measured."""
    now, count = sum(status.changes for status in statuses), sum(status.count for status in statuses)
    return (changes >= 0) & (abs(changes - now) <= STALE_SHARE * count)


def _by_k(results: np.ndarray) -> tuple[RecallAtK, ...]:
    ks, counts = np.unique(results["k"], return_counts=True)
    each = {k: results["recall"][results["k"] == k] for k in ks[np.argsort(-counts, kind="stable")][:_MOST_KS].tolist()}
    return tuple(RecallAtK(k, float(own.mean()), *interval(own), len(own)) for k, own in each.items())


def _latest(known: Traffic, results: np.ndarray) -> RecallPoint | None:
    if not len(recent := results[-_REPORTED:]):
        return None
    each, widths = recent["recall"], recent["width"][recent["width"] > 0]
    width, seconds = float(widths.mean()) if len(widths) else 0.0, float(np.median(recent["seconds"]))
    return RecallPoint(known.checked_at, float(each.mean()), *interval(each), len(each), width, seconds)


def _note_point(known: Traffic, least_seconds: float) -> None:
    history, known.checked_at = known.history, time.time()
    if (not history or known.checked_at >= history[-1].time + least_seconds) and (
        point := _latest(known, known.results)
    ):
        # The older half is thinned, so that the history reaches far back and stays short.
        older = history[: _POINTS // 2 : 2] + history[_POINTS // 2 :] if len(history) >= _POINTS else history
        known.history = [*older, point]
