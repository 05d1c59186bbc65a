"""JSON to the arguments of an operation, and its answer to JSON.

msgspec reads, since it checks types as it goes and keeps integers of any size. orjson writes, since it gives a
float32 its shortest form straight from an array.
"""

import codecs
import dataclasses
import re
import struct
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
import orjson

from annsvc.errors import InvalidArgument
from annsvc.inputs.filters import ID
from annsvc.rpc.codec import Facet
from annsvc.rpc.gate import Arguments
from annsvc.types import CheckReport, Neighbors, Rows
from annsvc.web.shapes import Shape

_LARGEST_SAFE = 2**53 - 1  # Beyond it JavaScript rounds an integer.
_DIGITS = re.compile(r"-?(0|[1-9][0-9]{0,19})")
_HOLDING_IDS = frozenset(("ids", "after", "where"))
_OPTIONS = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_PASSTHROUGH_DATACLASS | orjson.OPT_APPEND_NEWLINE


def decode(shape: Shape, given: bytes | bytearray | Mapping[str, str], what: str = "the request") -> Any:
    """JSON text, or the parameters of a URL, as this shape."""
    try:
        if isinstance(given, bytes | bytearray):
            return msgspec.json.decode(given, type=shape)
        return msgspec.convert(given, shape, strict=False)
    except msgspec.ValidationError as error:
        cause = str(error).replace("`$.", "`").replace(" - at ", " at ")
        if "unknown field" in cause and "` at `" not in cause:
            cause = f"{cause:.100}; it takes {', '.join(shape.__struct_fields__) or 'none'}"
        elif re.match(r"Expected `array`.* at `vectors\[0\]`", cause) and "vector" in shape.__struct_fields__:
            cause += "; `vectors` takes a list of vectors, and `vector` one"
        raise InvalidArgument(f"{what} does not fit: {cause[0].lower()}{cause[1:500]}") from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InvalidArgument(f"{what} is not valid JSON: {_flaw(given, error)}") from None
    except RecursionError:
        raise InvalidArgument(f"{what} is nested too deep") from None


def _flaw(given: Any, error: Exception) -> str:
    """msgspec calls all of these an invalid character."""
    if given.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "it starts with a byte order mark; send UTF-8 without one"
    cause = str(error).removeprefix("JSON is malformed: ")
    place = re.search(r"\(byte (\d+)\)", cause)
    if place and given.startswith((b"NaN", b"Infinity"), int(place[1])):
        return f"it has NaN or Infinity at byte {place[1]}, and numbers must be finite"
    return cause


def arguments_of(request: msgspec.Struct) -> Arguments:
    arguments = {name: value for name, value in msgspec.structs.asdict(request).items() if value is not None}
    if "vector" in arguments:
        _rename(arguments, "vector", "vectors", _as_array(arguments["vector"]))
    if "id" in arguments:
        _rename(arguments, "id", "ids", arguments["id"])
    if (model := arguments.get("model")) and not (model.method and model.mean and _is_matrix(model.matrix)):
        raise InvalidArgument("model needs a method, a mean, and a matrix whose rows are all of one length")
    return arguments


def _as_array(vector: list[float]) -> Any:
    """In a quarter of NumPy's time."""
    try:
        return np.frombuffer(struct.pack(f"{len(vector)}f", *vector), np.float32)
    except OverflowError:
        return vector  # The usual checks name the value.


def _rename(arguments: Arguments, one: str, several: str, value: Any) -> None:
    if several in arguments:
        raise InvalidArgument(f"give either {one} or {several}, not both")
    del arguments[one]
    arguments[several] = value


def _is_matrix(rows: list[list[float]] | None) -> bool:
    return len(set(map(len, rows or ()))) == 1


def as_integers(ids: Any) -> Any:
    """An id, or any nesting of ids, with each string of digits as its integer. The usual checks see to the rest."""
    if isinstance(ids, str):
        return int(ids) if _DIGITS.fullmatch(ids) else ids
    if isinstance(ids, list):
        return [each if type(each) is int else as_integers(each) for each in ids]
    if isinstance(ids, dict):
        return {operator: each if operator == "$prefix" else as_integers(each) for operator, each in ids.items()}
    return ids


def _in_filter(where: Any) -> Any:
    """The filter, with `as_integers` applied to its conditions on the id."""
    if isinstance(where, list):
        return [_in_filter(each) for each in where]
    if not isinstance(where, dict):
        return where
    return {
        name: as_integers(part) if name == ID else _in_filter(part) if name.startswith("$") else part
        for name, part in where.items()
    }


def for_integer_ids(arguments: Arguments) -> Arguments:
    """What the arguments become if their collection has integer ids. Empty unless some id is a string of digits."""
    changes = {}
    for name in arguments.keys() & _HOLDING_IDS:
        given = arguments[name]
        if (changed := _in_filter(given) if name == "where" else as_integers(given)) != given:
            changes[name] = changed
    return changes


def safe_ids(ids: Any) -> list[int | str]:
    """Ids that a JavaScript client cannot round."""
    listed = ids.tolist() if isinstance(ids, np.ndarray) else list(ids)
    if not listed or isinstance(listed[0], str) or (min(listed) >= -_LARGEST_SAFE and max(listed) <= _LARGEST_SAFE):
        return listed
    return [each if abs(each) <= _LARGEST_SAFE else str(each) for each in listed]


def verbatim(metadata: Any) -> orjson.Fragment:
    """Metadata may hold integers that orjson refuses."""
    return orjson.Fragment(msgspec.json.encode(metadata))


def _hits(hits: Neighbors) -> dict[str, Any]:
    """Without their padding."""
    fields: dict[str, Any] = {"ids": hits.ids, "distances": hits.distances}
    if hits.vectors is not None:
        fields["vectors"] = hits.vectors
    if hits.scores is not None:
        fields["scores"] = hits.scores
    if hits.ids.ndim == 2:
        counts = hits.counts.tolist()
        fields = {name: [row[:n] for row, n in zip(rows, counts, strict=True)] for name, rows in fields.items()}
        fields["ids"] = list(map(safe_ids, fields["ids"]))
    else:
        if len(hits.ids) and hits.distances[-1] == np.inf:
            fields = {name: row[: hits.counts] for name, row in fields.items()}
        fields["ids"] = safe_ids(fields["ids"])
    if hits.metadata is not None:
        fields["metadata"] = verbatim(hits.metadata)
    fields["partial"] = hits.partial
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, Neighbors):
        return _hits(value)
    if isinstance(value, Rows):
        vectors: Any = value.vectors if value.vectors.size else []
        return {"ids": safe_ids(value.ids), "vectors": vectors, "metadata": verbatim(value.metadata)}
    if isinstance(value, Facet):
        return {"value": verbatim(value.value), "count": value.count}
    if isinstance(value, np.ndarray):  # One that is strided, or of a subclass.
        return np.ascontiguousarray(value) if value.dtype.kind == "f" else value.tolist()
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return fields | {"damaged_ids": safe_ids(value.damaged_ids)} if isinstance(value, CheckReport) else fields


def encode(answer: Any) -> bytes:
    """One line of JSON."""
    return orjson.dumps(answer, _plain, _OPTIONS)
