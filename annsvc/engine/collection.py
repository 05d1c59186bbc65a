"""A collection is a list of shards, and an embedded one is a list of one. This routes to them and merges."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from annsvc.api import Collection, Job
from annsvc.engine import merging, routing, shaping
from annsvc.engine.coordinator import Coordination
from annsvc.engine.shards import Group, answers
from annsvc.errors import FailedPrecondition, NotFound, Unavailable
from annsvc.inputs.documents import VECTORS_ONLY, FacetsRequest, PageRequest, ReplaceRequest, RowParts, picked
from annsvc.inputs.queries import QueryRequest, narrowed
from annsvc.reduce.projection import for_metric
from annsvc.runtime import progress
from annsvc.shard.protocol import Reader, Shard, ShardData
from annsvc.storage.fields.keys import value_of
from annsvc.types import (
    Batch,
    CollectionInfo,
    FacetValue,
    Filter,
    FittedModel,
    JobRequest,
    Neighbors,
    Rows,
    Schema,
    Settings,
    UpdateRequest,
    joined,
    stacked,
)

Answer = TypeVar("Answer")
_VALUES_AT_ONCE = 1 << 22  # Queries by id are taken in parts, so that their vectors need little memory.


class EngineCollection(Collection):
    def __init__(self, schema: Schema, shards: Group[Shard], coordinator: Coordination) -> None:
        super().__init__(schema)
        self._shards, self._coordinator = shards, coordinator
        self._only = shards.members[0] if len(shards) == 1 else None  # Nothing to route or merge.

    def _query(self, request: QueryRequest) -> Neighbors:
        if (fields := request.fields) is not None:  # Last, since groups may need other fields.
            hits = self._query(replace(request, fields=None))
            return replace(hits, metadata=[[picked(each, fields) for each in own] for own in hits.metadata or ()])
        if request.ids is None and not request.is_shaped:
            return self.nearest(request)
        if not self._only:
            return self._compound(request)
        return self._only.in_one_snapshot(partial(self._compound_on, request))

    def _compound_on(self, request: QueryRequest, reader: Reader) -> Neighbors:
        """No write can come between two of its searches, so it never mixes two editions of a document."""
        return EngineCollection(self._schema, Group([cast(Shard, reader)]), self._coordinator)._compound(request)

    def _compound(self, request: QueryRequest) -> Neighbors:
        """A query that may take several searches."""
        if request.ids is not None and request.vectors is None:
            return self._query_by_ids(request, request.ids)
        return shaping.answer(request, self) if request.is_shaped else self.nearest(request)

    def nearest(self, request: QueryRequest) -> Neighbors:
        if request.ids is not None:
            return self._among_their_hits(request, self.nearest(replace(request, ids=None)))
        start = time.perf_counter()
        if self._only:
            hits = self._only.query(request)
        else:
            parts = self._from_those_up(request, lambda shard: shard.query(request))
            hits = merging.neighbors(parts, request.k, partial=len(parts) < len(self._shards))
        self._coordinator.observe(request, hits, time.perf_counter() - start)
        return hits

    def keywords(self, request: QueryRequest) -> Neighbors:
        if self._only:
            return self._only.keywords(request, None)
        statistics = np.sum(self._from_those_up(request, lambda shard: shard.text_statistics(request.text or ())), 0)
        parts = self._from_those_up(request, lambda shard: shard.keywords(request, statistics))
        return replace(shaping.merge_keywords(parts, request.k), partial=len(parts) < len(self._shards))

    def _from_those_up(self, request: QueryRequest, ask: Callable[[ShardData], Answer]) -> list[Answer]:
        outcomes = self._shards.outcomes(lambda shard, _: ask(shard))
        up = {number: outcome for number, outcome in outcomes.items() if not isinstance(outcome, Unavailable)}
        return answers(up if request.allow_partial and up else outcomes)

    def _query_by_ids(self, request: QueryRequest, ids: np.ndarray) -> Neighbors:
        parts, step = [], max(1, _VALUES_AT_ONCE // self.dim)
        for first in range(0, max(len(ids), 1), step):
            progress.checkpoint()
            own = self._get(some := ids[first : first + step], VECTORS_ONLY)
            if len(own) < len(some):
                missing = some[~np.isin(some, own.ids)].tolist()[0]
                raise NotFound(f'collection "{self.name}" has no row with the id {missing!r}')
            texts = request.text and request.text[first : first + step]
            parts.append(self._compound(replace(request, vectors=own.vectors, ids=some, text=texts)))
        return stacked(parts)

    def _among_their_hits(self, request: QueryRequest, hits: Neighbors) -> Neighbors:
        """Put in each row that the search passed over, or that lost a tie with its copies, if it belongs there."""
        ids, vectors = request.ids, request.vectors
        assert ids is not None and vectors is not None
        if not hits.ids.size:
            return hits
        distances = -np.einsum("ij,ij->i", vectors, vectors) if self.metric == "ip" else np.zeros(len(ids), np.float32)
        near = distances <= hits.distances[:, -1] + 1e-6 * np.abs(distances)
        if not len(missed := np.flatnonzero(near & (hits.ids != ids[:, None]).all(axis=1))):
            return hits
        wanted = narrowed(request.where, {"$id": {"$in": ids[missed].tolist()}})
        owners = routing.split(ids[missed], len(self._shards))  # The other shards may be down.
        asked = PageRequest(wanted, None, len(missed))
        matching = joined(self._shards.some(lambda shard, _: shard.page(asked).rows, owners))
        fields = dict(zip(matching.ids.tolist(), matching.metadata, strict=True))
        for query, row_id in zip(missed.tolist(), ids[missed].tolist(), strict=True):
            if row_id in fields:
                distance = min(distances[query], hits.distances[query, -1])
                merging.insert(hits, query, row_id, distance, fields[row_id], vectors[query])
        return hits

    def _upsert(self, batch: Batch, load: str | None = None) -> None:
        def store(shard: ShardData, part: np.ndarray) -> int:
            shard.upsert(_part_of(batch, part), load)
            return len(part)

        if self._only:
            self._only.upsert(batch, load)
        else:
            self._check_times(batch.ids, batch.metadata)
            self._write(batch.ids, store, f"{{:,}} of {len(batch):,} rows were stored")

    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int:
        stored, load = 0, secrets.token_hex(8)
        try:
            for batch in batches:
                self._upsert(batch, load)
                stored += len(batch)
                on_stored(stored)
        finally:
            with progress.watched_by(None):
                self._shards.outcomes(lambda shard, _: shard.end_load(load))
        return stored

    def _update(self, request: UpdateRequest) -> int:
        def update(shard: ShardData, part: np.ndarray) -> int:
            if request.ids is None:
                return shard.update(request)
            patches = request.patches if len(request.patches) == 1 else [request.patches[at] for at in part.tolist()]
            return shard.update(UpdateRequest(request.ids[part], None, patches))

        if self._only:
            return self._only.update(request)
        if request.ids is not None and len(request.patches) > 1:
            self._check_times(request.ids, request.patches)
        return self._write(request.ids, update, "{:,} rows were updated")

    def _replace(self, request: ReplaceRequest) -> int:
        """Every shard takes part, since any may hold rows that match."""
        if self._only:
            return self._only.replace(request)
        batch = request.batch
        self._check_times(batch.ids, batch.metadata, is_for_all=True)
        parts = routing.split(batch.ids, len(self._shards))

        def replace_on(shard: ShardData, number: int) -> int:
            return shard.replace(ReplaceRequest(request.where, _part_of(batch, parts.get(number, np.arange(0)))))

        progress.checkpoint()
        return merging.rows_written(self._shards.outcomes(replace_on), "{:,} rows were replaced")

    def _check_times(self, ids: np.ndarray, texts: list[str] | None, is_for_all: bool = False) -> None:
        """A shard refuses a bad time in its own part of a write, but by then the others would have stored theirs."""
        if texts and len(owners := routing.split(ids, len(self._shards))) > (not is_for_all):
            with suppress(Unavailable):  # The write itself says which shards are down.
                self._shards.members[min(owners)].time_fields().check(ids, texts)

    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        def delete(shard: ShardData, part: np.ndarray) -> int:
            return shard.delete(None if ids is None else ids[part], where)

        return self._only.delete(ids, where) if self._only else self._write(ids, delete, "{:,} rows were deleted")

    def _write(self, ids: np.ndarray | None, write: Callable[[ShardData, np.ndarray], int], done: str) -> int:
        """Give each shard the positions of its ids. Without ids, every shard writes."""
        progress.checkpoint()
        count = len(self._shards)
        parts = dict.fromkeys(range(count), np.arange(0)) if ids is None else routing.split(ids, count)
        return merging.rows_written(self._shards.outcomes(lambda shard, at: write(shard, parts[at]), parts), done)

    def _get(self, ids: np.ndarray, parts: RowParts) -> Rows:
        if self._only:
            return self._only.get(ids, parts)
        owned = routing.split(ids, len(self._shards)) or {0: np.arange(0)}
        return merging.in_order_asked(self._shards.some(lambda shard, at: shard.get(ids[owned[at]], parts), owned), ids)

    def _statistics(self, text: str | None) -> np.ndarray | None:
        if self._only or text is None:
            return None
        return np.sum(self._shards.each(lambda shard: shard.text_statistics([text])), 0)

    def _count(self, where: Filter | None, text: str | None) -> int:
        statistics = self._statistics(text)
        return sum(self._shards.each(lambda shard: shard.count(where, text, statistics)))

    def _facets(self, request: FacetsRequest) -> list[tuple[FacetValue, int]]:
        if self._only:
            counts = self._only.facets(request, None, request.limit)
        else:  # Each gives all its counts, since a value that leads on none may lead in the sum.
            statistics = self._statistics(request.text)
            parts = self._shards.each(lambda shard: shard.facets(request, statistics, None))
            counts = merging.commonest(parts, request.limit)
        return [(value_of(key), count) for key, count in counts]

    def _page(self, request: PageRequest) -> Rows:
        return merging.first_page(self._shards.each(lambda shard: shard.page(request)), request)

    def _sample(self, where: Filter | None, count: int, seed: int) -> Rows:
        if self._only:
            return self._only.sample(where, count, seed)
        # Places are drawn among all the rows, and each shard gives as many rows as fell to it.
        rng, ends = np.random.default_rng(seed), np.cumsum(self._shards.each(lambda shard: shard.count(where)))
        places = rng.choice(ends[-1], min(count, ends[-1]), replace=False)
        shares = np.bincount(ends.searchsorted(places, "right"), minlength=len(ends)).tolist()
        seeds = rng.integers(1 << 32, size=len(ends)).tolist()
        rows = joined(self._shards.some(lambda shard, at: shard.sample(where, shares[at], seeds[at])))
        return merging.taken(rows, rng.permutation(len(rows)).tolist())

    def _scan(self, where: Filter | None, parts: RowParts) -> Iterator[Rows]:
        """Every shard takes its snapshot now. They are read in turns, so that none thinks the scan abandoned."""
        unfinished = deque(self._shards.each(lambda shard: shard.scan(where, parts)))

        def batches() -> Iterator[Rows]:
            while unfinished:
                if (rows := next(scan := unfinished.popleft(), None)) is not None:
                    unfinished.append(scan)
                    yield rows

        return batches()

    def _model(self) -> FittedModel:
        if (design := self._shards.first.design()) is None:
            raise FailedPrecondition(
                f'collection "{self.name}" has no index, and so no projection; run reindex, or take one from a sweep'
            )
        return FittedModel.of(for_metric(design.index.encoder, self.metric), design.info().generation)

    def _start(self, request: JobRequest) -> Job[Any]:
        return self._coordinator.start(request)

    def job(self, job_id: str) -> Job[Any]:
        return self._coordinator.job(job_id)

    def _configure(self, settings: Settings) -> None:
        self._coordinator.configure(settings)

    def info(self) -> CollectionInfo:
        return self._coordinator.info()


def _part_of(batch: Batch, positions: np.ndarray) -> Batch:
    metadata = batch.metadata and [batch.metadata[at] for at in positions.tolist()]
    return Batch(batch.ids[positions], batch.vectors[positions], metadata)
