"""Read the SQLite catalogue of format version 1 into a journal. Rows keep their numbers, so the index stays valid."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from annsvc.errors import DataLoss, FailedPrecondition
from annsvc.storage import files, records
from annsvc.storage.journal import HEADER_COPY, JOURNAL, Journal
from annsvc.storage.records import Change

CATALOGUE = "catalogue.sqlite"
WHOLE = "migrated"  # A setting that is there if no id was lost on the way.
_COMMIT_ROWS = 16_384


def migrate(folder: Path, id_type: str) -> None:
    """Write the journal beside the catalogue, which stays the truth until the manifest says otherwise."""
    try:
        _convert(Journal.create(folder), id_type, lenient=False)
        files.sync_folder(folder)
    except BaseException:
        for name in (JOURNAL, HEADER_COPY):
            files.remove(folder / name)
        raise


def in_memory(folder: Path, id_type: str, *, lenient: bool = False) -> Journal:
    """For a disk that is full or read-only, or must be left as it is."""
    pair = files.MemoryFile(folder / JOURNAL), files.MemoryFile(folder / HEADER_COPY)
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
            for first_row, change in _Reader(catalogue, lenient).changes(id_type):
                journal.append(change, first_row)
    except (sqlite3.Error, IndexError, TypeError, ValueError) as error:
        if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CANTOPEN", "SQLITE_IOERR", "SQLITE_NOMEM")):
            raise FailedPrecondition(f"cannot read {CATALOGUE}: {error}") from error
        raise DataLoss(f"{CATALOGUE} is damaged ({error})") from error


class _Reader:
    """If lenient, it reads around a damaged page, and the rows that were on it fail their checksums or are missing."""

    def __init__(self, catalogue: sqlite3.Connection, lenient: bool) -> None:
        self._catalogue, self._lenient, self._whole = catalogue, lenient, True

    def _table(self, query: str) -> Iterator[tuple]:
        for order in ("ASC", "DESC"):
            try:
                yield from self._catalogue.execute(f"{query} ORDER BY 1 {order}")
                return
            except sqlite3.DatabaseError:
                if not self._lenient:
                    raise
                self._whole = False

    def _texts(self, start: int, stop: int) -> dict[int, bytes]:
        query = "SELECT row, CAST(json AS BLOB), checksum FROM metadata WHERE row >= ? AND row < ?"
        try:
            return {found[0]: _sealed(*found) for found in self._catalogue.execute(query, (start, stop))}
        except sqlite3.DatabaseError:
            if not self._lenient:
                raise
        middle = (start + stop) // 2
        return self._texts(start, middle) | self._texts(middle, stop) if middle > start else {start: b"lost"}

    def changes(self, id_type: str) -> Iterator[tuple[int, Change]]:
        if list(self._table("SELECT * FROM pragma_integrity_check")) != [("ok",)]:
            self._whole = False
            if not self._lenient:
                raise ValueError("it fails SQLite's integrity check")
        batches = dict(self._table("SELECT first_row, checksums FROM batches"))
        sums = np.zeros(max((first + len(data) // 4 for first, data in batches.items()), default=0), "<u4")
        for first, data in batches.items():
            sums[first : first + len(data) // 4] = np.frombuffer(data, "<u4")
        ids = np.zeros(len(sums), np.int64) if id_type == "int" else np.full(len(sums), "", object)
        live = np.zeros(len(sums), bool)
        for row_id, row in self._table("SELECT id, row FROM live"):
            if self._lenient and row >= len(sums):
                self._whole = False
            else:
                ids[row], live[row] = row_id, True
        if id_type == "int":  # Dead rows have lost their ids, and must not hide an older live row under the same one.
            ids[~live] = np.setdiff1d(np.arange(len(ids) + 1), ids[live])[0]
        for first in range(0, len(sums), _COMMIT_ROWS):
            part = slice(first, min(first + _COMMIT_ROWS, len(sums)))
            texts = {row: text for row, text in self._texts(first, part.stop).items() if live[row]}
            dead = first + np.flatnonzero(~live[part])
            yield first, Change(ids[part], sums[part], dead, list(texts), list(texts.values()))
        settings = dict(self._table("SELECT name, json FROM settings"))
        yield len(sums), Change(settings=settings | ({WHOLE: "true"} if self._whole else {}))


def _sealed(row: int, text: bytes, checksum: int) -> bytes:
    """Metadata that was damaged stays so."""
    is_sound = records.sealed(0, text)[: records.CRC_BYTES] == (checksum % 2**32).to_bytes(records.CRC_BYTES, "little")
    return records.sealed(row if is_sound else row + 1, text)
