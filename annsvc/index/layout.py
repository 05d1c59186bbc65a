"""An index: one way of encoding rows, and the segments built that way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from annsvc.index import ivf
from annsvc.index.codes import CodedRows
from annsvc.index.encoder import Encoder
from annsvc.index.graph import GraphSegment
from annsvc.index.linking import NEAR, Graph, Linking, link
from annsvc.index.segment import Segment
from annsvc.index.space import Space
from annsvc.types import IndexKind


@dataclass(frozen=True, eq=False)
class Index:
    encoder: Encoder
    kind: IndexKind
    residual_weight: float
    segments: tuple[Segment, ...] = ()  # In row order. Together they hold every live row before `end`.
    linking: Linking = NEAR
    # What every query asks of the segments: their sizes, the row after each, and their kinds.
    sizes: list[float] = field(init=False)
    ends: np.ndarray = field(init=False)
    end: int = field(init=False)  # The first row of the fresh tail.
    kinds: tuple[IndexKind, ...] = field(init=False)

    def __post_init__(self) -> None:
        ends = [segment.rows.item(-1) + 1 for segment in self.segments]
        kinds = tuple(dict.fromkeys(segment.kind for segment in self.segments))
        sizes = [len(segment.rows) for segment in self.segments]
        vars(self).update(sizes=sizes, ends=np.array(ends, np.int32), end=max(ends, default=0), kinds=kinds)

    @property
    def nbytes(self) -> int:
        return self.encoder.nbytes + sum(segment.nbytes for segment in self.segments)

    def with_segments(self, segments: Sequence[Segment | None]) -> "Index":
        return replace(self, segments=tuple(segment for segment in segments if segment))

    def build_segment(self, space: Space, rows: np.ndarray, graph: Graph | None = None) -> Segment | None:
        """A `graph` of the same rows spares the linking."""
        if not len(rows):
            return None
        if self.kind == "ivf" and len(rows) >= ivf.MIN_ROWS:
            return ivf.IvfSegment.build(space, self.encoder, rows)
        coded = CodedRows.encode(space, self.encoder, rows, self.residual_weight)
        graph = graph or link(space, coded, self.encoder, self.linking)
        return GraphSegment.build(coded, graph, self.encoder, self.residual_weight)

    def load_segment(self, arrays: Mapping[str, np.ndarray]) -> Segment:
        return ivf.IvfSegment(arrays) if "ivf" in arrays else GraphSegment(arrays, self.encoder, self.residual_weight)


def rows_in(mask: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
    """The numbers of the rows in a range that the mask holds, as kernels take them."""
    return (np.flatnonzero(mask[start:stop]) + start).astype(np.int32)
