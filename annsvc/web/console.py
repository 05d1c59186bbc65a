"""What the console asks beyond the operations: states put into words, and charts. These paths may change freely."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import msgspec

from annsvc.errors import FailedPrecondition
from annsvc.report import sheets
from annsvc.rpc import operations
from annsvc.rpc.gate import Arguments, Call, Gate, Operation
from annsvc.types import INDEX_KINDS, SERVED_METHODS
from annsvc.web import browsing, status, sweeping
from annsvc.web.routes import Route
from annsvc.web.shapes import Shape


def session(gate: Gate, authorization: str | None, grpc_port: int) -> Arguments:
    """What this key may do. To have none yet is no error."""
    if gate.keys and authorization is None:
        return {"access": "none"}
    access = "write" if gate.authenticate(authorization).may_write else "read"
    choices = {"methods": SERVED_METHODS, "kinds": INDEX_KINDS, "query_formats": sweeping.QUERY_FORMATS}
    return {"access": access, "grpc_port": grpc_port, **choices}


def _status(arguments: Arguments, call: Call) -> Arguments:
    collection = call.collection(arguments["collection"])
    info, may_write = collection.info(), call.grant.may_write
    stamp = browsing.stamp(collection, info) if arguments.get("stamp") else None
    jobs = [asdict(job) | {"may_cancel": may_write or job.kind in operations.READ_ONLY_JOBS} for job in info.jobs]
    detail = status.overview(info) if arguments.get("detail") else {}
    return {**status.summary(info), "jobs": jobs, "stamp": stamp, **detail}


def _sheet(arguments: Arguments, call: Call) -> Arguments:
    """A job's result, as it stands beside the present index and settings."""
    name = arguments["collection"]
    info, outcome = call.collection(name).info(), operations.GET_JOB.handler(arguments, call)
    if report := outcome.get("audit"):
        return {"sheet": sheets.audit(report), "caveat": status.audit_caveat(report, info)}
    if table := outcome.get("sweep"):
        return {"sheet": sheets.sweep(name, table, info.target_recall, info.index), "caveat": ""}
    raise FailedPrecondition("only a finished audit or sweep has a sheet")


class _Nothing(msgspec.Struct, forbid_unknown_fields=True):
    pass


class _StatusRequest(_Nothing):
    detail: bool = False
    stamp: bool = False


def _route(name: str, verb: str, path: str, handler: Callable[[Arguments, Call], Any], takes: Shape) -> Route:
    like = operations.SWEEP if handler is sweeping.start else operations.INFO
    operation = Operation(replace(like.method, name=name), handler)
    return Route(verb, "/console/collections/{collection}" + path, operation, takes)


ROUTES = (
    _route("ConsoleStatus", "GET", "", _status, _StatusRequest),
    _route("ConsoleSheet", "GET", "/jobs/{job_id}", _sheet, _Nothing),
    _route("ConsoleSweep", "POST", "/sweep", sweeping.start, sweeping.SweepRequest),
    _route("ConsoleModel", "GET", "/jobs/{job_id}/model", sweeping.model_file, sweeping.ModelRequest),
    _route("ConsoleRows", "POST", "/rows", browsing.page, browsing.PageRequest),
    _route("ConsoleFacets", "POST", "/facets", browsing.facets, browsing.FacetsRequest),
    _route("ConsoleMap", "POST", "/map", browsing.row_map, browsing.MapRequest),
)
