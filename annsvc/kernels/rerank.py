"""True distances, computed on the originals.

Kernels rank by a separation that orders like the distance: ‖q - x‖² under L2, the same between unit
vectors under cosine, and -q·x under inner product. Differences are taken before squaring, so nothing
cancels far from the origin, and a copy of the query lies at exactly 0. Every kernel adds in the same
order, so a row has one distance however it was found.
"""

from typing import Any

import numpy as np

from annsvc.kernels import beam, simd
from annsvc.kernels.jit import Beams, Distances, HitRows, RowList, Vectors, inline, typed_kernel
from annsvc.kernels.simd import LANES, LINE

L2, COSINE, IP = range(3)
_BLOCK_BYTES = 16 << 10  # Rows that stay in the first-level cache while every query passes over them.
_AHEAD = 4  # The rows that a rerank fetches ahead.
# And those whose first line it fetches, since finding a mapped row's page takes longer than reading it.
_PAGES_AHEAD = 24


@inline
def _address(array: np.ndarray) -> Any:
    return np.intp(array.ctypes.data)


@inline
def _add_term(query: Any, vector: Any, sums: Any, differences: bool) -> Any:
    if differences:
        query = vector = simd.subtract(query, vector)
    return simd.multiply_add(query, vector, sums)


@inline
def _finish(sums: Any, query: np.ndarray, vector: np.ndarray, differences: bool) -> float:
    rest = len(query) % LANES
    if rest:
        offset = (len(query) - rest) * 4
        ends = simd.load_first(_address(query) + offset, rest), simd.load_first(_address(vector) + offset, rest)
        sums = _add_term(ends[0], ends[1], sums, differences)
    return simd.total(sums) if differences else -simd.total(sums)


