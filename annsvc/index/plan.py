"""Where a selection's rows lie, and so how to search each segment: not at all, by a scan of codes, or by a walk.

Few matches are listed and counted. Many are only sampled, since a walk tests the rows that it finds and needs no list.
"""

import math
import weakref
from collections.abc import Sequence

import numpy as np

from annsvc.index.effort import Effort
from annsvc.index.encoder import Reduced
from annsvc.index.layout import Index
from annsvc.index.segment import Segment
from annsvc.kernels import admission, beam
from annsvc.storage.fields import Selection

MOST_QUERIES = 512  # That are searched at once.
EVERY = np.arange(MOST_QUERIES, dtype=np.int32)
NONE = EVERY[:0]
_NO_CUTOFFS, _ALL_PASS = np.full(MOST_QUERIES, beam.EMPTY), np.empty(0, bool)
DEPTH_MARGIN = 2  # A filter's matches are not what the effort was calibrated on, so they are reranked this much deeper.
# A walk for a share of the rows is in effect one for the k / share nearest, and the width for those grows about as the
# root of their number. So it need not hold a whole width of selected rows, only that times this power of the share.
_THRIFT = 0.4
_RANKS = 10  # Hardness is told from at least this many of the nearest rows.
_NARROW_WALK = 16  # Matches are listed if a scan of them would beat even a walk of this width.
_ALWAYS_LISTED = 4096  # So few take no longer to list than to sample.
_SAMPLED, _SAMPLED_FOR_DEAD, _TELLING = 128, 1024, 16  # Rows to draw, and the fewest matches among them to go by.
_EVENLY_DEAD = 0.98  # With more of the indexed rows live, it hardly matters which segments hold the others.
_LOOSE = 64  # So few rows are compared sooner than another segment is searched.
_CODES_A_ROW = 50  # Inverted lists scan all their codes or none, and so many in the time that one row is compared.

_node_tables: "weakref.WeakKeyDictionary[Segment, np.ndarray]" = weakref.WeakKeyDictionary()


def _node_table(segment: Segment) -> np.ndarray:
    """The node of each row from the segment's first on, or -1. Empty if it has no gaps, and so needs no table."""
    table = _node_tables.get(segment)
    if table is None:
        table, places = NONE, segment.rows - segment.rows[0]
        if places[-1] >= len(places):
            table = np.full(places[-1] + 1, -1, np.int32)
            table[places] = np.arange(len(places))
        _node_tables[segment] = table
    return table


