"""The collections of a Ray cluster, as a front sees them."""

import logging
import os
import socket
import time
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import AuthenticationError, GetTimeoutError, RayError

from annsvc import progress
from annsvc.api import Collection, Database
from annsvc.cluster import registry
from annsvc.cluster.calls import PATIENCE_SECONDS
from annsvc.cluster.collection import ShardedCollection
from annsvc.cluster.folders import Entry
from annsvc.errors import Error, FailedPrecondition, InvalidArgument, NotFound, Unauthenticated, Unavailable
from annsvc.types import Schema

log = logging.getLogger("annsvc")
_START_SECONDS = 120


def _check_reachable(address: str) -> None:
    """Ray itself would keep trying for minutes."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65_535:
        raise InvalidArgument(f'give the HOST:PORT of a running Ray head, or "auto", not {address!r}')
    try:
        socket.create_connection((host.strip("[]"), int(port)), PATIENCE_SECONDS).close()
    except OSError as error:
        raise Unavailable(f"no Ray head answers at {address} ({error}); start one with ray start --head") from None


class ClusterDatabase(Database):
    """`path` is the data folder on each node. Fronts that name the same one serve the same collections."""

    def __init__(self, address: str, path: str | os.PathLike[str]) -> None:
        if address != "auto":
            _check_reachable(address)
        data = Path(path).absolute()
        try:
            ray.init(address, namespace=f"annsvc:{data}", log_to_driver=False, configure_logging=False)
        except AuthenticationError as error:
            raise Unauthenticated(f"Ray at {address} refused this server: {error}") from None
        except (ConnectionError, RuntimeError, ValueError, RayError) as error:
            raise FailedPrecondition(
                f"cannot join Ray at {address}: {error} (this machine must be a node of that cluster)"
            ) from None
        if os.environ.get("RAY_AUTH_MODE", "").lower() != "token":
            log.warning("RAY_AUTH_MODE is not token: without it, anyone who reaches Ray's ports can run code there")
        self._registry = registry.find_or_start(data)
        self._known: dict[str, tuple[ShardedCollection, float]] = {}  # With the end of each lease.

    def warm_up(self) -> None:
        """Wait until the nodes have been asked what they hold."""
        self._ask("entries", seconds=_START_SECONDS)

    def _ask(self, method: str, *arguments: Any, seconds: float = PATIENCE_SECONDS) -> Any:
        reference, deadline = getattr(self._registry, method).remote(*arguments), time.monotonic() + seconds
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
        return sorted(self._ask("entries"))

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        return ShardedCollection(self._ask("create", schema, shards, seconds=float("inf")))

    def _collection(self, name: str) -> Collection:
        collection, until = self._known.get(name, (None, 0.0))
        asked_at = time.monotonic()
        if collection and asked_at < until:
            return collection
        try:
            entry: Entry = self._ask("find", name)
        except NotFound:
            self._known.pop(name, None)
            raise
        except Unavailable:
            if collection is None:
                raise
            # The shards serve without the registry, and themselves refuse a collection that was dropped.
            entry, asked_at = collection.entry, time.monotonic() + PATIENCE_SECONDS
        if collection is None or collection.entry != entry:
            collection = ShardedCollection(entry)
        self._known[name] = collection, asked_at + registry.LEASE_SECONDS
        return collection

    def _drop_collection(self, name: str) -> None:
        self._ask("drop", name, seconds=float("inf"))
        self._known.pop(name, None)

    def close(self) -> None:
        """Leave the cluster. The shards live on."""
        ray.shutdown()
