"""Files of named arrays: .npz, safetensors, and HDF5 as ann-benchmarks or anyone else writes it."""

import dataclasses
import json
import operator
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from annsvc.formats import foreign
from annsvc.formats.arrays import Extent, array_blocks, npy_extent, pickled
from annsvc.formats.files import File
from annsvc.formats.frame import Array, BadFile, Block, Frame
from annsvc.formats.names import fold
from annsvc.runtime import extras
from annsvc.types import METRICS

Opener = Callable[[], AbstractContextManager[Mapping[str, Any]]]  # Of things that slice like NumPy arrays.

_METRICS = {"euclidean": "l2", "angular": "cosine", "dot": "ip", "inner_product": "ip"} | {m: m for m in METRICS}
_TENSOR_TYPES = {"BOOL": "?", "BF16": "<u2", "F16": "<f2", "F32": "<f4", "F64": "<f8"} | {
    f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)
}
_MAX_TENSOR_HEADER = 100_000_000  # The format's own limit.


def _frame(format: str, arrays: dict[str, Array], opened: Opener, encoding: str | None, **facts: Any) -> Frame:
    if not arrays:
        raise BadFile("it holds no arrays")
    foreign.refuse_sparse(arrays, format)

    def blocks(names: Sequence[str], size: int, rest: bool) -> Iterator[Block]:
        rows = (arrays[names[0]].shape if names else max(array.shape for array in arrays.values()))[0]
        others = [name for name, array in arrays.items() if rest and name not in names and array.is_column(rows)]
        with opened() as live:
            yield from array_blocks(live, names, others, size, encoding or "utf-8")

    return Frame(format, blocks, arrays=arrays, **facts)


