"""Call a collection's shards at once, and never wait long for one that is gone."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayActorError, RayError

from annsvc import limits, progress
from annsvc.cluster.folders import Entry
from annsvc.errors import Error, Unavailable

PATIENCE_SECONDS = limits.setting("SHARD_PATIENCE_SECONDS", 5)
_POLL_SECONDS = 0.25
_INLINE_BYTES = 100 << 10  # Ray passes a larger argument through its object store.


@dataclass(frozen=True)
class Absent:
    """Stands for the answer of a shard that gave none."""

    reason: str


def shared(argument: Any, nbytes: int) -> Any:
    """An argument for every shard. A large one then travels once to each node, not once to each shard."""
    try:
        return ray.put(argument) if nbytes > _INLINE_BYTES else argument
    except RayError as error:
        raise Unavailable(f"Ray's object store did not take the request ({type(error).__name__})") from None


class _Link:
    """The way to one actor. A call may take any time, so long as the actor answers its pulse."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._actor: Any = None
        self._pulse: tuple[Any, float] | None = None  # Unanswered so far, and when it was sent.

    def send(self, *arguments: Any) -> Any:
        if self.is_silent():
            return self.silence()
        try:
            actor = self._actor = self._actor or ray.get_actor(self._name)
        except ValueError:
            return Absent(f"no running node holds its folder, shards/{self._name}")
        return actor.call.remote(*arguments)

    def take_pulse(self) -> None:
        if not self.is_silent() and not self._pulse and (actor := self._actor):
            self._pulse = actor.pulse.remote(), time.monotonic()

    def is_silent(self) -> bool:
        if (pulse := self._pulse) is None:
            return False
        if ray.wait([pulse[0]], timeout=0)[0]:
            self._pulse = None
            return False
        return time.monotonic() - pulse[1] > PATIENCE_SECONDS

    @staticmethod
    def silence() -> Absent:
        return Absent(f"it has not answered for {PATIENCE_SECONDS} s")

    def lost(self, error: RayError) -> Absent:
        self._actor = None  # It may come back as another actor of this name.
        if isinstance(error, RayActorError):
            return Absent("its process or its node has stopped")
        return Absent(f"Ray could not complete the call ({type(error).__name__})")


class Shards:
    """Each call names a method of `Shard`. An outcome is its result or its error."""

    def __init__(self, entry: Entry) -> None:
        self._entry, self._links = entry, [_Link(name) for name in entry.shards]

    def __len__(self) -> int:
        return len(self._links)

    def send(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Start a call on each shard that has arguments."""
        call = self._entry.schema.name, self._entry.token, method
        return {number: self._links[number].send(*call, *given) for number, given in arguments.items()}

    def send_all(self, method: str, *arguments: Any, numbers: Iterable[int] | None = None) -> dict[int, Any]:
        return self.send(method, dict.fromkeys(range(len(self)) if numbers is None else numbers, arguments))

    def outcomes(
        self, sent: Mapping[int, Any], meanwhile: Callable[[], object] = progress.checkpoint
    ) -> dict[int, Any]:
        outcomes, pending = {}, dict(sent)
        for number in sent:
            outcome = self._outcome(number, pending, meanwhile)
            if isinstance(outcome, Absent):
                name = self._entry.schema.name
                outcome = Unavailable(f'shard {number} of collection "{name}" is unavailable: {outcome.reason}')
            outcomes[number] = outcome
            del pending[number]
        return outcomes

    def _outcome(self, number: int, pending: Mapping[int, Any], meanwhile: Callable[[], object]) -> Any:
        link, reference = self._links[number], pending[number]
        if isinstance(reference, Absent):
            return reference
        while True:
            try:
                return ray.get(reference, timeout=_POLL_SECONDS)
            except GetTimeoutError:
                if link.is_silent():
                    return link.silence()
            except RayError as error:
                return link.lost(error)
            for other in pending:
                self._links[other].take_pulse()
            meanwhile()

    def results(self, sent: Mapping[int, Any], meanwhile: Callable[[], object] = progress.checkpoint) -> list[Any]:
        """In the order sent. Raises the first error."""
        outcomes = list(self.outcomes(sent, meanwhile).values())
        for outcome in outcomes:
            if isinstance(outcome, Error):
                raise outcome
        return outcomes

    def each(self, method: str, *arguments: Any) -> list[Any]:
        return self.results(self.send_all(method, *arguments))

    def one(self, number: int, method: str, *arguments: Any) -> Any:
        return self.results(self.send(method, {number: arguments}))[0]

    def others_and(self, own: int, work: Callable[[], Any], method: str, *arguments: Any) -> list[Any]:
        """For a shard: do its own part in this thread while the others do theirs. Its result comes first."""
        sent = self.send_all(method, *arguments, numbers=(number for number in range(len(self)) if number != own))
        return [work(), *self.results(sent)]
