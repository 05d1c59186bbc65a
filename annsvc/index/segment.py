"""What search needs of a segment."""

from typing import Protocol

import numpy as np

from annsvc.index.codes import CodedRows
from annsvc.index.effort import Effort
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
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A beam of about the best rows for each query, allowed or not; the width that it spent; and those rows listed.

        The width is `width`, unless the segment can suit it to a query's `hardness` among its first `ranks` rows.
        """

    def scan(
        self,
        wanted: np.ndarray,
        queries: Reduced,
        skip: np.ndarray,
        pending: np.ndarray,
        effort: Effort,
        widths: np.ndarray,
        found: np.ndarray,
    ) -> np.ndarray:
        """Merge the best of the `wanted` rows into the `pending` beams, and return those that it does not hold.

        Raises the `widths` of those queries to the effort's.
        """

    def scan_is_cheaper(self, nodes: float, width: int) -> bool:
        """Than to explore."""

    def scan_pays(self, nodes: float) -> bool:
        """Whether it is cheaper than to compare the originals."""

    def arrays(self) -> dict[str, np.ndarray]:
        """What is stored."""
