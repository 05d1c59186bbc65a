"""The rows that have a string with some text in it. Each distinct string of the field is looked through once."""

from itertools import pairwise

import numpy as np

from annsvc.runtime import progress
from annsvc.storage.fields.column import Column, Side
from annsvc.storage.fields.keys import key_of

_KEYS_A_STEP = 1024


def rows_containing(column: Column, part: str, low: bytes, high: bytes) -> np.ndarray:
    """Among the strings whose keys lie from `low` to before `high`. The rows ascend, and may be dead."""
    found = []
    for side in column.sides:
        numbers = _keys_containing(side, key_of(part)[1:], side.rank_of(low), side.rank_of(high))
        starts = side.run.offsets[numbers]
        sizes = side.run.offsets[numbers + 1] - starts
        rows = side.run.rows[np.arange(sizes.sum()) + (starts + sizes - sizes.cumsum()).repeat(sizes)]
        found.append(rows[side.places_of(rows)[0]])
    return np.unique(np.concatenate(found))


def _keys_containing(side: Side, part: bytes, first: int, stop: int) -> np.ndarray:
    """In UTF-8 no character's bytes lie within another's, so bytes match just where characters do."""
    numbers = []
    for start in range(first, stop, _KEYS_A_STEP):
        progress.checkpoint()
        ends = side.run.ends[start : min(start + _KEYS_A_STEP, stop) + 1]
        if part in (keys := side.run.heap[ends[0] : ends[-1]].tobytes()):
            spans = enumerate(pairwise((ends - ends[0]).tolist()), start)
            numbers += [number for number, (at, end) in spans if keys.find(part, at + 1, end) >= 0]
    return np.array(numbers, np.int64)