@inline
def _separation(query: np.ndarray, vector: np.ndarray, differences: bool, due: int) -> float:
    """‖q - x‖² or -q·x, fetching the row at address `due` on the way."""
    sums = simd.splat(0)
    for pack in range(len(query) // LANES):
        offset = pack * LINE
        simd.prefetch_far(due + offset)
        sums = _add_term(simd.load(_address(query) + offset), simd.load(_address(vector) + offset), sums, differences)
    return _finish(sums, query, vector, differences)


@inline
def _four_separations(queries: np.ndarray, vector: np.ndarray, differences: bool) -> tuple:
    """`_separation` for four queries, which share each load of the vector."""
    q0, q1, q2, q3 = queries[0], queries[1], queries[2], queries[3]
    s0 = s1 = s2 = s3 = simd.splat(0)
    for pack in range(len(vector) // LANES):
        offset = pack * LINE
        x = simd.load(_address(vector) + offset)
        s0 = _add_term(simd.load(_address(q0) + offset), x, s0, differences)
        s1 = _add_term(simd.load(_address(q1) + offset), x, s1, differences)
        s2 = _add_term(simd.load(_address(q2) + offset), x, s2, differences)
        s3 = _add_term(simd.load(_address(q3) + offset), x, s3, differences)
    return (
        _finish(s0, q0, vector, differences),
        _finish(s1, q1, vector, differences),
        _finish(s2, q2, vector, differences),
        _finish(s3, q3, vector, differences),
    )


@inline
def _length(vector: np.ndarray, due: int) -> np.float32:
    return np.sqrt(-_separation(vector, vector, False, due))


@inline
def _scale_to_unit(vector: np.ndarray, out: np.ndarray, due: int) -> None:
    """By division, which rounds alike everywhere. Segments store a hash of the result."""
    length = _length(vector, due)
    for t in range(len(vector)):
        out[t] = vector[t] / length


@inline
def _unit_separation(query: np.ndarray, vector: np.ndarray, due: int) -> float:
    """From the vector as `_scale_to_unit` would leave it. The divisions run while the sum waits for itself."""
    length, sums, rest = simd.splat(_length(vector, due)), simd.splat(0), len(query) % LANES
    for pack in range(len(query) // LANES):
        unit = simd.divide(simd.load(_address(vector) + pack * LINE), length)
        sums = _add_term(simd.load(_address(query) + pack * LINE), unit, sums, True)
    if rest:
        offset = (len(query) - rest) * 4
        unit = simd.divide(simd.load_first(_address(vector) + offset, rest), length)
        sums = _add_term(simd.load_first(_address(query) + offset, rest), unit, sums, True)
    return simd.total(sums)


@inline
def separation(query: np.ndarray, vector: np.ndarray, metric: int, due: int) -> float:
    """Under cosine the query must have unit length already."""
    if metric == COSINE:
        return _unit_separation(query, vector, due)
    return _separation(query, vector, True, due) if metric == L2 else _separation(query, vector, False, due)


@inline
def offer(best: np.ndarray, k: int, value: float, row: int, skipped: int) -> bool:
    key = beam.key_of(value, row)
    if key < best[np.uintp(k - 1)] and row != skipped:
        beam.insert(best, k, key)
        return True
    return False


@typed_kernel
def unit_length(vectors: Vectors) -> np.ndarray:
    scaled = np.empty(vectors.shape, np.float32)
    for i in range(len(vectors)):
        _scale_to_unit(vectors[i], scaled[i], _address(vectors[i]))
    return scaled


@typed_kernel
def rerank(
    originals: Vectors, metric: int, queries: Vectors, found: Beams, depth: int, k: int, hits: Beams, true: Distances
) -> np.ndarray:
    """Merge the first `depth` candidates of each query into its `k` hits. Returns the place of the last that got in.

    `true` gets the separations of as many of the first candidates as it has room for.
    """
    last, stride = np.zeros(len(queries), np.int32), originals.shape[1] * 4
    for i in range(len(queries)):
        count = 0
        while count < depth and found[i, count] < beam.EMPTY:
            count += 1
        for key in found[i, : min(count, _PAGES_AHEAD) if i == 0 else 0]:
            simd.prefetch_far(_address(originals) + stride * beam.row_of(key))
        for at in range(count):
            later = found[i, min(at + _PAGES_AHEAD, count - 1)]
            if at + _PAGES_AHEAD >= count and i + 1 < len(queries):
                later = found[i + 1, at + min(_PAGES_AHEAD - count, 0)]
            simd.prefetch_far(_address(originals) + stride * beam.row_of(later))
            if at + _AHEAD < count:
                ahead = found[i, at + _AHEAD]
            else:
                ahead = found[min(i + 1, len(queries) - 1), (at + _AHEAD) % count]
            row, due = beam.row_of(found[i, at]), _address(originals) + stride * beam.row_of(ahead)
            value = separation(queries[i], originals[row], metric, due)
            if at < true.shape[1]:
                true[i, at] = value
            if offer(hits[i], k, value, row, -1):
                last[i] = at
    return last


@inline
def _compare_block(
    block: np.ndarray,
    rows: np.ndarray,
    differences: bool,
    queries: np.ndarray,
    skip: np.ndarray,
    k: int,
    hits: np.ndarray,
) -> None:
    tiled = len(queries) & -4
    for i in range(0, tiled, 4):
        for at in range(len(rows)):
            values = _four_separations(queries[i : i + 4], block[at], differences)
            offer(hits[i], k, values[0], rows[at], skip[i])
            offer(hits[i + 1], k, values[1], rows[at], skip[i + 1])
            offer(hits[i + 2], k, values[2], rows[at], skip[i + 2])
            offer(hits[i + 3], k, values[3], rows[at], skip[i + 3])
    for i in range(tiled, len(queries)):
        for at in range(len(rows)):
            value = _separation(queries[i], block[at], differences, _address(block))
            offer(hits[i], k, value, rows[at], skip[i])


@typed_kernel
def compare_all(
    originals: Vectors, metric: int, rows: RowList, queries: Vectors, skip: RowList, k: int, hits: Beams
) -> None:
    """Brute force: merge each of `rows`, but for the one in `skip`, into each query's `k` hits."""
    dim = originals.shape[1]
    block = np.empty((max(4, _BLOCK_BYTES // (4 * dim)), dim), np.float32)
    for first in range(0, len(rows), len(block)):
        part = rows[first : first + len(block)]
        for at in range(len(part)):
            vector, copy = originals[part[at]], block[at]
            if metric == COSINE:
                _scale_to_unit(vector, copy, _address(vector))
            else:
                for t in range(dim):
                    copy[t] = vector[t]
        if metric == IP:
            _compare_block(block, part, False, queries, skip, k, hits)
        else:
            _compare_block(block, part, True, queries, skip, k, hits)


@typed_kernel
def compare_one(
    originals: Vectors, metric: int, rows: RowList, queries: Vectors, skip: RowList, k: int, hits: Beams
) -> None:
    """`compare_all` for one query, which gains nothing from a copy of the rows. It compiles in half the time."""
    stride = originals.shape[1] * 4
    for row in rows[:_PAGES_AHEAD]:
        simd.prefetch_far(_address(originals) + stride * row)
    for at in range(len(rows)):
        simd.prefetch_far(_address(originals) + stride * rows[min(at + _PAGES_AHEAD, len(rows) - 1)])
        due = _address(originals) + stride * rows[at + _AHEAD if at + _AHEAD < len(rows) else at]
        offer(hits[0], k, separation(queries[0], originals[rows[at]], metric, due), rows[at], skip[0])


@typed_kernel
def finish(hits: Beams, metric: int, rows: HitRows, distances: Distances) -> int:
    """Write out the rows of the first hits, and the distances that users see. Returns the fewest that a query has."""
    fewest = rows.shape[1]
    for i in range(len(hits)):
        for at in range(rows.shape[1]):
            value = np.float32(beam.score_of(hits[i, at]))
            distances[i, at] = np.sqrt(value) if metric == L2 else value / np.float32(2) if metric == COSINE else value
            rows[i, at] = beam.row_of(hits[i, at])
            if hits[i, at] >= beam.EMPTY:
                rows[i, at], fewest = -1, min(fewest, at)
    return fewest


@typed_kernel
def rerank_to_depth(
    originals: Vectors,
    metric: int,
    queries: Vectors,
    found: Beams,
    k: int,
    displaced: RowList,
    hits: Beams,
    true: Distances,
) -> np.ndarray:
    """Rerank all that was found. Returns the `displaced` queries that got a hit from the latter half of the spares."""
    last = rerank(originals, metric, queries, found, found.shape[1], k, hits, true)
    late, count = np.empty(len(displaced), np.int32), 0
    for i in displaced:
        depth = 0
        while depth < found.shape[1] and found[i, depth] < beam.EMPTY:
            depth += 1
        late[count] = i
        count += depth > k and last[i] >= (k + depth) // 2
    return late[:count]
