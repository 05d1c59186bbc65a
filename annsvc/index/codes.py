"""Rows as codes: enough to scan them, and to search them exactly by a lower bound."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from annsvc.index import hashes
from annsvc.index.encoder import Encoder, Reduced
from annsvc.index.memory import placed
from annsvc.index.space import Space
from annsvc.kernels.bound import bounded_search
from annsvc.kernels.codes import PACKED_ZERO, ZERO, quantise_rows
from annsvc.kernels.simd import LANES, LINE

_RANGE_SAMPLE = 4096


def code_bytes(dim: int, bits: int = 8) -> int:
    """A code fills whole cache lines."""
    return -(-dim * bits // (8 * LINE)) * LINE


def _quantised(vectors: np.ndarray, encoder: Encoder, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return quantise_rows(vectors, encoder.dim, step, encoder.bits == 4, code_bytes(encoder.dim, encoder.bits))


@dataclass(frozen=True, eq=False)
class CodedRows:
    """A node is a position in these arrays."""

    rows: np.ndarray  # Ascending.
    codes: np.ndarray
    step: float
    shapes: np.ndarray  # The length of each decoded code, of its residual and of its rounding error.
    bias: np.ndarray
    hashes: np.ndarray  # See `hashes.py`. It is empty in a segment of the first format.

    @classmethod
    def encode(cls, space: Space, encoder: Encoder, rows: np.ndarray, residual_weight: float) -> Self:
        step = _choose_step(space, encoder, rows)
        codes = placed(np.broadcast_to(np.uint8(0), (len(rows), code_bytes(encoder.dim, encoder.bits))))
        shapes, hashed = np.empty((len(rows), 3), np.float32), np.empty(len(rows), np.uint32)

        def quantise(part: slice, reduced: Reduced) -> None:
            codes[part], lengths, errors = _quantised(reduced.vectors, encoder, step)
            shapes[part] = np.column_stack([lengths, reduced.residuals, errors + encoder.margins(reduced)])
            hashed[part] = reduced.hashes

        encoder.for_each_block(space, rows, quantise)
        return cls(rows, codes, step, shapes, bias_of(shapes, encoder, residual_weight), hashes.table_of(hashed))

    def reweighted(self, encoder: Encoder, residual_weight: float) -> Self:
        return replace(self, bias=bias_of(self.shapes, encoder, residual_weight))

    @cached_property
    def residual_share(self) -> float:
        """The share of the rows' energy that the projection left out."""
        kept, lost, _ = np.square(self.shapes[:: -(-len(self.rows) // _RANGE_SAMPLE)], dtype=np.float64).sum(axis=0)
        return float(lost / (kept + lost)) if lost else 0.0

    def levels(self, nodes: np.ndarray, encoder: Encoder) -> np.ndarray:
        """What these nodes' codes stand for, in steps, and padded as reduced queries are."""
        codes, padded = self.codes[nodes], -(-encoder.dim // LANES) * LANES
        if encoder.bits == 4:
            codes = np.stack([codes & 15, codes >> 4], axis=2).reshape(len(nodes), -1)
        levels = codes[:, :padded] - np.float32(ZERO if encoder.bits == 8 else PACKED_ZERO)
        levels[:, encoder.dim :] = 0
        return levels

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.rows, self.codes, self.shapes, self.bias, self.hashes))

    def search_exactly(
        self,
        space: Space,
        encoder: Encoder,
        nodes: np.ndarray,
        queries: np.ndarray,
        ceilings: np.ndarray,
        skip: np.ndarray,
        k: int,
        hits: np.ndarray,
    ) -> None:
        """Merge into `hits` every one of `nodes` that could belong there. The encoder must be orthonormal."""
        reduced = encoder.queries(queries)
        margins = encoder.margins(reduced)
        offsets = np.einsum("ij,j->i", queries, encoder.mean) + margins / 100 * np.linalg.norm(encoder.mean)
        extras = np.column_stack([reduced.residuals, margins, offsets]).astype(np.float32)
        table = space.originals, space.kernel_metric, self.codes, self.step, self.shapes, self.rows
        for part, some in space.tiles(nodes, len(queries)):
            asked = (each[some] for each in (queries, reduced.vectors, extras, ceilings, skip))
            space.verify(self.rows[part[bounded_search(*table, part, *asked, k, hits[some])]])


def bias_of(shapes: np.ndarray, encoder: Encoder, residual_weight: float) -> np.ndarray:
    """The part of a row's score that no query changes."""
    if encoder.metric == "ip":
        return np.zeros(len(shapes), np.float32)
    return placed(shapes[:, 0] ** 2 + np.float32(residual_weight) * shapes[:, 1] ** 2)


def _choose_step(space: Space, encoder: Encoder, rows: np.ndarray) -> float:
    sample = rows[:: -(-len(rows) // _RANGE_SAMPLE)]
    if encoder.bits == 4:
        # Sixteen levels cannot span the tails, so take the step that loses least between rounding and clipping.
        values = encoder.rows(space.read(sample[::8])).vectors
        spread = np.sqrt(np.square(values[:, : encoder.dim], dtype=np.float64).mean())
        steps = (max(spread, 1e-30) * np.geomspace(0.2, 1.2, 9)).astype(np.float32).tolist()
        return min(steps, key=lambda step: np.square(_quantised(values, encoder, step)[2], dtype=np.float64).sum())
    # Clip rare outliers, so that they do not coarsen every code. Under inner product they are the answers.
    sample = rows if space.metric == "ip" else sample
    peaks = np.empty(len(sample), np.float32)
    encoder.for_each_block(space, sample, lambda part, reduced: np.abs(reduced.vectors).max(axis=1, out=peaks[part]))
    top = peaks.max() if space.metric == "ip" else min(peaks.max(), 2 * np.quantile(peaks, 0.99))
    return float(np.float32(max(top / (ZERO - 1), 1e-30)))
