"""Values to messages and back. A message has the name and the fields of its dataclass, so one mapping serves all."""

import dataclasses
import json
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from annsvc import types
from annsvc.errors import InvalidArgument, ResourceExhausted
from annsvc.inputs.queries import OPTIONS, QueryRequest
from annsvc.inputs.rows import to_json
from annsvc.rpc import splitting
from annsvc.rpc.v1 import rows_pb2
from annsvc.runtime import limits
from annsvc.types import Metadata, Neighbors, Rows, Schema

FLOAT32 = np.dtype("<f4")
_FEW = 128
_get_options, _DEFAULTS = operator.attrgetter(*OPTIONS), tuple(OPTIONS.values())
_ESCAPED = 6  # JSON may spell one byte as six: \u0041.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EncodedRows(Rows):
    """Rows with their metadata as JSON text too, made once both to measure an answer and to send it."""

    texts: list[str] = dataclasses.field(kw_only=True)

    @staticmethod
    def of(rows: Rows) -> "EncodedRows":
        if isinstance(rows, EncodedRows):
            return rows
        return EncodedRows(rows.ids, rows.vectors, rows.metadata, rows.cursor, texts=encode_metadata(rows.metadata))

    @staticmethod
    def joined(parts: list["EncodedRows"]) -> "EncodedRows":
        rows = types.joined(parts)
        texts = [text for part in parts for text in part.texts]
        return EncodedRows(rows.ids, rows.vectors, rows.metadata, rows.cursor, texts=texts)

    def run(self, run: slice) -> "EncodedRows":
        return EncodedRows(self.ids[run], self.vectors[run], self.metadata[run], texts=self.texts[run])


@dataclasses.dataclass(frozen=True)
class Facet:
    value: types.FacetValue
    count: int


def encode(value: Any) -> Any:
    """What a message's constructor takes for `value`: a dataclass becomes a dict of its fields."""
    if isinstance(value, Neighbors):
        return encode_neighbors(value)
    if isinstance(value, Rows):
        texts = EncodedRows.of(value).texts
        return {"ids": encode_ids(value.ids), "vectors": encode_vectors(value.vectors), "metadata": texts}
    if isinstance(value, Facet):
        return {"value": to_json(value.value), "count": value.count}
    if isinstance(value, np.ndarray):
        return encode_vectors(value)
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {name: encode(item) for name, item in value.items()}
    if isinstance(value, types.CheckReport):
        ids = value.damaged_ids
        return {**vars(value), "damaged_ids": {"strings" if ids and isinstance(ids[0], str) else "ints": ids}}
    if dataclasses.is_dataclass(value):
        return encode(vars(value))
    return value.item() if isinstance(value, np.generic) else value


def decode(message: Any) -> Any:
    """The dataclass that `message` stands for."""
    if isinstance(message, rows_pb2.Vectors):
        return decode_vectors(message)
    if isinstance(message, rows_pb2.Ids):
        return tuple(message.ints or message.strings)
    fields = decode_fields(message)
    if message.DESCRIPTOR.name == "SweepCell":
        fields["bits"] = fields["bits"] or 32  # An earlier server sends none.
    return getattr(types, message.DESCRIPTOR.name)(**fields)


def decode_fields(message: Any) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.is_repeated:
            values[field.name] = tuple(map(decode, value) if field.message_type else value)
        elif field.has_presence and not message.HasField(field.name):
            values[field.name] = None
        else:
            values[field.name] = decode(value) if field.message_type else value
    return values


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


