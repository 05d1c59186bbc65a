"""Verify everything that a collection has stored, and mend what the originals can."""

from dataclasses import replace

from annsvc.errors import DataLoss
from annsvc.runtime import progress
from annsvc.shard import generation as generations
from annsvc.shard import manifest, segments
from annsvc.shard.generation import Record
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import Indexes, State
from annsvc.storage import files
from annsvc.types import CheckReport


def check(state: State) -> CheckReport:
    with files.typed_errors(f'check collection "{state.schema.name}"'):
        return _check(state)


def _check(state: State) -> CheckReport:
    with progress.stage("verifying rows", 0.0, 0.6):
        problems, store = [], state.store
        mended = [manifest.NAME] * state.mend_manifest()
        try:
            mended += store.mend()
        except DataLoss as error:
            problems.append(str(error))
        state.repairs += [f"{name} was damaged, and is mended" for name in mended]
        store.examine_all()
        rows = state.snapshot.rows
        if damaged := list(rows.damaged):
            problems.append(str(rows.damage(damaged)))
    with progress.stage("verifying the index", 0.6, 0.7):
        _mend_files(state)
        if state.repairs and not problems and rows.count:
            segments.flush(state)
    if not damaged:
        with progress.stage("verifying the indexes of fields and text", 0.7, 1.0):
            _mend_fields(state)
            _mend_text(state)
    repairs, state.repairs = state.repairs, []
    return CheckReport(
        state.schema.name, rows.count, tuple(problems), tuple(repairs), tuple(rows.ids[damaged].tolist())
    )


def _mend_fields(state: State) -> None:
    rows = state.snapshot.rows
    if not rows.fields.is_sound(rows):
        names = rows.fields.names()
        with state.writing() as store:
            store.discard_field_indexes()
        state.repairs.append("the index of a field was damaged, and is built again from the rows")
        rows = state.snapshot.rows
        rows.fields.prepare(names, rows)


def _mend_text(state: State) -> None:
    rows = state.snapshot.rows
    if rows.text and not rows.text.is_sound(rows):
        with state.writing() as store:
            store.discard_text_index()
        state.repairs.append("the text index was damaged, and is built again from the rows")
        if (rows := state.snapshot.rows).text:
            rows.text.prepare(rows)


def _damaged_files(state: State, record: Record) -> list[str]:
    damaged = []
    for name in record.file_names:
        progress.checkpoint()
        try:
            files.load_arrays(state.store.folder / name)
        except DataLoss:
            files.remove(state.store.folder / name)
            damaged.append(name)
    return damaged


def _mend_files(state: State) -> None:
    """The index in memory was verified when it was loaded, so it can write its files again."""
    repairs: list[str] = []

    def mended(now: Snapshot) -> Indexes | None:
        generation, previous = now.generation, now.previous
        if generation is None:
            return None
        repairs.extend(f"{name} was damaged, and is written again" for name in _damaged_files(state, generation.record))
        if previous and (damaged := _damaged_files(state, previous)):
            previous = None if previous.projection_file in damaged else replace(previous, segments=())
            outcome = "a rollback will build it again" if previous else "there is none to roll back to"
            repairs.append(f"the previous generation was damaged, so {outcome}")
        if not repairs:
            return None
        return Indexes(generation, previous, generations.given_queries(now.rows.folder, generation.record))

    state.change_index(mended)
    state.repairs += repairs
