"""The shard in this process."""

import json
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, cast

import numpy as np

from annsvc.errors import DataLoss, Error, FailedPrecondition, NotFound
from annsvc.index.effort import Effort
from annsvc.index.guard import NO_WATCH, Guard
from annsvc.index.search import search
from annsvc.inputs.documents import FacetsRequest, PageRequest, ReplaceRequest, RowParts
from annsvc.inputs.queries import QueryRequest
from annsvc.inputs.times import EXPIRY_FIELD, TimeFields
from annsvc.runtime import threads
from annsvc.shard import checking, compaction, keywords, segments
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.local_view import LocalView, previous_generation
from annsvc.shard.memory import Memory
from annsvc.shard.opener import Opener
from annsvc.shard.protocol import Answer, Reader, Report, Status
from annsvc.shard.snapshot import Page, Snapshot
from annsvc.shard.state import Indexes, State
from annsvc.shard.writes import Write
from annsvc.storage import files
from annsvc.storage.fields import Fields, Selection
from annsvc.storage.fields.facets import Counts
from annsvc.storage.rows import RowSet
from annsvc.storage.store import TEXT_FIELD
from annsvc.storage.text import TextIndex
from annsvc.types import DEFAULT_SETTINGS, Batch, CheckReport, Filter, Neighbors, Rows, Schema, UpdateRequest

STALLED_SECONDS = 60  # A bulk load that sends nothing for so long no longer holds back maintenance.
_BRIEF_COMPACTION_BYTES = 32 << 20
_LIVE_QUERIES = "queries.npz"
_DEFAULT_SETTINGS = {name: json.dumps(value) for name, value in asdict(DEFAULT_SETTINGS).items()}


