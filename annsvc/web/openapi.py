"""The OpenAPI description, made from the routes and from the very types that check their requests."""

from typing import Any

import msgspec

import annsvc
from annsvc.rpc import operations
from annsvc.web import shapes
from annsvc.web.routes import ROUTES, Route

_REFERENCE = "#/components/schemas/{name}"


def describe() -> dict[str, Any]:
    used = [shapes.Refusal, *(shape for route in ROUTES.values() for shape in (route.takes, *_gives(route)))]
    schemas = msgspec.json.schema_components(used, ref_template=_REFERENCE)[1]
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES.values():
        paths.setdefault(route.path, {})[route.verb.lower()] = _operation(route, schemas)
    for route in ROUTES.values():
        if not route.has_body:
            del schemas[route.takes.__name__]
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "annsvc",
            "version": annsvc.__version__,
            "description": "Nearest-neighbour search at the recall you name.",
        },
        "paths": paths,
        "security": [{"apiKey": []}, {}],  # A server may have no keys.
        "components": {"schemas": schemas, "securitySchemes": {"apiKey": {"type": "http", "scheme": "bearer"}}},
    }


def _gives(route: Route) -> tuple[shapes.Shape, ...]:
    if route.operation is operations.QUERY:
        return shapes.HITS
    if route.operation is operations.SCAN:
        return shapes.Row, shapes.RowWithoutVector
    return (shapes.response(route.operation.method.response.DESCRIPTOR),)


def _content(*alternatives: shapes.Shape) -> dict[str, Any]:
    first, *others = references = [{"$ref": _REFERENCE.format(name=shape.__name__)} for shape in alternatives]
    media_type = "application/jsonl" if alternatives[0] is shapes.Row else "application/json"
    return {"content": {media_type: {"schema": {"anyOf": references} if others else first}}}


def _operation(route: Route, schemas: dict[str, Any]) -> dict[str, Any]:
    method, request = route.operation.method, route.operation.method.request.DESCRIPTOR
    parameters = [
        {
            "name": name,
            "in": "path",
            "required": True,
            "description": shapes.comment(f"{request.full_name}.{name}"),
            "schema": {"type": "string"},
        }
        for name in route.parameters
    ]
    if not route.has_body:
        fields = schemas[route.takes.__name__]["properties"]
        parameters += [{"name": name, "in": "query", "schema": schema} for name, schema in fields.items()]
    summary = shapes.comment(f"{request.file.package}.AnnService.{method.name}")
    return {
        "operationId": method.name,
        "description": summary + " It needs a read-write key." * route.operation.writes,
        "parameters": parameters,
        # Even if it is empty: without a body, a generated client sends no content type, and is refused.
        **({"requestBody": {"required": True, **_content(route.takes)}} if route.has_body else {}),
        "responses": {
            "200": {"description": "Success.", **_content(*_gives(route))},
            "default": {"description": "The request failed.", **_content(shapes.Refusal)},
        },
    }
