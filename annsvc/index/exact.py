"""Exact search of many rows. Where codes bound the true distances well, few of the originals are read."""

import weakref
from collections.abc import Callable

import numpy as np

from annsvc.index.codes import CodedRows
from annsvc.index.layout import Index
from annsvc.index.space import Space
from annsvc.kernels.candidates import split
from annsvc.storage.fields import Selection

_BOUND_MIN_DIM = 96  # Below this a true distance costs no more than its bound.
_BOUND_MAX_RESIDUAL = 0.4  # With more of the energy left out, the bound rules out too few rows.
_BOUND_MIN_ROWS = 128  # For each hit.

_Split = tuple[list[tuple[CodedRows, np.ndarray, np.ndarray]], np.ndarray]
_splits: weakref.WeakKeyDictionary[Selection, tuple[Index | None, _Split]] = weakref.WeakKeyDictionary()


def search(
    space: Space,
    index: Index | None,
    selection: Selection,
    queries: np.ndarray,
    skip: np.ndarray,
    k: int,
    guess: Callable[[], np.ndarray] | None,
    hits: np.ndarray,
) -> None:
    """Merge every selected row into `hits`. `guess` gives the distances that a quick search finds."""
    if (known := _splits.get(selection)) is None or known[0] is not index:
        known = _splits[selection] = index, _split(space, index, selection)
    (bounded, loose), ceilings = known[1], None
    for coded, nodes, rows in bounded:
        if index and len(rows) > _BOUND_MIN_ROWS * (k + 4):
            ceilings = _ceilings(space, guess, len(queries), k) if ceilings is None else ceilings
            coded.search_exactly(space, index.encoder, nodes, queries, ceilings, skip, k, hits)
        else:
            space.compare_all(rows, queries, skip, k, hits)
    if len(loose):
        space.compare_all(loose, queries, skip, k, hits)


def _split(space: Space, index: Index | None, selection: Selection) -> _Split:
    """The selected nodes and rows of each segment whose codes bound true distances well, and the other rows."""
    bounded, loose = [], selection.rows
    if index and index.encoder.orthonormal and space.dim >= _BOUND_MIN_DIM:
        for segment in index.segments:
            if (coded := segment.coded) and coded.residual_share < _BOUND_MAX_RESIDUAL:
                nodes, rows, loose = split(loose, segment.rows, segment.packed.node_table)
                bounded.append((coded, nodes, rows))
    return bounded, loose


def _ceilings(space: Space, guess: Callable[[], np.ndarray] | None, queries: int, k: int) -> np.ndarray:
    """For each query, a separation that its true k-th cannot exceed."""
    if guess is None or (distances := guess()).shape[1] < k:
        return np.full(queries, np.inf, np.float32)
    last = distances[:, -1].astype(np.float64)
    last = last**2 if space.metric == "l2" else 2 * last if space.metric == "cosine" else last
    return (last + 1e-6 * np.abs(last)).astype(np.float32)
