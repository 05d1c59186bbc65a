"""Keep a shard's cache and its bucket alike: adopt others' checkpoints, publish our own, and mend damage."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from annsvc.bucket import checkpoints, lease, writer
from annsvc.bucket.cache import Cache
from annsvc.bucket.checkpoints import Content
from annsvc.bucket.framing import BadObject
from annsvc.bucket.log import Behind, Checkpoint
from annsvc.bucket.replica import Replica
from annsvc.errors import Unavailable
from annsvc.runtime import progress
from annsvc.shard import compaction
from annsvc.shard.generation import Record
from annsvc.shard.opener import Opener
from annsvc.shard.snapshot import Snapshot
from annsvc.storage.records import NO_ROWS

logger = logging.getLogger("annsvc")
# A checkpoint is due after so many entries, or bytes of them; or after fewer bytes, once writes pause.
CHECKPOINT_ENTRIES, _BYTES, _PAUSED_BYTES = 256, 256 << 20, 1 << 20
LEAST_SECONDS, _PAUSE_SECONDS = 5.0, 2.0
_WAIT_SECONDS = 0.2


class Keeper:
    """Locks are taken in this order: `reshaping`, which is the shard's for rebuilds, the replica's, the state's."""

    def __init__(
        self,
        replica: Replica,
        cache: Cache,
        opener: Opener,
        reshaping: threading.Lock,
        on_checkpoint: Callable[[], None],
    ) -> None:
        self._replica, self._cache, self._opener, self._reshaping = replica, cache, opener, reshaping
        self._on_checkpoint = on_checkpoint
        self._log, self._holder = replica.log, 0  # The thread that has the turn.
        self._began_on = 0  # The checkpoint that its work is based on.
        self._published: tuple[Checkpoint | None, list[object]] = None, []  # A checkpoint, and its index's essence.
        self.has_damage = False

    @property
    def _latest(self) -> Checkpoint:
        return self._replica.follower.ledger.checkpoint

    @property
    def is_behind(self) -> bool:
        return self.has_damage or (self._replica.follower.is_started and not self._cache.has_adopted(self._latest))

    def adopt(self) -> None:
        """Take the latest checkpoint's index, and its rows too if ours are numbered otherwise, or damaged."""
        while self.is_behind:
            with self._reshaping, self._opener as state:
                if not self._replica.follower.is_started:
                    self._replica.follow()
                try:
                    if self.has_damage or not self._cache.is_of_epoch(checkpoint := self._latest):
                        self._reload()
                    elif not self._cache.has_adopted(checkpoint):
                        self._cache.adopt_index(state, checkpoint)
                except Behind:
                    self._replica.follow()

    def _reload(self) -> None:
        with self._opener as state, compaction.new_store(state) as store:
            indexes = self._cache.fill(state, self._latest, store)
            self._cache.replay(store, self._replica.follower.ledger.changed_at)
            with self._replica.exclusively() as follower:
                self._cache.switch(state, store, indexes, max(follower.ledger.changed_at, self._cache.position()))
                self.has_damage = False

    def mend(self, cause: object) -> None:
        logger.warning("the cache is damaged, and is loaded again from the bucket (%s)", cause)
        if self._cache.position() >= 0:
            self.has_damage = True
            return self.adopt()
        with self._replica.exclusively() as follower:
            follower.is_started = False
            follower.follow()

    @contextmanager
    def turn(self, while_waiting: Callable[[], None] | None = None) -> Iterator[bool]:
        """Hold the lease, with the latest checkpoint adopted, and then publish what was made of it.

        Unless there is something to do `while_waiting`, this gives False where it would have had to wait or adopt.
        """
        if self._holder == threading.get_ident():
            yield True
            return
        while True:
            planned_on = self._latest.number
            self._replica.follow()
            if not while_waiting and (self._latest.number != planned_on or writer.is_loading(self._replica.notes)):
                break
            with lease.held(self._replica) as is_held:
                if is_held and not while_waiting and self.is_behind:
                    break
                if is_held:
                    with self._holding():
                        yield True
                    return
            if not while_waiting:
                break
            while_waiting()
            progress.checkpoint()
            time.sleep(_WAIT_SECONDS)
        yield False

    @contextmanager
    def _holding(self) -> Iterator[None]:
        self.adopt()
        self._holder, self._began_on, differed = threading.get_ident(), self._latest.number, self._index_differs()
        try:
            yield
            with progress.watched_by(None):
                self.publish()
        except BaseException:
            with suppress(Exception), self._opener as state:
                if self._index_differs() and not differed:
                    self._cache.note_adopted(state, None)  # So that work which fails changes nothing.
            raise
        finally:
            self._holder = 0

    def _index_differs(self) -> bool:
        with self._opener.unnoticed() as state:
            ours = state.snapshot.record, state.snapshot.previous
        if self._published[0] is not (latest := self._latest):
            self._published = latest, list(map(_essence, Content.of(latest).records))
        return list(map(_essence, ours)) != self._published[1]

    def checkpoint_wait(self) -> float | None:
        """The seconds until a checkpoint is due, if one will be with no more writes."""
        ledger = self._replica.follower.ledger
        size, since = self._cache.bytes_since(latest := ledger.checkpoint), time.time() - ledger.time
        if size >= _BYTES or ledger.position - latest.position >= CHECKPOINT_ENTRIES:
            return latest.time + LEAST_SECONDS - time.time()
        return _PAUSE_SECONDS - since if size >= _PAUSED_BYTES else 0 if self._index_differs() else None

    def publish(self, *, anew: bool = False) -> None:
        """Make a checkpoint, while holding the turn. With `anew`, it shares no file with those before."""
        taken: dict[str, Any] = {}

        def take(now: Snapshot) -> None:
            taken.update(index=checkpoints.index_files(now, base), indexed=now)

        with self._opener as state:
            latest, base = self._latest, Content.of(self._latest)
            base = Content(base.epoch) if anew else base
            state.change_index(take)
            with self._replica.exclusively() as follower:
                if self._began_on != self._latest.number or not self._cache.has_adopted(latest):
                    raise Unavailable("another server took over this work meanwhile; try again")
                indexed, rows = taken["indexed"], state.snapshot.rows
                snapshot = Snapshot(rows, indexed.generation, state.schema.metric, indexed.previous)
                records = [snapshot.record, snapshot.previous]
                if not anew and records == base.records and (self.checkpoint_wait() is None):
                    return
                draft, revised = follower.draft(anew=anew), self._cache.revised_since(latest, rows)
            content = checkpoints.upload(self._log, latest.number, base, snapshot, taken["index"], revised)
            checkpoint = content.listed_in(draft())
            with self._reshaping:  # Or we could adopt it, and so undo a flush.
                self._cache.note_adopted(state, self._commit(checkpoint).number)
        self._on_checkpoint()

    def _commit(self, checkpoint: Checkpoint) -> Checkpoint:
        with self._replica.exclusively() as follower:
            self._began_on = follower.publish(checkpoint)
        return replace(checkpoint, number=self._began_on)

    def compact(self) -> None:
        """Start a new epoch, while holding the turn. Later writes are replayed from the log, as others will."""
        with self._reshaping, self._opener as state:
            if not compaction.would_gain(state):
                return
            with compaction.new_store(state) as store:
                with self._replica.exclusively() as follower:
                    start, draft, base = state.snapshot, follower.draft(), self._latest.number
                indexes, epoch = compaction.copy_live_rows(state, start, store), checkpoints.new_epoch()
                with progress.stage("uploading them", 0.95, 1.0):
                    copy = Snapshot(store.rows, indexes.generation, state.schema.metric, indexes.previous)
                    index = checkpoints.index_files(copy, epoch)
                    checkpoint = checkpoints.upload(self._log, base, epoch, copy, index, NO_ROWS).listed_in(draft())
                with progress.watched_by(None), suppress(Behind):  # Then it is adopted like another server's.
                    self._cache.mark(store, self._commit(checkpoint))
                    self._cache.replay(store, self._replica.follower.ledger.changed_at)
                    with self._replica.exclusively() as follower:
                        self._cache.switch(state, store, indexes, follower.ledger.changed_at)
        self._on_checkpoint()

    def bad_object(self) -> str:
        """Read all that a new server would, and say what is damaged or missing."""
        checkpoint = self._latest
        try:
            for name in (*checkpoint.files, *checkpoint.calls):
                progress.checkpoint()
                self._log.download(checkpoint, name)
            for _ in self._log.entries(checkpoint.position, self._replica.follower.ledger.position):
                progress.checkpoint()
        except BadObject as error:
            return str(error)
        except Behind:
            pass
        return ""


def _essence(record: Record | None) -> object:
    """What only the holder of the turn changes. Each replica flushes small segments for itself."""
    return record and (record.token, record.calibration, record.factors)
