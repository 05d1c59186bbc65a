"""The public interface over gRPC. It imports neither FAISS nor Numba."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from annsvc import limits
from annsvc.api import Collection, Database, Job, Result
from annsvc.errors import DeadlineExceeded, Error, InvalidArgument, ResourceExhausted
from annsvc.rpc import codec, framing, keys, network, splitting, status
from annsvc.rpc.network import File
from annsvc.rpc.transport import Transport
from annsvc.types import (
    AuditReport,
    AuditRequest,
    Batch,
    CheckReport,
    CollectionInfo,
    Filter,
    IndexInfo,
    JobStatus,
    Neighbors,
    QueryRequest,
    ReindexRequest,
    Rows,
    Schema,
    SweepRequest,
    SweepTable,
)

Answer = TypeVar("Answer")
_POLL_SECONDS = 20.0
_HIT_BYTES = 14  # An integer id and a distance.


def connect(
    address: str,
    *,
    api_key: str | None = None,
    tls: bool = False,
    tls_ca: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
    timeout: float | None = None,
) -> Database:
    """The database of the server at HOST:PORT. It connects on first use, and threads may share it.

    `tls` trusts the system's authorities and `tls_ca` the one in that PEM file; `tls_cert` and `tls_key` are for
    mutual TLS. `timeout` is the seconds allowed for each call, or each step of a stream. It does not limit a job.
    """
    if not isinstance(address, str):
        raise InvalidArgument(f'the address is a string such as "127.0.0.1:50051", not {address!r:.60}')
    if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout <= 1e9):
        raise InvalidArgument(f"timeout must be a positive number of seconds, or None, not {timeout!r:.40}")
    metadata = keys.credentials(api_key)
    channel = network.open_channel(address, tls, tls_ca, tls_cert, tls_key)
    return _RemoteDatabase(Transport(channel, address, metadata, timeout))


class _RemoteDatabase(Database):
    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    def list_collections(self) -> list[str]:
        return list(self._transport.call("ListCollections").names)

    def close(self) -> None:
        self._transport.close()

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        return self._described(self._transport.call("CreateCollection", **codec.encode(schema), shards=shards))

    def _collection(self, name: str) -> Collection:
        return self._described(self._transport.call("GetCollection", name=name))

    def _drop_collection(self, name: str) -> None:
        self._transport.call("DropCollection", name=name)

    def _described(self, response: Any) -> Collection:
        self._transport.message_bytes = response.max_message_bytes
        return _RemoteCollection(codec.decode(response.schema), self._transport)


class _RemoteCollection(Collection):
    def __init__(self, schema: Schema, transport: Transport) -> None:
        super().__init__(schema)
        self._transport = transport

    def _call(self, method: str, /, **fields: Any) -> Any:
        return self._transport.call(method, collection=self.name, **fields)

    def info(self) -> CollectionInfo:
        return codec.decode(self._call("Info").info)

    def configure(self, *, auto_retune: bool) -> None:
        self._call("Configure", auto_retune=bool(auto_retune))

    def job(self, job_id: str) -> Job[Any]:
        job: Job[Any] = _RemoteJob(str(job_id), self._call)
        job.status()  # Raises NotFound now, as the engine does.
        return job

    def _upsert(self, batch: Batch) -> None:
        stored = 0
        for part in splitting.split_batch(batch, self._transport.message_bytes):
            try:
                self._transport.send("Upsert", framing.write_batch(self.name, part))
            except Error as error:
                raise _part_way(error, stored, f"of the {len(batch):,} rows are stored") from None
            stored += len(part)

    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int:
        stored = 0

        def acknowledged(response: Any) -> None:
            nonlocal stored
            stored = response.stored
            on_stored(stored)

        parts = (part for batch in batches for part in splitting.split_batch(batch, self._transport.message_bytes))
        requests = (framing.write_batch(self.name, part) for part in parts)
        try:
            self._transport.exchange("BulkIndex", requests, acknowledged)
        except Error as error:
            error.add_note(f"The server had acknowledged the first {stored:,} rows of this load.")
            raise
        return stored

    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        if ids is None:
            return self._call("Delete", where=codec.encode_filter(where)).deleted
        deleted = 0
        for run in splitting.runs(splitting.id_bytes(ids), self._transport.message_bytes):
            try:
                deleted += self._call("Delete", ids=codec.encode_ids(ids[run])).deleted
            except Error as error:
                raise _part_way(error, run.start, f"of the {len(ids):,} ids are deleted") from None
        return deleted

    def _get(self, ids: np.ndarray) -> Rows:
        def get(run: slice) -> Rows:
            return codec.decode_rows(self._call("Get", ids=codec.encode_ids(ids[run])).rows, self._schema)

        room = self._transport.message_bytes
        runs = splitting.runs(splitting.id_bytes(ids), room, splitting.rows_per_answer(self.dim, room))
        return splitting.join_rows([rows for run in runs for rows in _halving(get, run)])

    def _count(self, where: Filter | None) -> int:
        return self._call("Count", where=codec.encode_filter(where)).count

    def _page(self, where: Filter | None, after: int | str | None, limit: int) -> Rows:
        last = None if after is None else np.array([after], np.int64 if self.id_type == "int" else object)
        parts = []
        while True:
            start = None if last is None else codec.encode_ids(last)
            response = self._call("Page", where=codec.encode_filter(where), after=start, limit=limit)
            parts.append(codec.decode_rows(response.rows, self._schema))
            if not response.truncated:
                return splitting.join_rows(parts)
            last, limit = parts[-1].ids[-1:], limit - len(parts[-1])

    def _scan(self, where: Filter | None) -> Iterator[Rows]:
        responses = self._transport.stream("Scan", collection=self.name, where=codec.encode_filter(where))
        return (codec.decode_rows(response.rows, self._schema) for response in responses)

    def _query(self, request: QueryRequest) -> Neighbors:
        starts: Any = request.vectors if request.ids is None else request.ids
        where = codec.encode_filter(request.where)
        if len(starts) <= 1 and not request.include_metadata:
            return self._query_part(request, where, starts)
        room = self._transport.message_bytes
        sizes = np.full(len(starts), 4 * self.dim) if request.ids is None else splitting.id_bytes(starts)
        hits = limits.MAX_PAGE_ROWS if request.include_metadata else room // _HIT_BYTES
        runs = splitting.runs(sizes, room - len((where or "").encode()), max(1, hits // request.k))
        return splitting.join_neighbors(
            [part for run in runs for part in _halving(lambda run: self._query_part(request, where, starts[run]), run)]
        )

    def _query_part(self, request: QueryRequest, where: str | None, starts: np.ndarray) -> Neighbors:
        fields = {
            "collection": self.name,
            "vectors": codec.encode_vectors(starts) if request.ids is None else None,
            "ids": None if request.ids is None else codec.encode_ids(starts),
            "k": request.k,
            "where": where,
            "width": request.width,
            "target_recall": request.target_recall,
            "exact": request.exact,
            "include_metadata": request.include_metadata,
            "allow_partial": request.allow_partial,
        }
        response = self._transport.query(fields)
        return codec.decode_neighbors(response, self._schema, len(starts), request.include_metadata)

    def _start(self, method: str, request: object = None) -> Job[Any]:
        return _RemoteJob(self._call(method, **codec.encode(request) or {}).job.id, self._call)

    def _reindex(self, request: ReindexRequest) -> Job[IndexInfo]:
        return self._start("Reindex", request)

    def _rollback(self) -> Job[IndexInfo]:
        return self._start("Rollback")

    def _audit(self, request: AuditRequest) -> Job[AuditReport]:
        return self._start("Audit", request)

    def _sweep(self, request: SweepRequest) -> Job[SweepTable]:
        return self._start("Sweep", request)

    def _compact(self) -> Job[CollectionInfo]:
        return self._start("Compact")

    def _check(self) -> Job[CheckReport]:
        return self._start("Check")


class _RemoteJob(Job[Result]):
    def __init__(self, job_id: str, call: Callable[..., Any]) -> None:
        self.id, self._call = job_id, call
        self._ended: Any = None  # Kept, because the server forgets old jobs.

    def _poll(self, seconds: float) -> Any:
        response = self._ended or self._call("GetJob", job_id=self.id, wait_seconds=seconds)
        if response.WhichOneof("outcome"):
            self._ended = response
        return response

    def status(self) -> JobStatus:
        return codec.decode(self._poll(0).job)

    def cancel(self) -> None:
        if not self._ended:
            self._call("CancelJob", job_id=self.id)

    def wait(self, timeout: float | None = None) -> Result:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            response = self._poll(max(0, min(deadline - time.monotonic(), _POLL_SECONDS)))
            outcome = response.WhichOneof("outcome")
            if outcome == "failure":
                raise status.named(response.failure.error, response.failure.message)
            if outcome:
                return codec.decode(getattr(response, outcome))
            if time.monotonic() >= deadline:
                raise DeadlineExceeded(f"job {self.id} is still {response.job.state} after {timeout:g} seconds")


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
