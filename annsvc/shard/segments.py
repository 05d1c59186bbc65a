"""Keep a generation's segments few and up to date: fold the fresh tail into one, and merge them geometrically.

Folding rebuilds only small segments and merging only large ones, so a long merge never holds up a fold.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from annsvc import progress
from annsvc.index.layout import Index, rows_in
from annsvc.index.segment import Segment
from annsvc.shard.generation import Generation
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State

WRITER_FOLD_ROWS = 1024  # A writer who leaves a longer tail folds it, so queries cannot be outrun.
LONG_FOLD_ROWS = 16_384  # A longer tail takes a job, which an explicit reindex can displace.
_LARGE = 8192
_SMALL_RATIO, _LARGE_RATIO = 2, 4  # Each segment stays this many times the size of all that follow it.


def _absorbed(segments: Sequence[Segment], size: int, ratio: int) -> int:
    """How many of the last segments are too small to stay apart from `size` rows that follow them."""
    count = 0
    for segment in reversed(segments):
        if len(segment.rows) > ratio * size:
            break
        count, size = count + 1, size + len(segment.rows)
    return count


def _small_from(index: Index) -> int:
    """The position after the last large segment."""
    return max((at for at, segment in enumerate(index.segments, 1) if len(segment.rows) >= _LARGE), default=0)


def _with_segments(generation: Generation, segments: Sequence[Segment | None]) -> Generation:
    index, record = generation.index.with_segments(segments), generation.record
    unmeasured = record.unmeasured or index.segments[:1] != generation.index.segments[:1]
    return Generation(replace(record, unmeasured=unmeasured), index).with_index(index)


def caught_up(generation: Generation, snapshot: Snapshot) -> Generation:
    """The generation with every live row of the snapshot in a segment."""
    index, live = generation.index, snapshot.rows.live
    fresh = int(live[index.end :].sum())
    if not fresh:
        return generation
    kept = index.segments[: len(index.segments) - _absorbed(index.segments[_small_from(index) :], fresh, _SMALL_RATIO)]
    segment = index.build_segment(snapshot.space, rows_in(live, index.with_segments(kept).end))
    return _with_segments(generation, [*kept, segment])


def fold(state: State, *, wait: bool = True) -> None:
    """Without `wait`, do nothing if the segments are being changed already."""
    if not state.indexing.acquire(blocking=wait):
        return
    try:
        snapshot = state.snapshot
        if snapshot.generation and len(snapshot.fresh_rows) and not snapshot.rows.damaged:
            state.install(caught_up(snapshot.generation, snapshot), snapshot.previous)
    finally:
        state.indexing.release()


def fold_after_write(state: State) -> None:
    """The write is stored whatever happens here. Upkeep meets any failure again, and reports it."""
    snapshot = state.snapshot
    if snapshot.index and len(snapshot.rows) - snapshot.index.end >= WRITER_FOLD_ROWS:
        with suppress(Exception), progress.watched_by(None):
            if WRITER_FOLD_ROWS <= len(snapshot.fresh_rows) < LONG_FOLD_ROWS:
                fold(state, wait=False)


def due_to_merge(snapshot: Snapshot) -> Sequence[Segment]:
    large = snapshot.index.segments[: _small_from(snapshot.index)] if snapshot.index else ()
    count = _absorbed(large[:-1], len(large[-1].rows), _LARGE_RATIO) if large else 0
    return large[-count - 1 :] if count else ()


def merge(state: State) -> None:
    snapshot = state.snapshot
    parts = due_to_merge(snapshot)
    if not parts or not snapshot.index:
        return
    rows = rows_in(snapshot.rows.live, parts[0].rows[0], parts[-1].rows[-1] + 1)
    merged = snapshot.index.build_segment(snapshot.space, rows)
    with state.indexing:
        generation = state.snapshot.generation
        assert generation
        segments = generation.index.segments
        first = segments.index(parts[0])
        merged_in = _with_segments(generation, [*segments[:first], merged, *segments[first + len(parts) :]])
        state.install(merged_in, state.snapshot.previous)
