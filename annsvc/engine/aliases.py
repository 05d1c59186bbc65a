"""The handle that follows an alias."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from annsvc.api import Checked, Collection, Job
from annsvc.errors import NotFound
from annsvc.types import (
    AuditRequest,
    Batch,
    CollectionInfo,
    Filter,
    JobRequest,
    Neighbors,
    QueryRequest,
    ReindexRequest,
    Rows,
    Schema,
    Settings,
    SweepRequest,
    UpdateRequest,
)

Answer = TypeVar("Answer")


class AliasCollection(Collection):
    """Each call goes to the collection that the alias then stands for: the one that its arguments were checked for."""

    def __init__(self, alias: str, resolve: Callable[[str], Collection]) -> None:
        self._alias, self._resolve, self._call = alias, resolve, threading.local()

    @property
    def _now(self) -> Collection:
        return self._resolve(self._alias)

    @property
    def _schema(self) -> Schema:
        return replace(self._now._schema, name=self._alias)

    @_schema.setter
    def _schema(self, _: Schema) -> None:
        raise AttributeError("an alias has the schema of its collection")

    def _checked(self, check: Callable[..., Checked], *arguments: Any) -> Checked:
        target = self._call.target = self._now
        return target._checked(check, *arguments)

    @property
    def _target(self) -> Collection:
        return vars(self._call).pop("target", None) or self._now

    def bulk_upsert(self, batches: Iterable[Sequence[Any]], on_stored: Callable[[int], object] | None = None) -> int:
        return self._now.bulk_upsert(batches, on_stored)

    def _bulk_upsert(self, batches: Iterator[Batch], on_stored: Callable[[int], object]) -> int:
        return self._now._bulk_upsert(batches, on_stored)

    def _read(self, target: Collection, ask: Callable[[Collection], Answer]) -> Answer:
        while True:
            try:
                return ask(target)
            except NotFound:  # The alias may have been switched, and its old collection dropped, in mid-call.
                now = self._now
                if now is target or replace(now._schema, name=target.name) != target._schema:
                    raise
                target = now

    def _query(self, request: QueryRequest) -> Neighbors:
        return self._read(self._target, lambda target: target._query(request))

    def _upsert(self, batch: Batch) -> None:
        self._target._upsert(batch)

    def _update(self, request: UpdateRequest) -> int:
        return self._target._update(request)

    def _delete(self, ids: np.ndarray | None, where: Filter | None) -> int:
        return self._target._delete(ids, where)

    def _get(self, ids: np.ndarray) -> Rows:
        return self._read(self._target, lambda target: target._get(ids))

    def _page(self, where: Filter | None, after: int | str | None, limit: int) -> Rows:
        return self._read(self._target, lambda target: target._page(where, after, limit))

    def _start(self, request: JobRequest) -> Job[Any]:
        checked = isinstance(request, ReindexRequest | AuditRequest | SweepRequest)
        return (self._target if checked else self._now)._start(request)

    def _count(self, where: Filter | None) -> int:
        return self._read(self._now, lambda target: target._count(where))

    def _sample(self, where: Filter | None, count: int, seed: int) -> Rows:
        return self._read(self._now, lambda target: target._sample(where, count, seed))

    def _scan(self, where: Filter | None) -> Iterator[Rows]:
        return self._read(self._now, lambda target: target._scan(where))

    def _configure(self, settings: Settings) -> None:
        self._now._configure(settings)

    def job(self, job_id: str) -> Job[Any]:
        return self._now.job(job_id)

    def info(self) -> CollectionInfo:
        return self._read(self._now, lambda target: target.info())
