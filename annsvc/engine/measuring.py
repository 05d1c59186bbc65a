"""Measure a whole collection. Whatever depends on every row, recall above all, is measured on merged results."""

from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from annsvc.audit import auditor
from annsvc.audit import sweep as sweeps
from annsvc.audit.recall import Sample, held_out_count
from annsvc.audit.reduced import Candidates, Pairs
from annsvc.audit.subject import Reducer, ScopeSubject, Subject
from annsvc.engine.shards import Group, viewing
from annsvc.errors import FailedPrecondition
from annsvc.index.effort import Effort
from annsvc.index.scope import Hits
from annsvc.inputs.rows import to_json
from annsvc.reduce.fitter import Fitter
from annsvc.reduce.moments import Moments
from annsvc.runtime import progress
from annsvc.shard.protocol import Shard
from annsvc.shard.view import View
from annsvc.tuning.query_classes import learned_effort
from annsvc.tuning.synthetic import synthetic_sample
from annsvc.types import AuditReport, AuditRequest, Metric, Schema, SweepRequest, SweepTable

_AUDIT_QUERIES = 2000
_FIT_ROWS_A_SHARD = 2000


class Merged:
    """The rows of several views as one subject. Hits name no rows, and a held-out row's number includes its shard's."""

    def __init__(self, views: Group[View], metric: Metric) -> None:
        self.metric, self._views = metric, views
        self._sizes = views.each(lambda view: view.size())
        self.count = sum(self._sizes)
        self._holding = [number for number, size in enumerate(self._sizes) if size] or [0]
        self._largest = int(np.argmax(self._sizes))  # The hash makes it a uniform sample of the rows.

    def _merged(self, rows: np.ndarray, number: int) -> np.ndarray:
        return rows.astype(np.int64) * len(self._views) + number

    def from_largest(self, sample: Sample) -> Sample:
        """A sample of the largest shard, with its truth among the rows of every shard."""
        skip = None if sample.skip is None else self._merged(sample.skip, self._largest)
        return Sample.of(self, sample.queries, sample.k, sample.source, skip)

    def _own(self, skip: np.ndarray | None, number: int) -> np.ndarray | None:
        shards = len(self._views)
        return None if skip is None else np.where(skip % shards == number, skip // shards, -1).astype(np.int32)

    def _own_sample(self, sample: Sample, number: int) -> Sample:
        return replace(sample, skip=self._own(sample.skip, number))

    def search(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None = None) -> Hits:
        # A view that is given rows to skip holds back one hit, though for most queries none of its rows is skipped.
        def search(view: View, number: int) -> Hits:
            own = self._own(skip, number)
            if own is None or self._sizes[number] > k:
                return view.search(queries, k, effort, own)
            hits = view.search(queries, k, None)
            return replace(hits, distances=np.where(hits.rows == own[:, None], np.inf, hits.distances))

        parts = self._views.some(search, self._holding)
        kept = max(0, min(k, self.count - (skip is not None)))
        distances = np.sort(np.hstack([part.distances for part in parts]))[:, :kept]
        widths = [part.widths for part in parts if part.widths is not None]
        mean = np.rint(np.mean(widths, axis=0)).astype(np.int64) if widths else None
        signs = [part.signs for part in parts if part.signs is not None]
        return Hits(np.full(distances.shape, -1), distances, mean, np.concatenate(signs) if signs else None)

    def is_exhaustive(self, effort: Effort) -> bool:
        return all(self._views.each(lambda view: view.is_exhaustive(effort)))

    def held_out(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        shares = [-(-count * size // max(self.count, 1)) for size in self._sizes]
        parts = self._views.some(lambda view, number: view.held_out(shares[number], seed), self._holding)
        rows = [self._merged(own, at) for at, (own, _) in zip(self._holding, parts, strict=True)]
        order = np.argsort(np.concatenate([np.linspace(0, 1, len(own)) for own in rows]), kind="stable")[-count:]
        return np.concatenate(rows)[order], np.vstack([vectors for _, vectors in parts])[order]

    def seconds(self, queries: np.ndarray, k: int, effort: Effort | None, skip: np.ndarray | None) -> float:
        return self._views.members[self._largest].seconds(queries, k, effort, self._own(skip, self._largest))

    def fitter(self, most: int, unseen: np.ndarray | None) -> Fitter:
        each = max(most // len(self._views), _FIT_ROWS_A_SHARD)
        parts = self._views.some(lambda view, number: view.moments(each, self._own(unseen, number)), self._holding)
        return Fitter.from_moments(reduce(Moments.merge, parts))

    def tuning_moments(self, most: int) -> Moments:
        each = max(most // len(self._views), _FIT_ROWS_A_SHARD)
        return reduce(Moments.merge, self._views.some(lambda view, _: view.tuning_moments(each), self._holding))

    def pairs(self, seed: int) -> Pairs:
        return self._views.members[self._largest].pairs(seed)

    def flawless_recalls(self, sample: Sample, effort: Effort) -> np.ndarray:
        """A true neighbour that any shard finds reaches the merged result, so the shards' recalls add up."""

        def flawless(view: View, number: int) -> np.ndarray:
            return view.flawless_recalls(self._own_sample(sample, number), effort)

        return np.minimum(np.sum(self._views.some(flawless, self._holding), axis=0), 1)

    @cached_property
    def _id_order(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """All the ids, sorted, and where among them each shard's sorted ids are."""
        parts = self._views.some(lambda view, _: view.sorted_ids(), self._holding)
        ids, places = np.unique(np.concatenate(parts), return_inverse=True)
        return ids, np.split(places, np.cumsum(list(map(len, parts[:-1])), dtype=int))

    def sorted_ids(self) -> np.ndarray:
        return self._id_order[0]

    def extremes(self, reducer: Reducer) -> tuple[np.ndarray, np.ndarray]:
        lows, highs = zip(*self._views.some(lambda view, _: view.extremes(reducer), self._holding), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def candidates(self, reducer: Reducer, sample: Sample, depth: int) -> Candidates:
        def candidates(view: View, number: int) -> Candidates:
            return view.candidates(reducer, self._own_sample(sample, number), depth)

        parts = self._views.some(candidates, self._holding)
        return Candidates(
            np.hstack([places[part.places] for places, part in zip(self._id_order[1], parts, strict=True)]),
            np.hstack([part.scores for part in parts]),
            np.hstack([part.distances for part in parts]),
        )

    def scan_seconds(self, reducer: Reducer, sample: Sample, depth: int) -> float:
        return self._views.members[self._largest].scan_seconds(reducer, self._own_sample(sample, self._largest), depth)


def subject_of(views: Group[View], metric: Metric) -> Subject:
    only = views.first
    return only if len(views) == 1 and isinstance(only, ScopeSubject) else Merged(views, metric)


def audit(schema: Schema, shards: Group[Shard], request: AuditRequest, live: np.ndarray | None) -> AuditReport:
    """On the given queries, else the `live` ones, else held-out rows with synthetic queries beside them."""
    k, seed, filtered, index = request.k, request.seed, bool(request.where), None
    if generation := shards.first.design():
        calibration, factors = generation.record.calibration, generation.record.factors
        at_width = partial(calibration.fixed, k)
        effort = at_width(request.width) if request.width else learned_effort(calibration, factors, k, filtered)
        index = auditor.Audited(
            generation.record.number, generation.index.encoder, calibration.target, calibration.width, effort, at_width
        )
    with viewing(shards, request.where) as views:
        subject, others = subject_of(views, schema.metric), None
        if not subject.count:
            raise FailedPrecondition(f'collection "{schema.name}" has no {"matching " * filtered}rows to audit')
        with progress.stage("exact search", 0.0, 0.4):
            count = held_out_count(max(_AUDIT_QUERIES, 6000 // k), subject.count)
            if request.queries is None and live is not None:
                sample = Sample.of(subject, live, k, "live")
            else:
                sample = Sample.draw(subject, k, request.queries, count, seed)
            if index and sample.source == "held-out":
                others = synthetic_sample(subject, k, count // 2, seed)
        with progress.stage("measuring", 0.4, 1.0):
            where = to_json(request.where) if filtered else ""
            return auditor.audit(schema.name, where, subject, index, sample, others, seed)


def sweep(schema: Schema, shards: Group[Shard], request: SweepRequest) -> SweepTable:
    with viewing(shards) as views:
        return sweeps.sweep(subject_of(views, schema.metric), request)
