"""The handle that follows an alias."""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from annsvc.api import Checked, Collection, Hook
from annsvc.errors import NotFound
from annsvc.types import Schema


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
        checked = (target := self._now)._checked(check, *arguments)
        self._call.target = target
        return checked

    def bulk_upsert(self, batches: Iterable[Sequence[Any]], on_stored: Callable[[int], object] | None = None) -> int:
        return self._now.bulk_upsert(batches, on_stored)

    def _forward(self, hook: Hook, *arguments: Any) -> Any:
        target = vars(self._call).pop("target", None) or self._now
        while True:
            try:
                return getattr(target, hook.name)(*arguments)
            except NotFound:  # The alias may have been switched, and its old collection dropped, in mid-call.
                if hook.writes or (now := self._now) is target:
                    raise
                if replace(now._schema, name=target.name) != target._schema:
                    raise
                target = now
