"""Files that hold one matrix behind a small header: .npy, .fvecs and kin, .fbin and kin, and IDX."""

import dataclasses
import math
import struct
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from annsvc.formats.files import File
from annsvc.formats.part import BadFile, Chunk, Part, matrix_chunks

VECS_TYPES = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}
BIN_TYPES = {"fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}
IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


@dataclass(frozen=True)
class Extent:
    """Where an array lies in a file."""

    path: Path
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    fortran: bool = False

    def check_size(self, end: int) -> None:
        claimed, held = math.prod(self.shape) * self.dtype.itemsize, end - self.offset
        if claimed != held or min(self.shape, default=0) < 0:
            cause = "it is cut short" if claimed > held else "it has more data than that"
            raise BadFile(
                f"the header claims {' × '.join(f'{side:,}' for side in self.shape)} {self.dtype.name} values "
                f"({claimed:,} bytes), but the file holds {held:,} bytes: {cause}, or it is in another format"
            )

    def map(self) -> np.ndarray:
        if not math.prod(self.shape) * self.dtype.itemsize:
            return np.empty(self.shape, self.dtype)
        return np.memmap(self.path, self.dtype, "r", self.offset, self.shape, "F" if self.fortran else "C")


def matrix_shape(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, int, tuple[str, ...]]:
    """The rows and dimension of an array taken as vectors, with a note if that is not evident."""
    if dtype.kind not in "fiub":
        raise BadFile(f"it holds {dtype} values, but vectors must be a plain array of real numbers")
    if not shape or not math.prod(shape[1:]):
        raise BadFile(f"it holds an array of shape {shape}, not a matrix with a vector in each row")
    dim = math.prod(shape[1:])
    return shape[0], dim, (f"each row of shape {shape[1:]} is flattened to {dim} values",) if len(shape) > 2 else ()


def _part(extent: Extent) -> Part:
    rows, dim, notes = matrix_shape(extent.shape, extent.dtype)
    extent.check_size(extent.path.stat().st_size)
    return Part(
        dim, lambda: matrix_chunks(extent.map(), dim), rows, notes=notes, matrix=lambda: extent.map().reshape(rows, dim)
    )


def npy_extent(path: Path, stream: IO[bytes]) -> Extent:
    """The array whose .npy header starts at the stream's position."""
    try:
        major, _ = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise BadFile(f"it has no valid .npy header ({error!s:.100})") from None
    return Extent(path, stream.tell(), dtype, shape, fortran)


def pickled(what: str) -> BadFile:
    return BadFile(
        f"{what} holds pickled Python objects, which are never loaded because they can run code; "
        "save a plain array, as from np.stack(vectors) or ids.astype(str)"
    )


def read_npy(file: File) -> Part:
    with file.path().open("rb") as stream:
        extent = npy_extent(file.path(), stream)
    if extent.dtype.hasobject:
        raise pickled("it")
    if len(extent.shape) != 1:
        return _part(extent)
    part = _part(dataclasses.replace(extent, shape=(1, *extent.shape)))
    return dataclasses.replace(part, notes=("the 1-D array is taken as one vector",))


def _header(file: File, layout: str) -> tuple[int, ...]:
    size = struct.calcsize(layout)
    if len(head := file.head(size)) < size:
        raise BadFile("it ends inside its header")
    return struct.unpack(layout, head)


def read_bin(file: File, format: str) -> Part:
    return _part(Extent(file.path(), 8, np.dtype(BIN_TYPES[format]), _header(file, "<II")))


def read_idx(file: File) -> Part:
    zero, code, axes = _header(file, ">HBB")
    if zero or code not in IDX_TYPES:
        raise BadFile("it has no valid IDX header")
    if axes == 1:
        raise BadFile("it is an IDX file of labels, one number a row; give the file of images")
    return _part(Extent(file.path(), 4 + 4 * axes, np.dtype(IDX_TYPES[code]), _header(file, f">4x{axes}I")))


def read_vecs(file: File, format: str) -> Part:
    """Each row is its length as an int32, then its values."""
    (dim,), dtype, size = _header(file, "<i"), np.dtype(VECS_TYPES[format]), file.path().stat().st_size
    stride = 4 + dim * dtype.itemsize
    if dim < 1 or size % stride:
        raise BadFile(
            f"the first row claims {dim:,} {dtype.name} values, but the file's {size:,} bytes are no whole number of "
            "such rows: it is cut short, its rows differ in length, or it is in another format"
        )
    extent = Extent(file.path(), 0, np.dtype("u1"), (size // stride, stride))

    def chunks() -> Iterator[Chunk]:
        lengths = extent.map()[:, :4].view("<i4")[:, 0]
        for chunk in matrix_chunks(matrix(), dim):
            start = chunk.places[0]
            # Not a row to skip: after a wrong length, nothing tells where the next row starts.
            for row in start + np.flatnonzero(lengths[start : start + len(chunk.places)] != dim):
                raise BadFile(f"row {row} claims {lengths[row]:,} values, but the rows before it have {dim}")
            yield chunk

    def matrix() -> np.ndarray:
        return extent.map()[:, 4:].view(dtype)

    return Part(dim, chunks, size // stride, matrix=matrix)
