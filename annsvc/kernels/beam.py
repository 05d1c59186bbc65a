"""The beam: a sorted list of the best rows so far, which every search in annsvc fills.

An entry is one float64 key. A float32 score leaves the low 29 bits of a float64 empty; they hold the
row and one flag. So a beam sorts, merges and breaks ties as plain numbers, and an insert is a few
vector minima and maxima with no branch to mispredict. An insert moves half of a beam, so the keys for
a long one are first sorted among themselves, and then merged into it together.
"""

import math
from typing import Any

import numpy as np

from annsvc.kernels import simd
from annsvc.kernels.jit import Beams, RowList, inline, subroutine, typed_kernel

MAX_ROWS = 1 << 28
_PAYLOAD = 2 * MAX_ROWS - 1
# Above every float32, and flagged, so that a walk never tries to expand it.
EMPTY = float((np.float64(2.0**200).view(np.int64) | 1).view(np.float64))
# Keeps a zero score from making a denormal key, which some libraries have the CPU flush to zero.
_NEARLY_ZERO = 2.0**-1000
_SHORT, _BATCH = 64, 32  # The longest beam that takes keys one by one, and how many a longer one takes at once.
SPARE = _BATCH + 1  # What the scratch array of `add` needs beyond the length of the beam.


def empty(queries: int, size: int) -> np.ndarray:
    """A beam for each query, with room for at least `size` entries."""
    beams = np.empty((queries, (size + 3) & -4))
    beams.fill(EMPTY)
    return beams


@subroutine
def new(queries: int, size: int) -> np.ndarray:
    """`empty`, for kernels."""
    return np.full((queries, (size + 3) & -4), EMPTY)


def pack(rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The reverse of `unpack`."""
    wide = scores.astype(np.float64) + _NEARLY_ZERO
    return np.where(rows < 0, EMPTY, (wide.view(np.int64) | np.maximum(rows, 0) << 1).view(np.float64))


@inline
def key_of(score: float, row: int) -> float:
    wide = np.float64(np.float64(np.float32(score)) + _NEARLY_ZERO)
    return np.int64(wide.view(np.int64) | np.int64(row) << 1).view(np.float64)


@inline
def row_of(key: float) -> Any:
    return (np.float64(key).view(np.int64) & _PAYLOAD) >> 1


@inline
def score_of(key: float) -> float:
    return np.int64(np.float64(key).view(np.int64) & ~_PAYLOAD).view(np.float64)


@inline
def flagged(key: float) -> float:
    return np.int64(np.float64(key).view(np.int64) | 1).view(np.float64)


@inline
def insert(beam: np.ndarray, size: int, key: float) -> None:
    """Put `key` in order among the first `size` entries, rounded up to four. The worst one drops out."""
    start, at = np.intp(beam.ctypes.data), (size - 1) & -4
    # A short beam is rewritten whole, which is cheaper than a mispredicted exit.
    while at > 0:
        before = beam[np.uintp(at - 1)]
        simd.shift_in(start + 8 * at, before, key)
        if size > _SHORT and before < key:
            return
        at -= 4
    simd.shift_in(start, -EMPTY, key)


@inline
def merge(keys: np.ndarray, beam: np.ndarray, scratch: np.ndarray) -> None:
    """Merge sorted `keys`, which end in an empty one, into the beam."""
    size, source, target, old = len(beam), np.intp(scratch.ctypes.data), np.intp(beam.ctypes.data), 0
    for at in range(size):
        scratch[at] = beam[at]
    for new in range(len(keys)):
        key = keys[new]
        while old + new + 8 <= size:
            below = simd.copy_below(source + 8 * old, target + 8 * (old + new), key)
            if below < 8:
                old += below
                break
            old += 8
        while old + new < size and scratch[np.uintp(old)] < key:
            beam[np.uintp(old + new)] = scratch[np.uintp(old)]
            old += 1
        if old + new >= size:
            return
        beam[np.uintp(old + new)] = key


@inline
def add(key: float, waiting: int, beam: np.ndarray, scratch: np.ndarray) -> int:
    """Put a key in the beam, or among those `waiting` in the scratch. Returns how many wait now. End with `flush`."""
    if len(beam) <= _SHORT:
        insert(beam, len(beam), key)
        return 0
    if not waiting:
        for at in range(SPARE):
            scratch[at] = EMPTY
    insert(scratch, _BATCH, key)
    if waiting + 1 < _BATCH:
        return waiting + 1
    flush(_BATCH, beam, scratch)
    return 0


@inline
def flush(waiting: int, beam: np.ndarray, scratch: np.ndarray) -> None:
    if waiting:
        merge(scratch[: waiting + 1], beam, scratch[SPARE:])


@inline
def depth_for(spent: int, k: int, width: int, depth: int) -> int:
    """That is `depth` for a query that spent `width`. Past the first k, others get the same share of what they did."""
    return max(depth + math.ceil(min((depth - k + 1) / (width - k + 1), 1.0) * (spent - width)), k)


@typed_kernel
def cut(found: Beams, widths: RowList, k: int, width: int, depth: int) -> None:
    """End each beam where its rerank should."""
    for i in range(len(found)):
        end = depth_for(widths[i], k, width, depth)
        if end < found.shape[1]:
            found[i, end] = EMPTY


@typed_kernel
def first_rows(beams: Beams, depth: int) -> np.ndarray:
    """The rows of each beam, up to `depth` or its end, one beam after another."""
    rows, count = np.empty(len(beams) * depth, np.int32), 0
    for i in range(len(beams)):
        for key in beams[i, :depth]:
            if key >= EMPTY:
                break
            rows[count] = row_of(key)
            count += 1
    return rows[:count]


@typed_kernel
def unpack(beams: Beams, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and scores of the first `size` entries; -1 and infinity where a beam is short."""
    rows, scores = np.empty((len(beams), size), np.int64), np.empty((len(beams), size), np.float32)
    for i in range(len(beams)):
        for at in range(size):
            key = beams[i, at]
            rows[i, at], scores[i, at] = row_of(key) if key < EMPTY else -1, score_of(key)
    return rows, scores
