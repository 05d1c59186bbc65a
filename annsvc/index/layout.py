"""An index: one way of encoding rows, and the segments built that way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from annsvc.index import ivf
from annsvc.index.codes import CodedRows
from annsvc.index.costs import COSTS
from annsvc.index.encoder import Encoder
from annsvc.index.graph import GraphSegment
from annsvc.index.linking import NEAR, Graph, Linking, link
from annsvc.index.segment import Segment
from annsvc.index.space import Space
from annsvc.kernels.packed import Costs, PackedIndex
from annsvc.types import IndexKind

NO_INDEX = PackedIndex(segments=[], rows=0, end=0, dim=0, mean=None, panels=None, is_orthonormal=False, costs=COSTS)


@dataclass(frozen=True, eq=False)
class Index:
    encoder: Encoder
    kind: IndexKind
    residual_weight: float
    segments: tuple[Segment, ...] = ()  # In row order. Together they hold every live row before `end`.
    linking: Linking = NEAR
    costs: Costs = COSTS
    end: int = field(init=False)  # The first row that is not indexed.
    has_lists: bool = field(init=False)
    packed: PackedIndex = field(init=False)

    def __post_init__(self) -> None:
        encoder, segments = self.encoder, [segment.packed for segment in self.segments]
        end = segments[-1].end if segments else 0
        packed = PackedIndex(
            segments=segments,
            rows=sum(len(segment.rows) for segment in segments),
            end=end,
            dim=len(encoder.mean),
            mean=encoder.query_mean,
            panels=encoder.panels,
            is_orthonormal=encoder.orthonormal,
            costs=self.costs,
        )
        vars(self).update(end=end, has_lists=any(segment.lists for segment in segments), packed=packed)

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
