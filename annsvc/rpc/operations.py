"""Every operation of the service, described once for the server and both clients.

An operation is its method in the .proto files, whether it writes, and the call of the public interface that it stands
for. That call checks whatever a client has sent. Nothing here knows whether the call came over gRPC or HTTP.
"""

import contextlib
import inspect
import queue
import re
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextvars import copy_context
from dataclasses import replace
from itertools import chain
from typing import Any, cast

import numpy as np

from annsvc import types
from annsvc.api import HOOKS, Collection, Database, Job
from annsvc.errors import DeadlineExceeded, FailedPrecondition, InvalidArgument, PermissionDenied
from annsvc.inputs.queries import OPTIONS, SHAPING
from annsvc.inputs.requests import check_integer
from annsvc.rpc import answers, demands, splitting, status
from annsvc.rpc.batching import Done
from annsvc.rpc.gate import Arguments, Call, Lane, Operation, public_error
from annsvc.rpc.methods import METHODS
from annsvc.runtime import limits
from annsvc.types import Neighbors

_MAX_WAIT_SECONDS = 30.0
_WAIT_STEP_SECONDS = 0.2  # How soon a wait notices that its client has gone, or that the server is stopping.
READ_ONLY_JOBS = ("audit", "sweep")
_REINDEX_PARAMETERS = inspect.signature(Collection.reindex).parameters.keys() - {"options"}
_RESULT_FIELDS = {
    types.IndexInfo: "index",
    types.AuditReport: "audit",
    types.SweepTable: "sweep",
    types.CollectionInfo: "info",
    types.CheckReport: "check",
}
# With a shaping option, the shape of a query's answer would depend on the rest of its batch.
_BATCHED = {"collection", "k", *OPTIONS.keys() - SHAPING.keys()}

OPERATIONS: dict[str, Operation] = {}


def _operation(name: str, handler: Callable[[Any, Call], Any], writes: bool = False, lane: Lane = "call") -> Operation:
    OPERATIONS[name] = Operation(METHODS[name], handler, writes, lane)
    return OPERATIONS[name]


def _answering(name: str, run: Callable[[Arguments, Call], Any], writes: bool) -> Operation:
    """An operation whose result is the one field of its response, if that has a field."""
    fields = list(METHODS[name].response.DESCRIPTOR.fields_by_name)
    return _operation(name, lambda arguments, call: dict.fromkeys(fields, run(arguments, call)), writes)


def _collection(arguments: Arguments, call: Call) -> Collection:
    return call.collection(arguments.pop("collection", ""))


def _on_collection(name: str, run: Callable[[Collection, Arguments], Any], *, writes: bool = False) -> Operation:
    return _answering(name, lambda arguments, call: run(_collection(arguments, call), arguments), writes)


def _direct(name: str) -> Operation:
    """An operation that is just the collection's method of that name."""
    method = re.sub(r"\B([A-Z])", r"_\1", name).lower()
    hook = HOOKS.get(method) or HOOKS[f"_{method}"]
    return _on_collection(name, lambda items, given: getattr(items, method)(**given), writes=hook.writes)


def _on_database(name: str, run: Callable[[Database, Arguments], Any], *, writes: bool = False) -> Operation:
    return _answering(name, lambda arguments, call: run(call.database, arguments), writes)


def _job(name: str, start: Callable[[Collection, Arguments], Job[Any]], *, writes: bool = False) -> Operation:
    return _on_collection(name, lambda items, arguments: start(items, arguments).status(), writes=writes)


def _described(collection: Collection) -> Arguments:
    schema = types.Schema(collection.name, collection.dim, collection.metric, collection.id_type)
    return {"schema": schema, "max_message_bytes": limits.MAX_MESSAGE_BYTES}


def _create_collection(arguments: Arguments, call: Call) -> Arguments:
    return _described(call.database.create_collection(**{"name": "", "dim": 0, **arguments}))


def _get_collection(arguments: Arguments, call: Call) -> Arguments:
    collection = call.collection(arguments.get("name", ""))
    return {**_described(collection), "is_alias": collection.name in call.database.list_aliases()}