def _split(segment: Segment, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes and rows of those that the segment holds, and the other rows."""
    return admission.split(rows, segment.rows, _node_table(segment))


class Part:
    """The selected rows of one segment. `count` may be an estimate."""

    def __init__(
        self, segment: Segment, selection: Selection, count: float, listed: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.segment, self._selection, self.count, self._listed = segment, selection, count, listed

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """Their nodes and their rows, in no order."""
        if self._listed is None:
            first, last = self.segment.rows.item(0), self.segment.rows.item(-1)
            self._listed = _split(self.segment, self._selection.around(first, last + 1))[:2]
        return self._listed

    def add_candidates(
        self, queries: Reduced, skip: np.ndarray, k: int, effort: Effort, widths: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Search widely enough to make up for excluded rows, and further where a query meets too few others.

        Raises `widths`, which are 0 before the first segment, to what each query spent. Returns the queries that may
        have had to look past excluded rows.
        """
        segment, everyone, share = self.segment, EVERY[: len(found)], self.count / len(self.segment.rows)
        expected: float = effort.width
        if self._selection.is_filtered:
            expected = min(max(expected * share**_THRIFT, effort.depth / DEPTH_MARGIN), expected)
        fewest = k + admission.SHORTFALL_SIGMAS * math.sqrt(expected * (1 - share))
        reach = round(max(expected, fewest) / share)
        pending = displaced = everyone
        count = math.ceil(self.count)
        if segment.scan_is_cheaper(count, reach):
            np.maximum(widths, effort.width, out=widths)
        else:
            cutoffs = found[everyone, widths - 1] if widths[0] else _NO_CUTOFFS[: len(found)]
            ranks = round(max(fewest, _RANKS) / share)
            nodes, needed = segment.explore(queries, skip, cutoffs, reach, effort.hardness, ranks)
            admission.expect(needed, share, k, effort.widest, widths)
            pending = displaced = self._admit(nodes, skip, needed, pending, found)
            while len(pending) and (reach := reach * segment.widening) and not segment.scan_is_cheaper(count, reach):
                nodes, _ = segment.explore(queries[pending], skip[pending], cutoffs[pending], reach)
                pending = self._admit(nodes, skip, needed, pending, found)
        if len(pending) and len(self.listed()[0]):  # An estimate may have promised rows that are not there.
            sizes = widths if effort.depth <= effort.width else np.maximum(widths, effort.depth)
            segment.scan(*self.listed(), queries, skip, pending, sizes, found)
        return NONE if share == 1 else displaced

    def _admit(
        self, nodes: np.ndarray, skip: np.ndarray, needed: np.ndarray, pending: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        rows, selection = self.segment.rows, self._selection
        passed = _ALL_PASS if selection.is_everything else selection.test(admission.rows_in_beams(nodes, rows))
        return admission.admit(nodes, rows, passed, skip, needed, pending, found)


class Plan:
    """`parts` of segments, and `loose` rows that are simply compared: the fresh tail, and up to a `handful` more."""

    def __init__(self, index: Index | None, selection: Selection, handful: int = 0) -> None:
        self.parts: list[Part] = []
        segments = index.segments if index else ()
        while len(segments) > 1 and selection.size - segments[-1].rows.item(0) <= handful:
            segments = segments[:-1]
        if not segments:
            self.loose = selection.rows()
        elif not selection.is_filtered:
            self.loose = selection.between(segments[-1].rows.item(-1) + 1, selection.size)
            self.parts = _live_parts(segments, selection, selection.bound - len(self.loose))
        elif parts := _sampled_parts(segments, selection):
            self.loose, self.parts = selection.between(segments[-1].rows.item(-1) + 1, selection.size), parts
        else:
            self._list(segments, selection, max(handful, _LOOSE))
        if len(self.parts) > 1:  # The largest goes first: what it finds cuts the other searches short.
            self.parts.sort(key=lambda part: (part.segment.kind, -part.count))
        self.indexed = sum([part.count for part in self.parts])

    def _list(self, segments: Sequence[Segment], selection: Selection, handful: int) -> None:
        self.loose = selection.rows()
        for segment in segments:
            if len(self.loose) <= handful:
                break
            nodes, rows, others = _split(segment, self.loose)
            if len(rows) > (_LOOSE if segment.coded else len(segment.rows) // _CODES_A_ROW):
                self.parts.append(Part(segment, selection, len(rows), (nodes, rows)))
                self.loose = others

    def of_each_kind(self) -> list[list[Part]]:
        """Scores compare only between segments of one kind."""
        if self.parts[0].segment.kind == self.parts[-1].segment.kind:
            return [self.parts]
        kinds = dict.fromkeys(part.segment.kind for part in self.parts)
        return [[part for part in self.parts if part.segment.kind == kind] for kind in kinds]


def _live_parts(segments: Sequence[Segment], selection: Selection, live: int) -> list[Part]:
    share = min(live / sum([len(segment.rows) for segment in segments]), 1)
    if not share:
        return []
    if share >= _EVENLY_DEAD or len(segments) == 1:
        return [Part(segment, selection, share * len(segment.rows)) for segment in segments]
    stride = selection.size // _SAMPLED_FOR_DEAD + 1
    return _estimated(segments, selection, selection.sample(stride), stride, share)


def _sampled_parts(segments: Sequence[Segment], selection: Selection) -> list[Part]:
    """Nothing if the matches had better be listed."""
    bound = selection.bound
    if bound <= _ALWAYS_LISTED or segments[0].scan_is_cheaper(bound, _NARROW_WALK * selection.size // bound):
        return []
    stride = selection.entries // _SAMPLED + 1
    if len(sample := selection.sample(stride)) < _TELLING:
        return []
    return _estimated(segments, selection, sample, stride, min(len(sample) * stride / selection.size, 1))


def _estimated(
    segments: Sequence[Segment], selection: Selection, sample: np.ndarray, stride: int, share: float
) -> list[Part]:
    """A segment too small for the sample to tell is taken to have the `share` of the whole."""
    parts, before = [], 0
    for segment in segments:
        size, drawn = len(segment.rows), int(np.count_nonzero(sample <= segment.rows.item(-1)))
        parts.append(Part(segment, selection, size * min((drawn - before + 2) / (size / stride + 2 / share), 1)))
        before = drawn
    return parts
