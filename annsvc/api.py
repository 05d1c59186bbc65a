"""The public interface, the same embedded, remote and sharded.

The public methods check their arguments, and call a *hook* with the checked values. A back end supplies the hooks.
"""

# mypy: disable-error-code="empty-body"

import functools
import inspect
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar, cast, overload

import numpy as np

from annsvc.errors import AlreadyExists, DataLoss, InvalidArgument, NotFound
from annsvc.inputs import documents, requests, restore_marks
from annsvc.inputs.documents import FacetsRequest, PageRequest, ReplaceRequest, RowParts
from annsvc.inputs.queries import QueryRequest, check_query
from annsvc.inputs.rows import check_batch, check_ids
from annsvc.reduce.projection import Projection, for_metric
from annsvc.runtime import limits, notices
from annsvc.types import (
    AuditReport,
    Batch,
    CheckReport,
    CheckRequest,
    CollectionInfo,
    CompactRequest,
    FacetValue,
    Filter,
    FittedModel,
    IdType,
    IndexInfo,
    JobRequest,
    JobResult,
    JobStatus,
    LinearModel,
    Metric,
    Neighbors,
    RollbackRequest,
    Rows,
    Schema,
    Settings,
    SweepTable,
    UpdateRequest,
)

Result = TypeVar("Result")
Checked = TypeVar("Checked")
Method = TypeVar("Method", bound=Callable[..., Any])


class Hook(NamedTuple):
    name: str
    parameters: tuple[str, ...]
    writes: bool  # A call that only reads may be repeated on another collection, and needs no key that writes.


HOOKS: dict[str, Hook] = {}


def _hook(*, writes: bool) -> Callable[[Method], Method]:
    """Declare a hook. Unless a back end overrides it, a call goes to `Collection._forward`."""

    def declare(method: Method) -> Method:
        signature = inspect.signature(method)
        hook = HOOKS[method.__name__] = Hook(method.__name__, tuple(signature.parameters)[1:], writes)

        @functools.wraps(method)
        def forward(self: "Collection", *arguments: Any, **named: Any) -> Any:
            return self._forward(hook, *(signature.bind(self, *arguments, **named).args[1:] if named else arguments))

        return cast(Method, forward)

    return declare


_reads, _writes = _hook(writes=False), _hook(writes=True)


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


