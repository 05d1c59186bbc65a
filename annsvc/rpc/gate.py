"""What every call passes through, over gRPC or HTTP: its key, admission, its deadline, its error, logs and metrics."""

import logging
import math
import queue
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from time import monotonic, perf_counter
from typing import Any, Literal

from annsvc import errors
from annsvc.api import Collection, Database
from annsvc.rpc import demands, status
from annsvc.rpc.batching import Batcher
from annsvc.rpc.keys import Grant, KeyRing
from annsvc.rpc.methods import Method, schema_tag
from annsvc.rpc.tenants import TenantDatabase
from annsvc.runtime import progress
from annsvc.runtime.consistency import Consistency, demanding, new_call

_log = logging.getLogger("annsvc")
Arguments = dict[str, Any]
Observer = Callable[[str, str, float], None]  # Hears each call's method, status code and seconds.
# A stream may stay open for long, so it must not take a call's slot. A session is a stream of calls: each of its
# requests is admitted, handled and counted as a call.
Lane = Literal["call", "stream", "session"]
_WORTH_A_WARNING = (errors.DataLoss, errors.Unauthenticated, errors.PermissionDenied)
_EVERYTHING = Grant()
CROWDED_PATIENCE = 0.1  # The share of the stall time that a client gets while no slot of its kind is free.


@dataclass(frozen=True)
class Operation:
    """A method of the service, and what it does.

    The handler takes the request's fields as plain values, and the `Call`. It gives the response's fields as plain
    values, or `Neighbors`. Where the method streams, it takes or gives an iterator of those.
    """

    method: Method
    handler: Callable[[Any, "Call"], Any]
    writes: bool = False
    lane: Lane = "call"

    @property
    def is_named(self) -> bool:
        """Whether each call has a name, under which replicas apply it once. An audit and a sweep need one too."""
        return self.writes or not self.method.repeatable


class Call:
    """One admitted call. As a `progress.Watcher`, it stops the engine's work once nobody waits for it."""

    __slots__ = ("_alive", "consistency", "database", "deadline", "gate", "grant", "schema", "step_deadline")

    def __init__(self, gate: "Gate", grant: Grant, alive: Callable[[], bool]) -> None:
        self.gate, self.grant, self._alive = gate, grant, alive
        # What its key may see. An operation uses this, and never the gate's.
        self.database = gate.database_for(grant)
        self.deadline = self.step_deadline = math.inf  # By `time.monotonic`: of the whole, and of a query in a session.
        self.schema = ""  # The `schema_tag` of the collection that the client means, if it says.
        self.consistency: Consistency | None = None  # Only on a replica.

    def demand(self, operation: Operation, headers: Mapping[str, str]) -> None:
        """Take what the headers ask of a replica."""
        self.consistency = demands.read(headers)
        if operation.is_named:
            self.name(headers.get(demands.CALL, ""))

    def name(self, given: str) -> None:
        """Name the write that comes next."""
        if self.consistency:
            self.consistency.call = self.grant.own_call(demands.check_call(given)) if given else new_call()

    def running(self) -> AbstractContextManager[None]:
        """The context in which its operation runs."""
        return self._on_replica() if self.consistency else progress.watched_by(self)

    @contextmanager
    def _on_replica(self) -> Iterator[None]:
        with progress.watched_by(self), demanding(self.consistency):
            yield

    def collection(self, name: str) -> Collection:
        return self.gate.collection(self.database, name, self.schema)

    def refusal(self) -> errors.Error | None:
        """Why the call may not go on, now that the keys may have been read again."""
        if not self.grant.digest or (now := self.gate.keys.grants.get(self.grant.digest)) is self.grant:
            return None
        if now is None:
            return errors.Unauthenticated("the API key has been revoked")
        return None if now.covers(self.grant) else errors.Unavailable("the API key's rights were narrowed; try again")

    def check_key(self) -> None:
        if error := self.refusal():
            raise error

    def renew(self) -> None:
        """Before each query of a session: take the rights that the key has now."""
        if now := self.gate.keys.grants.get(self.grant.digest):
            self.grant, self.database = now, self.gate.database_for(now)
        else:
            self.check_key()

    def checkpoint(self) -> None:
        if self.grant.digest:
            self.check_key()
        if monotonic() >= min(self.deadline, self.step_deadline):
            raise errors.DeadlineExceeded("the call's deadline has passed")
        if not self._alive():
            raise errors.Cancelled("the call was cancelled")

    def report(self, stage: str, fraction: float) -> None:
        """A call has nowhere to show progress."""


