"""Follow a log and commit to it. This is for one thread at a time."""

import math
import random
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from annsvc.bucket.framing import BadObject, Part
from annsvc.bucket.ledger import Call, Ledger, outcome_to_json
from annsvc.bucket.log import Behind, Checkpoint, Entry, Log, Root
from annsvc.errors import Error, Unavailable
from annsvc.runtime import progress

_LIST_SECONDS = 60  # After so long away, the end of the log is found by listing, which shows a gap of any length.
_LOSSES_TO_QUEUE = 2
# Others wait for a server in the queue for three times as long as its attempt took, within these. It may have died.
_PATIENCE_SECONDS, _SLOWEST_BYTES_A_SECOND = 1.5, 10 << 20
_QUEUE_ENTRIES = 16  # A place in the queue that has waited for so many commits belongs to a server that has gone.


class Machine(Protocol):
    """What the parts of entries are applied to. It may outlast its follower, on a disk."""

    def position(self) -> int:
        """The last entry that it has applied, or -1 if it holds nothing."""

    def reach(self) -> int:
        """How many entries cost about as much to apply as a checkpoint does to load."""

    def load(self, checkpoint: Checkpoint) -> None: ...

    def apply(self, entry: Entry) -> None:
        """It may be given an entry again."""


@dataclass(frozen=True)
class Proposal:
    outcomes: Mapping[Call, Any]  # JSON values or errors. A call that is left out waits for a later entry.
    notes: Mapping[str, Any] = field(default_factory=dict)
    parts: Sequence[Part] = ()
    checkpoint: Checkpoint | None = None


