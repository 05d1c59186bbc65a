"""The shard in this process."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from annsvc import progress, threads
from annsvc.errors import Error, FailedPrecondition, NotFound
from annsvc.index.search import search
from annsvc.shard import checking, compaction, keywords, segments
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation
from annsvc.shard.lease import Lease
from annsvc.shard.protocol import Report, Standing
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.shard.view import LocalView, previous_generation
from annsvc.storage import files
from annsvc.storage.fields import Fields
from annsvc.storage.rows import RowSet
from annsvc.storage.store import TEXT_FIELD
from annsvc.storage.text import TextIndex
from annsvc.types import Batch, CheckReport, Filter, Neighbors, QueryRequest, Rows, Settings, UpdateRequest

STALLED_SECONDS = 60  # A bulk load that sends nothing for so long no longer holds back upkeep.
_BRIEF_COMPACTION_BYTES = 32 << 20


class LocalShard:
    """The methods are described in `protocol.Shard`."""

    def __init__(self, folder: Path, before_opening: Callable[[], None] = lambda: None) -> None:
        self.folder, self.lease = folder, Lease(folder, before_opening)
        self._loads: dict[str, float] = {}  # When each last sent rows.
        self._reshaping = threading.Lock()
        self._at_rest: Standing | None = None

    def query(self, request: QueryRequest) -> Neighbors:
        assert request.vectors is not None
        snapshot, effort = self.lease.snapshot(), None  # One snapshot: a reindex may swap it at any moment.
        if snapshot.generation and not request.exact:
            effort = snapshot.generation.effort(request.k, bool(request.where), request.width, request.target_recall)
        selection, rows = snapshot.selection(request.where), snapshot.rows
        found, distances, _ = search(snapshot.space, snapshot.index, selection, request.vectors, request.k, effort)
        return Neighbors(
            rows.ids.take(found),
            distances,
            [rows.metadata(each) for each in found] if request.include_metadata else None,
            False,
            _vectors(snapshot, found) if request.include_vectors else None,
        )

    def text_statistics(self, texts: Sequence[str]) -> np.ndarray:
        with self.lease as state:
            snapshot = state.snapshot
            return keywords.index_of(snapshot, state.schema.name).statistics(snapshot.rows, texts)

    def keywords(self, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors:
        return keywords.search(self.lease.snapshot(), self.folder.name, request, statistics)

    def upsert(self, batch: Batch, load: str | None) -> None:
        with self.lease as state:
            if load:
                self._loads[load] = time.monotonic()
            state.append(batch)
            if not load:
                segments.fold_after_write(state)

    def end_load(self, load: str) -> None:
        self._loads.pop(load, None)

    def update(self, request: UpdateRequest) -> int:
        with self.lease as state, state.writing() as store:
            progress.checkpoint()
            if request.ids is None:
                return store.update(state.snapshot.matching(request.where), request.patches)
            rows, patches = store.rows.rows_of(request.ids), request.patches
            if len(patches) > 1:
                patches = [patches[at] for at in np.flatnonzero(rows >= 0)]
            return store.update(rows[rows >= 0], patches)

    def delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        with self.lease as state:
            if ids is not None:
                return state.delete(ids)
            with state.writing() as store:
                progress.checkpoint()
                return store.delete(store.rows.ids[state.snapshot.matching(where)])

    def get(self, ids: np.ndarray, with_metadata: bool) -> Rows:
        with self.lease as state:
            snapshot, rows = state.locate(ids)
            rows = rows[rows >= 0]
            if with_metadata:
                return snapshot.rows.read(rows)
            return Rows(snapshot.rows.ids[rows], _vectors(snapshot, rows), [{}] * len(rows))

    def count(self, where: Filter | None) -> int:
        with self.lease as state:
            return state.snapshot.scope(where).count if where else state.snapshot.rows.count

    def page(self, where: Filter | None, after: int | str | None, limit: int) -> Rows:
        with self.lease as state:
            snapshot = state.snapshot
            return snapshot.rows.read(snapshot.page(where, after, limit))

    def sample(self, where: Filter | None, count: int, seed: int) -> Rows:
        with self.lease as state:
            snapshot = state.snapshot
            rows = snapshot.matching(where)
            return snapshot.rows.read(np.random.default_rng(seed).choice(rows, min(count, len(rows)), replace=False))

    def scan(self, where: Filter | None) -> Iterator[Rows]:
        def batches() -> Iterator[Rows]:
            with self.lease as state:
                snapshot = state.snapshot
                rows = snapshot.matching(where)
                yield snapshot.rows.read(rows[:0])
                yield from map(snapshot.rows.read, snapshot.rows.blocks(rows))

        next(begun := batches())  # The snapshot is taken now, and let go when the scan ends or is dropped.
        return islice(begun, None)

    def standing(self) -> Standing:
        """This does not count as use, and does not open a shard that is at rest."""
        if state := self.lease.state:
            with suppress(FailedPrecondition):  # It was closed meanwhile.
                return self._standing(state.snapshot)
        if at_rest := self._at_rest:
            return at_rest
        with self.lease as state:
            return self._standing(state.snapshot)

    def _standing(self, snapshot: Snapshot) -> Standing:
        for load, sent_at in list(self._loads.items()):
            if time.monotonic() - sent_at > STALLED_SECONDS:
                self.end_load(load)
        return Standing(
            count=snapshot.rows.count,
            stored=len(snapshot.rows),
            fresh=len(snapshot.fresh_rows) if snapshot.index else snapshot.rows.count,
            current=snapshot.record,
            previous=snapshot.previous,
            lost=snapshot.lost,
            merge_due=bool(segments.due_to_merge(snapshot)),
            saving_due=any(index.due(snapshot.rows) for index in _derived(snapshot.rows)),
            loading=bool(self._loads),
            damaged=bool(snapshot.rows.damaged),
            bloated=compaction.is_bloated(snapshot) and os.access(self.folder, os.W_OK),
            settings=_settings(snapshot.rows),
        )

    def report(self) -> Report:
        with self.lease as state:
            snapshot = state.snapshot
            rows, index = snapshot.rows, snapshot.index
            return Report(
                self._standing(snapshot),
                snapshot.generation.info() if snapshot.generation else None,
                len(index.segments) if index else 0,
                state.store.nbytes + sum(part.nbytes for part in (index, rows.text) if part),
                files.folder_bytes(self.folder),
                *snapshot.drift,
                str(rows.damage(rows.damaged)) if rows.damaged else "",
            )

    def generation(self) -> Generation | None:
        with self.lease as state:
            return state.snapshot.generation

    def given_queries(self) -> np.ndarray | None:
        with self.lease as state:
            snapshot = state.snapshot
            return generations.given_queries(snapshot.rows.folder, snapshot.record) if snapshot.record else None

    def setting(self, name: str, default: Any) -> Any:
        with self.lease as state:
            return state.setting(name, default)

    def configure(self, settings: Mapping[str, Any]) -> None:
        with self.lease as state:
            state.configure(settings)
            if settings.get(TEXT_FIELD) == "":
                with suppress(OSError):  # The files only take space, and a compaction may have taken them already.
                    TextIndex.remove(state.snapshot.rows.folder)

    def view(self, where: Filter | None) -> LocalView:
        return LocalView(self.lease, where)

    def return_to(self, token: str | None) -> None:
        with self.lease as state, self._reshaping:
            snapshot = state.snapshot
            if snapshot.record and token == (snapshot.previous.token if snapshot.previous else None):
                generation = (
                    segments.caught_up(previous_generation(snapshot, state.schema), snapshot) if token else None
                )
                with state.indexing:
                    state.install(generation, None)

    def fold(self, wait: bool) -> None:
        with self.lease as state:
            segments.fold(state, wait=wait)

    def merge(self) -> None:
        with self.lease as state, self._reshaping:
            segments.merge(state)

    def compact(self) -> None:
        with self.lease as state, self._reshaping:
            compaction.compact(state)

    def check(self) -> CheckReport:
        with self.lease as state, self._reshaping:
            return checking.check(state)

    def save_derived(self) -> None:
        with self.lease as state:
            rows = state.snapshot.rows
            for index in _derived(rows):
                if index.due(rows):
                    index.save(rows)

    def verify_some(self) -> None:
        if state := self.lease.state:
            with suppress(FailedPrecondition):  # It was closed meanwhile.
                state.sweep_some()

    def rest(self, on_closing: Callable[[], None]) -> bool:
        """Close the files unless they are in use, and return whether they are closed. The next call opens them."""

        def last(state: State) -> None:
            self._at_rest = None
            with suppress(Error):
                self._at_rest = replace(self._standing(state.snapshot), loading=False, saving_due=False)
            self._save_on_closing(state)
            on_closing()

        return self.lease.rest(last)

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`."""
        if (state := self.lease.state) and not isinstance(refusal, NotFound):
            self._compact_on_closing(state)
            self._save_on_closing(state)
        self._at_rest = None
        self.lease.close(refusal)

    def _compact_on_closing(self, state: State) -> None:
        """A program that opens, writes and closes never gives upkeep its turn. This makes up for it, if it is quick."""
        with suppress(Error), threads.kernel_budget(1):  # At exit, no thread can be started.
            snapshot = state.snapshot
            rows = snapshot.rows
            is_brief = rows.count < segments.LONG_FOLD_ROWS and rows.footprint.live_bytes < _BRIEF_COMPACTION_BYTES
            if is_brief and state.was_written and compaction.is_bloated(snapshot):
                with self._reshaping:
                    compaction.compact(state, for_use=False)

    def _save_on_closing(self, state: State) -> None:
        """Closing does not wait for an index of text, which may have yet to be built."""
        with suppress(Error, OSError):
            if (rows := state.snapshot.rows).fields.due(rows):
                rows.fields.save(rows)


def _derived(rows: RowSet) -> list[Fields | TextIndex]:
    return [rows.fields, rows.text] if rows.text else [rows.fields]


def _settings(rows: RowSet) -> Settings:
    return Settings(
        rows.setting("auto_retune", False), rows.setting("keep_queries", True), rows.setting(TEXT_FIELD, "")
    )


def _vectors(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    return snapshot.rows.vectors_of(rows.ravel()).reshape(*rows.shape, snapshot.space.dim)
