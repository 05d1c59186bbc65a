"""Change the generation of every shard while reads and writes go on: draft it, verify it, save it, then swap it in."""

import logging
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from annsvc.engine.measuring import Merged, subject_of
from annsvc.engine.shards import Group, viewing
from annsvc.errors import Error, FailedPrecondition, TargetNotMet
from annsvc.reduce import bounds, oblivious
from annsvc.runtime import progress
from annsvc.shard.generation import Record
from annsvc.shard.protocol import Shard, Status
from annsvc.shard.view import View
from annsvc.tuning import tuner
from annsvc.tuning.values import Choice
from annsvc.types import ReindexRequest, Schema

log = logging.getLogger("annsvc")
_TUNING_ROWS = 200_000  # Bounds the part of a reindex that one of several shards does alone.
_FIT_ROWS = 100_000
_KEPT_QUERY_VALUES = 1 << 23
_ASKED = ("method", "reduced_dim", "kind", "target_recall", "k", "max_index_bytes", "seed", "options")


def reindex(
    schema: Schema, shards: Group[Shard], request: ReindexRequest, live: np.ndarray | None, automatic: bool
) -> None:
    """Tune on the given queries, else on the `live` ones, which are not stored with the index."""
    given = request.queries
    on_live = given is None and live is not None
    request = replace(request, queries=live) if on_live else request

    def prepare(views: Group[View], statuses: Sequence[Status]) -> None:
        sizes = views.each(lambda view: view.size())
        if not sum(sizes):
            raise FailedPrecondition("the collection has no rows to index")
        lead, alone = views.members[int(np.argmax(sizes))], len(views) == 1
        with progress.stage("tuning", 0.0, 0.85 if alone else 0.45):
            if alone:
                choice = lead.choose(request, sizes[0], lead.other_bytes(), None)
            else:
                choice = _choose_for_all(schema, views, sizes, request)
        with progress.stage("building on every shard", 0.85 if alone else 0.45, 0.85):
            views.each(lambda view: view.build(choice.index))
        with progress.stage("verifying", 0.85, 0.95):
            subject, unseen = subject_of(views, schema.metric), choice.unseen
            if isinstance(subject, Merged):
                unseen = subject.from_largest(unseen)
            unseen = replace(unseen, source="live") if on_live else unseen
            tuned = tuner.verify(subject, replace(choice, unseen=unseen), request, len(views))
        with progress.stage("saving", 0.95, 1.0):
            known = (record for each in statuses for record in (each.current, each.previous, each.lost) if record)
            record = Record(
                number=1 + max((record.number for record in known), default=0),
                token=secrets.token_hex(4),
                method=tuned.index.encoder.method,
                kind=tuned.index.kind,
                code_bits=tuned.index.encoder.bits,
                residual_weight=tuned.index.residual_weight,
                calibration=tuned.calibration,
                summary=tuned.summary,
                asked={name: getattr(request, name) for name in _ASKED},
                automatic=automatic,
                baseline=lead.baseline(),
                fitted_rows=0,  # Each shard puts in its own.
                fitted_count=sum(sizes),
                tuned_width=tuned.calibration.width,
            )
            kept = None if given is None else given[: max(1000, _KEPT_QUERY_VALUES // schema.dim)]
            views.each(lambda view: view.save_draft(record, kept))

    _swap(schema, shards, prepare)


def _choose_for_all(schema: Schema, views: Group[View], sizes: list[int], request: ReindexRequest) -> Choice:
    """Choose on a sample of the largest shard, with a projection fitted to them all."""
    total, options, budget = sum(sizes), request.options, request.max_index_bytes
    if request.method and "epsilon" in options and not request.reduced_dim:  # The bound is for all the rows.
        epsilon, delta = float(options["epsilon"]), float(options.get("delta", bounds.DELTA))
        request = replace(request, reduced_dim=oblivious.dim_for(request.method, total, schema.dim, epsilon, delta))
    # Every shard holds the projection too, so the sample gets no more than one shard's share.
    share = min(min(max(sizes), _TUNING_ROWS) / total, 1 / len(views))
    other_bytes = round(sum(views.each(lambda view: view.other_bytes())) * share)
    request = replace(request, max_index_bytes=budget and max(1, int(budget * share)))
    moments = Merged(views, schema.metric).tuning_moments(_FIT_ROWS)
    try:
        return views.members[int(np.argmax(sizes))].choose(request, _TUNING_ROWS, other_bytes, moments)
    except TargetNotMet as error:
        if budget is None:
            raise
        raise TargetNotMet(f"{error} (tuning on one shard, with {share:.2%} of max_index_bytes)") from None


def would_gain(shards: Group[Shard], request: ReindexRequest) -> bool:
    """Whether a reindex for the request's queries promises a clearly faster index. The largest shard speaks for all."""
    with viewing(shards) as views:
        sizes = views.each(lambda view: view.size())
        lead, budget = views.members[int(np.argmax(sizes))], request.max_index_bytes
        request = replace(request, max_index_bytes=budget and max(1, budget * max(sizes) // max(sum(sizes), 1)))
        return lead.would_gain(request, lead.other_bytes())


def rollback(schema: Schema, shards: Group[Shard]) -> None:
    def prepare(views: Group[View], statuses: Sequence[Status]) -> None:
        if len({status.previous_token for status in statuses}) > 1:
            raise FailedPrecondition(f'collection "{schema.name}" has no previous generation on every shard')
        with progress.stage("catching up with later writes", 0.0, 1.0):
            views.each(lambda view: view.save_previous())

    _swap(schema, shards, prepare)


def align(shards: Group[Shard]) -> list[Status]:
    """Bring back to shard 0's generation any shard that an interrupted swap left on another."""
    statuses = shards.each(lambda shard: shard.status())
    if len({status.token for status in statuses}) == 1:
        return statuses
    shards.each(lambda shard: shard.return_to(statuses[0].token))
    return shards.each(lambda shard: shard.status())


def _swap(schema: Schema, shards: Group[Shard], prepare: Callable[[Group[View], Sequence[Status]], None]) -> None:
    """Shard 0 swaps last, and its generation is the collection's: until then the others can be taken back."""
    statuses = align(shards)
    with viewing(shards) as views:
        prepare(views, statuses)
        progress.checkpoint()
        with progress.watched_by(None):
            try:
                views.some(lambda view, _: view.swap_in(), range(1, len(views)))
                views.first.swap_in()
            except Error:
                with suppress(Error):  # Those that are up go back now, and the others when they return.
                    token = shards.first.status().token
                    shards.outcomes(lambda shard, _: shard.return_to(token), range(1, len(shards)))
                raise
    if record := shards.first.status().current:
        log.info('collection "%s" now uses generation %d. %s', schema.name, record.number, record.summary)
