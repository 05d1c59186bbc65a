"""Find a row by its own vector, without fail: a table from a hash of each vector to its node.

Links and codes nearly always find it too. But an outlier may have few links that lead to it, and a row that the
projection keeps little of may score worse than its neighbours.
"""

import numpy as np

NO_HASHES = np.empty(0, np.uint64)
_MOST = 32  # The copies of one vector that are listed.


def table_of(hashes: np.ndarray) -> np.ndarray:
    table = np.sort(hashes.astype(np.uint64) << np.uint64(32) | np.arange(len(hashes), dtype=np.uint64))
    surplus = table[_MOST:] >> np.uint64(32) == table[:-_MOST] >> np.uint64(32)
    return np.delete(table, _MOST + np.flatnonzero(surplus))
