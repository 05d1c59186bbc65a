"""The methods of the service. Each is a call to the public interface, which checks whatever a client has sent."""

import contextlib
import inspect
import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import chain
from typing import Any

from annsvc import limits
from annsvc.api import Collection, Database
from annsvc.errors import InvalidArgument, PermissionDenied
from annsvc.rpc import codec, framing, splitting, status
from annsvc.rpc.gate import Call, Lane, Route, public_error
from annsvc.rpc.methods import METHODS
from annsvc.rpc.v1 import jobs_pb2, rows_pb2
from annsvc.types import Batch, Rows

Arguments = dict[str, Any]

_MAX_WAIT_SECONDS = 30.0
_WAIT_STEP_SECONDS = 0.2  # How soon a wait notices that its client has gone, or that the server is stopping.
_SCAN_BYTES = 4 << 20  # What a gRPC client takes unless it is told otherwise.
_READ_ONLY_JOBS = ("audit", "sweep")
_RESULT_FIELDS = {
    field.message_type.name: field.name for field in jobs_pb2.GetJobResponse.DESCRIPTOR.fields if field.message_type
}


def routes(database: Database) -> list[Route]:
    service = _Service(database)
    return [
        _route("CreateCollection", service.create_collection, writes=True),
        _route("GetCollection", service.get_collection),
        _route("ListCollections", service.list_collections),
        _route("DropCollection", service.drop_collection, writes=True),
        _route("Info", service.info),
        _route("Configure", service.configure, writes=True),
        _route("Upsert", service.upsert, writes=True, parse=framing.read_batch),
        _route("BulkIndex", service.bulk_index, writes=True, lane="stream", parse=framing.read_batch),
        _route("Delete", service.delete, writes=True),
        _route("Get", service.get),
        _route("Count", service.count),
        _route("Page", service.page),
        _route("Scan", service.scan, lane="stream"),
        _route("Query", service.query),
        _route("QueryStream", service.query_in_stream, lane="session", parse=_parse_streamed_query),
        _route("Reindex", service.starter("reindex"), writes=True),
        _route("Rollback", service.starter("rollback"), writes=True),
        _route("Audit", service.starter("audit")),
        _route("Sweep", service.starter("sweep")),
        _route("Compact", service.starter("compact"), writes=True),
        _route("Check", service.starter("check"), writes=True),
        _route("GetJob", service.get_job, lane="stream"),
        _route("CancelJob", service.cancel_job),
    ]


def _route(name: str, handler: Any, *, writes: bool = False, lane: Lane = "call", parse: Any = None) -> Route:
    method = METHODS[name]
    parse = parse or (lambda raw: codec.decode_arguments(method.request.FromString(raw)))
    return Route(method, handler, parse, writes, lane)


def _parse_streamed_query(raw: bytes) -> Arguments:
    return codec.decode_arguments(rows_pb2.QueryStreamRequest.FromString(raw).query)