class Collection:
    """Rows of one dimension under one metric: each an id, a vector and optional metadata."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema

    @property
    def name(self) -> str:
        return self._schema.name

    @property
    def dim(self) -> int:
        return self._schema.dim

    @property
    def metric(self) -> Metric:
        return self._schema.metric

    @property
    def id_type(self) -> IdType:
        return self._schema.id_type

    def __repr__(self) -> str:
        return f"<annsvc.Collection {self.name!r}, {self.dim} dimensions, {self.metric}>"

    def upsert(self, ids: Any, vectors: Any, metadata: Any = None) -> None:
        """Store rows, durably and visibly on return. A row replaces any other of its id, metadata included."""
        self._upsert(self._checked(check_batch, ids, vectors, metadata))

    def bulk_upsert(self, batches: Iterable[Sequence[Any]], on_stored: Callable[[int], object] | None = None) -> int:
        """Stream `(ids, vectors)` or `(ids, vectors, metadata)` batches, and return the number of rows written.

        Each batch is stored whole or not at all, in order, and indexing waits until the stream ends.
        `on_stored` hears the running total whenever more rows are durable.
        """
        checked = (self._checked(check_batch, *batch) for batch in batches)
        return self._bulk_upsert(checked, on_stored or (lambda _: None))

    def update(self, ids: Any = None, metadata: Any = None, *, where: Filter | None = None) -> int:
        """Merge fields into the metadata of rows, by id or by filter, and return how many rows that reached.

        `metadata` is one dict for all the rows, or a list with one for each id. None removes a field.
        Ids that do not exist are passed over, and an empty filter updates nothing.
        """
        return self._update(self._checked(requests.check_update, ids, where, metadata))

    def delete(self, ids: Any = None, *, where: Filter | None = None) -> int:
        """Delete by id or by filter, and return how many rows went. An empty list or filter deletes nothing."""
        return self._delete(*self._checked(requests.check_delete, ids, where))

    def replace(self, where: Filter, ids: Any, vectors: Any, metadata: Any = None) -> int:
        """Delete the rows that match and store these, in one step on each shard. Returns how many rows matched."""
        return self._replace(self._checked(documents.check_replace, where, ids, vectors, metadata))

    def get(self, ids: Any, *, fields: Iterable[str] | None = None, include_vectors: bool = True) -> Rows:
        """The rows that exist among `ids`, in the order asked. `fields` chooses a part of their metadata."""
        parts = documents.check_parts(fields, include_vectors)
        return self._get(self._checked(check_ids, ids)[0], parts)

    def count(self, where: Filter | None = None, *, text: str | None = None) -> int:
        """How many rows match. With `text`, only those count that a query with these keywords could find."""
        return self._count(requests.check_filter(where), documents.check_keywords(text))

    def facets(
        self, field: str, where: Filter | None = None, *, text: str | None = None, limit: int = 20
    ) -> list[tuple[FacetValue, int]]:
        """The commonest values of a field among the rows that `count` would count, each with its number of rows."""
        return self._facets(documents.check_facets(field, where, text, limit))

    def page(
        self,
        where: Filter | None = None,
        *,
        after: int | str | None = None,
        limit: int = 100,
        order_by: str | None = None,
        fields: Iterable[str] | None = None,
        include_vectors: bool = True,
    ) -> Rows:
        """Up to `limit` rows in id order. Pass a page's `cursor` as `after` for the next; an empty page is the end.

        `order_by` names a field to order by instead, after "-" for descending order. Ties then go by ascending id, and
        rows without the field come last. In id order, the cursor is the page's last id.
        """
        parts = documents.check_parts(fields, include_vectors)
        return self._page(self._checked(documents.check_page, where, after, limit, order_by, parts))

    def sample(self, count: int = 1000, where: Filter | None = None, *, seed: int = 0) -> Rows:
        """Up to `count` matching rows, drawn uniformly at random."""
        return self._sample(requests.check_filter(where), *requests.check_sample(count, seed))

    def scan(
        self, where: Filter | None = None, *, fields: Iterable[str] | None = None, include_vectors: bool = True
    ) -> Iterator[Rows]:
        """Every matching row, in batches, as of one moment: writes during the scan do not show."""
        return self._scan(requests.check_filter(where), documents.check_parts(fields, include_vectors))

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
        include_vectors: bool = False,
        allow_partial: bool = False,
        max_distance: float | None = None,
        offset: int = 0,
        group_by: str | None = None,
        group_size: int = 1,
        diversity: float = 0.0,
        text: str | Sequence[str] | None = None,
        monitored: bool = True,
        alpha: float | None = None,
        fields: Iterable[str] | None = None,
    ) -> Neighbors:
        """The k nearest rows to each vector, or to each stored row in `ids`, which is then among its own results.

        The effort is the index's tuned one unless `width`, `target_recall` or `exact` sets another.
        `max_distance` leaves out farther hits and `offset` the first ones. `group_by` names a field, and allows
        `group_size` hits for each of its values. `diversity`, from 0 to 1, trades nearness for variety.
        `text` searches the text field by keyword: alone, or fused with the nearest rows. `alpha` weighs that fusion,
        from 0 for keywords alone to 1 for vectors alone. `fields` gives each hit's metadata, but only those fields.
        `allow_partial` lets a sharded collection answer without the shards that are down.
        With `monitored=False` the query plays no part in live recall or in tuning.
        """
        given = QueryRequest(
            vectors=vectors,
            ids=ids,
            k=k,
            where=where,
            width=width,
            target_recall=target_recall,
            exact=exact,
            include_metadata=include_metadata,
            include_vectors=include_vectors,
            allow_partial=allow_partial,
            max_distance=max_distance,
            offset=offset,
            group_by=group_by,
            group_size=group_size,
            diversity=diversity,
            monitored=monitored,
            alpha=alpha,
            fields=fields,  # type: ignore[arg-type]
        )
        request, single = self._checked(check_query, given, text)
        hits = self._query(request)
        return hits.of(0) if single else hits

    # fmt: off
    @overload
    def reindex(
        self, method: str | None = ..., reduced_dim: int | None = ..., *, kind: str | None = ...,
        target_recall: float | None = ..., k: int | None = ..., max_index_bytes: int | None = ...,
        queries: Any = ..., model: LinearModel | None = ..., seed: int = ..., automatic: bool = ...,
        wait: Literal[True] = ..., **options: Any,
    ) -> IndexInfo: ...
    @overload
    def reindex(
        self, method: str | None = ..., reduced_dim: int | None = ..., *, kind: str | None = ...,
        target_recall: float | None = ..., k: int | None = ..., max_index_bytes: int | None = ...,
        queries: Any = ..., model: LinearModel | None = ..., seed: int = ..., automatic: bool = ...,
        wait: Literal[False], **options: Any,
    ) -> Job[IndexInfo]: ...
    @overload
    def reindex(
        self, method: str | None = ..., reduced_dim: int | None = ..., *, kind: str | None = ...,
        target_recall: float | None = ..., k: int | None = ..., max_index_bytes: int | None = ...,
        queries: Any = ..., model: LinearModel | None = ..., seed: int = ..., automatic: bool = ...,
        wait: bool, **options: Any,
    ) -> IndexInfo | Job[IndexInfo]: ...
    # fmt: on
    def reindex(
        self,
        method: str | None = None,
        reduced_dim: int | None = None,
        *,
        kind: str | None = None,
        target_recall: float | None = None,
        k: int | None = None,
        max_index_bytes: int | None = None,
        queries: Any = None,
        model: LinearModel | None = None,
        seed: int = 0,
        automatic: bool = False,
        wait: bool = True,
        **options: Any,
    ) -> IndexInfo | Job[IndexInfo]:
        """Build, verify and swap in a new generation while reads and writes go on.

        The tuner chooses whatever is not given. `target_recall`, `k` and `max_index_bytes` become the collection's
        settings, and those that are not given are taken from there. If a target or bound that is given here is out of
        reach, it raises `TargetNotMet` and the old index stays. Otherwise it keeps the best index that it finds.
        With `automatic`, the collection may replace the index unasked, as it does one that it built by itself.
        `model` is a projection fitted elsewhere, and `options` go to the method, as in `annsvc.reduce.fit`.
        """
        given = method, reduced_dim, kind, target_recall, k, max_index_bytes, queries, model, seed, options, automatic
        return self._run(self._checked(requests.check_reindex, *given), wait)

    @overload
    def rollback(self, *, wait: Literal[True] = ...) -> IndexInfo: ...
    @overload
    def rollback(self, *, wait: Literal[False]) -> Job[IndexInfo]: ...
    @overload
    def rollback(self, *, wait: bool) -> IndexInfo | Job[IndexInfo]: ...
    def rollback(self, *, wait: bool = True) -> IndexInfo | Job[IndexInfo]:
        """Return to the previous generation, with every later write intact."""
        return self._run(RollbackRequest(), wait)

    # fmt: off
    @overload
    def audit(
        self, k: int = ..., queries: Any = ..., *, width: int | None = ..., where: Filter | None = ..., seed: int = ...,
        wait: Literal[True] = ...,
    ) -> AuditReport: ...
    @overload
    def audit(
        self, k: int = ..., queries: Any = ..., *, width: int | None = ..., where: Filter | None = ..., seed: int = ...,
        wait: Literal[False],
    ) -> Job[AuditReport]: ...
    @overload
    def audit(
        self, k: int = ..., queries: Any = ..., *, width: int | None = ..., where: Filter | None = ..., seed: int = ...,
        wait: bool,
    ) -> AuditReport | Job[AuditReport]: ...
    # fmt: on
    def audit(
        self,
        k: int = 10,
        queries: Any = None,
        *,
        width: int | None = None,
        where: Filter | None = None,
        seed: int = 0,
        wait: bool = True,
    ) -> AuditReport | Job[AuditReport]:
        """Measure the live index against exact search, among the rows that match `where` if it is given."""
        return self._run(self._checked(requests.check_audit, k, queries, width, seed, where), wait)

    # fmt: off
    @overload
    def sweep(
        self, methods: Sequence[str] | None = ..., dims: Sequence[int] | None = ..., *, k: int = ...,
        queries: Any = ..., rerank: int | None = ..., bits: Sequence[int] | None = ..., relevant: Any = ...,
        seed: int = ..., wait: Literal[True] = ...,
    ) -> SweepTable: ...
    @overload
    def sweep(
        self, methods: Sequence[str] | None = ..., dims: Sequence[int] | None = ..., *, k: int = ...,
        queries: Any = ..., rerank: int | None = ..., bits: Sequence[int] | None = ..., relevant: Any = ...,
        seed: int = ..., wait: Literal[False],
    ) -> Job[SweepTable]: ...
    @overload
    def sweep(
        self, methods: Sequence[str] | None = ..., dims: Sequence[int] | None = ..., *, k: int = ...,
        queries: Any = ..., rerank: int | None = ..., bits: Sequence[int] | None = ..., relevant: Any = ...,
        seed: int = ..., wait: bool,
    ) -> SweepTable | Job[SweepTable]: ...
    # fmt: on
    def sweep(
        self,
        methods: Sequence[str] | None = None,
        dims: Sequence[int] | None = None,
        *,
        k: int = 10,
        queries: Any = None,
        rerank: int | None = None,
        bits: Sequence[int] | None = None,
        relevant: Any = None,
        seed: int = 0,
        wait: bool = True,
    ) -> SweepTable | Job[SweepTable]:
        """Compare methods × dimensions × bits, with the originals kept and without, leaving the live index alone.

        `rerank` is how many candidates are measured on the originals for each cell's `recall`: 10 × k unless given,
        or 0 for a store that holds only the reduced vectors. `bits` are among 32, 16, 8 and 1, for each coordinate.
        `relevant` has an item for each query: the ids that answer it, or a dict from id to grade.
        """
        given = methods, dims, k, queries, seed, rerank, bits, relevant
        return self._run(self._checked(requests.check_sweep, *given), wait)

    @overload
    def compact(self, *, wait: Literal[True] = ...) -> CollectionInfo: ...
    @overload
    def compact(self, *, wait: Literal[False]) -> Job[CollectionInfo]: ...
    @overload
    def compact(self, *, wait: bool) -> CollectionInfo | Job[CollectionInfo]: ...
    def compact(self, *, wait: bool = True) -> CollectionInfo | Job[CollectionInfo]:
        """Give back the disk and memory of dead rows now."""
        return self._run(CompactRequest(), wait)

    @overload
    def check(self, *, wait: Literal[True] = ...) -> CheckReport: ...
    @overload
    def check(self, *, wait: Literal[False]) -> Job[CheckReport]: ...
    @overload
    def check(self, *, wait: bool) -> CheckReport | Job[CheckReport]: ...
    def check(self, *, wait: bool = True) -> CheckReport | Job[CheckReport]:
        """Verify every checksum, and rebuild a damaged index."""
        return self._run(CheckRequest(), wait)

    def projection(self) -> Projection:
        """The live index's model, for use elsewhere: transform rows and queries, and search under `model.metric`."""
        return for_metric(self._model(), self.metric)

    @_reads
    def info(self) -> CollectionInfo: ...

    def configure(
        self,
        *,
        auto_retune: bool | None = None,
        keep_queries: bool | None = None,
        text_field: str | None = None,
        target_recall: float | None = None,
        k: int | None = None,
        max_index_bytes: int | None = None,
        expiry_field: str | None = None,
        time_fields: Iterable[str] | None = None,
        text_language: str | None = None,
    ) -> None:
        """Change the settings that are given.

        `auto_retune`: tune a new index unasked once the target is no longer met. `keep_queries`: whether a sample of
        live queries may be written to disk. `text_field`: the field that `query(text=)` searches, or "" for none.
        `target_recall` at `k` is the recall to hold, and `max_index_bytes` bounds the memory, or lifts the bound if it
        is 0. A change to one of these three tunes a new index in the background.
        `expiry_field`: the field that says when a row is gone, in seconds since 1970 or RFC 3339, or "" for none.
        `time_fields`: the fields whose values compare and sort as instants, in place of any named before.
        `text_language`: the language in which keywords are stemmed, such as "english", or "" for none.
        """
        goal: dict[str, Any] = {"target_recall": target_recall, "k": k, "max_index_bytes": max_index_bytes}
        fields: dict[str, Any] = {
            "expiry_field": expiry_field,
            "time_fields": time_fields,
            "text_language": text_language,
        }
        given = Settings(auto_retune=auto_retune, keep_queries=keep_queries, text_field=text_field, **goal, **fields)
        self._configure(requests.check_settings(given))

    @_reads
    def job(self, job_id: str) -> Job[JobResult]:
        """A running or recently finished job of this collection."""

    def _checked(self, check: Callable[..., Checked], *arguments: Any) -> Checked:
        """The arguments, checked against the schema. A back end whose schema can be out of date overrides this."""
        return check(self._schema, *arguments)

    def _run(self, request: JobRequest, wait: bool) -> Any:
        job = self._start(request)
        if not wait:
            return job
        try:
            return notices.follow(job)
        except KeyboardInterrupt:
            job.cancel()
            raise

    def _forward(self, hook: Hook, *arguments: Any) -> Any:
        """For a back end that only passes calls on, so that it need not name each hook."""
        raise NotImplementedError(hook.name)

    @_reads
    def _query(self, request: QueryRequest) -> Neighbors: ...
    @_reads
    def _get(self, ids: np.ndarray, parts: RowParts) -> Rows: ...
    @_reads
    def _count(self, where: Filter | None, text: str | None) -> int: ...
    @_reads
    def _facets(self, request: FacetsRequest) -> list[tuple[FacetValue, int]]: ...
    @_reads
    def _page(self, request: PageRequest) -> Rows: ...
    @_reads
    def _sample(self, where: Filter | None, count: int, seed: int) -> Rows: ...
    @_reads
    def _scan(self, where: Filter | None, parts: RowParts) -> Iterator[Rows]: ...
    @_reads
    def _model(self) -> FittedModel: ...
    @_writes
    def _upsert(self, batch: Batch) -> None: ...
    @_writes
    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int: ...
    @_writes
    def _update(self, request: UpdateRequest) -> int: ...
    @_writes
    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int: ...
    @_writes
    def _replace(self, request: ReplaceRequest) -> int: ...
    @_writes
    def _configure(self, settings: Settings) -> None: ...
    @_writes
    def _start(self, request: JobRequest) -> Job[Any]: ...


