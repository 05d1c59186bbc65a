"""A local shard's rows at one moment, and the draft of an index over them."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from annsvc import progress
from annsvc.audit.subject import ScopeSubject
from annsvc.errors import Error, FailedPrecondition
from annsvc.index.effort import Effort
from annsvc.index.layout import Index, rows_in
from annsvc.index.order import last_to_enter
from annsvc.index.scope import Scope
from annsvc.inputs.rows import to_json
from annsvc.reduce.fitter import Fitter
from annsvc.reduce.moments import Moments
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.lease import Lease
from annsvc.shard.protocol import Found, Probe
from annsvc.shard.segments import caught_up
from annsvc.shard.snapshot import Snapshot
from annsvc.storage import files
from annsvc.tuning import drift, tuner
from annsvc.tuning.calibration import Calibration
from annsvc.tuning.kinds import Factors
from annsvc.types import Filter, ReindexRequest, Schema


def previous_generation(snapshot: Snapshot, schema: Schema) -> Generation:
    if snapshot.previous is None:
        raise FailedPrecondition(f'collection "{schema.name}" has no previous generation to return to')
    snapshot.scope()  # Damaged rows must not be indexed.
    return generations.load(snapshot.rows.folder, snapshot.previous, schema.metric)


class LocalView(ScopeSubject):
    """The methods are described in `protocol.View`."""

    def __init__(self, lease: Lease, where: Filter | None) -> None:
        with ExitStack() as stack:
            self._state = stack.enter_context(lease)
            self._snapshot = self._state.snapshot
            super().__init__(self._snapshot.scope(where))
            self._at_close = stack.pop_all()
        self._drafted = False
        self._saved: tuple[Generation, np.ndarray | None] | None = None

    def size(self) -> int:
        return self.count

    def probe(self, probes: Sequence[Probe], efforts: Sequence[Effort | None]) -> list[Found]:
        alike: dict[tuple[int, str], list[int]] = {}
        for at, probe in enumerate(probes):
            alike.setdefault((probe.k, to_json(probe.where)), []).append(at)
        found: dict[int, Found] = {}
        for places in alike.values():
            progress.checkpoint()
            first, queries = probes[places[0]], np.array([probes[at].vector for at in places])
            hits = self._snapshot.scope(first.where).search(queries, first.k, efforts[places[0]])
            widths = [0] * len(places) if hits.widths is None else hits.widths.tolist()
            found.update(zip(places, map(Found, hits.distances, widths), strict=True))
        return [found[at] for at in range(len(probes))]

    def moments(self, most: int, unseen: np.ndarray | None) -> Moments:
        return Moments.of(self.training_rows(most, unseen))

    def tuning_moments(self, most: int) -> Moments:
        return self.moments(most, last_to_enter(rows_in(self.scope.allowed), tuner.unfitted_count(self.count)))

    def other_bytes(self) -> int:
        return self._state.store.nbytes

    def choose(
        self, request: ReindexRequest, most_rows: int, other_bytes: int, moments: Moments | None
    ) -> tuner.Choice:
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

    def baseline(self) -> drift.Residual:
        assert self.scope.index
        return drift.baseline(self.scope.space, self.scope.index.encoder, rows_in(self.scope.allowed))

    def save_draft(self, record: Record, queries: np.ndarray | None) -> None:
        index = self.scope.index
        assert index
        self._save(Generation(replace(record, fitted_rows=len(self._snapshot.rows)), index).with_index(index), queries)

    def save_previous(self) -> None:
        self._save(previous_generation(self._snapshot, self._state.schema), None)

    def _current(self) -> Snapshot:
        """The shard's rows now, which must have the numbers that they have in this view."""
        snapshot = self._state.snapshot
        if snapshot.rows.folder != self._snapshot.rows.folder:
            raise FailedPrecondition("the rows were compacted while the index was being built; try again")
        return snapshot

    def _save(self, generation: Generation, queries: np.ndarray | None) -> None:
        state = self._state
        generation = caught_up(generation, self._current())
        with state.indexing, files.typed_errors(f'save the index of collection "{state.schema.name}"'):
            state.drafts.append(generation.record)
            self._at_close.callback(self._release, generation.record)
            generations.save(self._snapshot.rows.folder, generation, queries)
        self._saved = generation, queries

    def swap_in(self) -> None:
        assert self._saved
        generation, queries = self._saved
        with self._state.indexing:
            outgoing = self._current()
            self._state.install(generation, outgoing.record or outgoing.previous, queries)

    def adopt(self, calibration: Calibration, factors: Factors, summary: str, tuned_width: int) -> None:
        state, measured = self._state, self._snapshot.index
        with state.indexing:
            snapshot = state.snapshot
            if measured and (current := snapshot.generation):
                rebuilt = current.index.segments[:1] != measured.segments[:1]  # By a writer's fold, meanwhile.
                record = replace(current.record, calibration=calibration, factors=factors, unmeasured=rebuilt)
                record = replace(record, summary=summary, tuned_width=tuned_width)
                state.install(Generation(record, current.index), snapshot.previous)

    def _release(self, draft: Record) -> None:
        with self._state.indexing, suppress(Error, OSError):  # What is left goes when the shard next opens.
            self._state.drafts.remove(draft)
            self._state.remove_unused()

    def close(self) -> None:
        self._at_close.close()
