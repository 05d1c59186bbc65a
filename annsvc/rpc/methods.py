"""The service's methods, read off its descriptor, so that the .proto files are their only list."""

from dataclasses import dataclass
from typing import Any

from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message_factory import GetMessageClass

from annsvc.api import Collection
from annsvc.rpc.v1 import service_pb2

SCHEMA_HEADER = "annsvc-schema"


def schema_tag(collection: Collection) -> str:
    """What a handle sends with its calls, so that it never reaches another kind of collection under its name."""
    return f"{collection.dim} {collection.metric} {collection.id_type}"


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    request: Any  # The message classes.
    response: Any
    streams_requests: bool
    streams_responses: bool
    repeatable: bool = False  # Twice does what once does.


def _describe(method: MethodDescriptor) -> Method:
    return Method(
        method.name,
        GetMessageClass(method.input_type),
        GetMessageClass(method.output_type),
        method.client_streaming,
        method.server_streaming,
        bool(method.GetOptions().idempotency_level),
    )


_SERVICE = service_pb2.DESCRIPTOR.services_by_name["AnnService"]
SERVICE_NAME: str = _SERVICE.full_name
METHODS = {method.name: _describe(method) for method in _SERVICE.methods}
