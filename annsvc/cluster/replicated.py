"""The collections of a bucket, with their shards on Ray.

There is no registry. The catalogue is the bucket's, and Ray itself restarts a shard's actor on any node that lives.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

import ray
from ray.exceptions import RayError

from annsvc.api import Collection
from annsvc.bucket import catalogue
from annsvc.bucket.catalogue import Listing
from annsvc.bucket.catalogued import CataloguedDatabase, Opened
from annsvc.bucket.connection import bucket_at
from annsvc.cluster import joining, remote
from annsvc.cluster.actor import RayShard
from annsvc.cluster.calls import PATIENCE_SECONDS
from annsvc.cluster.folders import Entry
from annsvc.errors import Error, FailedPrecondition, NotFound, Unavailable
from annsvc.runtime.consistency import DEFAULT_STALENESS

_OPENING_SECONDS = 600  # A node's first shard compiles the kernels.
_CPUS = 0.001  # Enough to keep a shard off the nodes that have none, which in Ray are meant to do no work.


class ReplicatedClusterDatabase(CataloguedDatabase):
    """`path` is the cache folder on each node."""

    def __init__(
        self, address: str, path: str | os.PathLike[str], bucket: str, keep_log_seconds: float | None = None
    ) -> None:
        reached, self._data = bucket_at(bucket), Path(path).absolute()
        joining.join(address, reached.url)
        super().__init__(path, reached, DEFAULT_STALENESS, keep_log_seconds)

    def warm_up(self) -> None:
        running = set(ray.util.list_named_actors())
        for name in running - catalogue.logs_in(self._notes(0)):  # Their front died while it dropped them.
            _end(name)
        super().warm_up()

    def open_collections(self) -> list[Collection]:
        return [known.collection for known in self._known.copy().values()]

    def _open(self, listing: Listing) -> Opened:
        entry = Entry(listing.logs[0], listing.schema, listing.logs)
        for name in entry.shards:
            options = {"lifetime": "detached", "get_if_exists": True, "scheduling_strategy": "SPREAD"}
            shard = RayShard.options(name=name, num_cpus=_CPUS, **options)
            shard.remote(self._data, name, False, (self.bucket.url, entry))

        def close(refusal: Error) -> None:
            for name in entry.shards if isinstance(refusal, NotFound) else ():
                _end(name)

        return Opened(listing, remote.collection_over(entry), close)

    def _await_ready(self, opened: Opened) -> None:
        deadline = time.monotonic() + _OPENING_SECONDS
        while time.monotonic() < deadline:
            try:
                opened.collection.info()
                return
            except Unavailable as error:
                if "cannot be opened" in str(error):
                    raise FailedPrecondition(*error.args) from None
            time.sleep(0.1)

    def close(self) -> None:
        """Leave the cluster. The shards live on."""
        super().close()
        ray.shutdown()


def _end(name: str) -> None:
    with suppress(ValueError):  # Another front has ended it.
        actor = ray.get_actor(name)
        with suppress(RayError):
            ray.get(actor.drop.remote(), timeout=PATIENCE_SECONDS)
        ray.kill(actor)
