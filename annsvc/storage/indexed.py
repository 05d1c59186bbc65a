"""What the indexes of fields and text read of a store's rows. `rows.RowSet` has all this, and describes it."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from annsvc.types import Metadata


class IndexedRows(Protocol):
    ids: np.ndarray
    checksums: np.ndarray
    died: np.ndarray
    revised: np.ndarray
    count: int

    def __len__(self) -> int: ...
    @property
    def version(self) -> int: ...
    @property
    def live(self) -> np.ndarray: ...
    def rows_of(self, ids: np.ndarray) -> np.ndarray: ...
    def blocks(self, rows: np.ndarray) -> Iterator[np.ndarray]: ...
    def metadata_bytes(self, rows: np.ndarray) -> np.ndarray: ...
    def texts(self, rows: np.ndarray) -> list[bytes]: ...
    def metadata(self, rows: np.ndarray) -> list[Metadata]: ...
