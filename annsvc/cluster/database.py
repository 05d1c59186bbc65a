"""The collections of a Ray cluster, as a front sees them."""

import logging
import math
import os
import time
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError

from annsvc.api import Collection, Database
from annsvc.cluster import joining, registry, remote
from annsvc.cluster.calls import PATIENCE_SECONDS
from annsvc.cluster.folders import Entry
from annsvc.engine import restoring
from annsvc.engine.aliases import AliasCollection
from annsvc.errors import Error, NotFound, Unavailable
from annsvc.runtime import progress
from annsvc.types import Schema

log = logging.getLogger("annsvc")
_START_SECONDS = 120


class ClusterDatabase(Database):
    """`path` is the data folder on each node. Fronts that name the same one serve the same collections."""

    def __init__(self, address: str, path: str | os.PathLike[str]) -> None:
        joining.join(address, data := Path(path).absolute())
        self._registry = registry.find_or_start(data)
        self._known: dict[str, tuple[Entry, Collection, float]] = {}  # With the end of each lease.

    def warm_up(self) -> None:
        """Wait until the nodes have been asked what they hold."""
        self._ask(self._registry.entries, seconds=_START_SECONDS)

    def _ask(self, method: Any, *arguments: Any, seconds: float = PATIENCE_SECONDS) -> Any:
        reference, deadline = method.remote(*arguments), time.monotonic() + seconds
        while time.monotonic() < deadline:
            try:
                answer = ray.get(reference, timeout=0.25)
            except GetTimeoutError:
                progress.checkpoint()
                continue
            except RayError as error:
                log.debug("%s", error)
                break
            if isinstance(answer, Error):
                raise answer
            return answer
        raise Unavailable("the registry of collections, on Ray's head node, does not answer")

    def list_collections(self) -> list[str]:
        return sorted(self._ask(self._registry.entries))

    def open_collections(self) -> list[Collection]:
        return [self._collection(name) for name in self.list_collections()]

    def list_aliases(self) -> dict[str, str]:
        return self._ask(self._registry.aliases)

    def _set_alias(self, alias: str, name: str | None) -> None:
        self._ask(self._registry.set_alias, alias, name, seconds=math.inf)

    def _delete_alias(self, alias: str) -> None:
        self._set_alias(alias, None)

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        return self._over_shards(self._ask(self._registry.create, schema, shards, seconds=math.inf))

    def _over_shards(self, entry: Entry) -> Collection:
        return restoring.guarded(remote.collection_over(entry), self._exists)

    def _exists(self, name: str) -> bool:
        try:
            return self._ask(self._registry.find, name).schema.name == name
        except NotFound:
            return False

    def _collection(self, name: str) -> Collection:
        collection = self._resolve(name)
        return collection if collection.name == name else AliasCollection(name, self._resolve)

    def _resolve(self, name: str) -> Collection:
        known, asked_at = self._known.get(name), time.monotonic()
        if known and asked_at < known[2]:
            return known[1]
        try:
            entry: Entry = self._ask(self._registry.find, name)
        except NotFound:
            self._known.pop(name, None)
            raise
        except Unavailable:
            if known is None:
                raise
            # The shards serve without the registry, and themselves refuse a collection that was dropped.
            entry, asked_at = known[0], time.monotonic() + PATIENCE_SECONDS
        collection = known[1] if known and known[0] == entry else self._over_shards(entry)
        self._known[name] = entry, collection, asked_at + registry.LEASE_SECONDS
        return collection

    def _drop_collection(self, name: str) -> None:
        self._ask(self._registry.drop, name, seconds=math.inf)
        self._known.pop(name, None)

    def close(self) -> None:
        """Leave the cluster. The shards live on."""
        ray.shutdown()
