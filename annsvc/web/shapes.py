"""The JSON shape of each message, read off the .proto files. One type both checks a request and describes it."""

import json
from functools import cache
from importlib import resources
from typing import Annotated, Any

import msgspec
from google.protobuf.descriptor import Descriptor, FieldDescriptor

Shape = type[msgspec.Struct]
Field = tuple[str, Any, Any]  # The name, type and default.

Integer = Annotated[int, msgspec.Meta(extra_json_schema={"format": "int64"})]  # Else generated clients take 32 bits.
Id = Annotated[
    Integer | str,
    msgspec.Meta(description="An integer id may be written as a string of digits. Beyond ±(2⁵³ − 1), answers do so."),
]
Vector = Annotated[list[float], msgspec.Meta(min_length=1)]
Object = dict[str, Any]

_COMMENTS: dict[str, str] = json.loads(resources.files("annsvc.rpc.v1").joinpath("comments.json").read_bytes())
_SCALARS = {
    FieldDescriptor.CPPTYPE_STRING: str,
    FieldDescriptor.CPPTYPE_BOOL: bool,
    FieldDescriptor.CPPTYPE_DOUBLE: float,
    FieldDescriptor.CPPTYPE_FLOAT: float,
}
_REQUIRED = {
    "CreateCollectionRequest": ("name", "dim"),
    "SetAliasRequest": ("name",),
    "ReplaceRequest": ("where",),
    "FacetsRequest": ("field",),
}
_IN_HEADERS = ("annsvc.v1.BulkIndexResponse.position",)
_MESSAGES: dict[str, Any] = {"Ids": list[Id], "Vectors": list[Vector], "FieldNames": list[str]}
# Where JSON has a plainer way than protobuf. The text replaces the field's comment.
_PLAINER: dict[str, tuple[Any, str | None]] = {
    "where": (Object, 'A filter on metadata, such as {"price": {"$lt": 10}}.'),
    "AuditReport.where": (str, None),
    "options": (Object, "The method's options."),
    "metadata": (Object | list[Object | None], "An object for each row. An update may give one for all the rows."),
    "Rows.metadata": (list[Object], "The metadata of each row."),
    "relevant": (list[list[Id] | dict[str, float]], "For each query, its relevant ids, or an object from id to grade."),
    "after": (Id, None),
    "mean": (Vector, None),
    "QueryRequest.text": (str | list[str], None),
    "Facet.value": (str | bool | Integer | float, "A value of the field."),
}


def comment(full_name: str) -> str:
    return _COMMENTS.get(full_name, "")


def _described(kind: Any, text: str) -> Any:
    return Annotated[kind, msgspec.Meta(description=text)]


def _type(field: FieldDescriptor, asked: bool) -> tuple[Any, str]:
    message: Any = field.message_type
    own: Any = field.containing_type
    if plainer := _PLAINER.get(f"{own.name}.{field.name}") or _PLAINER.get(field.name):
        return plainer[0], plainer[1] or comment(field.full_name)
    if message is None:
        kind: Any = _SCALARS.get(field.cpp_type, Integer)
    elif message.GetOptions().map_entry:
        return dict[str, _type(message.fields_by_name["value"], asked)[0]], comment(field.full_name)  # type: ignore[misc]
    else:
        kind = _MESSAGES.get(message.name) or (request(message) if asked else response(message))
    return list[kind] if field.is_repeated else kind, comment(field.full_name)


def _optional(name: str, kind: Any, text: str) -> Field:
    return name, _described(kind | None, text), None


def _required(name: str, kind: Any, text: str) -> Field:
    return name, _described(kind, text), msgspec.NODEFAULT


def _struct(name: str, text: str, fields: list[Field], strict: bool = False) -> Shape:
    return msgspec.defstruct(name, fields, namespace={"__doc__": text}, kw_only=True, forbid_unknown_fields=strict)


@cache
def request(message: Descriptor, in_path: tuple[str, ...] = ()) -> Shape:
    """Null counts as absent. The public interface has the defaults, and knows what else may not be left out."""
    fields = [
        (_required if field.name in _REQUIRED.get(message.name, ()) else _optional)(field.name, *_type(field, True))
        for field in message.fields
        if field.name not in in_path
    ]
    if message.name == "QueryRequest":
        fields[:0] = [
            _optional("vector", Vector, "One query, in place of `vectors`. Its hits come as flat lists."),
            _optional("id", Id, "One stored row as the query, in place of `ids`. Its hits come as flat lists."),
        ]
    return _struct(message.name, comment(message.full_name), fields, strict=True)


@cache
def response(message: Descriptor) -> Shape:
    def shape(field: FieldDescriptor) -> Field:
        kind, text = _type(field, False)
        if field.containing_oneof and len(field.containing_oneof.fields) > 1:
            return field.name, _described(kind, text), msgspec.UNSET
        may_be_null = field.containing_oneof or text.count("Absent")
        return _required(field.name, kind | None if may_be_null else kind, text)

    fields = [shape(field) for field in message.fields if field.full_name not in _IN_HEADERS]
    return _struct(message.name, comment(message.full_name), fields)


def _hits(name: str, text: str, nest: Any) -> Shape:
    distance = "The true distance of each hit, nearest first; null for keywords alone."
    fields = [
        _required("ids", nest(list[Id]), "The id of each hit."),
        _required("distances", nest(list[float | None]), distance),
        _required("partial", bool, "Some shards did not answer."),
        ("metadata", _described(nest(list[Object]), "If asked for."), msgspec.UNSET),
        ("vectors", _described(nest(list[Vector]), "If asked for."), msgspec.UNSET),
        ("scores", _described(nest(list[float]), "With `text`, what the hits are ordered by."), msgspec.UNSET),
    ]
    return _struct(name, text, fields)


HITS = (
    _hits("Hits", "The answer to one bare query.", lambda kind: kind),
    _hits("HitsOfEach", "A list of hits for each query. Their lengths may differ.", list.__class_getitem__),
)


class Row(msgspec.Struct, forbid_unknown_fields=True):
    """One line of a bulk load or a scan."""

    id: Id
    vector: Vector
    metadata: Object | None = None


class RowWithoutVector(msgspec.Struct):
    """One line of a scan whose `include_vectors` is false."""

    id: Id
    metadata: Object


class Refusal(msgspec.Struct):
    """Why a request failed."""

    error: Annotated[str, msgspec.Meta(description='The name of the error, such as "NotFound".')]
    message: Annotated[str, msgspec.Meta(description="What went wrong, and what to do.")]
    stored: Annotated[
        Integer, msgspec.Meta(description="Of a bulk load: how many rows were stored before it failed.")
    ] = 0
