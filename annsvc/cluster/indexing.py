"""Steps that change every shard's generation: prepare it, save it, and only then swap it in."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from annsvc import progress
from annsvc.cluster import measuring
from annsvc.cluster.turn import Turn
from annsvc.engine import reindexing
from annsvc.errors import Error, FailedPrecondition, TargetNotMet
from annsvc.index.encoder import Encoder
from annsvc.index.layout import Index, rows_in
from annsvc.index.order import last_to_enter
from annsvc.index.search import Scope
from annsvc.reduce import bounds, oblivious
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.segments import caught_up
from annsvc.shard.state import State
from annsvc.storage import files
from annsvc.tuning import tuner
from annsvc.types import DenseModel, IndexInfo, IndexKind, ReindexRequest

_TUNING_ROWS = 200_000  # Bounds the part of a reindex that one shard does alone.


def prepare_new(turn: Turn, request: ReindexRequest, automatic: bool) -> None:
    """Choose on a sample of the lead's rows, build on all shards, and verify the target on merged results."""
    snapshot = turn.state.snapshot
    turn.scope = snapshot.scope()
    if not turn.scope.count:
        raise FailedPrecondition("the collection has no rows to index")
    with progress.stage("tuning", 0.0, 0.45):
        choice = _choose(turn, request)
    index, unseen = choice.index, choice.unseen
    with progress.stage("building on every shard", 0.45, 0.85):
        built = turn.scope.count <= _TUNING_ROWS
        if built:
            turn.scope = Scope(snapshot.space, index, turn.scope.allowed)
        model = DenseModel(index.encoder.method, index.encoder.mean, index.encoder.matrix)
        turn.everywhere(_build, model, index.encoder.bits, index.kind, index.residual_weight, built)
    with progress.stage("verifying", 0.85, 0.95):
        scope = measuring.MergedScope(turn)
        unseen = replace(unseen, truth=scope.search(unseen.queries, unseen.k, None, unseen.skip).distances)
        tuned = tuner.verify(scope, replace(choice, unseen=unseen), request)
    with progress.stage("saving", 0.95, 1.0):
        record = reindexing.new_record(max(turn.everywhere(_next_number)), snapshot, tuned, request, automatic)
        turn.everywhere(_save_built, record, reindexing.kept_queries(request))


def _choose(turn: Turn, request: ReindexRequest) -> tuner.Choice:
    total, sampled = measuring.row_count(turn), np.zeros(len(turn.scope.allowed), bool)
    sampled[last_to_enter(rows_in(turn.scope.allowed), _TUNING_ROWS)] = True
    options, budget = request.options, request.max_index_bytes
    if request.method and "epsilon" in options and not request.reduced_dim:  # The bound is for all the rows.
        epsilon, delta = float(options["epsilon"]), float(options.get("delta", bounds.DELTA))
        dim = oblivious.dim_for(request.method, total, turn.scope.space.dim, epsilon, delta)
        request = replace(request, reduced_dim=dim)
    # Every shard holds the projection too, so the sample gets no more than one shard's share.
    share = min(int(sampled.sum()) / total, 1 / len(turn.shards))
    other_bytes = round(sum(turn.everywhere(_store_bytes)) * share)
    request = replace(request, max_index_bytes=budget and max(1, int(budget * share)))
    fitter = measuring.merged_fitter(turn, hold_out=True)
    try:
        return tuner.choose(turn.scope.space, sampled, request, other_bytes, fitter)
    except TargetNotMet as error:
        if budget is None:
            raise
        raise TargetNotMet(f"{error} (tuning on one shard, with {share:.2%} of max_index_bytes)") from None


def _store_bytes(turn: Turn) -> int:
    return turn.state.store.nbytes


def _next_number(turn: Turn) -> int:
    return reindexing.next_number(turn.state)


def _build(
    turn: Turn, model: DenseModel, bits: int, kind: IndexKind, residual_weight: float, lead_has_built: bool
) -> None:
    if not (turn.leads and lead_has_built):
        space, live = turn.scope.space, turn.scope.allowed
        index = Index(Encoder(model, space.metric, bits), kind, residual_weight)
        turn.scope = Scope(space, index.with_segments([index.build_segment(space, rows_in(live))]), live)


def _save_built(turn: Turn, record: Record, queries: np.ndarray | None) -> None:
    index = turn.scope.index
    assert index
    _save(turn, Generation(replace(record, fitted_rows=len(turn.scope.allowed)), index).with_index(index), queries)


def prepare_previous(turn: Turn) -> None:
    with progress.stage("catching up with later writes", 0.0, 1.0):
        _save(turn, reindexing.previous_generation(turn.state), None)


def _save(turn: Turn, generation: Generation, queries: np.ndarray | None) -> None:
    """Do all that is likely to fail. `indexing` stays held, since a fold would remove the new files as strays."""
    state = turn.state
    generation = caught_up(generation, state.snapshot)
    turn.at_end.enter_context(state.indexing)
    turn.at_end.callback(_remove_unused, state)
    with files.typed_errors(f'save the index of collection "{state.schema.name}"'):
        generations.save(state.store.folder, generation, queries)
    turn.prepared = generation


def _remove_unused(state: State) -> None:
    with suppress(Error, OSError):  # What is left goes when the shard next opens.
        current = state.snapshot.generation
        generations.remove_others(state.store.folder, current.record if current else None, state.previous)


def swap_in(turn: Turn) -> IndexInfo:
    assert turn.prepared
    return reindexing.swap_in(turn.state, turn.prepared)


def can_return(state: State, token: str | None) -> bool:
    """Whether the shard has moved on from this generation, and still has it. None stands for no index."""
    if state.snapshot.generation is None:
        return False
    return token == (state.previous.token if state.previous else None)


def return_to(state: State, token: str | None) -> None:
    """Undo a swap that not every shard made."""
    if can_return(state, token):
        generation = caught_up(reindexing.previous_generation(state), state.snapshot) if token else None
        with state.indexing:
            state.install(generation, None)
