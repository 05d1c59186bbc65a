"""The way to a bucket: its requests counted, run side by side, and watched for silence."""

import math
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from annsvc.bucket.objects import LARGE_BYTES, PROBES, Object, Objects
from annsvc.errors import FailedPrecondition, Unavailable

Item = TypeVar("Item")
Answer = TypeVar("Answer")
SILENT_SECONDS = 2.0  # A store that has not answered a small request for so long counts as unreachable.
_THREADS, _RACERS, _RACES = 32, 3, 3


@dataclass
class Meter:
    requests: Counter[str] = field(default_factory=Counter)
    conflicts: int = 0
    on_commit: Callable[[float], None] = lambda seconds: None


class Bucket:
    """It has the methods of `Objects`."""

    def __init__(self, objects: Objects, url: str) -> None:
        self._objects, self.url, self.meter = objects, url, Meter()
        self._failure = ""
        self._under_way: dict[object, float] = {}
        self._threads = ThreadPoolExecutor(_THREADS, "annsvc-bucket")
        self._is_trusted = False

    @property
    def problem(self) -> str:
        """Why the bucket counts as unreachable, if it does."""
        oldest = min(self._under_way.copy().values(), default=math.inf)
        is_silent = time.monotonic() - oldest > SILENT_SECONDS
        return self._failure or f"the bucket {self.url} does not answer" * is_silent

    def _request(self, kind: str, is_small: bool, send: Callable[..., Answer], *arguments: Any) -> Answer:
        self.meter.requests[kind] += 1
        self._under_way[request := object()] = time.monotonic() if is_small else math.inf
        try:
            answer = send(*arguments)
        except Unavailable as error:
            self._failure = str(error)
            raise
        finally:
            del self._under_way[request]
        self._failure = ""
        return answer

    def get(self, key: str) -> Object | None:
        return self._request("get", "/files/" not in key, self._objects.get, key)

    def put(self, key: str, data: bytes) -> None:
        self._request("put", len(data) <= LARGE_BYTES, self._objects.put, key, data)

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        self.check_conditions()
        return self._put_if(key, data, version)

    def _put_if(self, key: str, data: bytes, version: Any) -> bool:
        return self._request("put", len(data) <= LARGE_BYTES, self._objects.put_if, key, data, version)

    def list(self, folder: str, after: str = "") -> list[str]:
        return self._request("list", bool(after), self._objects.list, folder, after)

    def delete(self, keys: Sequence[str]) -> None:
        if keys:
            self._request("delete", False, self._objects.delete, keys)

    def map(self, request: Callable[[Item], Answer], items: Sequence[Item]) -> Sequence[Answer]:
        try:
            futures = [self._threads.submit(request, item) for item in items[1:]]
        except RuntimeError:  # The process is ending.
            return [request(item) for item in items]
        return [*map(request, items[:1]), *(future.result() for future in futures)]

    def check_conditions(self) -> None:
        """Refuse a store that ignores the condition of a put, or tests it without a lock."""
        if self._is_trusted:
            return
        keys = [f"{PROBES}{secrets.token_hex(8)}" for _ in range(_RACES)]
        created = self._race(keys, [None] * _RACES)
        replaced = self._race(keys, [found and found.version for found in self.map(self.get, keys)])
        self.delete(keys)
        if (winners := max(created, replaced)) > 1:
            raise FailedPrecondition(
                f"the store of {self.url} let {winners} of {_RACERS} conditional puts to one key win, so writes could "
                "be lost there. Use a store, or a release of it, that honours If-None-Match and If-Match"
            )
        self._is_trusted = True

    def _race(self, keys: Sequence[str], versions: Sequence[Any]) -> int:
        """The most winners that a key had."""
        puts = [(key, version) for key, version in zip(keys, versions, strict=True) for _ in range(_RACERS)]
        won = self.map(lambda put: put[0] * self._put_if(put[0], secrets.token_bytes(8), put[1]), puts)
        return max(map(won.count, keys))

    def close(self) -> None:
        self._threads.shutdown(wait=False)
