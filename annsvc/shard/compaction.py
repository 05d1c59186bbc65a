"""Give back the space of dead rows: copy the live ones to a new store, index them, and switch over."""

import shutil
from dataclasses import replace

import numpy as np

from annsvc import progress
from annsvc.index.layout import rows_in
from annsvc.shard import generation as generations
from annsvc.shard.generation import Generation, Record
from annsvc.shard.segments import caught_up
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State, new_store_folder, save_records
from annsvc.storage import files
from annsvc.storage.store import RowSet, Store


def compact(state: State) -> None:
    start = state.snapshot
    if start.rows.count == len(start.rows):
        return
    store = None
    try:
        with files.typed_errors(f'compact collection "{state.schema.name}"'):
            store = Store(new_store_folder(state.folder, state.schema), state.schema)
            _fill_and_switch(state, start, store)
    finally:
        if store and store is not state.store:
            store.close()
        state.remove_other_stores()


def _fill_and_switch(state: State, start: Snapshot, store: Store) -> None:
    with progress.stage("copying live rows", 0.0, 0.2):
        _copy(start.rows, rows_in(start.rows.live), store)
    with progress.stage("indexing them", 0.2, 0.95):
        current, previous = (_carried(state, record, start, store) for record in (start.record, state.previous))
        generation = None
        if start.index and current:
            copied = Snapshot(store.rows, None, state.schema.metric)
            generation = caught_up(Generation(current, start.index.with_segments([])), copied)
            generations.save(store.folder, generation)
        save_records(store, generation.record if generation else state.lost, previous)
    with progress.stage("catching up with later writes", 0.95, 1.0):
        nearly = state.snapshot.rows
        _replay(start.rows, nearly, store)
        with state.indexing, state.writing() as old:
            _replay(nearly, old.rows, store)
            store.set("auto_retune", state.auto_retune)
            state.replace_store(store, generation, previous)


def _carried(state: State, record: Record | None, start: Snapshot, store: Store) -> Record | None:
    """A generation in the new store. Rows are renumbered, so it keeps its projection but no segment."""
    if record is None:
        return None
    source = state.store.folder / record.projection_file
    if source.exists():
        with source.open("rb") as old, files.replacing(store.folder / source.name) as new:
            shutil.copyfileobj(old, new)
    unmeasured = replace(record.calibration, rows=0)  # It will get a new graph, so upkeep calibrates it again.
    fitted_rows = int(start.rows.live[: record.fitted_rows].sum())
    return replace(record, segments=(), fitted_rows=fitted_rows, calibration=unmeasured)


def _copy(source: RowSet, rows: np.ndarray, store: Store) -> None:
    for first in range(0, len(rows), source.block_rows):
        progress.advance(first / len(rows))
        store.append(source.batch(rows[first : first + source.block_rows]))


def _replay(before: RowSet, after: RowSet, store: Store) -> None:
    """Bring a copy of `before` up to `after`."""
    store.delete(before.ids[before.live & ~after.live[: len(before)]])
    _copy(after, rows_in(after.live, len(before)), store)
