"""The order in which rows enter a graph, which also says which rows make honest queries.

A graph is built around its rows, so they flatter it as queries. Hiding a row from the walk errs the
other way, because later rows gave up links that it made redundant. But almost nothing is built
around the rows that enter last: hide one of those, and the graph is as if it had never been stored.
"""

import numpy as np


def _priority(rows: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser of each row number. Stored graphs were built in this order, so it must not change."""
    mixed = rows.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return mixed ^ mixed >> np.uint64(31)


def entry_order(rows: np.ndarray) -> np.ndarray:
    """Positions in `rows`, first to last. As good as random, since rows often arrive sorted by topic."""
    return np.argsort(_priority(rows)).astype(np.int32)


def last_to_enter(rows: np.ndarray, count: int) -> np.ndarray:
    """A uniform sample of up to `count` of `rows`: those that entered their graphs last, the very last first."""
    return rows[entry_order(rows)[::-1][:count]]
