"""Count the selected rows that have each value of a field. This reads the field's index, and no row."""

import numpy as np

from annsvc.kernels import facets
from annsvc.storage.fields.column import Column
from annsvc.storage.fields.keys import LEAST_COMPARABLE
from annsvc.storage.fields.selection import Selection

# Keys and their numbers of rows, the commonest first. Those that are as common ascend.
Counts = list[tuple[bytes, int]]
_ALL = 2**62


def commonest(column: Column, among: Selection | np.ndarray, limit: int | None) -> Counts:
    """Where nearly every row is selected, it is the others that are looked at."""
    if isinstance(among, np.ndarray):
        rows, are_left_out = among, False
    elif are_left_out := not among.program.is_filtered and 2 * among.program.live > (size := among.size):
        rows = among.dead
        if column.extent.rows > size:  # The index has gone ahead of this snapshot.
            rows = np.append(rows, np.arange(size, column.extent.rows, dtype=np.int32))
    else:
        rows = among.between(0, among.size)
    joined, found = facets.commonest(column.packed.address, rows, are_left_out, LEAST_COMPARABLE[0], limit or _ALL)
    keys = joined.tobytes()
    return [(keys[start:stop], count) for start, stop, count in found.tolist()]
