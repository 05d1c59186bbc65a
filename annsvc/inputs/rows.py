"""Vectors, ids and metadata as people hold them, made into the arrays that are stored."""

import json
from collections.abc import Mapping
from datetime import date
from typing import Any
from uuid import UUID

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs.filters import as_text
from annsvc.runtime import limits
from annsvc.types import Batch, Schema

_INT64, _FLOAT32 = np.iinfo(np.int64), np.dtype(np.float32)
_LEAST, _MOST = limits.MIN_COSINE_LENGTH**2, limits.MAX_MAGNITUDE**2  # Squared lengths.
_NOT_HUGE = bytes(top for top in range(256) if 2.0 ** (2 * (top & 127) - 125) <= limits.MAX_MAGNITUDE)
_TINY = bytes(top for top in range(256) if 2.0 ** (2 * (top & 127) - 127) < limits.MIN_COSINE_LENGTH)


def check_batch(schema: Schema, ids: Any, vectors: Any, metadata: Any = None) -> Batch:
    checked_ids, _ = check_ids(schema, ids)
    checked_vectors, _ = check_vectors(schema, vectors)
    if len(checked_ids) != len(checked_vectors):
        raise InvalidArgument(f"got {len(checked_ids)} ids for {len(checked_vectors)} vectors")
    return Batch(checked_ids, checked_vectors, check_metadata(metadata, len(checked_ids)))


def check_vectors(schema: Schema, vectors: Any) -> tuple[np.ndarray, bool]:
    """A C-ordered float32 matrix, and whether the input was one 1-D vector."""
    array = vectors
    if not (is_float32 := type(array) is np.ndarray and array.dtype is _FLOAT32):
        array = array if type(array) is np.ndarray and array.dtype != object else _to_array(schema, vectors)
        if array.dtype.kind not in "fiub":
            raise InvalidArgument(f"vectors must hold real numbers, not {array.dtype}")
    single = array.ndim == 1 and array.size > 0
    if array.ndim == 1:
        array = array[None] if single else array.reshape(0, schema.dim)
    if array.ndim != 2:
        raise InvalidArgument(f"vectors must be one vector or a matrix of rows, not an array of shape {array.shape}")
    if array.shape[1] != schema.dim:
        raise _wrong_length(schema, 0, array.shape[1])
    if not ((is_float32 or array.dtype == _FLOAT32) and (flags := array.flags).c_contiguous and flags.aligned):
        with np.errstate(over="ignore"):
            array = np.array(array, np.float32, order="C")
    # NumPy's reductions release the GIL, which one query would feel. The top byte of a float tells its size as well.
    tops = array.tobytes()[3::4] if len(array) == 1 else b""
    if tops.translate(None, _NOT_HUGE) or not tops.translate(None, _TINY):
        _check_values(schema, array)
    return array, single


def _check_values(schema: Schema, array: np.ndarray) -> None:
    # One pass finds NaN, infinity and overflow alike; only a suspect row is looked at value by value.
    energy = np.einsum("ij,ij->i", array, array)
    if len(array) and not energy.max() <= _MOST:
        for row in np.flatnonzero(~(energy <= _MOST)):
            for column in np.flatnonzero(~(np.abs(array[row]) <= limits.MAX_MAGNITUDE))[:1]:
                value = array[row, column]
                name = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
                raise InvalidArgument(
                    f"row {row} has {name} at position {column}; "
                    f"values must be finite and within ±{limits.MAX_MAGNITUDE:g}"
                )
    if schema.metric == "cosine" and len(array) and energy.min() < _LEAST:
        row = np.argmax(energy < _LEAST)
        raise InvalidArgument(f"row {row} is a zero vector, which has no direction under the cosine metric")


def _to_array(schema: Schema, vectors: Any) -> np.ndarray:
    if np.ma.is_masked(vectors):
        raise InvalidArgument("vectors have masked values; fill or drop them first")
    if isinstance(vectors, list | tuple) and len(vectors) and hasattr(vectors[0], "detach"):
        vectors = [_from_tensor(vector) for vector in vectors]
    try:
        array = np.asarray(_from_tensor(vectors))
        if array.dtype != object:
            return array
        # A pandas or Arrow column of vectors arrives as an array of arrays.
        vectors = array.tolist()
        array = np.array(vectors)
        if array.dtype != object:
            return array
    except (ValueError, TypeError, RuntimeError):
        pass
    if isinstance(vectors, list | tuple):
        for row, vector in enumerate(vectors):
            if vector is None or not hasattr(vector, "__len__"):
                raise InvalidArgument(f"row {row} is {vector!r:.40}, not a vector")
            if len(vector) != schema.dim:
                raise _wrong_length(schema, row, len(vector))
            if any(not isinstance(value, int | float | np.number) for value in vector):
                raise InvalidArgument(f"row {row} holds a value that is not a number")
    raise InvalidArgument(f"cannot read vectors from this {type(vectors).__name__}; pass an array or lists of numbers")


