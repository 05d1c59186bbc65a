"""The public interface, the same embedded, remote and sharded.

The public methods check their arguments. A back end supplies the underscored ones, which get checked values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np

from annsvc import limits
from annsvc.inputs import requests
from annsvc.inputs.rows import check_batch, check_ids
from annsvc.types import (
    AuditReport,
    AuditRequest,
    Batch,
    CheckReport,
    CollectionInfo,
    Filter,
    IndexInfo,
    JobStatus,
    LinearModel,
    Neighbors,
    QueryRequest,
    ReindexRequest,
    Rows,
    Schema,
    SweepRequest,
    SweepTable,
)

Result = TypeVar("Result")


class Job(ABC, Generic[Result]):
    """Work that goes on in the background."""

    id: str

    @abstractmethod
    def status(self) -> JobStatus: ...

    @abstractmethod
    def cancel(self) -> None:
        """Ask the job to stop. A job that stops changes nothing."""

    @abstractmethod
    def wait(self, timeout: float | None = None) -> Result:
        """The job's result or its error; `DeadlineExceeded` if it is still going after `timeout` seconds."""


class Collection(ABC):
    """Rows of one dimension under one metric: each an id, a vector and optional metadata."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self.name, self.dim, self.metric, self.id_type = schema.name, schema.dim, schema.metric, schema.id_type

    def __repr__(self) -> str:
        return f"<annsvc.Collection {self.name!r}, {self.dim} dimensions, {self.metric}>"

    def upsert(self, ids: Any, vectors: Any, metadata: Any = None) -> None:
        """Store rows, durably and visibly on return. A row replaces any other of its id, metadata included."""
        self._upsert(check_batch(self._schema, ids, vectors, metadata))

    def bulk_upsert(self, batches: Iterable[Sequence[Any]], on_stored: Callable[[int], object] | None = None) -> int:
        """Stream `(ids, vectors)` or `(ids, vectors, metadata)` batches, and return the number of rows written.

        Each batch is stored whole or not at all, in order, and indexing waits until the stream ends.
        `on_stored` hears the running total whenever more rows are durable.
        """
        checked = (check_batch(self._schema, *batch) for batch in batches)
        return self._bulk_upsert(checked, on_stored or (lambda _: None))

    def delete(self, ids: Any = None, *, where: Filter | None = None) -> int:
        """Delete by id or by filter, and return how many rows went. An empty list or filter deletes nothing."""
        return self._delete(*requests.check_delete(self._schema, ids, where))

    def get(self, ids: Any) -> Rows:
        """The rows that exist among `ids`, in the order asked."""
        return self._get(check_ids(self._schema, ids)[0])

    def count(self, where: Filter | None = None) -> int:
        return self._count(requests.check_filter(where))

    def page(self, where: Filter | None = None, *, after: int | str | None = None, limit: int = 100) -> Rows:
        """Up to `limit` rows in id order. Pass a page's last id as `after` for the next; an empty page is the end."""
        return self._page(requests.check_filter(where), *requests.check_page(self._schema, after, limit))

    def scan(self, where: Filter | None = None) -> Iterator[Rows]:
        """Every matching row, in batches, as of one moment: writes during the scan do not show."""
        return self._scan(requests.check_filter(where))

    def query(
        self,
        vectors: Any = None,
        k: int = 10,
        *,
        ids: Any = None,
        where: Filter | None = None,
        width: int | None = None,
        target_recall: float | None = None,
        exact: bool = False,
        include_metadata: bool = False,
        allow_partial: bool = False,
    ) -> Neighbors:
        """The k nearest rows to each vector, or to each stored row in `ids`, which is then among its own results.

        The effort is the index's tuned one unless `width`, `target_recall` or `exact` sets another.
        `allow_partial` lets a sharded collection answer without the shards that are down.
        """
        request, single = requests.check_query(
            self._schema, vectors, ids, k, where, width, target_recall, exact, include_metadata, allow_partial
        )
        hits = self._query(request)
        return hits.first() if single else hits

    def reindex(
        self,
        method: str | None = None,
        reduced_dim: int | None = None,
        *,
        kind: str | None = None,
        target_recall: float | None = None,
        k: int = 10,
        max_index_bytes: int | None = None,
        queries: Any = None,
        model: LinearModel | None = None,
        seed: int = 0,
        wait: bool = True,
        **options: Any,
    ) -> Any:
        """Build, verify and swap in a new generation while reads and writes go on. Gives its `IndexInfo`, or a job.

        The tuner chooses whatever is not given. If a given `target_recall` is out of reach, it raises
        `TargetNotMet` and the old index stays; without one it aims at 0.95 and keeps the best it finds.
        `model` is a projection fitted elsewhere, and `options` go to the method, as in `annsvc.reduce.fit`.
        """
        request = requests.check_reindex(
            self._schema, method, reduced_dim, kind, target_recall, k, max_index_bytes, queries, model, seed, options
        )
        return _outcome(self._reindex(request), wait)

    def rollback(self, *, wait: bool = True) -> Any:
        """Return to the previous generation, with every later write intact. Gives its `IndexInfo`, or a job."""
        return _outcome(self._rollback(), wait)

    def audit(
        self, k: int = 10, queries: Any = None, *, width: int | None = None, seed: int = 0, wait: bool = True
    ) -> Any:
        """Measure the live index against exact search. Gives an `AuditReport`, or a job."""
        return _outcome(self._audit(requests.check_audit(self._schema, k, queries, width, seed)), wait)

    def sweep(
        self,
        methods: Sequence[str] | None = None,
        dims: Sequence[int] | None = None,
        *,
        k: int = 10,
        queries: Any = None,
        seed: int = 0,
        wait: bool = True,
    ) -> Any:
        """Compare methods × dimensions, leaving the live index alone. Gives a `SweepTable`, or a job."""
        return _outcome(self._sweep(requests.check_sweep(self._schema, methods, dims, k, queries, seed)), wait)

    def compact(self, *, wait: bool = True) -> Any:
        """Give back the disk and memory of dead rows now. Gives the `CollectionInfo` afterwards, or a job."""
        return _outcome(self._compact(), wait)

    def check(self, *, wait: bool = True) -> Any:
        """Verify every checksum, and rebuild a damaged index. Gives a `CheckReport`, or a job."""
        return _outcome(self._check(), wait)

    @abstractmethod
    def info(self) -> CollectionInfo: ...

    @abstractmethod
    def configure(self, *, auto_retune: bool) -> None:
        """Set whether the collection tunes a new index by itself once it no longer meets its target."""

    @abstractmethod
    def job(self, job_id: str) -> Job[Any]:
        """A running or recently finished job of this collection."""

    @abstractmethod
    def _upsert(self, batch: Batch) -> None: ...
    @abstractmethod
    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int: ...
    @abstractmethod
    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int: ...
    @abstractmethod
    def _get(self, ids: np.ndarray) -> Rows: ...
    @abstractmethod
    def _count(self, where: Filter | None) -> int: ...
    @abstractmethod
    def _page(self, where: Filter | None, after: int | str | None, limit: int) -> Rows: ...
    @abstractmethod
    def _scan(self, where: Filter | None) -> Iterator[Rows]: ...
    @abstractmethod
    def _query(self, request: QueryRequest) -> Neighbors: ...
    @abstractmethod
    def _reindex(self, request: ReindexRequest) -> Job[IndexInfo]: ...
    @abstractmethod
    def _rollback(self) -> Job[IndexInfo]: ...
    @abstractmethod
    def _audit(self, request: AuditRequest) -> Job[AuditReport]: ...
    @abstractmethod
    def _sweep(self, request: SweepRequest) -> Job[SweepTable]: ...
    @abstractmethod
    def _compact(self) -> Job[CollectionInfo]: ...
    @abstractmethod
    def _check(self) -> Job[CheckReport]: ...


def _outcome(job: Job[Result], wait: bool) -> Result | Job[Result]:
    if not wait:
        return job
    try:
        return job.wait()
    except KeyboardInterrupt:
        job.cancel()
        raise


class Database(ABC):
    """Named collections. Use it as a context manager, or call `close`."""

    def create_collection(
        self, name: str, dim: int, metric: str = "l2", id_type: str = "int", *, shards: int = 1
    ) -> Collection:
        """`metric` is "l2", "cosine" or "ip"; `id_type` is "int" or "str". Several shards need a server on Ray."""
        schema = requests.check_schema(name, dim, metric, id_type)
        return self._create_collection(schema, requests.check_integer("shards", shards, 1, limits.MAX_SHARDS))

    def collection(self, name: str) -> Collection:
        return self._collection(requests.check_name(name))

    def drop_collection(self, name: str) -> None:
        """Delete the collection and its files for good."""
        self._drop_collection(requests.check_name(name))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def list_collections(self) -> list[str]:
        """The names, sorted."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _create_collection(self, schema: Schema, shards: int) -> Collection: ...
    @abstractmethod
    def _collection(self, name: str) -> Collection: ...
    @abstractmethod
    def _drop_collection(self, name: str) -> None: ...
