"""Projection: the product of centred vectors with a matrix."""

import numpy as np

from annsvc.kernels import simd
from annsvc.kernels.jit import Floats, Panels, Vectors, inline, typed_kernel
from annsvc.kernels.simd import LANES, LINE

_TILE = 6  # Vectors multiplied at once: their 12 AVX2 accumulators fill the registers.
_BLOCK = 8 * _TILE


def to_panels(matrix: np.ndarray) -> np.ndarray:
    """The matrix as contiguous strips of 16 columns, the last one padded with zeros."""
    padded = np.pad(matrix.astype(np.float32), ((0, 0), (0, -matrix.shape[1] % LANES)))
    return np.ascontiguousarray(padded.reshape(len(matrix), -1, LANES).transpose(1, 0, 2))


@inline
def _multiply_tile(x: np.ndarray, panel: int, out: int, stride: int) -> None:
    s0 = s1 = s2 = s3 = s4 = s5 = simd.splat(0)
    for t in range(x.shape[1]):
        weights = simd.load(panel + t * LINE)
        s0 = simd.multiply_add(simd.splat(x[0, t]), weights, s0)
        s1 = simd.multiply_add(simd.splat(x[1, t]), weights, s1)
        s2 = simd.multiply_add(simd.splat(x[2, t]), weights, s2)
        s3 = simd.multiply_add(simd.splat(x[3, t]), weights, s3)
        s4 = simd.multiply_add(simd.splat(x[4, t]), weights, s4)
        s5 = simd.multiply_add(simd.splat(x[5, t]), weights, s5)
    simd.store(out, s0)
    simd.store(out + stride, s1)
    simd.store(out + 2 * stride, s2)
    simd.store(out + 3 * stride, s3)
    simd.store(out + 4 * stride, s4)
    simd.store(out + 5 * stride, s5)


@inline
def _multiply_one(x: np.ndarray, panel: int, out: int) -> None:
    sums = simd.splat(0)
    for t in range(len(x)):
        sums = simd.multiply_add(simd.splat(x[t]), simd.load(panel + t * LINE), sums)
    simd.store(out, sums)


@inline
def _multiply_by_four(x: np.ndarray, panel: int, out: int) -> None:
    """One vector by four panels, whose sums need not wait for one another."""
    s0 = s1 = s2 = s3 = simd.splat(0)
    size = len(x) * LINE
    for t in range(len(x)):
        value, at = simd.splat(x[t]), panel + t * LINE
        s0 = simd.multiply_add(value, simd.load(at), s0)
        s1 = simd.multiply_add(value, simd.load(at + size), s1)
        s2 = simd.multiply_add(value, simd.load(at + 2 * size), s2)
        s3 = simd.multiply_add(value, simd.load(at + 3 * size), s3)
    simd.store(out, s0)
    simd.store(out + LINE, s1)
    simd.store(out + 2 * LINE, s2)
    simd.store(out + 3 * LINE, s3)


@inline
def _hash(vector: np.ndarray) -> np.uint32:
    """The sum of a hash of each value with its position. Segments store it, so it must not change."""
    total = np.uint32(0)
    for t in range(len(vector)):
        mixed = np.uint32(np.float32(vector[t]).view(np.uint32) + np.uint32(np.uint32(t) * np.uint32(0x9E3779B1)))
        mixed = np.uint32(np.uint32(mixed ^ mixed >> np.uint32(16)) * np.uint32(0x85EBCA6B))
        mixed = np.uint32(np.uint32(mixed ^ mixed >> np.uint32(13)) * np.uint32(0xC2B2AE35))
        total = np.uint32(total + np.uint32(mixed ^ mixed >> np.uint32(16)))
    return total


@typed_kernel
def project(vectors: Vectors, mean: Floats, panels: Panels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(x - mean) @ matrix, ‖x - mean‖² and a hash of x, for each vector x.

    Centring before the product keeps it accurate far from the origin. A vector's result does not
    depend on the batch that it comes in.
    """
    count, dim = vectors.shape
    reduced = np.empty((count, len(panels) * LANES), np.float32)
    energy, hashes = np.empty(count, np.float32), np.empty(count, np.uint32)
    centred = np.empty((min(count, _BLOCK), dim), np.float32)
    stride = reduced.shape[1] * 4
    for first in range(0, count, _BLOCK):
        size = min(_BLOCK, count - first)
        for i in range(size):
            vector, x = vectors[first + i], centred[i]
            squares = np.float32(0)
            for t in range(dim):
                x[t] = vector[t] - mean[t]
                squares += x[t] * x[t]
            energy[first + i], hashes[first + i] = squares, _hash(vector)
        for p in range(len(panels)):
            panel = np.intp(panels.ctypes.data) + p * dim * LINE
            out = np.intp(reduced.ctypes.data) + first * stride + p * LINE
            tiled = size - size % _TILE
            for i in range(0, tiled, _TILE):
                _multiply_tile(centred[i : i + _TILE], panel, out + i * stride, stride)
            for i in range(tiled, size):
                if p >= len(panels) & -4:
                    _multiply_one(centred[i], panel, out + i * stride)
                elif p % 4 == 0:
                    _multiply_by_four(centred[i], panel, out + i * stride)
    return reduced, energy, hashes
