"""Read a matrix of rows in blocks of bounded size, whatever holds it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.runtime import limits, progress

BLOCK_VALUES = 1 << 22
SLAB_VALUES = 1 << 25


class RowSource(Protocol):
    """An array, a memory map or a lazy view: a slice or an array of row numbers gives an array."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


def as_array(values: Any, name: str = "X") -> np.ndarray:
    if np.ma.is_masked(values):
        raise InvalidArgument(f"{name} has masked values; fill or drop them first")
    if hasattr(values, "toarray"):
        raise InvalidArgument(f"{name} is a sparse matrix; pass {name}.toarray()")
    try:
        array = np.asarray(values)
        if array.dtype == object:  # A pandas or Arrow column of vectors.
            array = np.array(array.tolist())
    except (ValueError, TypeError):
        raise InvalidArgument(f"the rows of {name} must be numbers, and all of one length") from None
    if array.dtype.kind not in "fiub":
        raise InvalidArgument(f"{name} must hold real numbers, not {array.dtype}")
    return array


def as_rows(values: Any, name: str = "X") -> RowSource:
    """A matrix of real numbers. A memory map or lazy view is not read."""
    # Data frames and sparse matrices have a shape too, but their subscripts give no arrays.
    lazy = hasattr(values, "shape") and not any(hasattr(values, mark) for mark in ("__array__", "toarray"))
    rows = values if lazy else as_array(values, name)
    if len(rows.shape) != 2 or not rows.shape[1]:
        raise InvalidArgument(f"{name} must be a matrix with a vector in each row, not of shape {tuple(rows.shape)}")
    return rows


def spans(total: int, size: int, values: int = BLOCK_VALUES) -> Iterator[slice]:
    """Slices of `total` items of `size` values each, with a checkpoint before each."""
    step = max(1, values // size)
    for start in range(0, total, step):
        progress.checkpoint()
        yield slice(start, min(start + step, total))


def exact_float(dtype: np.dtype) -> type[np.floating]:
    """The narrower float type that loses nothing of `dtype`."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def read_only(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """A C-ordered, read-only view or copy, so that arrays and memory maps share one compiled kernel."""
    view = np.require(array, dtype, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def check_values(block: np.ndarray, first_row: int = 0) -> None:
    limit = limits.MAX_MAGNITUDE
    if block.size and not (-limit <= float(block.min()) and float(block.max()) <= limit):
        row, column = np.argwhere(~(np.abs(block.astype(np.float64)) <= limit))[0]
        raise InvalidArgument(
            f"row {first_row + row} has {str(block[row, column]).replace('nan', 'NaN')} at position {column}; "
            f"values must be finite and within ±{limit:g}"
        )


def shifted(block: np.ndarray, shift: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """block - shift as float32, subtracted at the precision of the block."""
    out = np.empty(block.shape, np.float32) if out is None else out
    exact = exact_float(block.dtype)
    return np.subtract(block, shift.astype(exact, copy=False), out=out, dtype=exact, casting="unsafe")


def unit_length(block: np.ndarray) -> np.ndarray:
    """Checked rows, each scaled to unit length. Squares are summed in float64, where none overflows."""
    lengths = np.sqrt(np.einsum("ij,ij->i", block, block, dtype=np.float64, casting="unsafe"))
    return (block / lengths[:, None]).astype(exact_float(block.dtype), copy=False)


def check_directions(block: np.ndarray, first_row: int = 0) -> None:
    if not (sound := (block.astype(np.float32, copy=False) != 0).any(axis=1)).all():
        raise InvalidArgument(f"row {first_row + np.argmin(sound)} is all zeros, so it has no direction for cosine")


@dataclass(frozen=True, eq=False)
class UnitRows:
    """The rows of a source, scaled to unit length as they are read."""

    source: RowSource

    def __post_init__(self) -> None:
        for span in spans(*self.shape):
            check_values(block := self.source[span], span.start)
            check_directions(block, span.start)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def __getitem__(self, rows: Any) -> np.ndarray:
        return unit_length(self.source[rows])


@dataclass(frozen=True, eq=False)
class Subset:
    """Some rows of a source, read when asked for."""

    source: RowSource
    rows: np.ndarray

    @classmethod
    def random(cls, source: RowSource, count: int, seed: int) -> "Subset":
        total = source.shape[0]
        return cls(source, np.sort(np.random.default_rng(seed).choice(total, min(count, total), replace=False)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.source.shape[1]

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.source[self.rows[rows]]


@dataclass(frozen=True, eq=False)
class Centred:
    """The matrix A = (rows - shift) / scale, which is never held whole."""

    rows: RowSource
    shift: np.ndarray
    scale: np.ndarray | None = None

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A, by groups of rows."""
        count, dim = self.rows.shape
        for span in spans(count, dim):
            yield span, self._scaled(shifted(self.rows[span], self.shift), slice(None))

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A, by groups of columns: the better way through a few very long rows."""
        count, dim = self.rows.shape
        for columns in spans(dim, count, SLAB_VALUES):
            slab = np.empty((count, columns.stop - columns.start), np.float32)
            for span in spans(count, dim):
                shifted(self.rows[span][:, columns], self.shift[columns], slab[span])
            yield columns, self._scaled(slab, columns)

    def _scaled(self, part: np.ndarray, columns: slice) -> np.ndarray:
        if self.scale is not None:
            part /= self.scale[columns].astype(np.float32)
        return part

    def gram(self) -> np.ndarray:
        """AAᵀ."""
        gram = np.zeros((self.rows.shape[0],) * 2)
        for _, slab in self.slabs():
            gram += slab @ slab.T
        return gram

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """A @ matrix."""
        matrix = matrix.astype(np.float32, copy=False)
        return np.concatenate([block @ matrix for _, block in self.blocks()])

    def transposed_times(self, matrix: np.ndarray) -> np.ndarray:
        """Aᵀ @ matrix."""
        matrix = matrix.astype(np.float32, copy=False)
        return np.concatenate([slab.T @ matrix for _, slab in self.slabs()])