def _bulk_index(requests: Iterator[Arguments], call: Call) -> Iterator[Arguments]:
    """Three threads overlap the work: one receives the next batch, one stores, and this one acknowledges."""
    requests = _read_ahead(requests, call)
    if (first := next(requests, None)) is None:
        return
    collection = _collection(first, call)

    def batches() -> Iterator[tuple[Any, ...]]:
        for arguments in chain([first], requests):
            call.checkpoint()
            if arguments.get("collection", collection.name) != collection.name:
                raise InvalidArgument(f'this stream loads "{collection.name}"; open another for another collection')
            call.name(arguments.get("call", ""))
            yield arguments.get("ids", []), arguments.get("vectors", []), arguments.get("metadata")

    def acknowledge(total: int) -> None:
        position = demands.position_after(call.consistency) if call.consistency else ""
        responses.put({"stored": total, "position": position})

    responses: queue.SimpleQueue[Arguments | None] = queue.SimpleQueue()
    with futures.ThreadPoolExecutor(1, "annsvc-store") as thread:
        load = thread.submit(copy_context().run, collection.bulk_upsert, batches(), acknowledge)
        load.add_done_callback(lambda _: responses.put(None))
        yield from iter(responses.get, None)
        load.result()


def _read_ahead(requests: Iterator[Arguments], call: Call) -> Iterator[Arguments]:
    thread = futures.ThreadPoolExecutor(1, "annsvc-receive")
    try:
        coming = thread.submit(next, requests, None)
        while True:
            since = time.monotonic()
            while not futures.wait([coming], _WAIT_STEP_SECONDS).done:
                call.check_key()
                if call.gate.has_stalled("stream", waited := time.monotonic() - since):
                    raise DeadlineExceeded(
                        f"the load sent no batch for {waited:.0f} seconds, so the server ended it; send smaller "
                        "batches, or raise the server's --stall-seconds"
                    )
            if (request := coming.result()) is None:
                return
            coming = thread.submit(next, requests, None)
            yield request
    finally:
        thread.shutdown(wait=False)  # A read that is under way ends with the call.


def _page(arguments: Arguments, call: Call) -> Arguments:
    collection, after = _collection(arguments, call), arguments.pop("after", None)
    if isinstance(after, list | np.ndarray):
        if len(after) > 1:
            raise InvalidArgument(f"after is the previous page's one last id, or its cursor, not {len(after):,} ids")
        after = after[0] if len(after) else None
    rows, truncated = answers.page(collection, after=after, **arguments)
    return {"rows": rows, "truncated": truncated, "cursor": rows.cursor if "order_by" in arguments else None}


def _scan(arguments: Arguments, call: Call) -> Iterator[Arguments]:
    return ({"rows": rows} for rows in answers.scan(_collection(arguments, call), **arguments))


def submit_query(arguments: Arguments, call: Call, done: Done, alone: bool = False) -> None:
    """Start a query. `done` and `alone` are as in `Batcher.submit`."""
    if call.grant.digest:
        call.renew()
    vectors, gate, database, schema = arguments.pop("vectors", None), call.gate, call.database, call.schema
    single = type(vectors) is np.ndarray and vectors.size > 0 and vectors.shape[:-1] in ((), (1,))
    # As text, because 1 == True, and a filter is not hashable.
    kind = (database, vectors.shape, schema, repr(arguments)) if single and arguments.keys() <= _BATCHED else object()
    name = arguments.pop("collection", "")

    def search(vectors: Any) -> Neighbors:
        return answers.query(gate.collection(database, name, schema), {**arguments, "vectors": vectors})

    gate.batcher.submit(kind, search, vectors, call, done, alone, call.consistency)


def _query(arguments: Arguments, call: Call) -> Neighbors:
    outcome: queue.SimpleQueue[Neighbors | BaseException] = queue.SimpleQueue()
    submit_query(arguments, call, outcome.put)
    if isinstance(hits := outcome.get(), BaseException):
        raise hits
    return hits


def _reindex(collection: Collection, arguments: Arguments) -> Job[types.IndexInfo]:
    options = arguments.pop("options", {})
    if taken := options.keys() & _REINDEX_PARAMETERS:
        raise InvalidArgument(f"{min(taken)} is not an option of a reduction method")
    return collection.reindex(**arguments, **options, wait=False)


