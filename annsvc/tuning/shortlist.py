"""Rank projections before any index is built, by how deep a rerank each would need for a few queries."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from annsvc.audit.recall import Sample, recalls
from annsvc.index.codes import CodedRows, code_bytes
from annsvc.index.encoder import Encoder, rotated
from annsvc.index.layout import Index, rows_in
from annsvc.index.linking import NEAR, Linking
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.kernels import beam, codes
from annsvc.runtime import progress, threads
from annsvc.tuning.synthetic import synthetic_queries
from annsvc.types import IndexKind, LinearModel

SCREENED_ROWS, _MOST_AROUND = 100_000, 2000
_WEIGHTS = (0.0, 0.3, 0.6, 0.9)
_DEPTH_STEP = 1.3
_WIDTH_BY_DEPTH = 0.3  # A coarser code needs a wider walk too, by this power of its depth: 0.2 to 0.4 on five sets.
_WORTH_TRYING = 1.1  # A dimension is skipped if, even losing nothing, it would cost this much more than the best.


@dataclass(frozen=True, eq=False)
class Candidate:
    encoder: Encoder
    residual_weight: float
    depth: float  # The rerank that keeps the projection's misses within half of what the target allows.
    cost: float

    @property
    def size(self) -> tuple[int, int]:
        return self.encoder.dim, self.encoder.bits

    def design(self, kind: IndexKind, linking: Linking = NEAR) -> Index:
        return Index(self.encoder, kind, self.residual_weight, linking=linking)


class Screening:
    """A few queries and the rows around them, on which a projection can be tried in a fraction of a second.

    The more rows there are, the more of them lie almost as near as a hit, and the finer a code must be to tell them
    apart. A uniform sample would hide that.
    """

    def __init__(
        self,
        space: Space,
        live: np.ndarray,
        k: int,
        target: float,
        given: np.ndarray | None,
        seed: int,
        read_seconds: float,
    ) -> None:
        self._space, self._target, self._seed, self._read_seconds = space, target, seed, read_seconds
        count, scope = min(1000, max(2500 // k, 100)), Scope(space, None, live)
        self._kinds = 1 + (given is None)
        if given is None:  # Half are synthetic, which skip no row.
            skip, rows = scope.held_out(count * 2 // 3, seed)
            queries, skip = (
                np.vstack([rows, synthetic_queries(scope, len(rows), seed)]),
                np.append(skip, np.full_like(skip, -1)),
            )
        else:
            queries, skip = given[:count], None
        is_large = scope.count > SCREENED_ROWS
        around = scope.search(queries, max(k, min(SCREENED_ROWS // len(queries), _MOST_AROUND) * is_large), None, skip)
        self._rows = np.unique(around.rows).astype(np.int32) if is_large else rows_in(live)
        self._sample = Sample(queries, skip, around.distances[:, :k], k)
        self._queries = space.comparable(self._sample.queries)
        self._depths = sorted({math.ceil(k * _DEPTH_STEP**step) for step in range(11)} | {k + 4, 2 * k + 30})

    def rank(
        self,
        kind: IndexKind,
        methods: Sequence[str],
        dims: Mapping[int, Sequence[int]],
        fit: Callable[[str, int], LinearModel],
    ) -> list[Candidate]:
        """Cheapest first. The first method finds the best bits and dimension, and others must beat it there."""
        candidates: list[Candidate] = []
        for done, (bits, choices) in enumerate(dims.items()):
            for at, dim in enumerate(choices):
                progress.advance((done + at / len(choices)) / len(dims))
                if (
                    candidates
                    and self._cost(kind, dim, bits, 0) > min(each.cost for each in candidates) * _WORTH_TRYING
                ):
                    break
                candidates.append(self.rate(kind, fit(methods[0], dim), bits))
                if candidates[-1].depth <= 1.3 * self._sample.k:  # Next to nothing is lost, so more only costs more.
                    break
        best = min(candidates, key=lambda candidate: candidate.cost).encoder
        if best.dim < self._space.dim:
            others = [self.rate(kind, fit(method, best.dim), best.bits) for method in methods[1:]]
            candidates += [each for each in others if each.cost < min(known.cost for known in candidates)]
        return sorted(candidates, key=lambda candidate: candidate.cost)

    def rate(self, kind: IndexKind, model: LinearModel, bits: int) -> Candidate:
        encoder = Encoder(rotated(model, self._seed), self._space.metric, bits)
        coded = CodedRows.encode(self._space, encoder, self._rows, 0)
        has_residual = encoder.orthonormal and encoder.dim < self._space.dim
        weights = _WEIGHTS if has_residual and kind == "graph" and self._space.metric != "ip" else (0.0,)
        curves = {weight: self._recall_by_depth(encoder, coded.reweighted(encoder, weight)) for weight in weights}
        # Under the logarithm every depth and kind has a say, though misses are many in some and few in others.
        weight = min(curves, key=lambda weight: np.log(1.002 - curves[weight]).sum())
        depth = math.exp(np.log([self._depth_needed(curve) for curve in curves[weight]]).mean())
        return Candidate(encoder, weight, depth, self._cost(kind, encoder.dim, bits, depth))

    def _recall_by_depth(self, encoder: Encoder, coded: CodedRows) -> np.ndarray:
        """A curve for each kind of query."""
        sample, found = self._sample, beam.empty(len(self._sample), self._depths[-1])
        table = coded.codes, coded.step, coded.bias, np.arange(len(coded.rows), dtype=np.int32), coded.rows

        def scan(part: slice) -> None:
            pending, queries = np.arange(part.stop - part.start, dtype=np.int32), encoder.queries(self._queries[part])
            sizes = np.full_like(pending, self._depths[-1])
            codes.scan(*table, queries.vectors, sample.skipped[part], pending, sizes, found[part])

        threads.for_each_slice(scan, len(sample), 64)
        k, curve, done = sample.truth.shape[1], [], 0
        hits = beam.empty(len(sample), sample.k)
        for depth in self._depths:
            self._space.rerank(self._queries, found[:, done:depth].copy(), depth - done, sample.k, hits)
            curve.append(recalls(self._space.distances(beam.unpack(hits, k)[1]), sample.truth))
            done = depth
        return np.reshape(curve, (len(curve), self._kinds, -1)).mean(axis=2).T

    def _depth_needed(self, curve: np.ndarray) -> float:
        allowed = max((1 - self._target) / 2, 1e-3)
        if 1 - curve[-1] > allowed:  # Misses fall about as fast as the depth grows.
            return self._depths[-1] * (1 - curve[-1]) / allowed
        return float(np.interp(1 - allowed, curve + np.arange(len(curve)) * 1e-9, self._depths))

    def cost_beside(self, candidate: Candidate, known: Candidate, width: float) -> float:
        """Its cost in a graph, given the width that another candidate takes there."""
        width *= (candidate.depth / known.depth) ** _WIDTH_BY_DEPTH
        return self._cost("graph", *candidate.size, candidate.depth, width)

    def _cost(self, kind: IndexKind, dim: int, bits: int, depth: float, width: float = 0) -> float:
        """Rough nanoseconds a query: projection, search and rerank. It only decides what is built and timed."""
        width = max(depth, width, self._sample.k / math.sqrt(max(1 - self._target, 1e-3)) / 2)
        a_step = 280 + 1.1 * code_bytes(dim, bits) + 0.6 * dim if kind == "graph" else 100 + 10 * dim
        return (
            self._space.dim * dim / 32 + width * a_step + depth * (30 + self._space.dim / 2 + 1e9 * self._read_seconds)
        )
