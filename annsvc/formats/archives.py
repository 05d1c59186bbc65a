"""Files of named arrays: .npz, and HDF5 as ann-benchmarks or anyone else writes it."""

import dataclasses
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from annsvc import extras
from annsvc.formats.arrays import Extent, matrix_shape, npy_extent, pickled
from annsvc.formats.cells import as_metadata
from annsvc.formats.columns import find, fold, is_id_name, listed
from annsvc.formats.files import File
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import BadFile, Chunk, Part, matrix_chunks
from annsvc.types import METRICS

Arrays = Mapping[str, Any]  # Each has a shape and a dtype, and slices like a NumPy array.
Opener = Callable[[], AbstractContextManager[Arrays]]

_VECTOR_NAMES = ("train", "base", "vectors", "embeddings", "embedding", "emb", "features", "x", "data")
_QUERY_NAMES = ("test", "queries", "query")
_WORD_NAMES = ("keys", "words", "vocab")
_METRICS = {"euclidean": "l2", "angular": "cosine", "dot": "ip", "inner_product": "ip"} | {m: m for m in METRICS}


def _choose_vectors(arrays: Arrays, options: ReadOptions) -> str:
    if options.vector_column is not None:
        return find(list(arrays), options.vector_column, "--vector-column")
    matrices = [name for name, array in arrays.items() if len(array.shape) > 1 and array.dtype.kind in "fiub"]
    matrices = [name for name in matrices if fold(name) in _VECTOR_NAMES] or matrices
    if len(matrices) > 1:
        raise BadFile(f"the vectors could be any of {listed(matrices)}; choose with --vector-column")
    if not matrices:
        raise BadFile(f"it holds no dense matrix of numbers, only {listed(arrays) or 'nothing'}")
    return matrices[0]


def _choose_ids(arrays: Arrays, options: ReadOptions) -> str | None:
    if options.id_column is not None:
        return find(list(arrays), options.id_column, "--id-column")
    names = [name for name in arrays if is_id_name(name)] or [name for name in arrays if fold(name) in _WORD_NAMES]
    if len(names) > 1 and not options.number_rows:
        raise BadFile(f"the ids could be any of {listed(names)}; choose with --id-column")
    return names[0] if names and not options.number_rows else None


def _is_column(array: Any, rows: int) -> bool:
    kind = array.dtype.kind
    is_text = kind == "O" and (array.dtype.metadata or {}).get("vlen") in (str, bytes)  # As h5py marks strings.
    return array.shape in ((rows,), (rows, 1)) and (kind in "fiubSUM" or is_text)


def _values(array: Any, places: Any, encoding: str) -> list[Any]:
    values = np.asarray(array[places.start : places.stop]).ravel()
    if values.dtype.kind == "M":
        return [None if text == "NaT" else text for text in values.astype(str).tolist()]
    return [each.decode(encoding, "surrogateescape") if isinstance(each, bytes) else each for each in values.tolist()]


def _part(opened: Opener, arrays: Arrays, options: ReadOptions) -> tuple[Part, str]:
    """The part, and the name of the array with its vectors."""
    vectors, ids = _choose_vectors(arrays, options), _choose_ids(arrays, options)
    rows, dim, notes = matrix_shape(arrays[vectors].shape, arrays[vectors].dtype)
    if ids is not None and not _is_column(arrays[ids], rows):
        raise BadFile(
            f'"{ids}" has shape {arrays[ids].shape} and type {arrays[ids].dtype}, not an id for {rows:,} rows'
        )
    fields = [name for name, array in arrays.items() if name not in (vectors, ids) and _is_column(array, rows)]
    encoding = options.encoding or "utf-8"

    def chunks(name: str, ids: str | None, fields: list[str]) -> Iterator[Chunk]:
        with opened() as live:
            for chunk in matrix_chunks(live[name], dim):
                values = zip(*(_values(live[field], chunk.places, encoding) for field in fields), strict=True)
                yield dataclasses.replace(
                    chunk,
                    ids=None if ids is None else _values(live[ids], chunk.places, encoding),
                    metadata=[as_metadata(dict(zip(fields, row, strict=True))) for row in values] or None,
                )

    shaped = [name for name in arrays if name != vectors and arrays[name].shape[1:] == arrays[vectors].shape[1:]]
    test = next((name for name in shaped if fold(name) in _QUERY_NAMES and len(arrays[name])), None)
    unused = [name for name in arrays if name not in (vectors, ids, test, *fields)]
    chosen = [
        *([] if ids is None else [f'ids from "{ids}"']),
        f'vectors from "{vectors}"',
        *([f"metadata from {listed(fields)}"] if fields else []),
        *([f'queries from "{test}"'] if test else []),
        *([f"left out: {listed(unused)}"] if unused else []),
    ]
    part = Part(
        dim,
        lambda: chunks(vectors, ids, fields),
        rows,
        None if ids is None else "int" if arrays[ids].dtype.kind in "fiu" else "str",
        ("; ".join(chosen), *notes),
        queries=Part(dim, lambda: chunks(test, None, []), len(arrays[test]), unit="query") if test else None,
    )
    return part, vectors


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


def read_npz(file: File, options: ReadOptions) -> Part:
    try:
        with zipfile.ZipFile(file.path()) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            extents = {member.filename[:-4]: _npz_extent(file, archive, member) for member in members}
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise BadFile(f"it is damaged, cut short or no .npz file ({error})") from None
    if not extents:
        raise BadFile("it is a zip archive without .npy arrays; unpack it, or save a spreadsheet as CSV")
    objects = [name for name, extent in extents.items() if extent.dtype.hasobject]
    for name in objects:
        needed = fold(name) in _VECTOR_NAMES or (is_id_name(name) and not options.number_rows)
        if needed or name in (options.id_column, options.vector_column) or len(objects) == len(extents):
            raise pickled(f'"{name}"')

    @contextmanager
    def opened() -> Iterator[Arrays]:
        yield {name: extent.map() for name, extent in extents.items() if name not in objects}

    with opened() as arrays:
        part, vectors = _part(opened, arrays, options)
    notes = (f"left out {listed(objects)}: pickled objects are never loaded",) if objects else ()
    return dataclasses.replace(
        part, notes=part.notes + notes, matrix=lambda: extents[vectors].map().reshape(-1, part.dim)
    )


def read_hdf5(file: File, options: ReadOptions) -> Part:
    h5py = extras.require("h5py", "formats", "Reading HDF5")

    @contextmanager
    def opened() -> Iterator[Arrays]:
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

    with opened() as arrays:
        part, vectors = _part(opened, arrays, options)
        _check_written(vectors, arrays[vectors])
        distance = arrays[vectors].file.attrs.get("distance")
    if distance is None:
        return part
    distance = distance.decode(errors="replace") if isinstance(distance, bytes) else str(distance)
    metric: Any = _METRICS.get(fold(distance))
    note = f"the metric is {metric}" if metric else f'its distance "{distance}" is none of {", ".join(METRICS)}'
    return dataclasses.replace(part, metric=metric, notes=(*part.notes, note))


def _check_written(name: str, dataset: Any) -> None:
    """HDF5 reads what was never written as zeros, however much of it the header claims."""
    if dataset.is_virtual or dataset.external:
        raise BadFile(f'"{name}" only refers to other files; give those instead')
    if dataset.chunks:
        needed = np.prod(
            [-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True)], dtype=float
        )
        complete = dataset.id.get_num_chunks() >= needed
    else:
        complete = dataset.id.get_storage_size() >= dataset.nbytes
    if not complete:
        raise BadFile(f'the header claims shape {dataset.shape} for "{name}", but not all of that was written')
