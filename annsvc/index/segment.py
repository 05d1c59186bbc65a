"""What an index needs of a segment."""

from typing import Protocol

import numpy as np

from annsvc.index.codes import CodedRows
from annsvc.kernels.packed import PackedSegment
from annsvc.types import IndexKind


class Segment(Protocol):
    """An immutable index of some rows. A node is a position in `rows`."""

    kind: IndexKind
    rows: np.ndarray  # Ascending, and never empty.
    packed: PackedSegment

    @property
    def coded(self) -> CodedRows | None: ...

    @property
    def nbytes(self) -> int: ...

    def arrays(self) -> dict[str, np.ndarray]:
        """What is stored."""


def node_table(rows: np.ndarray) -> np.ndarray:
    """The node of each row from the first on, with -1 in the gaps. It is empty if there are none."""
    if rows[-1] - rows[0] < len(rows):
        return np.empty(0, np.int32)
    table = np.full(rows[-1] - rows[0] + 1, -1, np.int32)
    table[rows - rows[0]] = np.arange(len(rows))
    return table
