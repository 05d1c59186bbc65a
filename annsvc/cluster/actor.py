"""The Ray actor that owns one shard's folder.

It answers from its first moment, if only to say that it is opening. Hence the engine, which takes seconds to import,
is imported late.
"""

import logging
import math
import pickle
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING

import ray

from annsvc.cluster import folders
from annsvc.cluster.calls import PATIENCE_SECONDS, UNVERSIONED, VERSION, Absent, Stale, other_version, pack
from annsvc.cluster.folders import Entry
from annsvc.errors import Cancelled, Error, NotFound, ResourceExhausted
from annsvc.runtime import progress
from annsvc.runtime.consistency import Consistency, demanding
from annsvc.storage import files

if TYPE_CHECKING:
    from annsvc.cluster.holdings import Holdings

log = logging.getLogger("annsvc")
_CALLS = 64
_RETRY_SECONDS = 5
_ORPHAN_SECONDS = 6 * PATIENCE_SECONDS


class _Caller:
    """Stops the work of a call whose sender has given up or died."""

    def __init__(self) -> None:
        self.heard_at, self.fraction = time.monotonic(), 0.0

    def checkpoint(self) -> None:
        if time.monotonic() - self.heard_at > _ORPHAN_SECONDS:
            raise Cancelled("the caller has stopped waiting")

    def report(self, stage: str, fraction: float) -> None:
        self.fraction = fraction


class ShardActor:
    """Once its collection is dropped it is vacant, and can be given a shard of another.

    `replicated` is the URL of a bucket and the collection there. The folder is then only a cache, so any node will do.
    """

    def __init__(self, data: Path, name: str, vacant: bool, replicated: tuple[str, Entry] | None = None) -> None:
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
        log.setLevel(logging.INFO)
        self._folder = folders.shard_folder(data, name)
        self._changing = threading.Lock()
        self._folder_lock: files.FolderLock | None = None
        self._shard: tuple[Entry, Holdings] | None = None
        self._callers: dict[str, _Caller] = {}
        self._absence: str | None = None  # Why a shard that should be open is not.
        self._replicated = replicated
        if vacant and not ray.get_runtime_context().was_current_actor_reconstructed:
            return
        if not (replicated or (self._folder / folders.MANIFEST).exists()):
            # This ends the actor for good, so the registry looks for the folder on every node.
            raise FileNotFoundError(self._folder)
        self._absence = "it is still opening"
        threading.Thread(target=self._keep_opening, name="annsvc-open", daemon=True).start()

    def _keep_opening(self) -> None:
        while True:
            with self._changing:
                try:
                    if self._absence:
                        self._open()
                    return
                except Exception as error:
                    self._absence = f"it cannot be opened: {error}"
                    log.error("%s: %s", self._folder, self._absence, exc_info=not isinstance(error, Error))
            time.sleep(_RETRY_SECONDS)

    def _open(self, new: Entry | None = None) -> None:
        from annsvc.cluster.opening import open_holdings, open_replica

        with files.typed_errors(f"use the folder {self._folder}"):
            if new or self._replicated:
                files.make_folder(self._folder)
            self._folder_lock = self._folder_lock or files.lock_folder(self._folder)
            replicated = self._replicated
            self._shard = open_replica(self._folder, *replicated) if replicated else open_holdings(self._folder, new)
            self._absence = None

    def create(self, entry: Entry) -> Error | None:
        with self._changing:
            try:
                self._open(entry)
            except Error as error:
                return error
        return None

    def drop(self) -> None:
        with self._changing:
            shard, self._shard, self._absence = self._shard, None, None
            if shard:
                shard[1].close(NotFound(f'collection "{shard[0].schema.name}" was dropped'))
            folders.remove(self._folder)
            if self._folder_lock:
                self._folder_lock.close()
            self._folder_lock = None

    def call(self, _: bytes) -> bytes:
        """Where fronts without a version send their calls."""
        return pack(other_version(f"shard {self._folder.name}", VERSION, UNVERSIONED))

    def serve(self, message: bytes) -> bytes:
        """The result of a method, or its error as a value, which Ray leaves unwrapped. See `Link.call`.

        A message is a line of text that starts with the caller's version, and then the pickled arguments.
        """
        header = message[: message.index(b"\n")]
        (version, *words), absence, shard = header.decode().split(), self._absence, self._shard
        if version != VERSION:
            return pack(other_version(f"shard {self._folder.name}", VERSION, version))
        token, name, call, holder, method, *terms = words
        if shard is None and absence:
            return pack(Absent(absence))
        if shard is None or shard[0].token != token:
            return pack(NotFound(f'collection "{name}" was dropped'))
        caller = self._callers[call] = _Caller()
        try:
            arguments = pickle.loads(memoryview(message)[len(header) + 1 :])
            shard[1].forget_abandoned()
            demand = Consistency({}, float(terms[0]), bytes.fromhex(terms[1][1:]).decode()) if terms else None
            with progress.watched_by(caller), demanding(demand):
                answer = shard[1].method(holder, method)(*arguments)
            return pack(Stale(answer, demand.stale_seconds) if demand and demand.stale_seconds else answer)
        except Error as error:
            return pack(error)
        except MemoryError:
            return pack(ResourceExhausted("a shard ran out of memory"))
        except Exception as error:
            log.exception("a call failed")
            return pack(Error(f"a shard failed: {error!r}"))
        finally:
            del self._callers[call]

    @ray.method(concurrency_group="pulse")
    def pulse(self, call: str) -> float:
        """How far a call is. This has its own thread, so that a busy shard can be told from a silent one."""
        caller = self._callers.get(call, _Caller())
        caller.heard_at = time.monotonic()
        return caller.fraction

    @ray.method(concurrency_group="pulse")
    def abandon(self, call: str) -> None:
        self._callers.get(call, _Caller()).heard_at = -math.inf


# Shards reserve no CPU: like the collections of one server, those of one node share its cores.
RayShard = ray.remote(
    num_cpus=0, max_restarts=-1, max_concurrency=_CALLS, concurrency_groups={"pulse": 1}, enable_task_events=False
)(ShardActor)