class LocalShard:
    """The methods are described in `protocol.Shard`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.opener = folder, Opener(folder)
        self._loads: dict[str, float] = {}  # When each last sent rows.
        self._reshaping = threading.Lock()
        self._guard, self._guarded = Guard((), 1.0), cast(Record | None, None)  # And the record that it is for.
        self._when_closed: Status | None = None

    def open(self) -> Schema:
        with self.opener as state:
            return state.schema

    @property
    def used_at(self) -> float:
        return self.opener.used_at

    def memory_bytes(self) -> int:
        """What closing the files would free."""
        with suppress(Error):
            if state := self.opener.state:
                return Memory.of(state.store, state.snapshot).total
        return 0

    def query(self, request: QueryRequest, snapshot: Snapshot | None = None) -> Neighbors:
        assert request.vectors is not None
        snapshot = snapshot or self.opener.snapshot()  # One snapshot: a reindex may swap it at any moment.
        effort = None
        if snapshot.generation and not request.exact:
            effort = snapshot.generation.effort(request.k, bool(request.where), request.width, request.target_recall)
        selection, rows = snapshot.selection(request.where), snapshot.rows
        guard = self._guard if self._guarded is snapshot.record else self._follow(snapshot.record)
        watch = guard.watch if effort and not (request.width or request.target_recall) else NO_WATCH
        found, distances, widths, signs, doubted = search(
            snapshot.space, snapshot.index, selection, request.vectors, request.k, effort, None, watch
        )
        if doubted and effort and widths.any():
            again = partial(_search_again, snapshot, selection, request.vectors, request.k)
            guard.check(again, effort, found, distances, widths, signs)
        return Neighbors(
            rows.ids[found],
            distances,
            [rows.metadata(each) for each in found] if request.include_metadata else None,
            False,
            _vectors(snapshot, found) if request.include_vectors else None,
        )

    def _follow(self, record: Record | None) -> Guard:
        """A new calibration gets a new guard. A standing alarm carries over, until queries show that it can end."""
        before, guard = self._guarded, self._guard
        if record and not (before and before.calibration == record.calibration):
            is_alarmed = bool(before and guard.is_alarmed and not before.calibration.is_exact)
            guard = Guard(record.calibration.usual, record.calibration.target, record.calibration.shards, is_alarmed)
        self._guard, self._guarded = guard, record
        return guard

    def raise_alarm(self) -> None:
        self._guard.alarm()

    def text_statistics(self, texts: Sequence[str]) -> np.ndarray:
        with self.opener as state:
            snapshot = state.snapshot
            return keywords.index_of(snapshot, state.schema.name).statistics(snapshot.rows, texts)

    def keywords(self, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors:
        return keywords.search(self.opener.snapshot(), self.folder.name, request, statistics)

    def _write(self, write: Write) -> int:
        with self.opener as state:
            if write.load:
                self._loads[write.load] = time.monotonic()
            count = state.write(write)
            if write.batch and not write.load:
                segments.flush_after_write(state)
            return count

    def upsert(self, batch: Batch, load: str | None) -> None:
        self._write(Write(batch, load=load))

    def end_load(self, load: str) -> None:
        self._loads.pop(load, None)

    def update(self, request: UpdateRequest) -> int:
        return self._write(Write(None, request.ids, request.where, request.patches))

    def delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        return self._write(Write(None, ids, where))

    def replace(self, request: ReplaceRequest) -> int:
        return self._write(Write(request.batch, where=request.where))

    def purge(self) -> None:
        with self.opener as state:
            if len(state.snapshot.moment.expired):  # This may make an index, which must not hold up writers.
                self._write(Write(purge=True))

    def time_fields(self) -> TimeFields:
        with self.opener as state:
            return state.snapshot.times

    def in_one_snapshot(self, work: Callable[[Reader], Answer]) -> Answer:
        return work(LocalReader(self, self.opener.snapshot().pinned()))

    def get(self, ids: np.ndarray, parts: RowParts) -> Rows:
        with self.opener as state:
            return state.snapshot.get(ids, parts)

    def count(self, where: Filter | None, text: str | None = None, statistics: np.ndarray | None = None) -> int:
        with self.opener as state:
            snapshot = state.snapshot
            if text is not None:
                return len(self._found(snapshot, where, text, statistics))
            return snapshot.selection(where).count if where else snapshot.rows.count - len(snapshot.moment.expired)

    def facets(self, request: FacetsRequest, statistics: np.ndarray | None, limit: int | None) -> Counts:
        with self.opener as state:
            snapshot, where, text = state.snapshot, request.where, request.text
            among = snapshot.selection(where) if text is None else self._found(snapshot, where, text, statistics)
            return snapshot.facets(request.field, among, limit)

    def _found(self, snapshot: Snapshot, where: Filter | None, text: str, statistics: np.ndarray | None) -> np.ndarray:
        rows = keywords.matching(snapshot, self.folder.name, text, statistics).astype(np.int32)
        return rows[snapshot.selection(where).test(rows)]

    def page(self, request: PageRequest) -> Page:
        with self.opener as state:
            return state.snapshot.page(request)

    def sample(self, where: Filter | None, count: int, seed: int) -> Rows:
        with self.opener as state:
            snapshot = state.snapshot
            rows = snapshot.matching(where)
            return snapshot.rows.read(np.random.default_rng(seed).choice(rows, min(count, len(rows)), replace=False))

    def scan(self, where: Filter | None, parts: RowParts) -> Iterator[Rows]:
        def batches() -> Iterator[Rows]:
            with self.opener as state:
                snapshot = state.snapshot
                rows = snapshot.matching(where)
                yield snapshot.rows.read(rows[:0])
                yield from (snapshot.read(some, parts) for some in snapshot.rows.blocks(rows))

        next(begun := batches())  # The snapshot is taken now, and let go when the scan ends or is dropped.
        return islice(begun, None)

    def status(self) -> Status:
        """This does not count as use, and does not open a shard whose files were closed."""
        if state := self.opener.state:
            with suppress(FailedPrecondition):  # It was closed meanwhile.
                return self._status(state, state.snapshot)
        if known := self._when_closed:
            return known
        with self.opener.unnoticed() as state:
            return self._status(state, state.snapshot)

    def _status(self, state: State, snapshot: Snapshot) -> Status:
        for load, sent_at in list(self._loads.items()):
            if time.monotonic() - sent_at > STALLED_SECONDS:
                self.end_load(load)
        expired, expires_at, is_known = 0, math.inf, snapshot.is_expiry_known
        with suppress(DataLoss):  # The status says that there is damage.
            if is_known:
                expired, expires_at = len((moment := snapshot.moment).expired), moment.until
        return Status(
            count=snapshot.rows.count - expired,
            stored=len(snapshot.rows),
            unindexed=len(snapshot.unindexed_rows) if snapshot.index else snapshot.rows.count - expired,
            current=snapshot.record,
            previous=snapshot.previous,
            lost=snapshot.lost,
            merge_due=bool(segments.due_to_merge(snapshot)),
            saving_due=any(index.due(snapshot.rows) for index in _derived(snapshot.rows)),
            loading=bool(self._loads),
            verifying=state.is_verifying,
            damaged=bool(snapshot.rows.damaged),
            bloated=compaction.is_bloated(snapshot) and os.access(self.folder, os.W_OK),
            settings=_settings(snapshot.rows),
            memory=Memory.of(state.store, snapshot),
            changes=snapshot.rows.changes + expired,
            expired=expired,
            purge_due=(expired > 0 or not is_known) and os.access(self.folder, os.W_OK),
            expires_at=expires_at,
        )

    def report(self) -> Report:
        with self.opener.unnoticed() as state:
            snapshot = state.snapshot
            rows, index = snapshot.rows, snapshot.index
            _learn_expiry(snapshot)
            return Report(
                self._status(state, snapshot),
                snapshot.generation.info() if snapshot.generation else None,
                len(index.segments) if index else 0,
                Memory.of(state.store, snapshot).total,
                files.folder_bytes(self.folder),
                *snapshot.drift,
                str(rows.damage(rows.damaged)) if rows.damaged else "",
                is_alarmed=bool(self._guarded) and self._guard.is_alarmed,
            )

    def design(self) -> Generation | None:
        with self.opener as state:
            generation = state.snapshot.generation
            return generation and Generation(generation.record, generation.index.with_segments([]))

    def given_queries(self) -> np.ndarray | None:
        with self.opener as state:
            snapshot = state.snapshot
            return generations.given_queries(snapshot.rows.folder, snapshot.record) if snapshot.record else None

    def load_live_queries(self) -> Mapping[str, np.ndarray] | None:
        with suppress(DataLoss, OSError):
            return files.load_arrays(self.folder / _LIVE_QUERIES)
        return None

    def save_live_queries(self, arrays: Mapping[str, np.ndarray] | None) -> None:
        with files.typed_errors(f"{'remove' if arrays is None else 'save'} the stored queries"):
            if arrays is None:
                files.erase(self.folder, [_LIVE_QUERIES])
            else:
                files.save_arrays(self.folder / _LIVE_QUERIES, arrays)

    def configure(self, settings: Mapping[str, Any]) -> None:
        with self.opener as state:
            self._write(Write(settings={name: json.dumps(value) for name, value in settings.items()}))
            if settings.get(TEXT_FIELD) == "":
                with suppress(OSError):  # The files only take space, and a compaction may have taken them already.
                    TextIndex.remove(state.snapshot.rows.folder)
            if settings.get(EXPIRY_FIELD):
                _learn_expiry(state.snapshot)

    def view(self, where: Filter | None) -> LocalView:
        return LocalView(self.opener, where)

    def return_to(self, token: str | None) -> None:
        with self.opener as state, self._reshaping:
            snapshot = state.snapshot
            if snapshot.record and token == (snapshot.previous.token if snapshot.previous else None):
                generation = (
                    segments.caught_up(previous_generation(snapshot, state.schema), snapshot) if token else None
                )
                state.change_index(lambda _: Indexes(generation, None))

    def flush(self, wait: bool) -> None:
        with self.opener as state:
            segments.flush(state, wait=wait)

    def merge(self) -> None:
        with self.opener as state, self._reshaping:
            segments.merge(state)

    def compact(self) -> None:
        with self.opener as state, self._reshaping:
            compaction.compact(state)

    def check(self) -> CheckReport:
        with self.opener as state, self._reshaping:
            return checking.check(state)

    def save_derived(self) -> None:
        with self.opener as state:
            rows = state.snapshot.rows
            for index in _derived(rows):
                if index.due(rows):
                    index.save(rows)

    def verify_some(self) -> None:
        if state := self.opener.state:
            with suppress(FailedPrecondition):  # It was closed meanwhile.
                state.verify_some()

    def close_files(self, on_closing: Callable[[], None]) -> bool:
        """Close the files unless they are in use, and return whether they are closed. The next call opens them."""

        def last(state: State) -> None:
            self._when_closed = None
            with suppress(Error):
                status = replace(self._status(state, state.snapshot), purge_due=False, expires_at=math.inf)
                self._when_closed = replace(status, loading=False, saving_due=False, verifying=False)
            self._save_on_closing(state)
            on_closing()

        return self.opener.close_unused(last)

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`."""
        if (state := self.opener.state) and not isinstance(refusal, NotFound):
            self._compact_on_closing(state)
            self._save_on_closing(state)
        self._when_closed = None
        self.opener.close(refusal)

    def _compact_on_closing(self, state: State) -> None:
        """A program that opens, writes and closes gives maintenance no turn. This makes up for that, if quick."""
        with suppress(Error), threads.kernel_budget(1):  # At exit, no thread can be started.
            snapshot = state.snapshot
            rows = snapshot.rows
            is_brief = rows.count < segments.LONG_FLUSH_ROWS and rows.footprint.live_bytes < _BRIEF_COMPACTION_BYTES
            if is_brief and state.was_written and compaction.is_bloated(snapshot):
                with self._reshaping:
                    compaction.compact(state, for_use=False)

    def _save_on_closing(self, state: State) -> None:
        """Closing does not wait for an index of text, which may have yet to be built."""
        with suppress(Error, OSError):
            if (rows := state.snapshot.rows).fields.due(rows):
                rows.fields.save(rows)


