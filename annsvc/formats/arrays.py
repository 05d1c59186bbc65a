"""Files that hold one matrix behind a small header: .npy, .fvecs and kin, .fbin and kin, and IDX."""

import dataclasses
import math
import struct
import tokenize
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from annsvc.formats.files import File
from annsvc.formats.frame import Array, BadFile, Block, Frame, as_rows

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


def array_blocks(
    arrays: Mapping[str, Any], names: Sequence[str], others: Sequence[str], size: int, encoding: str = "utf-8"
) -> Iterator[Block]:
    """Slices of things that slice like arrays, and are as long as the first. `others` become each row's fields."""

    def piece(name: str, places: range) -> Any:
        values = np.asarray(arrays[name][places.start : places.stop]).reshape(len(places), -1)
        if values.dtype.kind in "fiub" and name in names:
            return values[:, 0] if values.shape[1] == 1 else values
        if values.dtype.kind == "M":
            return [None if text == "NaT" else text for text in values.ravel().astype(str).tolist()]
        cells = values.ravel().tolist()
        return [each.decode(encoding, "surrogateescape") if isinstance(each, bytes) else each for each in cells]

    rows = len(arrays[[*names, *others][0]])
    for start in range(0, rows, size):
        places = range(start, min(start + size, rows))
        columns = {name: piece(name, places) for name in names}
        yield Block(places, columns, as_rows({name: piece(name, places) for name in others}))


def _matrix(format: str, extent: Extent, notes: tuple[str, ...] = ()) -> Frame:
    extent.check_size(extent.path.stat().st_size)
    return _frame(format, Array(extent.shape, extent.dtype), extent.map, notes)


def _frame(format: str, array: Array, mapped: Callable[[], np.ndarray], notes: tuple[str, ...] = ()) -> Frame:
    def blocks(names: Sequence[str], size: int, _rest: bool) -> Iterator[Block]:
        return array_blocks({"vectors": mapped()}, names, (), size)

    return Frame(format, blocks, arrays={"vectors": array}, names="none", mapped=lambda _: mapped(), notes=notes)


def npy_extent(path: Path, stream: IO[bytes]) -> Extent:
    """The array whose .npy header starts at the stream's position."""
    try:
        major, _ = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise BadFile(f"it has no valid .npy header ({error!s:.100})") from None
    return Extent(path, stream.tell(), dtype, shape, fortran)


def pickled(what: str) -> str:
    return (
        f"{what} holds pickled Python objects, which are never loaded because they can run code; "
        "save a plain array, as from np.stack(vectors) or ids.astype(str)"
    )


def read_npy(file: File, vectors: bool) -> Frame:
    """Without `vectors`, the array is a column of ids or labels, called as its file is."""
    with file.path().open("rb") as stream:
        extent = npy_extent(file.path(), stream)
    if extent.dtype.hasobject:
        raise BadFile(pickled("it"))
    if not vectors:
        extent.check_size(extent.path.stat().st_size)
        return Frame(
            "npy",
            lambda names, size, _: array_blocks({file.stem: extent.map()}, names, [file.stem][len(names) :], size),
            arrays={file.stem: Array(extent.shape, extent.dtype)},
        )
    if len(extent.shape) != 1:
        return _matrix("npy", extent)
    return _matrix(
        "npy", dataclasses.replace(extent, shape=(1, *extent.shape)), ("the 1-D array is taken as one vector",)
    )


def _header(file: File, layout: str) -> tuple[int, ...]:
    size = struct.calcsize(layout)
    if len(head := file.head(size)) < size:
        raise BadFile("it ends inside its header")
    return struct.unpack(layout, head)


def read_bin(file: File, format: str) -> Frame:
    return _matrix(format, Extent(file.path(), 8, np.dtype(BIN_TYPES[format]), _header(file, "<II")))


def read_idx(file: File) -> Frame:
    zero, code, axes = _header(file, ">HBB")
    if zero or code not in IDX_TYPES:
        raise BadFile("it has no valid IDX header")
    if axes == 1:
        raise BadFile("it is an IDX file of labels, one number a row; give the file of images")
    return _matrix("idx", Extent(file.path(), 4 + 4 * axes, np.dtype(IDX_TYPES[code]), _header(file, f">4x{axes}I")))


def read_vecs(file: File, format: str) -> Frame:
    """Each row is its length as an int32, then its values."""
    (dim,), dtype, size = _header(file, "<i"), np.dtype(VECS_TYPES[format]), file.path().stat().st_size
    stride = 4 + dim * dtype.itemsize
    if dim < 1 or size % stride:
        raise BadFile(
            f"the first row claims {dim:,} {dtype.name} values, but the file's {size:,} bytes are no whole number of "
            "such rows: it is cut short, its rows differ in length, or it is in another format"
        )
    extent = Extent(file.path(), 0, np.dtype("u1"), (size // stride, stride))
    frame = _frame(format, Array((size // stride, dim), dtype), lambda: extent.map()[:, 4:].view(dtype))

    def blocks(names: Sequence[str], size: int, rest: bool) -> Iterator[Block]:
        lengths = extent.map()[:, :4].view("<i4")[:, 0]
        for block in frame.blocks(names, size, rest):
            start = block.places[0]
            # Not a row to skip: after a wrong length, nothing tells where the next row starts.
            for row in start + np.flatnonzero(lengths[start : start + len(block.places)] != dim):
                raise BadFile(f"row {row} claims {lengths[row]:,} values, but the rows before it have {dim}")
            yield block

    return dataclasses.replace(frame, blocks=blocks)