def _model(collection: Collection, arguments: Arguments) -> types.FittedModel:
    """With as many rows of the matrix as fit a message."""
    if "job_id" in arguments:
        job = collection.job(arguments["job_id"])
        if (now := job.status()).kind != "sweep" or now.state != "done":
            raise FailedPrecondition(f"only a finished sweep has models, but this {now.kind} job is {now.state}")
        table = cast(types.SweepTable, job.wait())
        model = types.FittedModel.of(table.model(arguments.get("method", ""), arguments.get("dim", 0)))
    elif arguments.keys() & {"method", "dim"}:
        raise InvalidArgument("method and dim name a cell of a sweep, so give its job_id as well")
    else:
        model = collection._model()
    first = check_integer("first_row", arguments.get("first_row", 0), 0, len(model.mean) - 1)
    room = limits.MAX_MESSAGE_BYTES - splitting.ENVELOPE_BYTES - model.mean.nbytes
    return replace(model, matrix=model.matrix[first : first + max(1, room // model.matrix[0].nbytes)])


def _get_job(arguments: Arguments, call: Call) -> Arguments:
    job, seconds = _collection(arguments, call).job(arguments.get("job_id", "")), arguments.get("wait_seconds", 0)
    if not (isinstance(seconds, int | float) and seconds >= 0):
        raise InvalidArgument(f"wait_seconds must be 0 or more, not {seconds!r:.40}")
    until = time.monotonic() + min(seconds, _MAX_WAIT_SECONDS)
    while (now := job.status()).state in ("queued", "running"):
        if (left := until - time.monotonic()) <= 0 or not call.gate.open:
            return {"job": now}
        call.checkpoint()
        with contextlib.suppress(Exception):  # A failure is read below, once the status shows it.
            job.wait(min(left, _WAIT_STEP_SECONDS))
    try:
        result = job.wait()
    except Exception as cause:
        error = public_error(cause, now.kind)
        return {"job": now, "failure": {"error": status.name_of(error), "message": status.printable(error)}}
    return {"job": now, _RESULT_FIELDS[type(result)]: result}


def _cancel_job(arguments: Arguments, call: Call) -> Arguments:
    job = _collection(arguments, call).job(arguments.get("job_id", ""))
    if not call.grant.may_write and job.status().kind not in READ_ONLY_JOBS:
        raise PermissionDenied("a read-only API key can cancel only an audit or a sweep")
    job.cancel()
    return {}


CREATE_COLLECTION = _operation("CreateCollection", _create_collection, writes=True)
GET_COLLECTION = _operation("GetCollection", _get_collection)
LIST_COLLECTIONS = _on_database("ListCollections", lambda db, _: db.list_collections())
DROP_COLLECTION = _on_database(
    "DropCollection", lambda db, given: db._drop_with_aliases(given.get("name", "")), writes=True
)
SET_ALIAS = _on_database(
    "SetAlias", lambda db, given: db.set_alias(given.get("alias", ""), given.get("name", "")), writes=True
)
DELETE_ALIAS = _on_database("DeleteAlias", lambda db, given: db.delete_alias(given.get("alias", "")), writes=True)
LIST_ALIASES = _on_database("ListAliases", lambda db, _: db.list_aliases())
INFO = _direct("Info")
CONFIGURE = _direct("Configure")

UPSERT = _on_collection("Upsert", lambda items, given: items.upsert(**{"ids": [], "vectors": [], **given}), writes=True)
BULK_INDEX = _operation("BulkIndex", _bulk_index, writes=True, lane="stream")
UPDATE = _direct("Update")
DELETE = _direct("Delete")
REPLACE = _on_collection(
    "Replace", lambda items, given: items.replace(**{"where": None, "ids": [], "vectors": [], **given}), writes=True
)
FACETS = _on_collection("Facets", lambda items, given: answers.facets(items, **given))
GET = _on_collection("Get", lambda items, given: answers.get(items, **given))
PAGE = _operation("Page", _page)
SAMPLE = _on_collection("Sample", lambda items, given: answers.sample(items, **given))
SCAN = _operation("Scan", _scan, lane="stream")
QUERY = _operation("Query", _query)
QUERY_STREAM = _operation("QueryStream", _query, lane="session")
MODEL = _on_collection("Model", _model)

REINDEX = _job("Reindex", _reindex, writes=True)
ROLLBACK = _job("Rollback", lambda items, _: items.rollback(wait=False), writes=True)
AUDIT = _job("Audit", lambda items, given: items.audit(**given, wait=False))
SWEEP = _job("Sweep", lambda items, given: items.sweep(**given, wait=False))
COMPACT = _job("Compact", lambda items, _: items.compact(wait=False), writes=True)
CHECK = _job("Check", lambda items, _: items.check(wait=False), writes=True)
GET_JOB = _operation("GetJob", _get_job, lane="stream")
CANCEL_JOB = _operation("CancelJob", _cancel_job)

for _name in [name for name in METHODS if name not in OPERATIONS]:
    _direct(_name)

JOBS: dict[type[types.JobRequest], Operation] = {
    types.ReindexRequest: REINDEX,
    types.RollbackRequest: ROLLBACK,
    types.AuditRequest: AUDIT,
    types.SweepRequest: SWEEP,
    types.CompactRequest: COMPACT,
    types.CheckRequest: CHECK,
}
