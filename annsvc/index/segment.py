"""What search needs of a segment."""

from typing import Protocol

import numpy as np

from annsvc.index.codes import CodedRows
from annsvc.index.encoder import Reduced
from annsvc.types import IndexKind


class Segment(Protocol):
    """An immutable index of some rows. A node is a position in `rows`."""

    kind: IndexKind
    widening: int  # How much wider to search after meeting too few allowed rows; 0 to scan instead.
    rows: np.ndarray  # Ascending, and never empty.

    @property
    def coded(self) -> CodedRows | None: ...

    @property
    def nbytes(self) -> int: ...

    def explore(
        self, queries: Reduced, skip: np.ndarray, cutoffs: np.ndarray, width: int, hardness: float = 0, ranks: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """A beam of about the best nodes for each query, whether allowed or not, and the width that it spent.

        That is `width`, unless the segment can suit it to a query's `hardness` among its first `ranks` nodes.
        """

    def scan(
        self,
        nodes: np.ndarray,
        rows: np.ndarray,
        queries: Reduced,
        skip: np.ndarray,
        pending: np.ndarray,
        sizes: np.ndarray,
        found: np.ndarray,
    ) -> None:
        """Merge the best of `nodes`, which hold `rows`, into the first `sizes` places of the `pending` beams."""

    def scan_is_cheaper(self, nodes: float, width: int) -> bool: ...

    def arrays(self) -> dict[str, np.ndarray]:
        """What is stored."""
