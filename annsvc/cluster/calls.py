"""Call a method in a shard's actor, follow its progress, and never wait long for an actor that is gone."""

import pickle
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayActorError, RayError

from annsvc.cluster.folders import Entry
from annsvc.errors import Error, FailedPrecondition, Unavailable
from annsvc.runtime import consistency, limits, progress
from annsvc.runtime.version import __version__

PATIENCE_SECONDS = limits.setting("SHARD_PATIENCE_SECONDS", 5)
_POLL_SECONDS = 0.25
# Arguments and results are pickles of our own classes, so both ends must agree on them. Raise the last number when one
# of those, or a call's name or meaning, changes within a version.
VERSION = f"{__version__}+calls.3"
UNVERSIONED = "0.2.0 or earlier"


@dataclass(frozen=True)
class Absent:
    """Stands for the answer of a shard that is not open."""

    reason: str


@dataclass(frozen=True)
class Stale:
    """The answer of a shard that cannot reach its bucket."""

    answer: object
    seconds: float


def pack(value: object) -> bytes:
    """Ray passes bytes several times faster than the objects that they hold."""
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def other_version(shard: str, theirs: str, ours: str) -> FailedPrecondition:
    return FailedPrecondition(
        f"{shard} runs annsvc {theirs}, but its caller runs {ours}. Install one version on every node, "
        "and restart Ray, since shards outlive the servers that started them"
    )


class Link:
    """The way to one actor. A call may take any time, so long as the actor answers its pulse."""

    def __init__(self, entry: Entry, number: int) -> None:
        self._entry, self._number, self._name = entry, number, entry.shards[number]
        self._actor: Any = None
        self._unanswered: Any = None  # A pulse that outlasted our patience.

    def call(self, holder: str, method: str, *arguments: Any) -> Any:
        """Call a method of what the actor holds under the name `holder`."""
        call = secrets.token_hex(8)
        actor, reference = self._send(call, holder, method, arguments)
        outcome = pickle.loads(self._wait(actor, call, reference))
        if isinstance(outcome, Stale):
            if demand := consistency.current.get():
                demand.stale_seconds = max(demand.stale_seconds, outcome.seconds)
            outcome = outcome.answer
        if isinstance(outcome, Absent):
            raise self._unavailable(outcome.reason)
        if isinstance(outcome, Error):
            raise outcome
        return outcome

    def tell(self, holder: str, method: str, *arguments: Any) -> None:
        """As `call`, if it can be done, without waiting."""
        with suppress(Unavailable, FailedPrecondition):
            self._send(secrets.token_hex(8), holder, method, arguments)

    def _send(self, call: str, holder: str, method: str, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        if (pulse := self._unanswered) is not None:
            if not ray.wait([pulse], timeout=0)[0]:
                raise self._silence()
            self._unanswered = None
        try:
            actor = self._actor = self._actor or ray.get_actor(self._name)
        except ValueError:
            raise self._unavailable(f"no running node holds its folder, shards/{self._name}") from None
        name = self._entry.schema.name
        if not hasattr(actor, "serve"):
            self._actor = None
            raise other_version(f'shard {self._number} of collection "{name}"', UNVERSIONED, VERSION)
        demand = consistency.current.get()
        terms = f" {demand.max_staleness} x{demand.call.encode(errors='replace').hex()}" if demand else ""
        header = f"{VERSION} {self._entry.token} {name} {call} {holder} {method}{terms}\n".encode()
        try:
            return actor, actor.serve.remote(header + pack(arguments))
        except RayError as error:
            raise self._lost(error) from None

    def _wait(self, actor: Any, call: str, reference: Any) -> bytes:
        pulse, sent_at = None, 0.0
        try:
            while True:
                with suppress(GetTimeoutError):
                    return ray.get(reference, timeout=_POLL_SECONDS)
                if pulse is not None and ray.wait([pulse], timeout=0)[0]:
                    if fraction := ray.get(pulse):
                        progress.advance(fraction)
                    pulse = None
                if pulse is None:
                    pulse, sent_at = actor.pulse.remote(call), time.monotonic()
                elif time.monotonic() - sent_at > PATIENCE_SECONDS:
                    self._unanswered = pulse
                    raise self._silence()
                progress.checkpoint()
        except RayError as error:
            raise self._lost(error) from None
        except Error:
            actor.abandon.remote(call)
            raise

    def _unavailable(self, reason: str) -> Unavailable:
        return Unavailable(f'shard {self._number} of collection "{self._entry.schema.name}" is unavailable: {reason}')

    def _silence(self) -> Unavailable:
        return self._unavailable(f"it has not answered for {PATIENCE_SECONDS} s")

    def _lost(self, error: RayError) -> Unavailable:
        self._actor = None  # It may come back as another actor of this name.
        if isinstance(error, RayActorError):
            return self._unavailable("its process or its node has stopped")
        return self._unavailable(f"Ray could not complete the call ({type(error).__name__})")