class _Service:
    """A handler takes the fields that the request sets, and gives the fields of the response."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def _collection(self, arguments: Arguments) -> Collection:
        return self._database.collection(arguments.pop("collection", ""))

    def create_collection(self, arguments: Arguments, _: Call) -> Arguments:
        return _describe(self._database.create_collection(**{"name": "", "dim": 0, **arguments}))

    def get_collection(self, arguments: Arguments, _: Call) -> Arguments:
        return _describe(self._database.collection(arguments.get("name", "")))

    def list_collections(self, _: Arguments, __: Call) -> Arguments:
        return {"names": self._database.list_collections()}

    def drop_collection(self, arguments: Arguments, _: Call) -> Arguments:
        self._database.drop_collection(arguments.get("name", ""))
        return {}

    def info(self, arguments: Arguments, _: Call) -> Arguments:
        return {"info": codec.encode(self._collection(arguments).info())}

    def configure(self, arguments: Arguments, _: Call) -> Arguments:
        collection = self._collection(arguments)
        if arguments:
            collection.configure(**arguments)
        return {}

    def upsert(self, arguments: Arguments, _: Call) -> Arguments:
        self._collection(arguments).upsert(**arguments)
        return {}

    def bulk_index(self, requests: Iterator[Arguments], call: Call) -> Iterator[Arguments]:
        """Three threads overlap the work: one receives the next batch, one stores, and this one acknowledges."""
        if (first := next(requests, None)) is None:
            return
        collection = self._collection(first)

        def batches(requests: Iterator[Arguments]) -> Iterator[tuple[Any, ...]]:
            for arguments in _read_ahead(requests):
                call.checkpoint()
                if arguments.get("collection", collection.name) != collection.name:
                    raise InvalidArgument(f'this stream loads "{collection.name}"; open another for another collection')
                yield arguments["ids"], arguments["vectors"], arguments.get("metadata")

        totals: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        with ThreadPoolExecutor(1, "annsvc-store") as thread:
            load = thread.submit(
                copy_context().run, collection.bulk_upsert, batches(chain([first], requests)), totals.put
            )
            load.add_done_callback(lambda _: totals.put(None))
            for total in iter(totals.get, None):
                yield {"stored": total}
            load.result()

    def delete(self, arguments: Arguments, _: Call) -> Arguments:
        return {"deleted": self._collection(arguments).delete(**arguments)}

    def get(self, arguments: Arguments, _: Call) -> Arguments:
        collection, ids = self._collection(arguments), arguments.get("ids", [])
        if len(ids) > (most := splitting.rows_per_answer(collection.dim, limits.MAX_MESSAGE_BYTES)):
            raise status.AnswerTooLarge(f"{len(ids):,} rows are too many for one answer; ask for {most:,} at a time")
        return {"rows": codec.encode_rows(_as_batch(collection.get(ids)))}

    def count(self, arguments: Arguments, _: Call) -> Arguments:
        return {"count": self._collection(arguments).count(**arguments)}

    def page(self, arguments: Arguments, _: Call) -> Arguments:
        collection, after = self._collection(arguments), arguments.pop("after", ())
        if len(after) > 1:
            raise InvalidArgument(f"after is the one id that the previous page ended with, not {len(after):,} ids")
        most = splitting.rows_per_answer(collection.dim, limits.MAX_MESSAGE_BYTES)
        capped = most < arguments.get("limit", 0) <= limits.MAX_PAGE_ROWS
        if capped:
            arguments["limit"] = most
        rows = collection.page(after=after[0] if len(after) else None, **arguments)
        page, *rest = splitting.split_batch(_as_batch(rows), limits.MAX_MESSAGE_BYTES)
        return {"rows": codec.encode_rows(page), "truncated": bool(rest) or (capped and len(rows) == most)}

    def scan(self, arguments: Arguments, _: Call) -> Iterator[Arguments]:
        for rows in self._collection(arguments).scan(**arguments):
            for part in splitting.split_batch(_as_batch(rows), min(_SCAN_BYTES, limits.MAX_MESSAGE_BYTES)):
                yield {"rows": codec.encode_rows(part)}

    def query(self, arguments: Arguments, _: Call) -> Arguments:
        collection = self._collection(arguments)
        if "include_metadata" in arguments:
            vectors = arguments.get("vectors")
            queries = len(arguments.get("ids", ())) if vectors is None else vectors.size // collection.dim
            if queries > 1 and queries * arguments.get("k", 10) > limits.MAX_PAGE_ROWS:
                raise status.AnswerTooLarge(
                    f"an answer holds the metadata of at most {limits.MAX_PAGE_ROWS:,} hits; send fewer queries at once"
                )
        return codec.encode_neighbors(collection.query(**arguments))

    def query_in_stream(self, arguments: Arguments, call: Call) -> Arguments:
        return {"answer": self.query(arguments, call)}

    def starter(self, kind: str) -> Callable[[Arguments, Call], Arguments]:
        parameters = inspect.signature(getattr(Collection, kind)).parameters

        def start(arguments: Arguments, _: Call) -> Arguments:
            collection, options = self._collection(arguments), arguments.pop("options", {})
            if taken := (options.keys() - {"options"}) & parameters.keys():
                raise InvalidArgument(f"{min(taken)} is not an option of a reduction method")
            return {"job": codec.encode(getattr(collection, kind)(**arguments, **options, wait=False).status())}

        return start

    def get_job(self, arguments: Arguments, call: Call) -> Arguments:
        job, seconds = self._collection(arguments).job(arguments.get("job_id", "")), arguments.get("wait_seconds", 0)
        if not seconds >= 0:
            raise InvalidArgument(f"wait_seconds must be 0 or more, not {seconds}")
        until = time.monotonic() + min(seconds, _MAX_WAIT_SECONDS)
        while (now := job.status()).state in ("queued", "running"):
            if (left := until - time.monotonic()) <= 0 or call.draining:
                return {"job": codec.encode(now)}
            call.checkpoint()
            with contextlib.suppress(Exception):  # A failure is read below, once the status shows it.
                job.wait(min(left, _WAIT_STEP_SECONDS))
        try:
            result = job.wait()
        except Exception as cause:
            error = public_error(cause, now.kind)
            failure = {"error": status.name_of(error), "message": status.printable(error)}
            return {"job": codec.encode(now), "failure": failure}
        return {"job": codec.encode(now), _RESULT_FIELDS[type(result).__name__]: codec.encode(result)}

    def cancel_job(self, arguments: Arguments, call: Call) -> Arguments:
        job = self._collection(arguments).job(arguments.get("job_id", ""))
        if not call.may_write and job.status().kind not in _READ_ONLY_JOBS:
            raise PermissionDenied("a read-only API key can cancel only an audit or a sweep")
        job.cancel()
        return {}


def _describe(collection: Collection) -> Arguments:
    schema = {name: getattr(collection, name) for name in ("name", "dim", "metric", "id_type")}
    return {"schema": schema, "max_message_bytes": limits.MAX_MESSAGE_BYTES}


def _as_batch(rows: Rows) -> Batch:
    return Batch(rows.ids, rows.vectors, codec.encode_metadata(rows.metadata))


def _read_ahead(requests: Iterator[Arguments]) -> Iterator[Arguments]:
    thread = ThreadPoolExecutor(1, "annsvc-receive")
    try:
        coming = thread.submit(next, requests, None)
        while (request := coming.result()) is not None:
            coming = thread.submit(next, requests, None)
            yield request
    finally:
        thread.shutdown(wait=False)  # A read that is under way ends with the call.