def _from_tensor(value: Any) -> Any:
    """NumPy refuses a PyTorch tensor that requires a gradient, lies on an accelerator or holds bfloat16."""
    if not (hasattr(value, "detach") and hasattr(value, "is_floating_point")):
        return value
    value = value.detach().cpu()
    return value.float() if value.is_floating_point() else value


def _wrong_length(schema: Schema, row: int, length: int) -> InvalidArgument:
    return InvalidArgument(
        f'row {row} has {length} values, but collection "{schema.name}" holds {schema.dim}-dimensional vectors'
    )


def check_ids(schema: Schema, ids: Any) -> tuple[np.ndarray, bool]:
    """An int64 array or an object array of str, and whether the input was one bare id."""
    if isinstance(ids, Mapping):
        raise InvalidArgument("ids must be one id or a list of them, not a dict; a filter is passed as where=")
    if hasattr(ids, "__array__"):
        array = np.asarray(ids)
        if schema.id_type == "int" and array.dtype.kind == "i" and array.ndim <= 1:
            return np.ascontiguousarray(array, np.int64), array.ndim == 0
        ids = array.tolist()
    single = isinstance(ids, str | bytes) or not hasattr(ids, "__iter__")
    values = [ids] if single else list(ids)
    for row, value in enumerate(values):
        if problem := (_int_problem if schema.id_type == "int" else _str_problem)(value):
            raise InvalidArgument(f'row {row} has the id {value!r:.60}, but collection "{schema.name}" takes {problem}')
    if schema.id_type == "int":
        return np.array(values, np.int64), single
    return np.array([str(value) for value in values], object), single


def _int_problem(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        return "integer ids"
    return "" if _INT64.min <= value <= _INT64.max else "ids that fit a signed 64-bit integer"


def _str_problem(value: object) -> str:
    if not isinstance(value, str):
        return "" if isinstance(value, UUID) else "string ids"
    try:
        fits = 0 < len(value.encode()) <= limits.MAX_ID_BYTES and "\0" not in value
    except UnicodeEncodeError:
        fits = False
    return "" if fits else f"ids of 1 to {limits.MAX_ID_BYTES} bytes of UTF-8, without NUL"


def check_metadata(metadata: Any, count: int) -> list[str] | None:
    """Each row's metadata as JSON text, with "" for none."""
    if metadata is None:
        return None
    if isinstance(metadata, Mapping) and count == 1:
        metadata = [metadata]
    if isinstance(metadata, str | bytes | Mapping) or not hasattr(metadata, "__iter__"):
        raise InvalidArgument(f"metadata must be a list with a dict for each row, not {type(metadata).__name__}")
    texts = [_metadata_text(row, fields) for row, fields in enumerate(metadata)]
    if len(texts) != count:
        raise InvalidArgument(f"got metadata for {len(texts)} rows, but {count} ids")
    return texts


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "fiubUO":
        return value.tolist()
    if isinstance(value, date | np.datetime64 | UUID):
        return as_text(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        return list(value) if value.ndim else value[()]
    if isinstance(value, set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"a {type(value).__name__} is not a JSON value")


to_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_plain).encode


def _metadata_text(row: int, fields: object) -> str:
    if fields is None:
        return ""
    if not isinstance(fields, Mapping):
        raise InvalidArgument(f"the metadata of row {row} must be a dict, not {type(fields).__name__}")
    if not fields:
        return ""
    try:
        _check_nesting(fields, 1)
        text = to_json(fields)
        size = len(text.encode())
    except (TypeError, ValueError) as error:
        cause = "it holds NaN or infinity" if "Out of range" in str(error) else error
        raise InvalidArgument(f"the metadata of row {row} cannot be stored: {cause}") from None
    if size > limits.MAX_METADATA_BYTES:
        raise InvalidArgument(
            f"the metadata of row {row} takes {size:,} bytes; the limit is {limits.MAX_METADATA_BYTES:,}"
        )
    return text


def _check_nesting(container: Any, depth: int) -> None:
    if depth > limits.MAX_METADATA_DEPTH:
        raise ValueError(f"it is nested more than {limits.MAX_METADATA_DEPTH} deep")
    if isinstance(container, Mapping):
        for name in container:
            if not isinstance(name, str):  # JSON would silently turn it into one.
                raise TypeError(f"the field name {name!r} is not a string")
        container = container.values()
    for value in container:
        if isinstance(value, dict | list | tuple):
            _check_nesting(value, depth + 1)
