"""Which shard holds an id. This is part of the stored format, so it must never change."""

import zlib

import numpy as np


def shard_of(ids: np.ndarray, shards: int) -> np.ndarray:
    """MurmurHash3's 64-bit finaliser of each id, or of the CRC-32 of its UTF-8, modulo the number of shards."""
    if ids.dtype == object:
        keys = np.fromiter((zlib.crc32(text.encode()) for text in ids), np.uint64, len(ids))
    else:
        keys = ids.astype(np.uint64)
    shift = np.uint64(33)
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        keys = (keys ^ keys >> shift) * np.uint64(factor)
    return ((keys ^ keys >> shift) % np.uint64(shards)).astype(np.intp)


def split(ids: np.ndarray, shards: int) -> dict[int, np.ndarray]:
    """For each shard that owns some of the ids, their positions, in order."""
    owners = shard_of(ids, shards)
    order = np.argsort(owners, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(owners))[:-1])
    return {number: positions for number, positions in enumerate(parts) if len(positions)}
