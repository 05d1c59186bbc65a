"""A store's field indexes: made when a filter first names a field, kept up by writes, and saved beside the rows.

They are derived from the rows. Each carries an extent of how far it has come and can be brought from there to any
moment, so a file that is behind, missing or damaged costs only time, and threads that race lose only work.
"""

import hashlib
import logging
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from annsvc.errors import DataLoss, Error
from annsvc.inputs import filters
from annsvc.runtime import progress
from annsvc.storage import files, forks
from annsvc.storage.fields.column import Base, Column, Extent, Run
from annsvc.storage.fields.keys import AS_EXPIRY, AS_INSTANTS, key_of, keyer
from annsvc.storage.fields.selection import Selector
from annsvc.storage.indexed import IndexedRows

log = logging.getLogger("annsvc")
MAX_FIELDS = 64  # Beyond so many, the index that was made first is dropped.
_LISTING, _PREFIX = "fields.json", "field-"
# Release 0.2.0 would take an index of times for that of a field. It never sees one, under this prefix and this key.
_TIMES_PREFIX, _TIMES = "times-", "times"
STEP_ROWS = 16_384  # Indexed at once. A query that runs out of time leaves its whole steps to the next one.
_MOST_BEHIND = 1024  # A write makes up for so many rows besides its own.
_PARSED_ROWS = 512  # Parsing JSON holds the interpreter, so other threads get a turn after so many.
LEAST_UNSAVED, _UNSAVED_SHARE = 1024, 64  # A file is written once it lacks so many rows, and one in so many.


def _extent_of(rows: IndexedRows) -> Extent:
    return Extent(len(rows), len(rows.revised))


def _is_of_times(name: str) -> bool:
    return name.startswith((AS_INSTANTS, AS_EXPIRY))


def _runs(rows: IndexedRows, which: np.ndarray, names: Iterable[str]) -> dict[str, Run]:
    """The entries of some rows for each field. Their JSON is parsed once for all the fields."""
    keys: dict[str, list[list[bytes]]] = {name: [] for name in names}
    keyers = {name: keyer(name) for name in keys if name != filters.ID}
    for first in range(0, len(which) if keyers else 0, _PARSED_ROWS):
        parsed = rows.metadata(which[first : first + _PARSED_ROWS])
        for name, keys_of in keyers.items():
            keys[name] += map(keys_of, parsed)
    if filters.ID in keys:
        keys[filters.ID] = [[key_of(value)] for value in rows.ids[which].tolist()]
    return {name: Run.of(zip(which.tolist(), each, strict=True)) for name, each in keys.items()}


class _Columns(dict[str, Column]):
    """The indexes as of one moment, by field."""

    def __init__(self, fields: "Fields", rows: IndexedRows, columns: dict[str, Column]) -> None:
        super().__init__(columns)
        self._fields, self._rows = fields, rows

    def __missing__(self, name: str) -> Column:
        if len(self) >= MAX_FIELDS:
            self.clear()
        column = self[name] = self._fields.column(name, self._rows)
        return column