class LocalReader:
    """The methods are described in `protocol.Reader`."""

    def __init__(self, shard: LocalShard, snapshot: Snapshot) -> None:
        self._shard, self._snapshot = shard, snapshot
        self.get, self.page = snapshot.get, snapshot.page

    def query(self, request: QueryRequest) -> Neighbors:
        return LocalShard.query(self._shard, request, self._snapshot)

    def keywords(self, request: QueryRequest, statistics: np.ndarray | None) -> Neighbors:
        return keywords.search(self._snapshot, self._shard.folder.name, request, statistics)


def _learn_expiry(snapshot: Snapshot) -> None:
    """Read or make the index of the expiry field, if there is one. The next read would meet any failure again."""
    with suppress(Error):
        _ = snapshot.moment


def _search_again(
    snapshot: Snapshot, selection: Selection, queries: np.ndarray, k: int, some: np.ndarray, effort: Effort | None
) -> tuple[np.ndarray, np.ndarray]:
    return search(snapshot.space, snapshot.index, selection, queries[some], k, effort)[:2]


def _derived(rows: RowSet) -> list[Fields | TextIndex]:
    return [rows.fields, rows.text] if rows.text else [rows.fields]


def _settings(rows: RowSet) -> dict[str, str]:
    stored = rows.settings
    return {name: stored[name] for name, default in _DEFAULT_SETTINGS.items() if stored.get(name, default) != default}


def _vectors(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    return snapshot.rows.vectors_of(rows.ravel()).reshape(*rows.shape, snapshot.space.dim)
