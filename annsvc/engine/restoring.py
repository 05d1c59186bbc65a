"""The handle of a collection that a restore has yet to finish."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from annsvc.api import Collection, Hook
from annsvc.errors import FailedPrecondition
from annsvc.inputs import restore_marks
from annsvc.types import CollectionInfo

_OF_A_RESTORE = ("job", "_bulk_upsert", "_configure")


def guarded(collection: Collection, exists: Callable[[str], bool]) -> Collection:
    """The handle to give out. `exists` tells whether there is a collection of some name.

    A mark is made before its collection, so one that has none now never will, and its calls pay nothing.
    """
    return _Restoring(collection, exists) if exists(restore_marks.mark_of(collection.name)) else collection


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

    def _forward(self, hook: Hook, *arguments: Any) -> Any:
        if hook.name not in _OF_A_RESTORE and (problem := self._problem()):
            raise FailedPrecondition(problem)
        return getattr(self._collection, hook.name)(*arguments)

    def info(self) -> CollectionInfo:
        problem, info = self._problem(), self._collection.info()  # In this order, a short count has its reason.
        return replace(info, problem="; ".join(filter(None, (info.problem, problem))))
