"""Where each operation is found. The application and the OpenAPI description both read this table."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from annsvc.errors import NotFound
from annsvc.rpc.gate import Operation
from annsvc.rpc.operations import OPERATIONS
from annsvc.web import shapes
from annsvc.web.refusals import WrongMethod

# Any other operation is a POST to its own name, below its collection.
_PLACES = {
    "ListCollections": "GET /v1/collections",
    "CreateCollection": "POST /v1/collections",
    "GetCollection": "GET /v1/collections/{name}",
    "DropCollection": "DELETE /v1/collections/{name}",
    "ListAliases": "GET /v1/aliases",
    "SetAlias": "PUT /v1/aliases/{alias}",
    "DeleteAlias": "DELETE /v1/aliases/{alias}",
    "Info": "GET /v1/collections/{collection}/info",
    "GetJob": "GET /v1/collections/{collection}/jobs/{job_id}",
    "CancelJob": "POST /v1/collections/{collection}/jobs/{job_id}/cancel",
}
_PARAMETER = re.compile(r"{(\w+)}")


@dataclass(frozen=True)
class Route:
    verb: str
    path: str
    operation: Operation
    takes: shapes.Shape  # From the body, or without one from the URL's query.

    @property
    def has_body(self) -> bool:
        return self.verb in ("POST", "PUT")

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(_PARAMETER.findall(self.path))


def _route(name: str, operation: Operation) -> Route:
    own_name = re.sub(r"\B([A-Z])", r"_\1", name).lower()
    verb, path = _PLACES.get(name, f"POST /v1/collections/{{collection}}/{own_name}").split()
    method = operation.method
    in_path = tuple(_PARAMETER.findall(path))
    takes = shapes.Row if method.streams_requests else shapes.request(method.request.DESCRIPTOR, in_path)
    return Route(verb, path, operation, takes)


# A connection that is kept alive does what a session does for gRPC.
ROUTES = {name: _route(name, operation) for name, operation in OPERATIONS.items() if operation.lane != "session"}


class Router:
    def __init__(self, routes: Iterable[Route]) -> None:
        self._patterns = [(re.compile(_PARAMETER.sub(r"(?P<\1>[^/]{1,256})", route.path)), route) for route in routes]

    def find(self, verb: str, path: str) -> tuple[Route, dict[str, str]]:
        """The route, and the arguments in the path."""
        matches = {
            route.verb: (route, found.groupdict())
            for pattern, route in self._patterns
            if (found := pattern.fullmatch(path))
        }
        if not matches:
            raise NotFound(f"there is nothing at {path!r:.200}; /openapi.json lists what there is")
        if verb not in matches:
            raise WrongMethod(path, matches)
        return matches[verb]
