"""The database as a key sees it that is limited to some collections. Every call of such a key goes through this alone.

A name that is not the key's is refused before anything is looked up, so the answer cannot tell whether it exists.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from annsvc.api import Collection, Database
from annsvc.engine.aliases import AliasCollection
from annsvc.errors import DataLoss, Error, PermissionDenied
from annsvc.inputs import restore_marks
from annsvc.types import Schema

Result = TypeVar("Result")


class TenantDatabase(Database):
    def __init__(self, database: Database, patterns: frozenset[str]) -> None:
        names = {each for each in patterns if not each.endswith("*") and not restore_marks.is_mark(each)}
        self._database, self._names = database, names | set(map(restore_marks.mark_of, names))
        self._prefixes = tuple(each[:-1] for each in patterns if each.endswith("*"))

    def _allows(self, name: str) -> bool:
        """The mark of a restore goes with its collection, whatever its own name starts with."""
        subject = name.removeprefix(restore_marks.mark_of(""))
        return name in self._names or (subject.startswith(self._prefixes) and not restore_marks.is_mark(subject))

    def _check(self, name: str, target: str | None = None) -> None:
        if not self._allows(name if target is None else target):
            raise PermissionDenied(f'this API key is limited to some collections, and "{name}" is not one of them')

    def _check_aliases(self, *names: str) -> None:
        """Refuse a name that is not the key's, or that is an alias of a collection that is not."""
        for name in names:
            self._check(name)
        with suppress(DataLoss):  # While the list is damaged, no alias leads anywhere.
            aliases = self._database.list_aliases()
            for name in names:
                self._check(name, aliases.get(name))

    def _guarded(self, names: tuple[str, ...], work: Callable[..., Result], *arguments: Any) -> Result:
        """An error about an alias would name its collection, which need not be this key's."""
        try:
            return work(*arguments)
        except Error as error:
            if not isinstance(error, PermissionDenied):
                self._check_aliases(*names)
            raise

    def _change(self, names: tuple[str, ...], work: Callable[..., Result], *arguments: Any) -> Result:
        self._check_aliases(*names)
        return self._guarded(names, work, *arguments)

    def list_collections(self) -> list[str]:
        return list(filter(self._allows, self._database.list_collections()))

    def list_aliases(self) -> dict[str, str]:
        aliases = self._database.list_aliases().items()
        return {alias: name for alias, name in aliases if self._allows(alias) and self._allows(name)}

    def _collection(self, name: str) -> Collection:
        self._check(name)
        found = self._guarded((name,), self._database._collection, name)
        if not isinstance(found, AliasCollection):
            return found

        def resolve(_: str) -> Collection:
            """At every step of a call, since the alias may be switched between two."""
            target = self._guarded((name,), lambda: found._now)
            self._check(name, target.name)
            return target

        resolve(name)
        return AliasCollection(name, resolve)

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        return self._change((schema.name,), self._database._create_collection, schema, shards)

    def _drop_collection(self, name: str) -> None:
        self._change((name,), self._database._drop_collection, name)

    def _set_alias(self, alias: str, name: str) -> None:
        self._change((alias, name), self._database._set_alias, alias, name)

    def _delete_alias(self, alias: str) -> None:
        self._change((alias,), self._database._delete_alias, alias)

    def close(self) -> None:
        """The database is the server's, and stays open."""
