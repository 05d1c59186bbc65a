"""The handle of a collection that a restore has yet to finish."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from annsvc import restore_marks
from annsvc.api import Collection
from annsvc.errors import FailedPrecondition
from annsvc.types import CollectionInfo


def guarded(collection: Collection, exists: Callable[[str], bool]) -> Collection:
    """The handle to give out. `exists` tells whether there is a collection of some name.

    A mark is made before its collection, so one that has none now never will, and its calls pay nothing.
    """
    return _Restoring(collection, exists) if exists(restore_marks.mark_of(collection.name)) else collection


def _always(method: str) -> Any:
    return lambda self, *arguments, **named: getattr(self._collection, method)(*arguments, **named)


def _once_whole(method: str) -> Any:
    return lambda self, *arguments: getattr(self._whole(), method)(*arguments)


class _Restoring(Collection):
    """Until the mark goes, it takes only what a restore sends. Rows still to come would undo any other write."""

    def __init__(self, collection: Collection, exists: Callable[[str], bool]) -> None:
        super().__init__(collection._schema)
        self._collection, self._exists, self._finished = collection, exists, False

    def _problem(self) -> str:
        if not self._finished and self._exists(restore_marks.mark_of(self.name)):
            return restore_marks.problem(self.name)
        self._finished = True
        return ""

    def _whole(self) -> Collection:
        if problem := self._problem():
            raise FailedPrecondition(problem)
        return self._collection

    def info(self) -> CollectionInfo:
        problem, info = self._problem(), self._collection.info()  # In this order, a short count has its reason.
        return replace(info, problem="; ".join(filter(None, (info.problem, problem))))

    job = _always("job")
    _bulk_upsert = _always("_bulk_upsert")
    _configure = _always("_configure")
    _upsert = _once_whole("_upsert")
    _update = _once_whole("_update")
    _delete = _once_whole("_delete")
    _get = _once_whole("_get")
    _count = _once_whole("_count")
    _page = _once_whole("_page")
    _sample = _once_whole("_sample")
    _scan = _once_whole("_scan")
    _query = _once_whole("_query")
    _start = _once_whole("_start")
