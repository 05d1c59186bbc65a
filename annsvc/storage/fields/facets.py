"""Count the selected rows that have each value of a field. This reads the field's index, and no row."""

from collections import Counter

import numpy as np

from annsvc.storage.fields.column import Column, Side
from annsvc.storage.fields.selection import Selection

_TALLIED = 4  # With up to so many keys for each entry, a table of all the keys is quicker than a sort of the entries.


def counts_by_key(column: Column, among: Selection | np.ndarray, limit: int | None) -> Counter[bytes]:
    """With a limit, keys may be left out that cannot be among so many commonest."""
    if isinstance(among, Selection) and not among.program.is_filtered and 2 * among.count > among.size:
        absent = np.append(among.dead, np.arange(among.size, column.extent.rows, dtype=np.int32))
        tallies = [_tally_of_others(side, absent) for side in column.sides]
    else:
        rows = among.rows if isinstance(among, Selection) else among
        tallies = [_tally(side, side.places_of(rows)[1]) for side in column.sides]
    counts = Counter[bytes]()
    for side, (keys, numbers) in zip(column.sides, tallies, strict=True):
        first = keys.searchsorted(side.first_comparable)
        keys, numbers = keys[first:], numbers[first:]
        if limit and len(keys) > limit and not any(len(others) for others, _ in tallies[1:]):
            best = np.argsort(-numbers, kind="stable")[:limit]
            keys, numbers = keys[best], numbers[best]
        counts.update(dict(zip(side.keys(keys), numbers.tolist(), strict=True)))
    return counts


def _tally(side: Side, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the keys that the rows at these places have, ascending, and how many have each."""
    entries, offsets = side.entries_at(places)[1], side.run.offsets
    entries.sort()
    if len(offsets) > _TALLIED * len(entries):
        return np.unique(offsets.searchsorted(entries, "right") - 1, return_counts=True)
    before = entries.searchsorted(offsets)
    numbers = before[1:] - before[:-1]
    return (keys := numbers.nonzero()[0]), numbers[keys]


def _tally_of_others(side: Side, absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_tally`, for all of a side's rows but these."""
    numbers = np.diff(side.run.offsets)
    keys, fewer = _tally(side, np.append(side.places_of(absent)[1], side.overruled))
    numbers[keys] -= fewer
    return (keys := numbers.nonzero()[0]), numbers[keys]
