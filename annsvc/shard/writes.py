"""A write as it was asked for, and what several come to when they are resolved against one snapshot."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs import filters, times
from annsvc.inputs.rows import to_json
from annsvc.runtime import limits, progress
from annsvc.shard.snapshot import Snapshot
from annsvc.storage.records import NO_ROWS
from annsvc.storage.store import Store
from annsvc.types import Batch, Filter


@dataclass(eq=False, slots=True)
class Write:
    """The rows that `ids` or `where` names are patched, or else deleted. Then `batch` is added."""

    batch: Batch | None = None
    ids: np.ndarray | None = None
    where: Filter | None = None
    patches: Sequence[str] = ()  # JSON objects: one for each id, or one for all the rows.
    settings: Mapping[str, str] = field(default_factory=dict)  # As JSON.
    load: str | None = None  # The bulk load that it is a part of.
    purge: bool = False  # Whether the rows that have expired are deleted.

    @property
    def has_targets(self) -> bool:
        return self.ids is not None or self.where is not None

    @property
    def nbytes(self) -> int:
        return (self.batch.vectors.nbytes if self.batch else 0) + (0 if self.ids is None else self.ids.nbytes)


class Resolution:
    """Writes that are committed as one, with the result that they would have one after another."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot.pinned()
        self.killed = NO_ROWS
        self.revised: dict[int, bytes] = {}
        self.settings: dict[str, str] = {}
        self._batches: list[Batch] = []

    def take(self, write: Write) -> int | None:
        """How many rows it patches or deletes, or None if that depends on a write that was taken before."""
        count, declared = 0, self.snapshot.times
        if self.settings and (write.batch or write.purge):
            return None
        declared.check(write.ids if len(write.patches) > 1 else None, write.patches)
        if write.batch:
            declared.check(write.batch.ids, write.batch.metadata)
        expired = self.snapshot.moment.expired if write.purge or self._changes_expiry(write) else NO_ROWS
        if write.has_targets:
            rows, patches = self._targets(write)
            if self._depends_on_earlier(write, rows):
                return None
            if patches:
                self.revised |= (texts := self._patched(rows, patches))
                count = len(texts)
            else:
                before, self.killed = len(self.killed), np.union1d(self.killed, rows)
                count = len(self.killed) - before
        if len(expired):
            self.killed = np.union1d(self.killed, expired)
        if write.batch:
            self._batches.append(write.batch)
        self.settings |= write.settings
        return count

    def _changes_expiry(self, write: Write) -> bool:
        """Then the rows that have expired must go in the same step, or they would come back."""
        field = self.snapshot.times.expiry
        return times.EXPIRY_FIELD in write.settings and times.declared_in(write.settings).expiry != field

    def _targets(self, write: Write) -> tuple[np.ndarray, Sequence[str]]:
        if write.ids is None:
            return self.snapshot.matching(write.where), write.patches
        rows, patches = self.snapshot.rows_of(write.ids), write.patches
        if len(patches) > 1:
            patches = [patches[at] for at in np.flatnonzero(rows >= 0).tolist()]
        return rows[rows >= 0], patches

    def _depends_on_earlier(self, write: Write, rows: np.ndarray) -> bool:
        if not (self.settings or self.revised or self._batches or len(self.killed)):
            return False
        if self.settings or (write.patches and np.isin(rows, self.killed).any()):
            return True
        if self.snapshot.times.expiry and not self.revised.keys().isdisjoint(rows.tolist()):  # They may have expired.
            return True
        ids = self.snapshot.rows.ids[rows] if write.ids is None else write.ids
        if any(not set(ids.tolist()).isdisjoint(batch.ids.tolist()) for batch in self._batches):
            return True
        if write.where is None:
            return False
        texts = (text for batch in self._batches for text in batch.metadata or [""])
        where = {name: value for name, value in write.where.items() if name not in self.snapshot.times.instants}
        return bool(self.revised) or any(_may_match(where, json.loads(text or "{}")) for text in texts)

    def _patched(self, rows: np.ndarray, patches: Sequence[str]) -> dict[int, bytes]:
        stored, parsed = self.snapshot.rows, cycle(json.loads(f"[{','.join(patch or '{}' for patch in patches)}]"))
        texts: dict[int, bytes] = {}
        for some in stored.blocks(rows):
            progress.checkpoint()
            for row, fields in zip(some.tolist(), stored.metadata(some), strict=True):
                newer = texts.get(row) or self.revised.get(row)
                texts[row] = _merged(json.loads(newer) if newer else fields, next(parsed))
                if len(texts[row]) > limits.MAX_METADATA_BYTES:
                    raise InvalidArgument(
                        f"the metadata of the row with id {stored.ids[[row]].tolist()[0]!r} would take "
                        f"{len(texts[row]):,} bytes; the limit is {limits.MAX_METADATA_BYTES:,}"
                    )
        return texts

    @property
    def batch(self) -> Batch | None:
        if len(batches := self._batches) < 2:
            return batches[0] if batches else None
        return Batch(
            np.concatenate([batch.ids for batch in batches]),
            np.concatenate([batch.vectors for batch in batches]),
            [text for batch in batches for text in batch.metadata or [""] * len(batch)],
        )

    def commit(self, store: Store) -> None:
        store.commit(self.batch, self.killed, self.revised, self.settings)


def _may_match(where: Filter, fields: dict[str, Any]) -> bool:
    """False only where the filter demands a plain value that the row lacks. That tells documents apart.

    The filter may name no time field, since one instant has many spellings.
    """
    plain = {name: value for name, value in where.items() if name[:1] != "$" and type(value) in (str, int)}
    return all(value in filters.values_at(fields, name) for name, value in plain.items())


def _merged(fields: dict[str, Any], patch: dict[str, Any]) -> bytes:
    for name, value in patch.items():
        if value is None:
            fields.pop(name, None)
        else:
            fields[name] = value
    return to_json(fields).encode()
