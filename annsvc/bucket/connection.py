"""One process's connection to a bucket: its catalogue, its threads, and the clean-up that it does unasked."""

import time

from annsvc.bucket.bucket import Bucket
from annsvc.bucket.catalogue import Catalogue
from annsvc.bucket.objects import objects_at
from annsvc.engine.backoff import Backoff
from annsvc.engine.scheduler import Pool, Scheduler
from annsvc.errors import InvalidArgument
from annsvc.runtime.consistency import DEFAULT_STALENESS

_TRANSFERS = 8


def bucket_at(url: object) -> Bucket:
    if not isinstance(url, str):
        raise InvalidArgument(f"a bucket is named by a URL, not by a {type(url).__name__}")
    return Bucket(objects_at(url), url.rstrip("/"))


class Connection:
    def __init__(self, bucket: Bucket, scheduler: Scheduler, max_staleness: float = DEFAULT_STALENESS) -> None:
        if not (isinstance(max_staleness, int | float) and 0 <= max_staleness < 1e9):
            raise InvalidArgument(f"max_staleness must be 0 or more seconds, not {max_staleness!r:.40}")
        self.bucket, self.scheduler, self.max_staleness = bucket, scheduler, max_staleness
        self.catalogue, self.pool = Catalogue(bucket, max_staleness), Pool(_TRANSFERS, "annsvc-checkpoint")
        self._backoff, self._is_working, self._is_closed = Backoff("(the catalogue)"), False, False

    def tick(self) -> bool:
        if not (self._is_working or self._backoff.is_paused("clean-up")) and self.catalogue.work_wait() <= 0:
            self._is_working = True
            self.pool.submit(self._work)
        return not self._is_closed

    def _work(self) -> None:
        try:
            self._backoff.attempt("clean-up", lambda: self.catalogue.work(lambda: not self._is_closed))
        finally:
            self._is_working = False

    def close(self) -> None:
        self._is_closed = True
        while self._is_working:
            time.sleep(0.005)
        self.bucket.close()
