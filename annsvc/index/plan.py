"""Where a selection's rows lie, and so how to search each segment: by a walk, or by a scan of their codes.

Few matches are listed and counted. Many are only sampled, since a walk tests the rows that it finds and needs no list.
"""

import math

import numpy as np

from annsvc.index.effort import Effort
from annsvc.index.encoder import Reduced
from annsvc.index.layout import Index
from annsvc.index.segment import Segment
from annsvc.kernels import beam
from annsvc.kernels.candidates import SHORTFALL_SIGMAS, admit, count_between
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


def counts_in(index: Index, selection: Selection) -> list[float]:
    """About how many selected rows each segment holds."""
    bound, size, sizes = selection.bound, selection.size, index.sizes
    if selection.is_everything:
        return sizes
    if not selection.is_filtered:
        share = min((bound - len(selection.between(index.end, size))) / sum(sizes), 1)
        if share >= _EVENLY_DEAD or len(sizes) == 1 or not share:
            return [share * each for each in sizes]
        stride = size // _SAMPLED_FOR_DEAD + 1
        return _estimated(index, selection.sample(stride), stride, share)
    if bound > _ALWAYS_LISTED and not index.segments[0].scan_is_cheaper(bound, _NARROW_WALK * size // bound):
        stride = selection.entries // _SAMPLED + 1
        if len(sample := selection.sample(stride)) >= _TELLING:
            return _estimated(index, sample, stride, min(len(sample) * stride / size, 1))
    return count_between(selection.rows(), index.ends).tolist()


def _estimated(index: Index, sample: np.ndarray, stride: int, share: float) -> list[float]:
    """A segment too small for the sample to tell is taken to have the `share` of the whole."""
    counts = zip(index.sizes, count_between(sample, index.ends).tolist(), strict=True)
    return [size * min((drawn + 2) / (size / stride + 2 / share), 1) for size, drawn in counts]


class Part:
    """The selected rows of one segment, and the `reach` of a walk that makes up for the excluded ones."""

    __slots__ = ("_ranks", "_share", "count", "reach", "segment")

    def __init__(self, segment: Segment, count: float, filtered: bool, k: int, effort: Effort) -> None:
        share, expected = count / len(segment.rows), float(effort.width)
        if filtered:
            expected = min(max(expected * share**_THRIFT, effort.depth / DEPTH_MARGIN), expected)
        fewest = k + SHORTFALL_SIGMAS * math.sqrt(expected * (1 - share))
        self.segment, self.count, self._share = segment, count, share
        self.reach, self._ranks = round(max(expected, fewest) / share), round(max(fewest, _RANKS) / share)

    def add_candidates(
        self,
        selection: Selection,
        queries: Reduced,
        skip: np.ndarray,
        k: int,
        effort: Effort,
        widths: np.ndarray,
        found: np.ndarray,
    ) -> np.ndarray:
        """Walk, and further where a query meets too few selected rows, until a scan of them all is cheaper.

        Raises `widths`, which are 0 before the first segment, to what each query spent. Returns the queries that had
        to look past excluded rows.
        """
        segment, count, reach = self.segment, self.count, self.reach
        pending = displaced = EVERY[: len(found)]
        if not segment.scan_is_cheaper(count, reach):
            cutoffs = found[pending, widths - 1] if widths.item(0) else _NO_CUTOFFS
            beams, spent, rows = segment.explore(queries, skip, cutoffs, reach, effort.hardness, self._ranks)
            passed = _ALL_PASS if selection.is_everything else selection.test(rows)
            expected = skip, spent, self._share, k, effort.widest
            pending = displaced = admit(beams, passed, *expected, pending, widths, found)
            while len(pending) and (reach := reach * segment.widening) and not segment.scan_is_cheaper(count, reach):
                beams, _, rows = segment.explore(queries[pending], skip[pending], cutoffs[pending], reach)
                pending = admit(beams, selection.test(rows), *expected, pending, widths, found)
        if len(pending):
            rows = selection.around(segment.rows.item(0), segment.rows.item(-1) + 1)
            segment.scan(rows, queries, skip, pending, effort, widths, found)
        return displaced if self._share < 1 else NONE


class Plan:
    """`parts` to search one by one, and the `listed` rows that come after them.

    The `scanned` segments each take their own from that list. The rest, the fresh tail above all, are simply compared.
    """

    __slots__ = ("listed", "parts", "scanned")

    def __init__(self, index: Index, selection: Selection, counts: list[float], k: int, effort: Effort) -> None:
        parts: list[Part] = []
        scanned: list[Segment] = []
        first = len(counts)  # Of the segments at the end that are not worth a walk.
        for at in reversed(range(first)):
            segment, count = index.segments[at], counts[at]
            if count and (parts or not segment.scan_is_cheaper(count, effort.width)):
                part = Part(segment, count, selection.is_filtered, k, effort)
                if parts or not segment.scan_is_cheaper(count, part.reach):
                    parts.append(part)
            if not parts:
                first = at
                if count and segment.scan_pays(count):
                    scanned.insert(0, segment)
        if len(parts) > 1:  # The largest goes first: what it finds cuts the other searches short.
            parts.sort(key=lambda part: -part.count)
        self.listed = selection.between(index.ends.item(first - 1), selection.size) if first else selection.rows()
        self.parts, self.scanned = parts, scanned