def _npz_extent(file: File, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Extent:
    """A stored member is mapped where it lies, and a compressed one from a temporary copy."""
    with archive.open(member) as stream:
        extent = npy_extent(file.path(), stream)
        if extent.dtype.hasobject:
            return extent
        extent.check_size(member.file_size)
        stream.seek(0)
        if member.compress_type != zipfile.ZIP_STORED:
            extent = dataclasses.replace(extent, path=file.spool(stream))
            extent.check_size(extent.path.stat().st_size)
            return extent
        while stream.read(1 << 20):  # Reaching the end checks the CRC.
            pass
        extent.check_size(stream.tell())
    with file.path().open("rb") as raw:
        raw.seek(member.header_offset)
        name_size, extra_size = struct.unpack("<26xHH", raw.read(30))
    return dataclasses.replace(extent, offset=member.header_offset + 30 + name_size + extra_size + extent.offset)


def read_npz(file: File, encoding: str | None) -> Frame:
    try:
        with zipfile.ZipFile(file.path()) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if not members:
                foreign.refuse_zip(archive.namelist())
            extents = {member.filename[:-4]: _npz_extent(file, archive, member) for member in members}
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise BadFile(f"it is damaged, cut short or no .npz file ({error})") from None
    arrays = {
        name: Array(extent.shape, extent.dtype, pickled(f'"{name}"') if extent.dtype.hasobject else "")
        for name, extent in extents.items()
    }

    def opened() -> AbstractContextManager[Mapping[str, Any]]:
        return nullcontext({name: extent.map() for name, extent in extents.items() if not arrays[name].fault})

    return _frame("npz", arrays, opened, encoding, mapped=lambda name: extents[name].map())


@dataclasses.dataclass(frozen=True)
class _Bfloat16:
    """The upper halves of float32 values, which NumPy has no type for."""

    halves: np.ndarray

    def __len__(self) -> int:
        return len(self.halves)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return (self.halves[rows].astype(np.uint32) << 16).view(np.float32)


def read_safetensors(file: File) -> Frame:
    """The length of a JSON header, the header, and the arrays. They are mapped, which its library cannot do."""
    length, size = int.from_bytes(file.head(8), "little"), file.path().stat().st_size
    if length > min(size - 8, _MAX_TENSOR_HEADER):
        raise BadFile(f"its header claims {length:,} bytes of the file's {size:,}: it is cut short or not safetensors")
    arrays, extents, halved = {}, {}, set()
    try:
        for name, tensor in json.loads(file.head(8 + length)[8:]).items():
            if name == "__metadata__":
                continue
            shape, kind = tuple(map(operator.index, tensor["shape"])), tensor["dtype"]
            start, end = (8 + length + operator.index(offset) for offset in tensor["data_offsets"])
            if not 8 + length <= start <= end <= size:
                raise BadFile(f'the header claims bytes {start:,} to {end:,} for "{name}", but the file is cut short')
            if kind not in _TENSOR_TYPES:
                arrays[name] = Array(shape, np.dtype("f4"), f'"{name}" has the type {kind}; save it as F32 or F16')
                continue
            extents[name] = Extent(file.path(), start, np.dtype(_TENSOR_TYPES[kind]), shape)
            extents[name].check_size(end)
            arrays[name] = Array(shape, np.dtype("f4") if kind == "BF16" else extents[name].dtype)
            halved |= {name} if kind == "BF16" else set()
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise BadFile(f"it has no valid safetensors header ({error!s:.100})") from None

    def opened() -> AbstractContextManager[Mapping[str, Any]]:
        maps = {name: extent.map() for name, extent in extents.items()}
        return nullcontext(maps | {name: _Bfloat16(maps[name]) for name in halved})

    return _frame("safetensors", arrays, opened, None, mapped=None if halved else lambda name: extents[name].map())


def read_hdf5(file: File, encoding: str | None) -> Frame:
    h5py = extras.require("h5py", "formats", "Reading HDF5")

    @contextmanager
    def opened() -> Iterator[Mapping[str, Any]]:
        found = {}

        def visit(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.shape is not None:
                found[name] = node

        try:
            with h5py.File(file.path(), "r") as root:
                root.visititems(visit)
                yield found
        except (OSError, RuntimeError, KeyError) as error:
            raise BadFile(f"it is damaged, cut short or no HDF5 file ({error})") from None

    with opened() as datasets:
        arrays = {name: _describe(name, dataset) for name, dataset in datasets.items()}
        distance = next((dataset.file.attrs.get("distance") for dataset in datasets.values()), None)
    if distance is None:
        return _frame("hdf5", arrays, opened, encoding)
    distance = distance.decode(errors="replace") if isinstance(distance, bytes) else str(distance)
    metric = _METRICS.get(fold(distance))
    note = f"the metric is {metric}" if metric else f'its distance "{distance}" is none of {", ".join(METRICS)}'
    return _frame("hdf5", arrays, opened, encoding, metric=metric, notes=(note,))


def _describe(name: str, dataset: Any) -> Array:
    is_text = (dataset.dtype.metadata or {}).get("vlen") in (str, bytes)  # As h5py marks strings.
    return Array(dataset.shape, np.dtype("S") if is_text else dataset.dtype, _fault(name, dataset))


def _fault(name: str, dataset: Any) -> str:
    if dataset.is_virtual or dataset.external:
        return f'"{name}" only refers to other files; give those instead'
    groups = (dataset.file[str(path)] for path in PurePosixPath(dataset.name).parents)
    if any("pandas_type" in group.attrs and not _is_plain_frame(group) for group in groups):
        return foreign.PANDAS_HDF5
    # HDF5 reads what was never written as zeros, however much of it the header claims.
    if dataset.chunks:
        sides = [-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True)]
        complete = dataset.id.get_num_chunks() >= np.prod(sides, dtype=float)
    else:
        complete = dataset.id.get_storage_size() >= dataset.nbytes
    return "" if complete else f'the header claims shape {dataset.shape} for "{name}", but not all of that was written'


def _is_plain_frame(group: Any) -> bool:
    """pandas packs all the columns of one type into a matrix. That is the vectors only if they are all there is."""
    if group.attrs.get("nblocks") != 1 or not {"axis0", "axis1"} <= group.keys():
        return False
    stems = {re.sub("[0-9]+", "", str(name)) for name in group["axis0"][:].tolist()}
    return len(stems) == 1 and np.array_equal(group["axis1"][:], np.arange(len(group["axis1"])))
