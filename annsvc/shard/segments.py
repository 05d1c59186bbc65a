"""Keep a generation's segments few and up to date: flush the unindexed rows into one, and merge them geometrically.

Flushing rebuilds only small segments and merging only large ones, so a long merge never holds up a flush.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from annsvc.index.layout import Index, rows_in
from annsvc.index.segment import Segment
from annsvc.runtime import progress
from annsvc.shard.generation import Generation
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import Indexes, State

WRITER_FLUSH_ROWS = 1024  # A writer who leaves more unindexed rows flushes them, so queries cannot be outrun.
LONG_FLUSH_ROWS = 16_384  # More take a job, which an explicit reindex can displace.
LARGE = 8192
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
    return max((at for at, segment in enumerate(index.segments, 1) if len(segment.rows) >= LARGE), default=0)


def _with_segments(generation: Generation, segments: Sequence[Segment | None]) -> Generation:
    index, record = generation.index.with_segments(segments), generation.record
    unmeasured = record.unmeasured or index.segments[:1] != generation.index.segments[:1]
    return Generation(replace(record, unmeasured=unmeasured), index).with_index(index)


def caught_up(generation: Generation, snapshot: Snapshot) -> Generation:
    """The generation with every live row of the snapshot in a segment."""
    index, live = generation.index, snapshot.rows.live
    unindexed = int(live[index.end :].sum())
    if not unindexed:
        return generation
    kept = index.segments[
        : len(index.segments) - _absorbed(index.segments[_small_from(index) :], unindexed, _SMALL_RATIO)
    ]
    segment = index.build_segment(snapshot.space, rows_in(live, index.with_segments(kept).end))
    return _with_segments(generation, [*kept, segment])


def flush(state: State, *, wait: bool = True) -> None:
    """Without `wait`, do nothing if the segments are being changed already."""

    def flushed(now: Snapshot) -> Indexes | None:
        is_due = len(now.unindexed_rows) and not now.rows.damaged
        return Indexes(caught_up(now.generation, now), now.previous) if now.generation and is_due else None

    state.change_index(flushed, wait=wait)


def flush_after_write(state: State) -> None:
    """The write is stored whatever happens here. Maintenance meets any failure again, and reports it."""
    snapshot = state.snapshot
    if snapshot.index and len(snapshot.rows) - snapshot.index.end >= WRITER_FLUSH_ROWS:
        with suppress(Exception), progress.watched_by(None):
            if WRITER_FLUSH_ROWS <= len(snapshot.unindexed_rows) < LONG_FLUSH_ROWS:
                flush(state, wait=False)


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

    def merged_in(now: Snapshot) -> Indexes:
        assert now.generation
        segments = now.generation.index.segments
        first = segments.index(parts[0])
        kept = [*segments[:first], merged, *segments[first + len(parts) :]]
        return Indexes(_with_segments(now.generation, kept), now.previous)

    state.change_index(merged_in)