class Fields:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._columns: dict[str, Column] = {}
        self._saved: dict[str, Extent] = {}
        self._latest, self._revised, self._checksums = Extent(0, 0), np.empty(0, np.int32), np.empty(0, np.uint32)
        # Only those who need the same index wait for the one who is making it.
        self._making: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._saving = threading.Lock()

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self._columns.copy().values())

    def follow(self, rows: IndexedRows, time_fields: frozenset[str] = frozenset()) -> Selector:
        """Take in a write. An index that is still being made is left to its maker."""
        extent, written = _extent_of(rows), self._note(rows)
        behind: dict[Extent, dict[str, Column]] = {}
        for name, column in self._columns.copy().items():
            if extent.reaches(column.extent) and extent.since(column.extent) <= written + _MOST_BEHIND:
                behind.setdefault(column.extent, {})[name] = column
        current: dict[str, Column] = {}
        # The write has taken place, so nothing here may fail it. A filter that needs the index meets the error.
        with suppress(Error, OSError), progress.watched_by(None):
            for columns in behind.values():
                current |= self._brought_to(rows, columns)
        return Selector(rows, _Columns(self, rows, current).__getitem__, time_fields)

    def is_ready(self, name: str, rows: IndexedRows) -> bool:
        """Whether `column` would take only a moment."""
        held = self._columns.get(name)
        return not len(rows) or (held is not None and _extent_of(rows).since(held.extent) <= _MOST_BEHIND)

    def column(self, name: str, rows: IndexedRows) -> Column:
        """The index of a field as of these rows: from memory, from its file or from the rows' JSON."""
        self._note(rows)
        lock = self._making.setdefault(name, forks.reader_lock())
        with progress.holding(lock), files.typed_errors(f"index the field {name!r:.80}"):
            column = self._columns.get(name) or self._load(name) or Column.empty(len(rows.revised))
            self._columns.setdefault(name, column)
            for oldest in list(self._columns)[:-MAX_FIELDS]:
                self._columns.pop(oldest, None)
                self._saved.pop(oldest, None)
            column = self._brought_to(rows, {name: column})[name]
        if column.is_crowded and column.extent == _extent_of(rows) == self._latest:
            self._keep(name, column := column.folded())
        return column

    def _note(self, rows: IndexedRows) -> int:
        """Remember the latest moment seen. Returns how far that moved."""
        moved = max(_extent_of(rows).since(self._latest), 0)
        if moved:
            self._revised, self._checksums, self._latest = rows.revised, rows.checksums, _extent_of(rows)
        return moved

    def _brought_to(self, rows: IndexedRows, columns: dict[str, Column]) -> dict[str, Column]:
        """Columns of one extent as of these rows, which may be older than they are."""
        start, goal = next(iter(columns.values())).extent, _extent_of(rows)
        for which, extent, whole in self._steps(start, goal):
            runs = _runs(rows, which, columns)
            columns = {name: column.with_rows(extent, which, runs[name]) for name, column in columns.items()}
            for name in columns if whole and goal.reaches(start) else ():
                self._keep(name, columns[name])
            progress.checkpoint()
        return columns

    def _steps(self, start: Extent, goal: Extent) -> Iterator[tuple[np.ndarray, Extent, bool]]:
        """Rows to read, the extent that they lead to, and whether a column is then true to that extent."""
        if start.revised != goal.revised:
            changed = np.unique(self._revised[min(start.revised, goal.revised) : max(start.revised, goal.revised)])
            changed = changed[changed < min(start.rows, goal.rows)]
            for first in range(0, len(changed) or 1, STEP_ROWS):
                last = first + STEP_ROWS >= len(changed)
                yield changed[first : first + STEP_ROWS], Extent(start.rows, goal.revised), last
        for first in range(start.rows, goal.rows, STEP_ROWS):
            stop = min(first + STEP_ROWS, goal.rows)
            yield np.arange(first, stop, dtype=np.int32), Extent(stop, goal.revised), True

    def _keep(self, name: str, column: Column) -> None:
        if (held := self._columns.get(name)) and column.extent.reaches(held.extent):
            self._columns[name] = column

    def names(self) -> list[str]:
        """The fields that have an index, in memory or in a file, the oldest first."""
        try:
            listing = files.load_json(self._folder / _LISTING)
            listed = [*listing["fields"], *listing.get(_TIMES, ())]
        except (Error, OSError):
            listed = []
        held = self._columns.copy()
        return [*(name for name in listed if name not in held), *held][-MAX_FIELDS:]

    def prepare(self, names: Iterable[str], rows: IndexedRows) -> None:
        """Make these indexes now, so that no query has to."""
        for name in names:
            self.column(name, rows)

    def is_sound(self, rows: IndexedRows) -> bool:
        """Whether every index, both in memory and in its file, gives the live rows their own values."""
        for name in self.names():
            apart = Fields(self._folder)  # It holds no column, so it keeps none of those that it brings up to date.
            apart._note(rows)
            held, stored = self._columns.get(name), apart._load(name)
            if stored is None and self._path(name).exists():
                return False
            found = [owner._brought_to(rows, {name: each}) for owner, each in ((self, held), (apart, stored)) if each]
            expected = apart._brought_to(rows, {name: Column.empty(len(rows.revised))})[name].entries_of(rows.live)
            if not all(all(map(np.array_equal, each[name].entries_of(rows.live), expected)) for each in found):
                return False
        return True

    def erase(self) -> None:
        names = files.names_in(self._folder)
        files.erase(self._folder, [name for name in names if name.startswith((_LISTING, _PREFIX, _TIMES_PREFIX))])

    def _is_unsaved(self, name: str, column: Column) -> bool:
        lacking = column.extent.since(self._saved.get(name, Extent(0, 0)))
        return lacking >= max(LEAST_UNSAVED, column.extent.rows // _UNSAVED_SHARE)

    def due(self, rows: IndexedRows) -> bool:
        return any(column.is_crowded or self._is_unsaved(name, column) for name, column in self._columns.copy().items())

    def save(self, rows: IndexedRows) -> None:
        """Fold and write the indexes that are due. A failure to write costs only time at the next start."""
        with self._saving:
            unsaved = {}
            for name, column in self._columns.copy().items():
                if self._is_unsaved(name, column):
                    unsaved[name] = column = column.folded()
                elif column.is_crowded:
                    column = column.folded()
                else:
                    continue
                self._columns[name] = column  # Even if a write came between: the next one makes up for it.
            if unsaved:
                self._write(unsaved)

    def _path(self, name: str) -> Path:
        prefix = _TIMES_PREFIX if _is_of_times(name) else _PREFIX
        return self._folder / f"{prefix}{hashlib.sha256(key_of(name)).hexdigest()[:32]}.npz"

    def _write(self, columns: dict[str, Column]) -> None:
        self._saved |= {name: column.extent for name, column in columns.items()}  # After a failure too, not to spin.
        try:
            names = self.names()
            plain, of_times = list(filterfalse(_is_of_times, names)), list(filter(_is_of_times, names))
            files.save_json(self._folder / _LISTING, {"fields": plain} | ({_TIMES: of_times} if of_times else {}))
            for name, column in columns.items():
                stamp = [*column.extent, *self._fingerprint(column.extent)]
                files.save_arrays(self._path(name), {"stamp": np.array(stamp), **column.base.run._asdict()})
            for file in set(files.names_in(self._folder)) - {self._path(name).name for name in names}:
                if file.startswith((_PREFIX, _TIMES_PREFIX)):
                    files.remove(self._folder / file)
        except (Error, OSError) as error:
            log.warning("the index of a field could not be saved in %s: %s", self._folder, error)

    def _fingerprint(self, extent: Extent) -> list[int]:
        """Tells a file from one that was copied in from another history of the store."""
        return [
            *self._checksums[extent.rows - 1 : extent.rows].tolist(),
            *self._revised[: extent.revised][-1:].tolist(),
        ]

    def _load(self, name: str) -> Column | None:
        try:
            arrays = files.load_arrays(self._path(name))
        except (DataLoss, OSError):
            return None
        count, revised, *fingerprint = arrays["stamp"].tolist()
        extent = Extent(count, revised)
        if not self._latest.reaches(extent) or fingerprint != self._fingerprint(extent):
            return None
        self._saved[name] = extent
        return Column(extent, Base(Run(*(arrays[part] for part in Run._fields)), count))
