"""Change the generation of every shard while reads and writes go on: draft it, verify it, save it, then swap it in."""

import logging
import math
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from annsvc.engine.budget import Budget, fixed_dim, sample_of
from annsvc.engine.measuring import Merged, subject_of
from annsvc.engine.shards import Group, viewing
from annsvc.errors import Error, FailedPrecondition, TargetNotMet
from annsvc.runtime import progress
from annsvc.shard.generation import Record
from annsvc.shard.protocol import Shard, Status
from annsvc.shard.view import View
from annsvc.tuning import tuner
from annsvc.tuning.values import Choice
from annsvc.types import CHOICES, ReindexRequest, Schema

log = logging.getLogger("annsvc")
_FIT_ROWS = 100_000
_KEPT_QUERY_VALUES = 1 << 23
_ASKED = (*CHOICES, "target_recall", "k", "max_index_bytes")
_FILLED = 0.8  # Of a bound. The rest lets the rows grow by a quarter before a smaller index is needed.


@dataclass(frozen=True)
class Demands:
    """What a reindex refuses to miss, with `TargetNotMet`. At the rest of its request it only aims."""

    target: bool = False
    bound: bool = False


def reindex(
    schema: Schema, shards: Group[Shard], request: ReindexRequest, live: np.ndarray | None, demands: Demands
) -> None:
    """Tune on the given queries, else on the `live` ones, which are not stored with the index."""
    build = partial(_build, schema, shards, request, live)
    if (budget := _budget(schema, shards, request)) is None:
        return build(request, demands.target)
    if not budget.has_room:
        if demands.bound:
            raise TargetNotMet(budget.refusal)
        # The smallest index would lose both the bound and the target. Lists keep the target in little memory.
        return build(replace(request, kind=request.kind or "ivf", max_index_bytes=None), demands.target)
    if not demands.bound and (smaller := budget.scaled(_FILLED)).has_room:
        with suppress(TargetNotMet):  # Room to grow is not worth the target.
            return build(replace(request, max_index_bytes=smaller.bound), True)
    return build(request, demands.target)


def _budget(schema: Schema, shards: Group[Shard], request: ReindexRequest) -> Budget | None:
    if not request.max_index_bytes:
        return None
    with viewing(shards) as views:
        views.each(lambda view: view.other_bytes())  # This loads the text index, for the statuses to count.
        statuses = shards.each(lambda shard: shard.status())
    return Budget.of(schema, request, statuses) if any(status.count for status in statuses) else None


def _build(
    schema: Schema,
    shards: Group[Shard],
    asked: ReindexRequest,
    live: np.ndarray | None,
    request: ReindexRequest,
    must_meet: bool,
) -> None:
    """The record keeps what was `asked`, and the tuner is given `request`."""
    given, model = request.queries, asked.model
    on_live = given is None and live is not None
    request = replace(request, queries=live) if on_live else request
    asked = replace(asked, reduced_dim=model.matrix.shape[1]) if model else asked

    def prepare(views: Group[View], statuses: Sequence[Status]) -> None:
        sizes = views.each(lambda view: view.size())
        if not sum(sizes):
            raise FailedPrecondition("the collection has no rows to index")
        if must_meet:
            tuner.check_given_queries(request, sample_of(sizes)[0])
        lead, alone = views.members[int(np.argmax(sizes))], len(views) == 1
        with progress.stage("tuning", 0.0, 0.85 if alone else 0.45):
            choice = _choose(schema, views, sizes, request)
        with progress.stage("building on every shard", 0.85 if alone else 0.45, 0.85):
            views.each(lambda view: view.build(choice.index))
        with progress.stage("verifying", 0.85, 0.95):
            subject, unseen = subject_of(views, schema.metric), choice.unseen
            if isinstance(subject, Merged):
                unseen = subject.from_largest(unseen)
            unseen = replace(unseen, source="live") if on_live else unseen
            tuned = tuner.verify(subject, replace(choice, unseen=unseen), request, len(views), must_meet=must_meet)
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
                asked={name: getattr(asked, name) for name in _ASKED},
                automatic=asked.automatic,
                baseline=lead.baseline(),
                fitted_rows=0,  # Each shard puts in its own.
                fitted_count=sum(sizes),
                tuned_width=tuned.calibration.width,
                has_given_model=model is not None,
                missed_on=tuned.calibration.query_source
                if tuned.calibration.recall < tuned.calibration.target
                else None,
            )
            kept = None if given is None else given[: max(1000, _KEPT_QUERY_VALUES // schema.dim)]
            views.each(lambda view: view.save_draft(record, kept))

    _swap(schema, shards, prepare)


def _choose(schema: Schema, views: Group[View], sizes: list[int], request: ReindexRequest) -> Choice:
    """Of several shards, choose on a sample of the largest, with a projection fitted to them all."""
    (rows, share), moments = sample_of(sizes), None
    if bound := request.max_index_bytes:
        room = bound - sum(views.each(lambda view: view.other_bytes()))
        request = replace(request, max_index_bytes=max(1, math.ceil(room * share)))
    if len(views) > 1:
        if request.model is None:  # An epsilon is for all the rows.
            request = replace(request, reduced_dim=fixed_dim(schema, request, sum(sizes)))
        moments = Merged(views, schema.metric).tuning_moments(_FIT_ROWS)
    try:
        return views.members[int(np.argmax(sizes))].choose(request, rows, 0, moments)
    except TargetNotMet:  # The tuner knows only its share of the bound.
        raise TargetNotMet(f"the collection has just outgrown a max_index_bytes of {bound:,}") from None


def would_gain(shards: Group[Shard], request: ReindexRequest) -> bool:
    """Whether a reindex for the request's queries promises a clearly faster index. The largest shard speaks for all."""
    with viewing(shards) as views:
        sizes = views.each(lambda view: view.size())
        lead, bound = views.members[int(np.argmax(sizes))], request.max_index_bytes
        share = _FILLED * max(sizes) / max(sum(sizes), 1)
        request = replace(request, max_index_bytes=bound and max(1, int(bound * share)))
        return lead.would_gain(request, lead.other_bytes() if bound else 0)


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
