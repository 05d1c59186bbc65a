"""Read the SQLite catalogue of format version 1 into a journal. Rows keep their numbers, so the index stays valid."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from annsvc.errors import DataLoss, FailedPrecondition
from annsvc.storage import files, records
from annsvc.storage.journal import JOURNAL, OUTLINE, Journal
from annsvc.storage.records import Change

CATALOGUE = "catalogue.sqlite"
_COMMIT_ROWS = 16_384


def migrate(folder: Path, id_type: str) -> None:
    """Write the journal beside the catalogue, which stays the truth until the manifest says otherwise."""
    try:
        _convert(Journal.create(folder), id_type, lenient=False)
        files.sync_folder(folder)
    except BaseException:
        for name in (JOURNAL, OUTLINE):
            files.remove(folder / name)
        raise


def in_memory(folder: Path, id_type: str, *, lenient: bool = False) -> Journal:
    """For a disk that is full or read-only, or must be left as it is."""
    pair = files.MemoryFile(folder / JOURNAL), files.MemoryFile(folder / OUTLINE)
    _convert(Journal(*pair), id_type, lenient)
    return Journal(*pair)


def _convert(journal: Journal, id_type: str, lenient: bool) -> None:
    path = journal.file.path.with_name(CATALOGUE)
    if not path.is_file():
        raise DataLoss(f"{CATALOGUE} is missing")
    # Neither way writes or takes a lock. The second reads the log that a kill leaves, without shared memory.
    log = path.with_name(f"{CATALOGUE}-wal")
    manner = "mode=ro&vfs=unix-none" if log.exists() and log.stat().st_size else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{manner}", uri=True)) as catalogue:
            catalogue.execute("PRAGMA locking_mode=EXCLUSIVE")
            [(version,)] = catalogue.execute("PRAGMA user_version")
            files.check_version(CATALOGUE, version)
            [(verdict,)] = [("ok",)] if lenient else catalogue.execute("PRAGMA integrity_check(1)")
            if verdict != "ok":
                raise ValueError(verdict)
            for first_row, change in _changes(catalogue, id_type):
                journal.append(change, first_row)
    except (sqlite3.Error, IndexError, TypeError, ValueError) as error:
        if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CANTOPEN", "SQLITE_IOERR", "SQLITE_NOMEM")):
            raise FailedPrecondition(f"cannot read {CATALOGUE}: {error}") from error
        raise DataLoss(f"{CATALOGUE} is damaged ({error})") from error


def _changes(catalogue: sqlite3.Connection, id_type: str) -> Iterator[tuple[int, Change]]:
    data = bytearray()
    for first_row, checksums in catalogue.execute("SELECT first_row, checksums FROM batches ORDER BY first_row"):
        if first_row * 4 != len(data):
            raise ValueError(f"it has lost its record of row {len(data) // 4}")
        data += checksums
    sums = np.frombuffer(data, "<u4")
    ids = np.zeros(len(sums), np.int64) if id_type == "int" else np.full(len(sums), "", object)
    live, cursor = np.zeros(len(sums), bool), catalogue.execute("SELECT id, row FROM live")
    while page := cursor.fetchmany(_COMMIT_ROWS):
        some_ids, rows = map(list, zip(*page, strict=True))
        ids[rows], live[rows] = some_ids, True
    for first in range(0, len(sums), _COMMIT_ROWS):
        part = slice(first, first + _COMMIT_ROWS)
        found = catalogue.execute(
            "SELECT row, CAST(json AS BLOB), checksum FROM metadata WHERE row >= ? AND row < ?", (first, part.stop)
        )
        texts = {row: _sealed(row, text, checksum) for row, text, checksum in found if live[row]}
        dead = first + np.flatnonzero(~live[part])
        yield first, Change(ids[part], sums[part], dead, list(texts), list(texts.values()))
    yield len(sums), Change(settings=dict(catalogue.execute("SELECT name, json FROM settings")))


def _sealed(row: int, text: bytes, checksum: int) -> bytes:
    """Metadata that was damaged stays so."""
    is_sound = records.sealed(0, text)[: records.CRC_BYTES] == (checksum % 2**32).to_bytes(records.CRC_BYTES, "little")
    return records.sealed(row if is_sound else row + 1, text)
