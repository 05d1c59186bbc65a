"""Values to messages and back. A message has the name and the fields of its dataclass, so one mapping serves all."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from annsvc import types
from annsvc.errors import InvalidArgument
from annsvc.inputs.rows import to_json
from annsvc.rpc.v1 import rows_pb2
from annsvc.types import Batch, Metadata, Neighbors, Rows, Schema

FLOAT32 = np.dtype("<f4")
_FEW = 128


def encode(value: Any) -> Any:
    """What a message's constructor takes for `value`: a dataclass becomes a dict of its fields."""
    if isinstance(value, np.ndarray):
        return encode_vectors(value)
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        return encode_filter(value)
    if isinstance(value, types.CheckReport):
        ids = value.damaged_ids
        return {**vars(value), "damaged_ids": {"strings" if ids and isinstance(ids[0], str) else "ints": ids}}
    if dataclasses.is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return value.item() if isinstance(value, np.generic) else value


def decode(message: Any) -> Any:
    """The dataclass that `message` stands for."""
    if isinstance(message, rows_pb2.Vectors):
        return decode_vectors(message)
    if isinstance(message, rows_pb2.Ids):
        return tuple(message.ints or message.strings)
    values: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.is_repeated:
            values[field.name] = tuple(map(decode, value) if field.message_type else value)
        elif field.has_presence and not message.HasField(field.name):
            values[field.name] = None
        else:
            values[field.name] = decode(value) if field.message_type else value
    return getattr(types, message.DESCRIPTOR.name)(**values)


def encode_vectors(vectors: np.ndarray) -> dict[str, Any]:
    dim = vectors.shape[1] if vectors.ndim == 2 else 0
    return {"dim": dim, "packed": np.asarray(vectors, FLOAT32).tobytes()}


def decode_vectors(message: rows_pb2.Vectors) -> np.ndarray:
    if not message.values:
        return unpack_vectors(message.packed, message.dim)
    if message.packed:
        raise InvalidArgument("vectors come either as packed bytes or as values, not as both")
    return unpack_vectors(np.array(message.values, FLOAT32).tobytes(), message.dim)


def unpack_vectors(packed: bytes | memoryview, dim: int) -> np.ndarray:
    """A view of the bytes: a matrix, or one vector if `dim` is 0."""
    if len(packed) % 4:
        raise InvalidArgument(f"packed vectors are float32, 4 bytes a value, but there are {len(packed):,} bytes")
    values = np.frombuffer(packed, FLOAT32)
    if not dim:
        return values
    if len(values) % dim:
        raise InvalidArgument(f"{len(values):,} values do not make whole vectors of dim {dim:,}")
    return values.reshape(-1, dim)


def _to_array(numbers: Any, dtype: type) -> np.ndarray:
    # Protobuf's own conversion is far quicker for each number, but has a fixed cost that a single query would feel.
    return np.array(numbers if len(numbers) > _FEW else numbers[:], dtype)


def encode_ids(ids: np.ndarray) -> dict[str, Any]:
    return {"ints" if ids.dtype.kind == "i" else "strings": ids.ravel().tolist()}


def decode_ids(message: rows_pb2.Ids, id_type: str = "int") -> np.ndarray:
    """`id_type` gives the type of an empty list, which the message cannot tell."""
    if message.ints and message.strings:
        raise InvalidArgument("ids come either as ints or as strings, not as both")
    if message.strings or id_type == "str":
        return np.array(message.strings[:], object)
    return _to_array(message.ints, np.int64)


def encode_filter(where: types.Filter | None) -> str | None:
    # A lone surrogate is not UTF-8, but its escape is valid JSON.
    return None if where is None else to_json(where).encode(errors="backslashreplace").decode()


def _decode_object(text: str, what: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deep" if isinstance(error, RecursionError) else error
        raise InvalidArgument(f"{what} cannot be read as JSON: {cause}") from None
    if not isinstance(value, dict):
        raise InvalidArgument(f"{what} must be a JSON object, not {text!r:.40}")
    return value


def encode_metadata(metadata: Iterable[Metadata]) -> list[str]:
    return [to_json(fields) if fields else "" for fields in metadata]


def decode_metadata(texts: Sequence[str]) -> list[Metadata]:
    return [_decode_object(text, f"the metadata of row {row}") if text else {} for row, text in enumerate(texts)]


def encode_rows(rows: Batch) -> rows_pb2.Rows:
    return rows_pb2.Rows(ids=encode_ids(rows.ids), vectors=encode_vectors(rows.vectors), metadata=rows.metadata)


def decode_rows(message: rows_pb2.Rows, schema: Schema) -> Rows:
    vectors = decode_vectors(message.vectors).astype(np.float32)  # A copy that the caller may write to.
    return Rows(decode_ids(message.ids, schema.id_type), vectors, decode_metadata(message.metadata))


def encode_neighbors(hits: Neighbors) -> dict[str, Any]:
    """The fields of a `QueryResponse`."""
    metadata = hits.metadata
    if metadata and hits.ids.ndim == 2:
        metadata = [fields for query in metadata for fields in query]
    return {
        "hits_per_query": hits.ids.shape[-1],
        "ids": encode_ids(hits.ids),
        "distances": hits.distances.ravel().tolist(),
        "metadata": metadata and encode_metadata(metadata),
        "partial": hits.partial,
        "vectors": None if hits.vectors is None else encode_vectors(hits.vectors.reshape(-1, hits.vectors.shape[-1])),
        "scores": None if hits.scores is None else hits.scores.ravel().tolist(),
    }


def decode_neighbors(message: rows_pb2.QueryResponse, schema: Schema, queries: int, with_metadata: bool) -> Neighbors:
    each, metadata = message.hits_per_query, None
    if with_metadata:
        flat = decode_metadata(message.metadata)
        metadata = [flat[query * each : (query + 1) * each] for query in range(queries)]
    return Neighbors(
        decode_ids(message.ids, schema.id_type).reshape(queries, each),
        _to_array(message.distances, np.float32).reshape(queries, each),
        metadata,
        message.partial,
    )


_ARGUMENTS: dict[str, Callable[[Any], Any]] = {
    "vectors": decode_vectors,
    "queries": decode_vectors,
    "ids": decode_ids,
    "after": decode_ids,
    "metadata": decode_metadata,
    "model": decode,
    "methods": list,
    "dims": list,
    "text": list,
    "where": lambda text: _decode_object(text, "the filter") if text else {},
    "options": lambda text: _decode_object(text, "options") if text else {},
}


def decode_arguments(request: Any) -> dict[str, Any]:
    """The fields that a request sets, as keyword arguments. The public interface has the defaults for the rest."""
    arguments = {}
    for field, value in request.ListFields():
        name = field.name
        arguments[name] = _ARGUMENTS[name](value) if name in _ARGUMENTS else value
    return arguments
