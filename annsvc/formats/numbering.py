"""Keep rows without ids from overwriting others, while letting an interrupted load run again."""

import numpy as np

from annsvc.api import Collection
from annsvc.errors import FailedPrecondition
from annsvc.formats.source import FileRows, Source
from annsvc.types import Rows, Schema

_MAX_ID = 2**63 - 1


def count_stored(source: Source, collection: Collection, schema: Schema) -> int:
    """How many of the source's first rows an earlier run has stored. Refuses if a number belongs to another row."""
    if not collection.count():
        return 0
    stored, unbroken = 0, True
    for rows in source.batches(schema):
        if schema.id_type == "int" and not collection.page(after=int(rows.ids[0]) - 1, limit=1):
            break  # No later number is taken.
        found = collection.get(rows.ids)
        known = set(found.ids.tolist())
        present = np.array([row_id in known for row_id in rows.ids.tolist()])
        if (taken := _first_difference(rows, np.flatnonzero(present), found)) is not None:
            raise FailedPrecondition(
                f'the files have no ids, and collection "{schema.name}" already has a different row numbered {taken}, '
                f"so nothing was stored. Pass --first-id {_free_number(collection)} to add these rows after the "
                "others, or --overwrite to replace the rows that have their numbers"
            )
        if unbroken:
            unbroken = bool(present.all())
            stored += len(present) if unbroken else int(present.argmin())
    return stored


def _first_difference(rows: FileRows, positions: np.ndarray, found: Rows) -> int | str | None:
    same = (rows.vectors[positions] == found.vectors).all(axis=1)
    for at, position in enumerate(positions):
        if not same[at] or (rows.metadata[position] if rows.metadata else {}) != found.metadata[at]:
            return found.ids[at]
    return None


def _free_number(collection: Collection) -> int:
    """One past the highest id, by bisection. String ids have no such order, so the count has to do."""
    if collection.id_type == "str":
        return collection.count()
    low, high = -1, _MAX_ID
    while low < high:
        middle = (low + high) // 2
        if above := collection.page(after=middle, limit=1):
            low = int(above.ids[0])
        else:
            high = middle
    return low + 1
