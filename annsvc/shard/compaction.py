"""Make a store cost what its live rows do: copy those to a new store, index it, and switch."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from annsvc.errors import DataLoss, ResourceExhausted
from annsvc.index.layout import rows_in
from annsvc.runtime import progress
from annsvc.shard import generation as generations
from annsvc.shard import manifest
from annsvc.shard.generation import Generation, Record
from annsvc.shard.segments import caught_up
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import Indexes, State, save_records
from annsvc.storage import files
from annsvc.storage.rows import RowSet
from annsvc.storage.store import Store

# Less than these is not worth a compaction, however small the store.
SPARE_BYTES, _SPARE_COMMITS, _SPARE_REVISIONS = 1 << 20, 2048, 32_768
# Opening takes 2 µs for each commit. A compaction that must build the index again waits for more of them.
_ROWS_PER_COMMIT, _ROWS_PER_COMMIT_IF_REBUILT = 16, 4
_REVISIONS_PER_ROW = 4  # Each stays in memory, where a row takes about as much as so many do.
_LEAST_HEADROOM, _MOST_HEADROOM = 256 << 10, 256 << 20  # A quarter more than the copy is left free for writers.
_LINK_BYTES = 192  # A row's place in a graph, where there is no segment to go by.


def is_bloated(snapshot: Snapshot) -> bool:
    """Whether the store's history costs far more disk, memory or time to open than its live rows do."""
    rows = snapshot.rows
    stored, live, commits = rows.footprint
    rebuilds = snapshot.index and rows.count < len(rows)
    return (
        stored - live > max(live, SPARE_BYTES)
        or commits > _SPARE_COMMITS + rows.count // (_ROWS_PER_COMMIT_IF_REBUILT if rebuilds else _ROWS_PER_COMMIT)
        or len(rows.revised) > _SPARE_REVISIONS + _REVISIONS_PER_ROW * rows.count
    )


def compact(state: State, *, for_use: bool = True) -> None:
    """`for_use`: also build the text index if it is loaded, so that no query has to."""
    if not would_gain(state):
        return
    with new_store(state) as store:
        start = state.snapshot
        indexes = copy_live_rows(state, start, store, for_use)
        with progress.stage("catching up with later writes", 0.95, 1.0):
            nearly = state.snapshot.rows
            _replay(start.rows, nearly, store)

            def catch_up(old: Store) -> None:
                _replay(nearly, old.rows, store)
                manifest.carry_settings(old.settings, store)

            state.replace_store(store, indexes, catch_up)


def would_gain(state: State) -> bool:
    rows = (snapshot := state.snapshot).rows
    return bool(rows.count < len(rows) or len(rows.revised) or is_bloated(snapshot) or state.store.journal_damaged)


@contextmanager
def new_store(state: State) -> Iterator[Store]:
    """An empty store, which is deleted afterwards unless the state has switched to it."""
    with state.writing():  # Completes an earlier switch, which would take the new store for its leftover.
        start, folder = state.snapshot, manifest.new_store_folder(state.folder)
    try:
        with files.typed_errors(f'compact collection "{state.schema.name}"'):
            _check_room(state, start, 0)
            yield Store.create(folder, state.schema)
    finally:
        state.discard(folder)


def prepare_like(before: RowSet, store: Store, for_use: bool = True) -> None:
    """Build the indexes of fields and text that queries have been using."""
    store.rows.fields.prepare(before.fields.names(), store.rows)
    if for_use and store.rows.text and before.text and before.text.is_loaded:
        store.rows.text.prepare(store.rows)


def _copy_bytes(snapshot: Snapshot) -> int:
    """About what a new store and its index will take."""
    rows, index = snapshot.rows, snapshot.index
    if index is None:
        return rows.footprint.live_bytes
    indexed, segment_bytes = index.packed.rows, index.nbytes - index.encoder.nbytes
    each = segment_bytes / indexed if indexed else index.encoder.dim + _LINK_BYTES
    projections = (rows.folder / record.projection_file for record in (snapshot.record, snapshot.previous) if record)
    return (
        rows.footprint.live_bytes + round(each * rows.count) + sum(p.stat().st_size for p in projections if p.exists())
    )


def _check_room(state: State, start: Snapshot, written: int) -> None:
    """To find out by filling the disk would fail the writes of every collection on it."""
    size = _copy_bytes(start)
    headroom = min(max(size // 4, _LEAST_HEADROOM), _MOST_HEADROOM)
    needed, free = size + headroom, files.free_bytes(state.folder)
    if free is not None and free + written < needed - (headroom // 2 if written else 0):  # Once begun, it holds on.
        raise ResourceExhausted(
            f'cannot compact collection "{state.schema.name}": the disk is full, or nearly, and has no room for a '
            f"copy of the live rows and their index. That needs {needed:,} bytes: free {needed - free - written:,} more"
        )


def copy_live_rows(state: State, start: Snapshot, store: Store, for_use: bool = True) -> Indexes:
    with progress.stage("copying live rows", 0.0, 0.2):
        for some in start.rows.blocks(rows_in(start.rows.live)):
            progress.advance(len(store.rows) / start.rows.count)
            store.append(start.rows.batch(some))
            _check_room(state, start, store.rows.footprint.stored_bytes)  # Others may be filling the disk too.
    with progress.stage("indexing them", 0.2, 0.95):
        current, previous = (_carried(record, start, store) for record in (start.record, start.previous))
        generation = start.generation
        if start.index and current and start.rows.count < len(start.rows):  # Else the rows keep their numbers.
            copied = Snapshot(store.rows, None, state.schema.metric)
            generation = caught_up(Generation(current, start.index.with_segments([])), copied)
        if generation:
            _check_room(state, start, store.rows.footprint.stored_bytes)
            generations.save(store.folder, generation)
        save_records(store, generation.record if generation else start.lost, previous)
        manifest.carry_settings(start.rows.settings, store)
        prepare_like(start.rows, store, for_use)
    return Indexes(generation, previous)


def _carried(record: Record | None, start: Snapshot, store: Store) -> Record | None:
    """A generation in the new store. Rows are renumbered, so it keeps its projection but no segment."""
    if record is None:
        return None
    with suppress(DataLoss):  # A projection that is in use is written again from memory.
        arrays = files.load_arrays(start.rows.folder / record.projection_file)
        files.save_arrays(store.folder / record.projection_file, arrays)
    fitted_rows = int(start.rows.live[: record.fitted_rows].sum())
    return replace(record, segments=(), fitted_rows=fitted_rows)


def _replay(before: RowSet, after: RowSet, store: Store) -> None:
    """Bring a copy of `before` up to `after`."""
    store.delete(before.ids[before.live & ~after.live[: len(before)]])
    revised = np.unique(after.revised[len(before.revised) :])
    revised = revised[(revised < len(before)) & after.is_live(revised)]
    rows = store.rows.rows_of(after.ids[revised]).tolist()
    store.commit(revised=dict(zip(rows, after.texts(revised), strict=True)))
    for some in after.blocks(rows_in(after.live, len(before))):
        progress.checkpoint()
        store.append(after.batch(some))
