"""What the console asks beyond the operations: states put into words, and charts. These paths may change freely."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import msgspec

from annsvc.errors import FailedPrecondition
from annsvc.report import charts, sheets, wording
from annsvc.rpc import operations
from annsvc.rpc.gate import Arguments, Call, Gate, Operation
from annsvc.types import SERVED_METHODS, CollectionInfo, IndexInfo
from annsvc.web import rowmap
from annsvc.web.routes import Route
from annsvc.web.shapes import Object, Shape


def session(gate: Gate, authorization: str | None, grpc_port: int) -> Arguments:
    """What this key may do. To have none yet is no error."""
    if gate.keys and authorization is None:
        return {"access": "none"}
    may_write = not gate.keys or gate.keys.authenticate(authorization)
    return {"access": "write" if may_write else "read", "grpc_port": grpc_port, "methods": SERVED_METHODS}


def verdict(info: CollectionInfo) -> Arguments:
    """Whether the target holds, by live queries if any were rechecked, and otherwise as it was verified in tuning."""
    index = info.index
    if index is None:
        level, label = ("good", "Exact") if info.count else ("plain", "Empty")
        measure, recall, figures, basis = "Recall", 1.0, "", "by exact search"
    else:
        target = index.target_recall
        if info.live_recall is None:
            recall, measure, queries = index.recall, "Tuned", f"{index.query_count:,} {index.query_source}"
            level, label = ("good", "Met in tuning") if recall >= target else ("bad", "Out of reach")
        else:
            recall, measure, queries = info.live_recall, "Live", f"{info.live_queries:,} recent"
            if recall >= target:
                level, label = "good", "Holds"
            elif info.history and info.history[-1].recall_high < target:
                level, label = "bad", "Below target"
            else:
                level, label = "warn", "In doubt"  # The target is still within the interval.
        measure, figures = f"{measure} recall@{index.k}", f"{recall:.3f}; target {target:g}"
        basis = f"target {target:g}; {queries} queries"
    if info.problem:
        level, label = "bad", "Problem"
    return {"level": level, "label": label, "measure": measure, "recall": recall, "figures": figures, "basis": basis}


def _index_sentence(info: CollectionInfo) -> str:
    if (index := info.index) is None:
        return "No index, so every query is an exact scan."
    structure = "A graph" if index.kind == "graph" else "An inverted file"
    return (
        f"{structure} over {index.reduced_dim:,} of {info.dim:,} dimensions, by {index.method}, "
        f"in {index.code_bits}-bit codes."
    )


def _index_facts(info: CollectionInfo, index: IndexInfo) -> wording.Facts:
    measured = f"{index.recall:.3f} (95% interval {wording.interval(index)})"
    return [
        ("generation", f"{index.generation}{'; the previous one is kept' * info.can_rollback}"),
        ("search", f"width {index.width:,}, reranking {index.rerank_depth:,}"),
        (f"tuned recall@{index.k}", f"{measured} on {wording.queries(index.query_count, index.query_source)}"),
        ("segments", f"{info.segments:,}, with {info.dead_rows:,} dead rows"),
        ("auto retune", "on" if info.auto_retune else "off"),
    ]


def _drift(info: CollectionInfo) -> Arguments:
    if info.drift_ratio is not None:
        detail = f"new rows leave {info.drift_ratio:.2f}× the residual"
    else:
        detail = "the index fits less well" if info.drift else "too few new rows to measure"
    return {"label": "Yes" if info.drift else "None seen", "detail": detail}


def _status(arguments: Arguments, call: Call) -> Arguments:
    info = call.collection(arguments["collection"]).info()
    index = info.index
    status = {
        "info": replace(info, history=()),
        "verdict": verdict(info),
        "index": _index_sentence(info),
        "jobs": [
            asdict(job) | {"may_cancel": call.may_write or job.kind in operations.READ_ONLY_JOBS} for job in info.jobs
        ],
    }
    if not arguments.get("detail"):
        return status
    return status | {
        "drift": _drift(info),
        "index_facts": _index_facts(info, index) if index else [],
        "charts": charts.live(info.history, index.k, index.target_recall) if index and info.history else [],
    }


def _sheet(arguments: Arguments, call: Call) -> sheets.Sheet:
    name = arguments["collection"]
    index, outcome = call.collection(name).info().index, operations.GET_JOB.handler(arguments, call)
    if "audit" in outcome:
        return sheets.audit(outcome["audit"], index.target_recall if index else None)
    if "sweep" in outcome:
        return sheets.sweep(name, outcome["sweep"], index.target_recall if index else wording.DEFAULT_TARGET, index)
    raise FailedPrecondition("only a finished audit or sweep has a sheet")


def _map(arguments: Arguments, call: Call) -> Arguments:
    collection = call.collection(arguments["collection"])
    asked = {"collection": collection.name, "where": arguments.get("where"), "count": rowmap.size(collection.dim)}
    rows = operations.SAMPLE.handler(asked, call)["rows"]
    fields = rowmap.fields(rows)
    field = None if arguments.get("plain") else arguments.get("field", rowmap.telling_field(fields))
    chart = rowmap.chart(rows, collection.metric, field) if len(rows) else None
    return {"chart": chart, "fields": sorted({*fields, field} - {None}), "field": field}


class _Nothing(msgspec.Struct, forbid_unknown_fields=True):
    pass


class _StatusRequest(_Nothing):
    detail: bool = False


class _MapRequest(_Nothing):
    where: Object | None = None
    field: str | None = None  # Without one, a telling field is chosen, unless the map is to be plain.
    plain: bool = False


def _route(name: str, verb: str, path: str, handler: Callable[[Arguments, Call], Any], takes: Shape) -> Route:
    operation = Operation(replace(operations.INFO.method, name=name), handler)
    return Route(verb, "/console/collections/{collection}" + path, operation, takes)


ROUTES = (
    _route("ConsoleStatus", "GET", "", _status, _StatusRequest),
    _route("ConsoleSheet", "GET", "/jobs/{job_id}", _sheet, _Nothing),
    _route("ConsoleMap", "POST", "/map", _map, _MapRequest),
)
