"""A local shard's rows at one moment, and the draft of an index over them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from annsvc.audit.subject import ScopeSubject
from annsvc.errors import FailedPrecondition, InvalidArgument
from annsvc.index.effort import Effort
from annsvc.index.layout import Index, rows_in
from annsvc.index.order import last_to_enter
from annsvc.index.scope import Scope
from annsvc.inputs.rows import to_json
from annsvc.reduce.fitter import Fitter
from annsvc.reduce.moments import Moments
from annsvc.runtime import progress, threads
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.memory import Memory
from annsvc.shard.opener import Opener
from annsvc.shard.segments import caught_up
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import Indexes
from annsvc.shard.view import Probe, ProbeResult
from annsvc.tuning import drift, tuner
from annsvc.tuning.values import Choice, Residual
from annsvc.types import Filter, ReindexRequest, Schema


def previous_generation(snapshot: Snapshot, schema: Schema) -> Generation:
    if snapshot.previous is None:
        raise FailedPrecondition(f'collection "{schema.name}" has no previous generation to return to')
    snapshot.scope()  # Damaged rows must not be indexed.
    return generations.load(snapshot.rows.folder, snapshot.previous, schema.metric)


class LocalView(ScopeSubject):
    """The methods are described in `view.View`."""

    def __init__(self, opener: Opener, where: Filter | None) -> None:
        with ExitStack() as stack:
            self._state = stack.enter_context(opener)
            self._snapshot = self._state.snapshot.pinned()
            super().__init__(self._snapshot.scope(where), self._snapshot.rows.ids)
            self._at_close = stack.pop_all()
        self._drafted = False
        self._saved: tuple[Generation, np.ndarray | None] | None = None

    def size(self) -> int:
        return self.count

    def changes(self) -> int:
        return self._snapshot.rows.changes + len(self._snapshot.moment.expired)

    def probe(self, probes: Sequence[Probe], efforts: Sequence[Effort | None]) -> list[ProbeResult]:
        alike: dict[tuple[int, str], list[int]] = {}
        for at, probe in threads.giving_way(enumerate(probes)):
            alike.setdefault((probe.k, to_json(probe.where)), []).append(at)
        found: dict[int, ProbeResult] = {}
        for places in alike.values():
            progress.checkpoint()
            first, queries = probes[places[0]], np.array([probes[at].vector for at in places])
            hits = self._scope_of(first).search(queries, first.k, efforts[places[0]])
            widths = [0] * len(places) if hits.widths is None else hits.widths.tolist()
            found.update(zip(places, map(ProbeResult, hits.distances, widths), strict=True))
        return [found[at] for at in range(len(probes))]

    def _scope_of(self, probe: Probe) -> Scope:
        """A filter that was sound when it was served is refused once its field is a time field, if it has no time."""
        try:
            return self._snapshot.scope(probe.where)
        except InvalidArgument:
            return self._snapshot.scope({"$id": {"$in": []}})

    def moments(self, most: int, unseen: np.ndarray | None) -> Moments:
        return Moments.of(self.training_rows(most, unseen))

    def tuning_moments(self, most: int) -> Moments:
        return self.moments(most, last_to_enter(rows_in(self.scope.allowed), tuner.unfitted_count(self.count)))

    def other_bytes(self) -> int:
        if text := self._snapshot.rows.text:  # The first keyword query would load it, so it needs its room.
            text.prepare(self._snapshot.rows)
        return Memory.of(self._state.store, self._snapshot).besides_index

    def choose(self, request: ReindexRequest, most_rows: int, other_bytes: int, moments: Moments | None) -> Choice:
        rows = self.scope.allowed
        if self.count > most_rows:
            rows = np.zeros_like(rows)
            rows[last_to_enter(rows_in(self.scope.allowed), most_rows)] = True
        fitter = Fitter.from_moments(moments) if moments else None
        choice = tuner.choose(self.scope.space, rows, request, other_bytes, fitter)
        if self.count <= most_rows:
            self._draft(choice.index)
        return replace(choice, index=choice.index.with_segments([]))

    def would_gain(self, request: ReindexRequest, other_bytes: int) -> bool:
        scope = self.scope
        return bool(scope.index and tuner.would_gain(scope.space, scope.allowed, request, other_bytes, scope.index))

    def build(self, design: Index) -> None:
        if not self._drafted:
            self._draft(design.with_segments([design.build_segment(self.scope.space, rows_in(self.scope.allowed))]))

    def _draft(self, index: Index) -> None:
        self.scope, self._drafted = Scope(self.scope.space, index, self.scope.allowed), True

    def baseline(self) -> Residual:
        assert self.scope.index
        return drift.baseline(self.scope.space, self.scope.index.encoder, rows_in(self.scope.allowed))

    def save_draft(self, record: Record, queries: np.ndarray | None) -> None:
        index = self.scope.index
        assert index
        self._save(Generation(replace(record, fitted_rows=len(self._snapshot.rows)), index).with_index(index), queries)

    def save_previous(self) -> None:
        self._save(previous_generation(self._snapshot, self._state.schema), None)

    def _same_store(self, snapshot: Snapshot) -> Snapshot:
        """A later snapshot, whose rows must have the numbers that they have in this view."""
        if snapshot.rows.folder != self._snapshot.rows.folder:
            raise FailedPrecondition("the rows were compacted while the index was being built; try again")
        return snapshot

    def _save(self, generation: Generation, queries: np.ndarray | None) -> None:
        generation = caught_up(generation, self._same_store(self._state.snapshot))
        self._at_close.callback(self._state.release_draft, generation.record)
        self._state.save_draft(generation, queries)
        self._saved = generation, queries

    def swap_in(self) -> None:
        assert self._saved
        generation, queries = self._saved
        self._state.change_index(lambda now: Indexes(generation, self._same_store(now).record or now.previous, queries))

    def adopt(self, measured: Record) -> None:
        def adopted(now: Snapshot) -> Indexes | None:
            if not (self._snapshot.index and (current := now.generation) and current.record.token == measured.token):
                return None
            rebuilt = current.index.segments[:1] != self._snapshot.index.segments[:1]  # By a writer, meanwhile.
            evidence = {name: getattr(measured, name) for name in ("calibration", "factors", "summary", "tuned_width")}
            return Indexes(
                Generation(replace(current.record, **evidence, unmeasured=rebuilt), current.index), now.previous
            )

        self._state.change_index(adopted)

    def close(self) -> None:
        self._at_close.close()