class Database(ABC):
    """Named collections. Use it as a context manager, or call `close`."""

    def create_collection(
        self,
        name: str,
        dim: int,
        metric: str = "l2",
        id_type: str = "int",
        *,
        shards: int = 1,
        exist_ok: bool = False,
        target_recall: float | None = None,
        k: int | None = None,
        max_index_bytes: int | None = None,
    ) -> Collection:
        """`metric` is "l2", "cosine" or "ip"; `id_type` is "int" or "str". Several shards need a server on Ray.

        The last three arguments are settings, as in `Collection.configure`. With `exist_ok`, a collection of that name
        is given as it is, provided that it has the same schema. It takes the settings only while it has no rows.
        """
        schema = requests.check_schema(name, dim, metric, id_type)
        goal = requests.check_settings(Settings(target_recall=target_recall, k=k, max_index_bytes=max_index_bytes))
        try:
            collection = self._create_collection(schema, requests.check_integer("shards", shards, 1, limits.MAX_SHARDS))
        except AlreadyExists:
            if not exist_ok:
                raise
            collection = self._collection(name)
            requests.check_same_schema(collection._schema, schema)
        if goal != Settings() and not collection.count():
            collection._configure(goal)
        return collection

    def collection(self, name: str) -> Collection:
        """The collection of this name or alias. A handle got by an alias follows the alias when it is switched."""
        return self._collection(requests.check_name(name))

    def drop_collection(self, name: str) -> None:
        """Delete the collection and its files for good. Its aliases go with it, and a warning names them."""
        self._drop_with_aliases(name)

    def _drop_with_aliases(self, name: str) -> list[str]:
        requests.check_name(name)
        aliases = []
        with suppress(DataLoss):  # A damaged list of aliases must not keep a collection from being dropped.
            aliases = [alias for alias, target in self.list_aliases().items() if target == name]
        try:
            self._drop_collection(name)
        except NotFound:
            if not restore_marks.is_mark(name):  # A mark may have gone with its collection since it was listed.
                raise
        if aliases:
            logging.getLogger("annsvc").warning(
                'collection "%s" was dropped with its aliases: %s', name, ", ".join(aliases)
            )
        if (mark := restore_marks.mark_of(name)) in self.list_collections():
            self.drop_collection(mark)
        return aliases

    def set_alias(self, alias: str, name: str) -> None:
        """Make `alias` stand for the collection `name`, in one step, whatever it stood for before."""
        if requests.check_name(alias) == requests.check_name(name):
            raise InvalidArgument(f'the alias "{alias}" cannot stand for itself')
        self._set_alias(alias, name)

    def delete_alias(self, alias: str) -> None:
        """Remove the alias. Its collection stays."""
        self._delete_alias(requests.check_name(alias))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def list_collections(self) -> list[str]:
        """The names, sorted."""

    @abstractmethod
    def list_aliases(self) -> dict[str, str]:
        """Each alias, with the name of its collection."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _create_collection(self, schema: Schema, shards: int) -> Collection: ...
    @abstractmethod
    def _collection(self, name: str) -> Collection: ...
    @abstractmethod
    def _drop_collection(self, name: str) -> None: ...
    @abstractmethod
    def _set_alias(self, alias: str, name: str) -> None: ...
    @abstractmethod
    def _delete_alias(self, alias: str) -> None: ...
