"""Which collections have their files open. One stays open until descriptors or memory call for closing it."""

import resource
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Executor

from annsvc.engine.coordinator import Coordinator
from annsvc.engine.jobs import JobQueue
from annsvc.engine.scheduler import Scheduler
from annsvc.engine.shards import Group
from annsvc.errors import Error
from annsvc.runtime import limits, quota, threads
from annsvc.shard.local import LocalShard
from annsvc.shard.protocol import Shard

_DESCRIPTORS_EACH = 16  # An open collection takes a quarter of these. The rest are for jobs and connections.
IDLE_SECONDS = 30  # Memory never closes a collection that was used more lately: it would only be opened again.
_WEIGH_SECONDS = 5
_AWAKE_SECONDS = 1.0  # A call may leave work behind for so long after it began.


class Residency:
    """The open collections of one process."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        allowed = min(descriptors if descriptors > 0 else 1 << 20, 1 << 14) // _DESCRIPTORS_EACH
        self._most_open = limits.setting("OPEN_COLLECTIONS", max(allowed, 1))
        self._most_bytes = limits.setting("OPEN_BYTES", quota.memory_bytes() // 2)  # The rest caches the originals.
        self._open: set[Resident] = set()
        self._lock, self._weigh_at = threading.Lock(), 0.0

    def admit(self, resident: "Resident") -> None:
        """Watch a collection that is about to open its files, and close the least recently used to make room."""
        with self._lock:
            others = list(self._open - {resident})
            self._open.add(resident)
        self.scheduler.watch(resident)
        self.scheduler.watch(self)
        if (excess := len(others) + 1 - self._most_open) > 0:
            for other in sorted(others, key=lambda other: other.shard.used_at):
                if not (excess := excess - other.unload()):
                    break

    def note_closed(self, resident: "Resident") -> None:
        with self._lock:
            self._open.discard(resident)

    def tick(self) -> bool:
        if (now := time.monotonic()) >= self._weigh_at:
            self._weigh_at = now + min(_WEIGH_SECONDS, IDLE_SECONDS)
            self.scheduler.step_pool.submit(self._free_memory)
        return bool(self._open)

    def _free_memory(self) -> None:
        with self._lock:
            residents = sorted(self._open, key=lambda each: each.shard.used_at)
        sizes = [resident.shard.memory_bytes() for resident in threads.giving_way(residents)]
        excess = sum(sizes) - self._most_bytes
        for resident, size in zip(residents, sizes, strict=True):
            is_idle = time.monotonic() - resident.shard.used_at > IDLE_SECONDS and len(resident.coordinator.shards) == 1
            if excess > 0 and is_idle and resident.unload():
                excess -= size


class Resident:
    """A collection's shard 0, which lies in a folder here, with its coordinator."""

    def __init__(
        self,
        shard: LocalShard,
        residency: Residency,
        others: Sequence[Shard] = (),
        waiters: Executor | None = None,
        jobs: JobQueue | None = None,
    ) -> None:
        self._residency, self.shard, scheduler = residency, shard, residency.scheduler
        shards: Group[Shard] = Group([shard, *others], waiters)
        self.coordinator = Coordinator(shard.open(), shards, jobs or JobQueue(scheduler.job_pool), scheduler.step_pool)
        self._is_busy, self._ticked_at = True, 0.0
        self.shard.opener.before_opening = lambda: residency.admit(self)
        residency.admit(self)

    def tick(self) -> bool:
        """A collection that nobody uses costs a look at two times. Writes to other shards would not show in them."""
        was_used = self.shard.used_at > self._ticked_at - _AWAKE_SECONDS
        if self._is_busy or was_used or len(self.coordinator.shards) > 1 or time.time() >= self.coordinator.wake_at:
            self._ticked_at, self._is_busy = time.monotonic(), self.coordinator.tick()
        return self._is_busy or self.shard.opener.is_held

    def unload(self) -> bool:
        """Close the files unless they are in use, and return whether they are closed. The next call opens them."""
        return self.coordinator.unload(lambda: self.shard.close_files(lambda: self._residency.note_closed(self)))

    def close(self, refusal: Error) -> None:
        """Answer every later call with `refusal`."""
        self.coordinator.close()
        self.shard.close(refusal)
        self._residency.note_closed(self)