def _few_enough(items: Any) -> Any:
    """An item can take one byte of a message, and many times that once it is decoded."""
    if len(items) > (most := limits.MAX_MESSAGE_BYTES // splitting.LEAST_ITEM_BYTES):
        raise ResourceExhausted(f"a list in the request has {len(items):,} items, and the limit is {most:,}")
    return items


def encode_ids(ids: np.ndarray) -> dict[str, Any]:
    return {"ints" if ids.dtype.kind == "i" else "strings": ids.ravel().tolist()}


def decode_ids(message: rows_pb2.Ids, id_type: str = "int") -> np.ndarray:
    """`id_type` gives the type of an empty list, which the message cannot tell."""
    if message.ints and message.strings:
        raise InvalidArgument("ids come either as ints or as strings, not as both")
    if message.strings or (id_type == "str" and not message.ints):
        return np.array(_few_enough(message.strings)[:], object)
    return _to_array(_few_enough(message.ints), np.int64)


def encode_object(value: types.Filter | None) -> str | None:
    # A lone surrogate is not UTF-8, but its escape is valid JSON.
    return None if value is None else to_json(value).encode(errors="backslashreplace").decode()


def _decode_object(text: str, what: str) -> dict[str, Any]:
    # Parsed, each value takes up to 30 times the room of its text.
    if len(text) > limits.MAX_JSON_VALUES and sum(map(text.count, ",[{")) > limits.MAX_JSON_VALUES:
        raise ResourceExhausted(f"{what} holds more than the limit of {limits.MAX_JSON_VALUES:,} values")
    try:
        value = json.loads(text or "{}")
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deep" if isinstance(error, RecursionError) else error
        raise InvalidArgument(f"{what} cannot be read as JSON: {cause}") from None
    if not isinstance(value, dict):
        raise InvalidArgument(f"{what} must be a JSON object, not {text[:40]!r}")
    return value


class _SentMetadata(Sequence[Metadata]):
    """The metadata of a request. A row's is parsed only as it is read, and only if its size could be allowed."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._texts = texts

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, row: Any) -> Any:
        return self._parsed(row, self._texts[row])

    def __iter__(self) -> Iterator[Metadata]:
        return map(self._parsed, range(len(self)), self._texts)

    @staticmethod
    def _parsed(row: int, text: str) -> Metadata:
        if len(text) > _ESCAPED * limits.MAX_METADATA_BYTES:
            raise InvalidArgument(
                f"the metadata of row {row} takes {len(text):,} bytes; the limit is {limits.MAX_METADATA_BYTES:,}"
            )
        return _decode_object(text, f"the metadata of row {row}") if text else {}


def encode_metadata(metadata: Iterable[Metadata]) -> list[str]:
    return [to_json(fields) if fields else "" for fields in metadata]


def decode_metadata(texts: Sequence[str]) -> list[Metadata]:
    return [json.loads(text) if text else {} for text in texts]


def decode_rows(message: rows_pb2.Rows, schema: Schema) -> Rows:
    vectors = decode_vectors(message.vectors).astype(np.float32)  # A copy that the caller may write to.
    ids = decode_ids(message.ids, schema.id_type)
    return Rows(ids, vectors if vectors.ndim == 2 else vectors.reshape(len(ids), 0), decode_metadata(message.metadata))


def decode_facets(message: rows_pb2.FacetsResponse) -> list[tuple[types.FacetValue, int]]:
    return [(json.loads(facet.value), facet.count) for facet in message.facets]


def encode_neighbors(hits: Neighbors) -> dict[str, Any]:
    """The fields of a `QueryResponse`."""
    fields = {
        "hits_per_query": hits.ids.shape[-1],
        "ids": encode_ids(hits.ids),
        "distances": hits.distances.ravel().tolist(),
        "partial": hits.partial,
    }
    if hits.metadata is not None:
        each = hits.metadata if hits.ids.ndim == 2 else [hits.metadata]
        padding = [""] * hits.ids.shape[-1]
        fields["metadata"] = [text for found in each for text in encode_metadata(found) + padding[len(found) :]]
    if hits.vectors is not None:
        fields["vectors"] = encode_vectors(hits.vectors.reshape(-1, hits.vectors.shape[-1]))
    if hits.scores is not None:
        fields["scores"] = hits.scores.ravel().tolist()
    return fields


def encode_query(collection: str, request: QueryRequest) -> dict[str, Any]:
    """The fields of a `QueryRequest`. Defaults are left out, which spares both ends some time."""
    fields: dict[str, Any] = {"collection": collection, "k": request.k}
    if request.vectors is not None:
        fields["vectors"] = encode_vectors(request.vectors)
    if request.ids is not None:
        fields["ids"] = encode_ids(request.ids)
    if (options := _get_options(request)) != _DEFAULTS:
        for name, value, default in zip(OPTIONS, options, _DEFAULTS, strict=True):
            if value != default:
                fields[name] = _ENCODERS[name](value) if name in _ENCODERS else value
    return fields


def decode_neighbors(message: rows_pb2.QueryResponse, schema: Schema, request: QueryRequest) -> Neighbors:
    shape = len(request), message.hits_per_query
    distances = _to_array(message.distances, np.float32).reshape(shape)
    metadata = vectors = scores = None
    if request.include_metadata:
        flat, counts = decode_metadata(message.metadata), (distances != np.inf).sum(axis=1).tolist()
        metadata = [flat[query * shape[1] : query * shape[1] + count] for query, count in enumerate(counts)]
    if request.include_vectors:
        vectors = decode_vectors(message.vectors).astype(np.float32).reshape(*shape, schema.dim)
    if request.text is not None:
        scores = _to_array(message.scores, np.float32).reshape(shape)
    ids = decode_ids(message.ids, schema.id_type).reshape(shape)
    return Neighbors(ids, distances, metadata, message.partial, vectors, scores)


def _encode_grades(grades: types.Grades) -> dict[str, Any]:
    return {
        "ids": {"strings" if isinstance(next(iter(grades), 0), str) else "ints": list(grades)},
        "grades": list(grades.values()),
    }


def _decode_grades(message: Any) -> Any:
    ids = decode_ids(message.ids).tolist()
    if message.grades and len(message.grades) != len(ids):
        raise InvalidArgument(f"a query's labels have {len(ids):,} ids but {len(message.grades):,} grades")
    return dict(zip(ids, message.grades, strict=True)) if message.grades else ids


# A field's name means the same in every request. These are the ones that are not sent as they are.
_ENCODERS: dict[str, Callable[[Any], Any]] = {
    "ids": encode_ids,
    "after": encode_ids,
    "where": encode_object,
    "options": encode_object,
    **dict.fromkeys(("fields", "time_fields"), lambda names: {"names": names}),
    "relevant": lambda labels: list(map(_encode_grades, labels)),
}
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "vectors": decode_vectors,
    "queries": decode_vectors,
    "ids": decode_ids,
    "after": decode_ids,
    "metadata": lambda texts: _SentMetadata(_few_enough(texts)),
    "model": decode,
    "methods": lambda names: list(_few_enough(names)),
    "dims": lambda dims: list(_few_enough(dims)),
    "bits": lambda bits: list(_few_enough(bits)),
    "relevant": lambda labels: list(map(_decode_grades, _few_enough(labels))),
    "text": lambda texts: texts if isinstance(texts, str) else list(_few_enough(texts)),
    **dict.fromkeys(("fields", "time_fields"), lambda message: list(_few_enough(message.names))),
    "where": lambda text: _decode_object(text, "the filter"),
    "options": lambda text: _decode_object(text, "options"),
}


def encode_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """The fields of a request with these checked arguments."""
    return {name: _ENCODERS.get(name, encode)(value) for name, value in arguments.items() if value is not None}


def decode_arguments(request: Any) -> dict[str, Any]:
    """The fields that a request sets, as keyword arguments. The public interface has the defaults for the rest."""
    arguments = {}
    for field, value in request.ListFields():
        name = field.name
        arguments[name] = _DECODERS[name](value) if name in _DECODERS else value
    return arguments