class Follower:
    def __init__(self, log: Log, machine: Machine | None = None) -> None:
        self.log, self._machine, self._name = log, machine, secrets.token_hex(4)
        self.ledger, self.is_started = Ledger(Checkpoint(), {}), False
        self.checked_at = -math.inf  # It has every entry that was committed before then, by `time.monotonic`.
        self._was_idle = False
        self._served: dict[str, float] = {}  # The last entry of each server in the queue.

    def follow(self, contended: bool = False) -> None:
        """Apply every entry that has been committed."""
        while True:
            started = time.monotonic()
            try:
                known = 0 if self.is_started else self._start()
                if started - self.checked_at > _LIST_SECONDS:
                    known = max(known, self.log.last_listed(self.ledger.position))
                before = self.ledger.position
                for entry in self.log.entries(before, known=known, window=int(self._was_idle and not contended)):
                    if entry.number == before + 1 and self._is_far_behind():
                        raise Behind
                    self._apply(entry)
            except Behind:
                self.is_started = False
                continue
            self.checked_at, self._was_idle = started, self.ledger.position == before
            return

    def _is_far_behind(self) -> bool:
        latest, machine, position = self.log.last_root.checkpoint, self._machine, self.ledger.position
        if machine is None or latest <= position or latest - position <= machine.reach():
            return False
        return self.log.checkpoint(latest).position - position > machine.reach()

    def _start(self) -> int:
        """Begin at the latest checkpoint. Returns the last entry that the machine has seen."""
        checkpoint, machine = next(self.log.history()), self._machine
        ledger, held = Ledger.load(self.log, checkpoint), machine.position() if machine else 0
        if machine and held < checkpoint.changed_at:
            with suppress(Behind, BadObject):
                if held >= 0 and checkpoint.changed_at - held <= machine.reach():
                    for entry in self.log.entries(held, checkpoint.changed_at):
                        machine.apply(entry)
            if machine.position() < checkpoint.changed_at:
                machine.load(checkpoint)
        self.ledger, self.is_started = ledger, True
        return held

    def _apply(self, entry: Entry) -> None:
        if entry.parent != self.ledger.tag:
            before = f"{self.log.bucket.url}/{self.log.entry_key(entry.number - 1)}"
            raise BadObject(f"the object {before} is not the one that the next entry follows: it was lost or replaced")
        if self._machine:
            self._machine.apply(entry)
        self.ledger.apply(entry)
        recent = {name: last for name, last in self._served.items() if last > entry.number - _QUEUE_ENTRIES}
        self._served = recent | {entry.tag.partition("-")[0]: entry.number}

    def commit(self, calls: Sequence[Call], propose: Callable[[list[Call]], Proposal]) -> dict[Call, Any]:
        """The outcomes of the first call and any others that shared its entry. `propose` resolves those it is given."""
        started, losses = time.monotonic(), 0
        if not self.is_started or started - self.checked_at > _LIST_SECONDS:
            self.follow()
        while True:
            self._let_others_go_first()
            outcomes = {call: outcome for call in calls if (outcome := self.ledger.settled(call)) is not None}
            if calls[0] in outcomes:
                return outcomes
            progress.checkpoint()
            attempted, proposal = time.monotonic(), propose([call for call in calls if call not in outcomes])
            if _is_needless(proposal):
                if self.checked_at >= started:
                    return outcomes | dict(proposal.outcomes)
            elif self._append(proposal):
                self.log.bucket.meter.on_commit(time.monotonic() - started)
                return outcomes | dict(proposal.outcomes)
            else:
                self.log.bucket.meter.conflicts += 1
                losses += 1
            self.follow(contended=True)
            progress.checkpoint()
            is_contended = any(place[1] >= self.ledger.position - _QUEUE_ENTRIES for place in self.log.last_root.queue)
            if losses >= (1 if is_contended else _LOSSES_TO_QUEUE) and self.ledger.settled(calls[0]) is None:
                most = _PATIENCE_SECONDS + sum(map(len, proposal.parts)) / _SLOWEST_BYTES_A_SECOND
                self._join_queue(min(3 * (time.monotonic() - attempted), most))

    def _append(self, proposal: Proposal) -> bool:
        ledger, attempted = self.ledger, time.monotonic()
        number, now, tag = ledger.position + 1, max(time.time(), ledger.time), f"{self._name}-{secrets.token_hex(4)}"
        calls = {call.key: (call.stamp, outcome_to_json(outcome)) for call, outcome in proposal.outcomes.items()}
        checkpoint = proposal.checkpoint and replace(proposal.checkpoint, number=number, time=now)
        entry = Entry(number, now, tag, ledger.tag, calls, proposal.notes, checkpoint, proposal.parts)
        try:
            if not self.log.append(entry):
                return False
        except Behind:
            self.is_started = False
            return False
        self._apply(entry)
        self.checked_at = attempted
        return True

    def _queue(self, root: Root) -> list[Sequence[Any]]:
        oldest = self.ledger.position - _QUEUE_ENTRIES
        return [place for place in root.queue if place[1] >= max(oldest, self._served.get(place[0], 0))]

    def _join_queue(self, patience: float) -> None:
        """A server that wins is ready for the next number before a loser is. So it could win for ever."""

        def joined(root: Root) -> Root:
            if any(place[0] == self._name for place in self._queue(root)):
                return root
            return replace(root, queue=[*self._queue(root), [self._name, self.ledger.position, patience]])

        if joined(self.log.last_root) != self.log.last_root:
            with suppress(Unavailable):
                self.log.change_root(joined)

    def _let_others_go_first(self) -> None:
        since, first = 0.0, ""
        while (queue := self._queue(self.log.last_root)) and queue[0][0] != self._name:
            name, joined_at, patience = queue[0]
            if name != first:
                since, first = time.monotonic(), name
            elif time.monotonic() - since > patience:
                self._served[name] = joined_at + 1
                continue
            progress.checkpoint()
            time.sleep(random.uniform(0, min(patience, 3) / 30))
            self.follow(contended=True)

    def draft(self, *, anew: bool = False) -> Callable[[], Checkpoint]:
        """Note this moment. The result uploads the ledger's share of a checkpoint of it, from any thread."""
        draft, calls = self.ledger.draft(anew=anew)

        def upload() -> Checkpoint:
            new = {self.log.upload(draft.base, calls): max(stamp for stamp, _ in calls.values())} if calls else {}
            return replace(draft, calls={**draft.calls, **new})

        return upload

    def publish(self, checkpoint: Checkpoint) -> int:
        """Commit a checkpoint whose files are uploaded, and return its number."""

        def propose(calls: list[Call]) -> Proposal:
            if self.ledger.checkpoint.number == checkpoint.base:
                return Proposal({calls[0]: self.ledger.position + 1}, checkpoint=checkpoint)
            return Proposal({calls[0]: Unavailable("another server made a checkpoint meanwhile; try again")})

        call = Call.of("", "checkpoint")
        if isinstance(number := self.commit([call], propose)[call], Error):
            raise number
        self.log.announce(number)
        return number


def _is_needless(proposal: Proposal) -> bool:
    """A named call is recorded even if it changes nothing, or a late repeat of it could change something."""
    changes = proposal.notes or proposal.parts or proposal.checkpoint
    return not changes and not any(call.is_named for call in proposal.outcomes)
