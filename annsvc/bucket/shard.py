"""A shard that follows a log. It is a local shard whose writes take the way through the bucket."""

import functools
import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from annsvc.bucket import lease, writer
from annsvc.bucket.cache import Cache
from annsvc.bucket.connection import Connection
from annsvc.bucket.framing import BadObject
from annsvc.bucket.keeper import Keeper
from annsvc.bucket.log import Entry, Log
from annsvc.bucket.replica import Replica
from annsvc.engine.backoff import Backoff
from annsvc.errors import Cancelled, DataLoss, Error, NotFound, Unavailable
from annsvc.inputs.documents import RowParts
from annsvc.runtime import progress, threads
from annsvc.shard import segments
from annsvc.shard.generation import Generation
from annsvc.shard.local import LocalShard
from annsvc.shard.protocol import WRITES, Report, ShardData, Status
from annsvc.shard.snapshot import Snapshot
from annsvc.shard.state import State
from annsvc.shard.writes import Write
from annsvc.types import CheckReport, Filter, Rows, Schema

_ADOPTING_SECONDS = 2.0  # How long `info` waits for an index that is on its way. A query never does.


class ReplicaShard(LocalShard):
    def __init__(self, folder: Path, schema: Schema, log_name: str, connection: Connection) -> None:
        super().__init__(folder)
        self._schema, self._connection, log = schema, connection, Log(connection.bucket, log_name)
        cache = Cache(log, schema, folder, self.opener, self._on_entry)
        self.replica = Replica(log, cache, connection.max_staleness, has_copy=cache.position() >= 0)
        self.keeper = Keeper(
            self.replica,
            cache,
            self.opener,
            self._reshaping,
            functools.partial(connection.catalogue.note_superseded, log),
        )
        self._writer, self._backoff = writer.Writer(schema.name, self.replica, self.opener), Backoff(schema.name)
        self._is_keeping = self._is_closed = self._is_dropped = False

    def open(self) -> Schema:
        self._fresh(super().open)
        self._watch()
        return self._schema

    def _fresh(self, read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            self.replica.catch_up()
            if self._is_dropped:
                raise NotFound(f'collection "{self._schema.name}" was dropped')
            return read(*arguments)
        except DataLoss as error:
            self._mend(error)
        self.replica.catch_up()
        return read(*arguments)

    def _mend(self, error: DataLoss) -> None:
        if isinstance(error, BadObject):
            raise error
        self.keeper.mend(error)

    def scan(self, where: Filter | None, parts: RowParts) -> Iterator[Rows]:
        def batch() -> Rows | None:
            try:
                return next(batches, None)
            except DataLoss as error:  # Its snapshot is of the damaged cache, so it cannot go on.
                self._mend(error)
                raise Unavailable("the scan met damage in the cache, which is mended now: scan again") from error

        batches = self._fresh(super().scan, where, parts)
        return iter(batch, None)

    def _write(self, write: Write) -> int:
        try:
            count = self._writer.write(write)
        except DataLoss as error:
            self._mend(error)
            count = self._writer.write(write)
        if write.batch and not write.load:
            with suppress(Error), self.opener as state:
                segments.flush_after_write(state)
        return count

    def end_load(self, load: str) -> None:
        with suppress(Error):  # It lapses by itself.
            self._writer.end_load(load)

    def _on_entry(self, entry: Entry, settings: Mapping[str, str]) -> None:
        self._is_dropped |= writer.DROPPED in entry.notes
        if not json.loads(settings.get("keep_queries", "true")):
            with suppress(Error):
                self.save_live_queries(None)
        self._watch()

    def _status(self, state: State, snapshot: Snapshot) -> Status:
        status = super()._status(state, snapshot)
        if status.damaged or status.lost or state.repairs:
            self.keeper.has_damage = True
        self._watch()  # A shard that is in use may need a checkpoint, or have missed one while it was closed.
        return replace(status, loading=True) if writer.is_loading(self.replica.notes) else status

    def await_index(self, seconds: float = _ADOPTING_SECONDS) -> None:
        until = time.monotonic() + seconds
        while (
            self.keeper.is_behind and time.monotonic() < until and not (self._backoff.problems or self.replica.problem)
        ):
            self.tick()
            progress.checkpoint()
            time.sleep(0.005)

    def report(self) -> Report:
        problems = []
        try:
            self._fresh(self.await_index)
        except BadObject as error:
            problems.append(str(error))
        report = super().report()
        problems += report.problem, self.replica.problem, *self._backoff.problems
        return replace(report, problem="; ".join(dict.fromkeys(filter(None, problems))))

    def design(self) -> Generation | None:
        self._fresh(self.await_index)
        return super().design()

    def compact(self) -> None:
        with self.keeper.turn(lambda: None):
            self.keeper.compact()

    def _compact_on_closing(self, state: State) -> None:
        """That would number the rows otherwise than the other replicas do."""

    def check(self) -> CheckReport:
        self.replica.follow()
        report = super().check()
        if not report.ok:
            self.keeper.mend(report.problems[0])
            mended = tuple(
                f"the cache was damaged, and is loaded again from the bucket: {each}" for each in report.problems
            )
            report = replace(again := super().check(), repairs=(*report.repairs, *mended, *again.repairs))
        if report.ok and (problem := self.keeper.bad_object()):
            with self.keeper.turn(lambda: None):
                self.keeper.publish(anew=True)
            report = replace(report, repairs=(*report.repairs, f"{problem}, so a whole new checkpoint is uploaded"))
        return report

    def _watch(self) -> None:
        self._connection.scheduler.watch(self)

    def tick(self) -> bool:
        """Start adopting or publishing a checkpoint if that is due. This itself sends no request."""
        if self._is_closed or self._is_dropped or not self.opener.state or not self.replica.follower.is_started:
            return False
        if self._is_keeping or self._backoff.is_paused("checkpoint"):
            return True
        try:
            is_behind, wait = self.keeper.is_behind, self.keeper.checkpoint_wait()
        except Error:
            return False
        is_blocked = lease.is_taken(self.replica) or writer.is_loading(self.replica.notes)
        if is_behind or (wait is not None and wait <= 0 and not is_blocked):
            self._is_keeping = True
            self._connection.pool.submit(self._keep)
        elif wait is None:
            self._backoff.forget_lapsed()
        return is_behind or wait is not None

    def _keep(self) -> None:
        def work() -> None:
            try:
                if self.keeper.is_behind:
                    return self.keeper.adopt()
                with self.keeper.turn():
                    pass
            except Error as error:
                if self._is_closed:
                    return
                if not isinstance(error, DataLoss):
                    raise
                self._mend(error)

        try:
            with progress.watched_by(_UntilClosed(self)), threads.yielding():
                self._backoff.attempt("checkpoint", work)
        finally:
            self._is_keeping = False

    def close(self, refusal: Error) -> None:
        self._is_closed = True
        while self._is_keeping and not isinstance(refusal, NotFound):
            time.sleep(0.005)
        self.replica.close(refusal)
        with self._reshaping:
            pass
        super().close(refusal)


class _UntilClosed:
    def __init__(self, shard: ReplicaShard) -> None:
        self._shard = shard

    def checkpoint(self) -> None:
        if self._shard._is_closed:
            raise Cancelled("the collection was closed")

    def report(self, stage: str, fraction: float) -> None:
        """Nobody follows this work."""


def _read(name: str) -> Callable[..., Any]:
    local = getattr(LocalShard, name)

    @functools.wraps(local)
    def read(self: ReplicaShard, *arguments: Any) -> Any:
        return self._fresh(local, self, *arguments)

    return read


# Every read catches up first, and mends the cache if it meets damage.
for _name in {name for name in dir(ShardData) if name[0] != "_"} - WRITES - vars(ReplicaShard).keys():
    setattr(ReplicaShard, _name, _read(_name))
