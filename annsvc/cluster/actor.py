"""The Ray actor that owns one shard's folder.

It answers from its first moment, if only to say that it is opening. Hence the engine, which takes seconds to import,
is imported late.
"""

import logging
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import ray

from annsvc.cluster import folders
from annsvc.cluster.calls import Absent
from annsvc.cluster.folders import Entry
from annsvc.errors import Error, NotFound, ResourceExhausted
from annsvc.storage import files

if TYPE_CHECKING:
    from annsvc.cluster.shard import Shard

log = logging.getLogger("annsvc")
_CALLS = 64
_RETRY_SECONDS = 5


class ShardActor:
    """Once its collection is dropped it is vacant, and can be given a shard of another."""

    def __init__(self, data: Path, name: str, vacant: bool) -> None:
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
        log.setLevel(logging.INFO)
        self._folder = folders.shard_folder(data, name)
        self._changing = threading.Lock()
        self._folder_lock: BinaryIO | None = None
        self._shard: Shard | None = None
        self._absence: str | None = None  # Why a shard that should be open is not.
        if vacant and not ray.get_runtime_context().was_current_actor_reconstructed:
            return
        if not (self._folder / folders.MANIFEST).exists():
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
        from annsvc.cluster.shard import Shard

        with files.typed_errors(f"use the folder {self._folder}"):
            if new:
                files.make_folder(self._folder)
            self._folder_lock = self._folder_lock or files.lock_folder(self._folder)
            if new:
                Shard.create(self._folder, new)
            self._shard, self._absence = Shard(self._folder), None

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
                shard.close()
            folders.remove(self._folder)
            if self._folder_lock:
                self._folder_lock.close()
            self._folder_lock = None

    def call(self, name: str, token: str, method: str, *arguments: Any) -> Any:
        """The result of a method of `Shard`, or its error as a value, which Ray leaves unwrapped."""
        absence, shard = self._absence, self._shard
        if shard is None and absence:
            return Absent(absence)
        if shard is None or shard.entry.token != token:
            return NotFound(f'collection "{name}" was dropped')
        try:
            return getattr(shard, method)(*arguments)
        except Error as error:
            return error
        except MemoryError:
            return ResourceExhausted("a shard ran out of memory")
        except Exception as error:
            log.exception("%s failed", method)
            return Error(f"a shard failed: {error!r}")

    @ray.method(concurrency_group="pulse")
    def pulse(self) -> None:
        """Has its own thread, so that a busy shard can be told from a silent one."""


# Shards reserve no CPU: like the collections of one server, those of one node share its cores.
RemoteShard = ray.remote(
    num_cpus=0, max_restarts=-1, max_concurrency=_CALLS, concurrency_groups={"pulse": 1}, enable_task_events=False
)(ShardActor)
