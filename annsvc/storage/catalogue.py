"""The catalogue in SQLite: which row holds each id, every row's metadata and checksum, and settings.

A transaction here is the only commit point of a write. Users' values are always bound parameters.
"""

import json
import sqlite3
import threading
import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from annsvc.errors import DataLoss, FailedPrecondition
from annsvc.inputs.rows import to_json
from annsvc.storage import files

_TABLES = """
CREATE TABLE live (id PRIMARY KEY, row INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE metadata (row INTEGER PRIMARY KEY, json BLOB NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE batches (first_row INTEGER PRIMARY KEY, checksums BLOB NOT NULL);
CREATE TABLE settings (name TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
"""
_PAGE = 20_000


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    for pragma in ("synchronous=FULL", "fullfsync=ON", "temp_store=MEMORY", f"journal_size_limit={4 << 20}"):
        connection.execute(f"PRAGMA {pragma}")
    return connection


class Catalogue:
    """Writes come from one thread at a time. Reads have their own connection, and never wait for a write."""

    @staticmethod
    def create(path: Path) -> None:
        with closing(_connect(path)) as connection:
            connection.executescript(
                f"PRAGMA journal_mode=WAL; BEGIN; PRAGMA user_version={files.FORMAT_VERSION}; {_TABLES} COMMIT;"
            )

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise DataLoss(f"{path.name} is missing")
        self._writer, self._reader = _connect(path), _connect(path)
        # After a compaction, readers keep the old catalogue for as long as they hold its rows.
        weakref.finalize(self, self._reader.close)
        self._reading = threading.Lock()
        self._closed = False
        [(version,)] = self._read("PRAGMA user_version")
        files.check_version(path.name, version)
        if version < 1:
            raise DataLoss(f"{path.name} is empty")

    def _read(self, sql: str, *parameters: Any) -> list[Any]:
        with self._reading, files.typed_errors("read the collection"):
            if self._closed:
                raise FailedPrecondition("the collection was closed or dropped")
            return self._reader.execute(sql, parameters).fetchall()

    def checksums(self) -> np.ndarray:
        """The checksum of every row ever committed."""
        data = bytearray()
        for first_row, checksums in self._read("SELECT first_row, checksums FROM batches ORDER BY first_row"):
            if first_row * 4 != len(data) or not isinstance(checksums, bytes) or len(checksums) % 4:
                raise DataLoss(f"the catalogue has lost its record of row {len(data) // 4}")
            data += checksums
        return np.frombuffer(data, "<u4")

    def live(self) -> Iterator[tuple[list[Any], list[int]]]:
        """Every id with its row, in pages."""
        after: Any = -np.inf  # SQLite orders numbers before text.
        while True:
            # Two JSON lists cross into Python several times faster than a tuple for each row.
            [(ids, rows)] = self._read(
                "SELECT json_group_array(id), json_group_array(row) "
                "FROM (SELECT id, row FROM live WHERE id > ? ORDER BY id LIMIT ?)",
                after,
                _PAGE,
            )
            if not (ids := json.loads(ids)):
                return
            yield ids, json.loads(rows)
            after = ids[-1]

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or -1."""
        result = np.full(len(ids), -1)
        # A load's ids often lie beyond all stored ones, which one probe can show.
        if len(ids) > 100 and ids.dtype.kind == "i" and not self._any_between(int(ids.min()), int(ids.max())):
            return result
        [(found,)] = self._read(
            "SELECT json_group_array(json_array(asked.key, live.row)) "
            "FROM json_each(?) AS asked CROSS JOIN live ON live.id = +asked.value",
            to_json(ids.tolist()),
        )
        positions, rows = np.array(json.loads(found), np.int64).reshape(-1, 2).T
        result[positions] = rows
        return result

    def _any_between(self, low: int, high: int) -> bool:
        return bool(self._read("SELECT 1 FROM live WHERE id BETWEEN ? AND ? LIMIT 1", low, high))

    def metadata(self, rows: np.ndarray) -> list[bytes | None]:
        """Each row's metadata as JSON: empty if it has none, and None if it is damaged."""
        found = self._read(
            "SELECT row, json, checksum FROM metadata WHERE row IN (SELECT value FROM json_each(?))",
            to_json(rows.tolist()),
        )
        texts = {row: _verified(text, checksum) for row, text, checksum in found}
        return [texts.get(row, b"") for row in rows.tolist()]

    def metadata_between(self, start: int, stop: int) -> Iterator[list[tuple[int, bytes | None]]]:
        """The rows in the range that have metadata, with it, in pages."""
        while start < stop and (
            page := self._read(
                "SELECT row, json, checksum FROM metadata WHERE row >= ? AND row < ? LIMIT 2000", start, stop
            )
        ):
            yield [(row, _verified(text, checksum)) for row, text, checksum in page]
            start = page[-1][0] + 1

    def setting(self, name: str, default: Any = None) -> Any:
        found = self._read("SELECT json FROM settings WHERE name = ?", name)
        return json.loads(found[0][0]) if found else default

    def problems(self) -> list[str]:
        return [line for (line,) in self._read("PRAGMA integrity_check(5)") if line != "ok"]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            self._writer.execute("BEGIN IMMEDIATE")
            yield
            self._writer.execute("COMMIT")
        finally:
            if self._writer.in_transaction:
                self._writer.execute("ROLLBACK")

    def add(self, first_row: int, ids: np.ndarray, checksums: np.ndarray, metadata: Sequence[str] | None) -> None:
        self._writer.execute("INSERT INTO batches VALUES (?, ?)", (first_row, checksums.astype("<u4").tobytes()))
        self._writer.execute(
            "INSERT OR REPLACE INTO live SELECT value, key + ? FROM json_each(?)", (first_row, to_json(ids.tolist()))
        )
        encoded = ((row, text.encode()) for row, text in enumerate(metadata or (), first_row) if text)
        self._writer.executemany(
            "INSERT INTO metadata VALUES (?, ?, ?)", ((row, text, zlib.crc32(text)) for row, text in encoded)
        )

    def revise(self, texts: dict[int, bytes]) -> None:
        values = ((row, text, zlib.crc32(text)) for row, text in texts.items())
        self._writer.executemany("INSERT OR REPLACE INTO metadata VALUES (?, ?, ?)", values)

    def remove(self, ids: np.ndarray) -> None:
        self._writer.execute("DELETE FROM live WHERE id IN (SELECT +value FROM json_each(?))", (to_json(ids.tolist()),))

    def set(self, name: str, value: Any) -> None:
        self._writer.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def stop_reading(self) -> None:
        with self._reading:
            self._closed = True
            self._reader.close()

    def stop_writing(self) -> None:
        self._writer.close()


def _verified(text: object, checksum: int) -> bytes | None:
    return text if isinstance(text, bytes) and zlib.crc32(text) == checksum else None
