"""The collections of a bucket, in this process. Any number of others may have them open too."""

import math
import os

from annsvc.api import Collection
from annsvc.bucket.bucket import Bucket
from annsvc.bucket.catalogue import Listing
from annsvc.bucket.catalogued import CataloguedDatabase, Opened
from annsvc.bucket.jobs import SharedJobs
from annsvc.bucket.shard import ReplicaShard
from annsvc.engine import naming
from annsvc.engine.collection import EngineCollection
from annsvc.engine.residency import Residency, Resident
from annsvc.errors import Error, FailedPrecondition
from annsvc.kernels.warmup import compile_in_background, load_cached
from annsvc.types import Schema


class BucketDatabase(CataloguedDatabase):
    def __init__(
        self, path: str | os.PathLike[str], bucket: Bucket, max_staleness: float, keep_log_seconds: float | None = None
    ) -> None:
        super().__init__(path, bucket, max_staleness, keep_log_seconds)
        self._residency, self._shards = Residency(self._scheduler), dict[Listing, ReplicaShard]()
        compile_in_background()

    def warm_up(self) -> None:
        super().warm_up()
        load_cached()

    def lags(self) -> dict[str, float]:
        shards = self._shards.copy().items()
        return super().lags() | {listing.schema.name: shard.replica.lag_seconds for listing, shard in shards}

    def open_collections(self) -> list[Collection]:
        shards = self._shards.copy()
        return [
            known.collection
            for known in self._known.copy().values()
            if (shard := shards.get(known.listing)) and shard.opener.state
        ]

    def _create_collection(self, schema: Schema, shards: int) -> Collection:
        if shards > 1:
            raise FailedPrecondition(naming.SHARDS_NEED_RAY)
        return super()._create_collection(schema, shards)

    def _open(self, listing: Listing) -> Opened:
        schema, [log, *others] = listing
        if others:
            raise FailedPrecondition(f'collection "{schema.name}" is sharded, and {naming.SHARDS_NEED_RAY}')
        if (shard := self._shards.get(listing)) is None:  # Else it went on loading after its first caller had left.
            shard = self._shards[listing] = ReplicaShard(self._folder.path(listing), schema, log, self._connection)
        resident = Resident(shard, self._residency, jobs=SharedJobs(self._scheduler.job_pool, shard))

        def close(refusal: Error) -> None:
            self._shards.pop(listing, None)
            resident.close(refusal)

        return Opened(listing, EngineCollection(schema, resident.coordinator.shards, resident.coordinator), close)

    def _close_the_rest(self, refusal: Error) -> None:
        while self._shards:
            self._shards.popitem()[1].close(refusal)

    def _await_ready(self, opened: Opened) -> None:
        if shard := self._shards.get(opened.listing):
            shard.await_index(math.inf)
