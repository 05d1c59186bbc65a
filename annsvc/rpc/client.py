"""The public interface over gRPC. It imports neither FAISS nor Numba."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from annsvc.api import Checked, Collection, Database, Hook, Job, Result
from annsvc.errors import DeadlineExceeded, Error, FailedPrecondition, InvalidArgument, NotFound, ResourceExhausted
from annsvc.inputs.cursors import Cursor
from annsvc.inputs.documents import FacetsRequest, PageRequest, ReplaceRequest, RowParts
from annsvc.inputs.queries import SHAPING, QueryRequest, is_ragged
from annsvc.reduce.projection import Projection, for_metric
from annsvc.rpc import codec, framing, network, operations, splitting, status
from annsvc.rpc.blocking import BlockingLink
from annsvc.rpc.gate import Operation
from annsvc.rpc.methods import schema_tag
from annsvc.rpc.network import File
from annsvc.rpc.positions import Positions
from annsvc.rpc.transport import Transport
from annsvc.runtime import limits
from annsvc.runtime.consistency import DEFAULT_STALENESS, new_call
from annsvc.types import (
    Batch,
    FacetValue,
    Filter,
    FittedModel,
    JobRequest,
    JobResult,
    JobStatus,
    Neighbors,
    Rows,
    Schema,
    Settings,
    SweepTable,
    UpdateRequest,
    joined,
    stacked,
)

Answer = TypeVar("Answer")
_POLL_SECONDS = 20.0
_HIT_BYTES = 18  # An integer id, a distance and a score.


def connect(
    address: str | Sequence[str],
    *,
    api_key: str | None = None,
    tls: bool = False,
    tls_ca: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
    timeout: float | None = None,
    max_staleness: float = DEFAULT_STALENESS,
) -> Database:
    """The database of the server at HOST:PORT. It connects on first use, and threads may share it.

    `tls` trusts the system's authorities and `tls_ca` the one in that PEM file; `tls_cert` and `tls_key` are for
    mutual TLS. `timeout` is the seconds allowed for each call, or each step of a stream. It does not limit a job.

    Given the addresses of several replicas, it spreads its reads, and goes on through another when one fails. It
    reads its own writes at once, and those of others within `max_staleness` seconds.
    """
    targets = network.targets(address, tls, tls_ca, tls_cert, tls_key)
    return blocking_database(targets, timeout, api_key, Positions(max_staleness))


def blocking_database(
    targets: list[network.Target], timeout: float | None, api_key: str | None, positions: Positions
) -> "RemoteDatabase":
    again = partial(blocking_database, targets, timeout, api_key, positions)
    return RemoteDatabase(Transport([BlockingLink(each, timeout) for each in targets], api_key, positions), again)


class RemoteDatabase(Database):
    def __init__(self, transport: Transport, connect_again: Callable[[], "RemoteDatabase"]) -> None:
        self._transport, self._connect_again = transport, connect_again

    def list_collections(self) -> list[str]:
        return list(self._transport.call(operations.LIST_COLLECTIONS, {}).names)

    def list_aliases(self) -> dict[str, str]:
        return dict(sorted(self._transport.call(operations.LIST_ALIASES, {}).aliases.items()))

    def close(self) -> None:
        self._transport.close()

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        return self._described(self._transport.call(operations.CREATE_COLLECTION, {**vars(schema), "shards": shards}))

    def _collection(self, name: str) -> "RemoteCollection":
        response = self._transport.call(operations.GET_COLLECTION, {"name": name})
        return self._described(response, response.is_alias)

    def _drop_collection(self, name: str) -> None:
        self._transport.call(operations.DROP_COLLECTION, {"name": name})

    def _set_alias(self, alias: str, name: str) -> None:
        self._transport.call(operations.SET_ALIAS, {"alias": alias, "name": name})

    def _delete_alias(self, alias: str) -> None:
        self._transport.call(operations.DELETE_ALIAS, {"alias": alias})

    def _described(self, response: Any, is_alias: bool = False) -> "RemoteCollection":
        self._transport.message_bytes = response.max_message_bytes
        return RemoteCollection(codec.decode(response.schema), self, is_alias)


class RemoteCollection(Collection):
    def __init__(self, schema: Schema, database: RemoteDatabase, is_alias: bool) -> None:
        super().__init__(schema)
        self._database, self._transport, self._is_alias = database, database._transport, is_alias
        self._tag = schema_tag(self)

    def _follow(self) -> bool:
        """Learn the schema that an alias has now, and say whether that is news."""
        if not self._is_alias:
            return False
        known, current = self._schema, self._database._collection(self.name)
        self._schema, self._tag = current._schema, current._tag
        return current._schema != known

    def _checked(self, check: Callable[..., Checked], *arguments: Any) -> Checked:
        if not self._is_alias:
            return check(self._schema, *arguments)
        schema, arguments = (
            self._schema,
            tuple(list(each) if isinstance(each, Iterator) else each for each in arguments),
        )
        try:
            return check(schema, *arguments)
        except InvalidArgument:
            if not self._follow() and self._schema == schema:  # Another thread may have followed already.
                raise
        return check(self._schema, *arguments)

    def _pinned(self, send: Callable[..., Answer], *arguments: Any) -> Answer:
        """Make a call that only a collection of this handle's schema takes. An alias goes on to its new one."""
        try:
            return send(*arguments, self._tag)
        except status.SchemaChanged as error:
            if not self._is_alias:
                raise NotFound(str(error)) from None
        self._follow()
        return self._pinned(send, *arguments)

    def _call(self, operation: Operation, /, **arguments: Any) -> Any:
        return self._pinned(self._transport.call, operation, {"collection": self.name, **arguments})

    def _forward(self, hook: Hook, *arguments: Any) -> Any:
        """A call that always fits one message goes to the RPC of its name, whose fields are named as its parameters."""
        operation = operations.OPERATIONS[hook.name.title().replace("_", "")]
        response = self._call(operation, **dict(zip(hook.parameters, arguments, strict=True)))
        return next(iter(codec.decode_fields(response).values()), None)

    def job(self, job_id: str) -> Job[JobResult]:
        job: Job[JobResult] = RemoteJob(str(job_id), self._itself())
        job.status()  # Raises NotFound now, as the engine does.
        return job

    def _itself(self) -> "RemoteCollection":
        """A handle that stays with the collection, as a job does when an alias is switched."""
        if not self._is_alias:
            return self
        return self._database._collection(self._database.list_aliases().get(self.name, self.name))

    def _start(self, request: JobRequest) -> Job[Any]:
        collection = self._itself()
        return RemoteJob(collection._call(operations.JOBS[type(request)], **vars(request)).job.id, collection)

    def _model(self, **cell: Any) -> FittedModel:
        """The matrix comes in parts if it exceeds a message. If the index is swapped meanwhile, it starts again."""
        collection, parts = self._itself(), list[FittedModel]()
        while not parts or sum(len(part.matrix) for part in parts) < len(parts[0].mean):
            first_row = sum(len(part.matrix) for part in parts)
            parts.append(codec.decode(collection._call(operations.MODEL, **cell, first_row=first_row).model))
            if parts[-1].generation != parts[0].generation:
                parts.clear()
        return replace(parts[0], matrix=np.vstack([part.matrix for part in parts]))

    def _configure(self, settings: Settings) -> None:
        self._call(operations.CONFIGURE, **vars(settings))

    def _upsert(self, batch: Batch) -> None:
        stored = 0
        for part in splitting.split_batch(batch, self._transport.message_bytes):
            try:
                self._pinned(self._transport.send, operations.UPSERT, framing.write_batch(self.name, part))
            except Error as error:
                raise _part_way(error, stored, f"of the {len(batch):,} rows are stored") from None
            stored += len(part)

    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int:
        stored = 0

        def acknowledged(total: int) -> None:
            nonlocal stored
            stored = total
            on_stored(stored)

        self._follow()  # Batches that were checked for one schema cannot go on to another.
        parts = (part for batch in batches for part in splitting.split_batch(batch, self._transport.message_bytes))
        requests = ((framing.write_batch(self.name, part, new_call()), len(part)) for part in parts)
        try:
            self._transport.load(requests, acknowledged, self._tag)
        except status.SchemaChanged as error:
            raise NotFound(str(error)) from None
        except Error as error:
            error.add_note(f"The server had acknowledged the first {stored:,} rows of this load.")
            raise
        return stored

    def _write_by_id(self, sizes: np.ndarray, write: Callable[[slice], int], done: str) -> int:
        rows = 0
        for run in splitting.runs(sizes, self._transport.message_bytes):
            try:
                rows += write(run)
            except Error as error:
                raise _part_way(error, run.start, f"of the {len(sizes):,} ids are {done}") from None
        return rows

    def _update(self, request: UpdateRequest) -> int:
        ids, patches = request.ids, request.patches
        if ids is None:
            return self._call(operations.UPDATE, where=request.where, metadata=patches).updated

        def update(run: slice) -> int:
            return self._call(operations.UPDATE, ids=ids[run], metadata=patches if shared else patches[run]).updated

        shared, sizes, patch_sizes = len(patches) == 1, splitting.id_bytes(ids), splitting.text_bytes(patches)
        if shared:  # It goes with every run, so each id bears a share of it.
            patch_sizes = sizes * patch_sizes / max(1, self._transport.message_bytes - int(patch_sizes[0]))
        return self._write_by_id(sizes + patch_sizes, update, "updated")

    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        if ids is None:
            return self._call(operations.DELETE, where=where).deleted
        sizes = splitting.id_bytes(ids)
        return self._write_by_id(sizes, lambda run: self._call(operations.DELETE, ids=ids[run]).deleted, "deleted")

    def _replace(self, request: ReplaceRequest) -> int:
        """It must be one step, so it is never split: the transport refuses one that exceeds a message."""
        return self._call(operations.REPLACE, where=request.where, **vars(request.batch)).replaced

    def _facets(self, request: FacetsRequest) -> list[tuple[FacetValue, int]]:
        [response] = _halving(lambda _: self._call(operations.FACETS, **vars(request)), slice(0, 1))
        return codec.decode_facets(response)

    def _rows(self, response: Any) -> Rows:
        return codec.decode_rows(response.rows, self._schema)

    def _get(self, ids: np.ndarray, parts: RowParts) -> Rows:
        def get(run: slice) -> Rows:
            return self._rows(self._call(operations.GET, ids=ids[run], **vars(parts)))

        room = self._transport.message_bytes
        most = splitting.rows_per_answer(self.dim * parts.include_vectors, room)
        runs = splitting.runs(splitting.id_bytes(ids), room - _names_bytes(parts.fields), most)
        return joined([rows for run in runs for rows in _halving(get, run)])

    def _page(self, request: PageRequest) -> Rows:
        after = str(request.after) if isinstance(request.after, Cursor) else request.after
        same = {"where": request.where, "order_by": request.order_by, **vars(request.parts)}
        pages, limit = list[Rows](), request.limit
        while True:
            last = None if after is None else np.array([after], object if isinstance(after, str) else np.int64)
            response = self._call(operations.PAGE, **same, after=last, limit=limit)
            if not len(rows := self._rows(response)):
                return joined(pages or [rows])
            if request.order_by and not response.cursor:
                raise FailedPrecondition("the server runs an earlier annsvc, which has no order_by; upgrade it")
            after, limit = response.cursor or rows.ids[-1:].item(), limit - len(rows)
            pages.append(replace(rows, cursor=after))
            if not (response.truncated and limit):
                return joined(pages)

    def _sample(self, where: Filter | None, count: int, seed: int) -> Rows:
        [response] = _halving(lambda _: self._call(operations.SAMPLE, where=where, count=count, seed=seed), slice(0, 1))
        return self._rows(response)

    def _scan(self, where: Filter | None, parts: RowParts) -> Iterator[Rows]:
        arguments = {"collection": self.name, "where": where, **vars(parts)}
        responses = self._pinned(self._transport.stream, operations.SCAN, arguments)
        schema = self._schema
        return (codec.decode_rows(response.rows, schema) for response in responses)

    def _query(self, request: QueryRequest) -> Neighbors:
        if len(request) <= 1:
            try:
                return self._query_part(request)
            except status.AnswerTooLarge as error:
                raise ResourceExhausted(str(error)) from None
        vectors, ids, text = request.vectors, request.ids, request.text

        def ask(run: slice) -> Neighbors:
            starts: list[Any] = [None if each is None else each[run] for each in (vectors, ids, text)]
            return self._query_part(replace(request, vectors=starts[0], ids=starts[1], text=starts[2]))

        sizes = np.full(len(request), 0 if vectors is None else 4 * self.dim)
        sizes += (0 if ids is None else splitting.id_bytes(ids)) + (0 if text is None else splitting.text_bytes(text))
        room = self._transport.message_bytes
        hits = room // (_HIT_BYTES + 4 * self.dim * request.include_vectors)
        hits = min(hits, limits.MAX_PAGE_ROWS) if request.include_metadata else hits
        room -= len(f"{codec.encode_object(request.where)}{request.group_by}".encode()) + _names_bytes(request.fields)
        runs = splitting.runs(sizes, room, max(1, hits // request.k))
        # A write between two calls can change how many rows match, so even plain hits may differ in number.
        parts = [part for run in runs for part in _halving(ask, run)]
        return stacked(parts, padded=is_ragged({name: getattr(request, name) for name in SHAPING}))

    def _query_part(self, request: QueryRequest) -> Neighbors:
        response = self._pinned(self._transport.query, codec.encode_query(self._schema.name, request))
        return codec.decode_neighbors(response, self._schema, request)


class RemoteJob(Job[Result]):
    def __init__(self, job_id: str, collection: RemoteCollection) -> None:
        self.id, self._call = job_id, collection._call
        self._models = partial(_swept_model, collection._database._connect_again, collection.name, job_id)
        self._ended: Any = None  # Kept, because the server forgets old jobs.

    def _poll(self, seconds: float) -> Any:
        response = self._ended or self._call(operations.GET_JOB, job_id=self.id, wait_seconds=seconds)
        if response.WhichOneof("outcome"):
            self._ended = response
        return response

    def status(self) -> JobStatus:
        return codec.decode(self._poll(0).job)

    def cancel(self) -> None:
        if not self._ended:
            self._call(operations.CANCEL_JOB, job_id=self.id)

    def wait(self, timeout: float | None = None) -> Result:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            response = self._poll(max(0, min(deadline - time.monotonic(), _POLL_SECONDS)))
            outcome = response.WhichOneof("outcome")
            if outcome == "failure":
                raise status.named(response.failure.error, response.failure.message)
            if outcome:
                result: Any = codec.decode(getattr(response, outcome))
                if isinstance(table := result, SweepTable):
                    table._attach(self._models)
                return result
            if time.monotonic() >= deadline:
                raise DeadlineExceeded(f"job {self.id} is still {response.job.state} after {timeout:g} seconds")


def _swept_model(connect: Callable[[], RemoteDatabase], name: str, job_id: str, method: str, dim: int) -> Projection:
    """On a connection of its own, since a table may outlive the one that it came by, or have come under asyncio."""
    with connect() as database:
        model = database._collection(name)._model(job_id=job_id, method=method, dim=dim)
    return for_metric(model, model.input_metric)


def _names_bytes(names: tuple[str, ...] | None) -> int:
    return int(splitting.text_bytes(names or ()).sum())


def _halving(ask: Callable[[slice], Answer], run: slice) -> list[Answer]:
    """The answers for a run of items, halved until each fits: only the server knows the size of metadata and ids."""
    try:
        return [ask(run)]
    except status.AnswerTooLarge as error:
        if run.stop - run.start <= 1:
            raise ResourceExhausted(str(error)) from None
    middle = (run.start + run.stop) // 2
    return _halving(ask, slice(run.start, middle)) + _halving(ask, slice(middle, run.stop))


def _part_way(error: Error, done: int, what: str) -> Error:
    if not done:
        return error
    return type(error)(f"{error}; the call was split, and the first {done:,} {what}: repeating it is safe")