class Slots:
    """A semaphore that never waits, on a queue because that is written in C."""

    def __init__(self, size: int, what: str) -> None:
        self.size, self._what = size, what
        self._free: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(size):
            self._free.put(None)

    def take(self) -> None:
        try:
            self._free.get_nowait()
        except queue.Empty:
            raise status.Overloaded(f"the server is at its limit of {self.size} {self._what}; try again") from None

    def give_back(self, *_: object) -> None:
        self._free.put(None)

    __enter__, __exit__ = take, give_back

    @property
    def taken(self) -> int:
        return self.size - self._free.qsize()


class Gate:
    def __init__(
        self, database: Database, keys: KeyRing, max_calls: int, max_streams: int, stall_seconds: float
    ) -> None:
        self.database, self.keys, self.stall_seconds = database, keys, stall_seconds
        self.is_replica = getattr(database, "is_replica", False) is True
        self._tenant = lru_cache(4096)(partial(TenantDatabase, database))
        self.open = False
        self.observer: Observer | None = None
        self.unreadable: set[str] = set()  # Collections that a call found too damaged to open.
        self.batcher = Batcher()
        self.slots: dict[Lane, Slots] = {
            "call": Slots(max_calls, "calls at once"),
            "stream": Slots(max_streams, "streams and waits for jobs"),
            "session": Slots(max_calls, "query streams"),
        }
        self._needs_key = bool(keys)

    @property
    def in_flight(self) -> int:
        return self.slots["call"].taken + self.slots["stream"].taken

    def admit(self, operation: Operation, authorization: str | None, alive: Callable[[], bool]) -> Call:
        """Let a call in, before its body is read. It is to run holding `slots[operation.lane]`."""
        grant = self.authenticate(authorization)
        if operation.writes and not grant.may_write:
            name = operation.method.name
            raise errors.PermissionDenied(f"{name} needs a read-write API key, and this one is read-only")
        self.check_open()
        return Call(self, grant, alive)

    def authenticate(self, authorization: str | None) -> Grant:
        return self.keys.authenticate(authorization) if self._needs_key else _EVERYTHING

    def database_for(self, grant: Grant) -> Database:
        return self._tenant(grant.patterns) if grant.patterns else self.database

    def collection(self, database: Database, name: str, schema: str) -> Collection:
        """The collection of this name, provided that it has the schema that the client expects, if any."""
        try:
            collection = database.collection(name)
        except errors.DataLoss:
            self.unreadable.add(name)
            raise
        if schema and schema != schema_tag(collection):
            raise status.SchemaChanged(
                f'collection "{name}" was dropped, and the one that has its name has another schema; get a new handle'
            )
        return collection

    def check_open(self) -> None:
        if not self.open:
            raise status.NotServing("the server is starting or stopping; try again")

    def has_stalled(self, lane: Lane, seconds: float) -> bool:
        """Whether a client that has neither sent nor read for so long should lose its slot."""
        if self.slots[lane].taken == self.slots[lane].size:
            return seconds > CROWDED_PATIENCE * self.stall_seconds
        return lane != "session" and seconds > self.stall_seconds  # An idle session holds nothing but its slot.

    def record(self, method: str, code: str, started: float) -> None:
        """Count a call that began at `started`, by `time.perf_counter`, and has ended with this status code."""
        seconds = perf_counter() - started
        if self.observer:
            self.observer(method, code, seconds)
        if _log.isEnabledFor(logging.DEBUG):
            _log.debug("call", extra={"method": method, "code": code, "seconds": round(seconds, 6)})


def public_error(cause: BaseException, doing: str, peer: str | None = None) -> errors.Error:
    """What a client is told. The cause of an unforeseen error goes to the log alone."""
    if isinstance(cause, errors.Error):
        if peer is not None and isinstance(cause, _WORTH_A_WARNING):
            _log.warning("%s", cause, extra={"method": doing, "code": cause.status, "peer": peer})
        return cause
    _log.error("unexpected error", exc_info=cause, extra={"method": doing})
    if isinstance(cause, MemoryError):
        return errors.ResourceExhausted(f"the server ran out of memory in {doing}")
    return errors.Error(f"{doing} failed with an unexpected {type(cause).__name__}; the server's log has the details")
