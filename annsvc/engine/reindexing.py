"""Change a collection's generation while reads and writes go on. One of these runs at a time."""

import logging
import secrets
from dataclasses import replace

import numpy as np

from annsvc import progress
from annsvc.audit.recall import Sample
from annsvc.errors import FailedPrecondition
from annsvc.index.layout import rows_in
from annsvc.index.search import Scope
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.segments import caught_up
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.tuning import drift
from annsvc.tuning.calibration import Calibration, calibrate, sample_size
from annsvc.tuning.tuner import Tuned, describe, tune
from annsvc.types import IndexInfo, ReindexRequest

log = logging.getLogger("annsvc")
_KEPT_QUERY_VALUES = 1 << 23
_ASKED = ("method", "reduced_dim", "kind", "target_recall", "k", "max_index_bytes", "seed", "options")


def reindex(state: State, request: ReindexRequest, *, automatic: bool = False) -> IndexInfo:
    snapshot = state.snapshot
    with progress.stage("tuning", 0.0, 0.95):
        tuned = tune(snapshot.space, snapshot.scope().allowed, request, state.store.nbytes)
    record = new_record(next_number(state), snapshot, tuned, request, automatic)
    with progress.stage("swapping in", 0.95, 1.0):
        return _swap(state, Generation(record, tuned.index).with_index(tuned.index), kept_queries(request))


def next_number(state: State) -> int:
    current = state.snapshot.generation
    known = (current.record if current else None, state.previous, state.lost)
    return 1 + max((record.number for record in known if record), default=0)


def new_record(number: int, snapshot: Snapshot, tuned: Tuned, request: ReindexRequest, automatic: bool) -> Record:
    index = tuned.index
    return Record(
        number=number,
        token=secrets.token_hex(4),
        method=index.encoder.method,
        kind=index.kind,
        code_bits=index.encoder.bits,
        residual_weight=index.residual_weight,
        calibration=tuned.calibration,
        summary=tuned.summary,
        asked={name: getattr(request, name) for name in _ASKED},
        automatic=automatic,
        baseline=drift.baseline(snapshot.space, index.encoder, rows_in(snapshot.rows.live)),
        fitted_rows=len(snapshot.rows),
        fitted_count=snapshot.rows.count,
        tuned_width=tuned.calibration.width,
    )


def kept_queries(request: ReindexRequest) -> np.ndarray | None:
    """Those of the user's queries that are stored for later calibrations."""
    given = request.queries
    return None if given is None else given[: max(1000, _KEPT_QUERY_VALUES // given.shape[1])]


def rollback(state: State) -> IndexInfo:
    with progress.stage("catching up with later writes", 0.0, 1.0):
        return _swap(state, previous_generation(state))


def previous_generation(state: State) -> Generation:
    if state.previous is None:
        raise FailedPrecondition(f'collection "{state.schema.name}" has no previous generation to return to')
    state.snapshot.scope()  # Damaged rows must not be indexed.
    return generations.load(state.store.folder, state.previous, state.schema.metric)


def _swap(state: State, generation: Generation, queries: np.ndarray | None = None) -> IndexInfo:
    generation = caught_up(generation, state.snapshot)
    with state.indexing:
        progress.checkpoint()
        return swap_in(state, generation, queries)


def swap_in(state: State, generation: Generation, queries: np.ndarray | None = None) -> IndexInfo:
    """The outgoing generation becomes the previous one. The caller holds `indexing`."""
    outgoing = state.snapshot.generation
    state.install(generation, outgoing.record if outgoing else state.previous, queries)
    log.info(
        'collection "%s" now uses generation %d. %s',
        state.schema.name,
        generation.record.number,
        generation.record.summary,
    )
    return generation.info()


def recalibrate(state: State) -> None:
    """Measure the curve again, and move the default width to where the target now lies."""
    snapshot = state.snapshot
    if snapshot.generation and snapshot.rows.count:
        adopt(state, remeasure(state, snapshot.generation.record, snapshot.scope()))


def remeasure(state: State, record: Record, scope: Scope) -> Calibration:
    old, given = record.calibration, generations.given_queries(state.store.folder, record)
    sample = Sample.draw(scope, old.k, given, sample_size(old.k, old.target, scope.count), record.number)
    return calibrate(scope, sample, old.target, old.rerank_share, old.width)


def adopt(state: State, calibration: Calibration) -> None:
    with state.indexing:
        current = state.snapshot.generation
        assert current
        summary = describe(current.index, calibration, current.record.request())
        record = replace(current.record, calibration=calibration, summary=summary)
        state.install(Generation(record, current.index), state.previous)
