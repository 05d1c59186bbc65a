"""Reduced vectors as another store would keep them: float16, 8 bits or 1 bit a coordinate, in their plainest forms."""

from dataclasses import dataclass

import numpy as np

from annsvc.audit.subject import Reducer, Subject
from annsvc.types import Metric

_LARGEST_HALF = float(np.finfo(np.float16).max)


@dataclass(frozen=True, eq=False)
class _RoundedRows:
    """Only the rows are stored, so the queries stay as they are."""

    exact: Reducer

    @property
    def metric(self) -> Metric:
        return self.exact.metric

    def queries(self, vectors: np.ndarray) -> np.ndarray:
        return self.exact.queries(vectors)


class _Halves(_RoundedRows):
    def rows(self, vectors: np.ndarray) -> np.ndarray:
        return self.exact.rows(vectors).clip(-_LARGEST_HALF, _LARGEST_HALF).astype(np.float16).astype(np.float32)


@dataclass(frozen=True, eq=False)
class _Bytes(_RoundedRows):
    """256 even levels from each coordinate's least value to its greatest."""

    low: np.ndarray
    step: np.ndarray

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        return self.low + self.step * np.rint((self.exact.rows(vectors) - self.low) / self.step)


@dataclass(frozen=True, eq=False)
class _Signs:
    """The squared distance between vectors of zeros and ones is their Hamming distance."""

    exact: Reducer
    metric: Metric = "l2"

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        return (self.exact.rows(vectors) > 0).astype(np.float32)

    def queries(self, vectors: np.ndarray) -> np.ndarray:
        return (self.exact.queries(vectors) > 0).astype(np.float32)


def rounded(exact: Reducer, bits: int, subject: Subject) -> Reducer:
    if bits == 8:
        low, high = subject.extremes(exact)
        step = (high - low) / np.float32(255)
        return _Bytes(exact, low, np.where(step > 0, step, np.float32(1)))
    return _Signs(exact) if bits == 1 else _Halves(exact) if bits == 16 else exact
