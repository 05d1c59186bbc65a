"""Give back the space of dead rows and superseded metadata: copy what is live to a new store, index it, and switch."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from annsvc import progress
from annsvc.errors import DataLoss
from annsvc.index.layout import rows_in
from annsvc.shard import generation as generations
from annsvc.shard import manifest
from annsvc.shard.generation import Generation, Record
from annsvc.shard.segments import caught_up
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State, save_records
from annsvc.storage import files
from annsvc.storage.rows import RowSet
from annsvc.storage.store import Store


def compact(state: State) -> None:
    rows = state.snapshot.rows
    if rows.count == len(rows) and not len(rows.revised) and not rows.waste and not state.store.journal_damaged:
        return
    with state.writing():  # Settles an earlier switch, which would take the new store for its leftover.
        start, folder = state.snapshot, manifest.new_store_folder(state.folder)
    try:
        with files.typed_errors(f'compact collection "{state.schema.name}"'):
            _fill_and_switch(state, start, Store.create(folder, state.schema))
    finally:
        state.discard(folder)


def _fill_and_switch(state: State, start: Snapshot, store: Store) -> None:
    with progress.stage("copying live rows", 0.0, 0.2):
        _copy(start.rows, rows_in(start.rows.live), store)
    with progress.stage("indexing them", 0.2, 0.95):
        current, previous = (_carried(record, start, store) for record in (start.record, start.previous))
        generation = None
        if start.index and current:
            copied = Snapshot(store.rows, None, state.schema.metric)
            generation = caught_up(Generation(current, start.index.with_segments([])), copied)
            generations.save(store.folder, generation)
        save_records(store, generation.record if generation else start.lost, previous)
        store.rows.fields.prepare(start.rows.fields.names(), store.rows)
    with progress.stage("catching up with later writes", 0.95, 1.0):
        nearly = state.snapshot.rows
        _replay(start.rows, nearly, store)
        with state.indexing, state.writing() as old:
            _replay(nearly, old.rows, store)
            manifest.carry_settings(old.settings, store)
            state.replace_store(store, generation, previous)


def _carried(record: Record | None, start: Snapshot, store: Store) -> Record | None:
    """A generation in the new store. Rows are renumbered, so it keeps its projection but no segment."""
    if record is None:
        return None
    with suppress(DataLoss):  # A projection that is in use is written again from memory.
        arrays = files.load_arrays(start.rows.folder / record.projection_file)
        files.save_arrays(store.folder / record.projection_file, arrays)
    fitted_rows = int(start.rows.live[: record.fitted_rows].sum())
    return replace(record, segments=(), fitted_rows=fitted_rows)


def _copy(source: RowSet, rows: np.ndarray, store: Store) -> None:
    for some in source.blocks(rows):
        progress.advance(int(some[0] - rows[0]) / int(rows[-1] + 1 - rows[0]))
        store.append(source.batch(some))


def _replay(before: RowSet, after: RowSet, store: Store) -> None:
    """Bring a copy of `before` up to `after`."""
    store.delete(before.ids[before.live & ~after.live[: len(before)]])
    revised = np.unique(after.revised[len(before.revised) :])
    revised = revised[(revised < len(before)) & after.is_live(revised)]
    store.revise(dict(zip(store.rows.rows_of(after.ids[revised]).tolist(), after.texts(revised), strict=True)))
    _copy(after, rows_in(after.live, len(before)), store)
