"""What a log says apart from rows: its notes, its latest checkpoint, and which calls it has applied."""

import hashlib
import re
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

from annsvc import errors
from annsvc.bucket.log import Checkpoint, Entry, Log

REMEMBERED_SECONDS = 600
_STAMPED = re.compile(r"(?<![0-9])([0-9]{13})-[0-9a-f]{16}$")


@dataclass(frozen=True)
class Call:
    key: str
    stamp: int  # When it was named, in milliseconds since 1970. Every repeat has the same, so any clock will do.
    is_named: bool  # By its caller, who may send it again.

    @classmethod
    def of(cls, name: str, subject: object) -> "Call":
        """`subject` tells apart the commits that are made under one name."""
        stamp = int(stamped[1]) if (stamped := _STAMPED.search(name)) else int(time.time() * 1000)
        text = f"{name or secrets.token_hex(16)} {subject}".encode(errors="surrogatepass")
        return cls(hashlib.blake2b(text, digest_size=12).hexdigest(), stamp, bool(name))


def outcome_to_json(outcome: Any) -> Any:
    if not isinstance(outcome, errors.Error):
        return outcome
    return {
        "error": next(kind for kind in type(outcome).__mro__ if hasattr(errors, kind.__name__)).__name__,
        "message": str(outcome),
    }


def outcome_from_json(stored: Any) -> Any:
    if isinstance(stored, dict) and stored.keys() == {"error", "message"}:
        return getattr(errors, stored["error"], errors.Error)(stored["message"])
    return stored


class Ledger:
    """One thread at a time changes it. Any may read its attributes, which are replaced and never changed."""

    def __init__(self, checkpoint: Checkpoint, calls: Mapping[str, Any]) -> None:
        self.checkpoint, self.notes = checkpoint, checkpoint.notes
        self.position, self.tag, self.changed_at = checkpoint.position, checkpoint.tag, checkpoint.changed_at
        self.time = 0.0
        self._calls = {key: (stamp, outcome, 0) for key, (stamp, outcome) in calls.items()}  # With each one's entry.

    @classmethod
    def load(cls, log: Log, checkpoint: Checkpoint) -> "Ledger":
        parts = log.bucket.map(lambda name: log.download(checkpoint, name)[0], list(checkpoint.calls))
        return cls(checkpoint, {key: call for part in parts for key, call in part.items()})

    def apply(self, entry: Entry) -> None:
        self._calls.update((key, (stamp, outcome, entry.number)) for key, (stamp, outcome) in entry.calls.items())
        if entry.notes:
            self.notes = {key: note for key, note in {**self.notes, **entry.notes}.items() if note is not None}
        if entry.checkpoint:
            self.checkpoint = entry.checkpoint
            for key in list(takewhile(lambda key: self._calls[key][0] <= self.checkpoint.horizon, self._calls)):
                del self._calls[key]
        self.changed_at = entry.number if entry.parts else self.changed_at
        self.tag, self.time, self.position = entry.tag, entry.time, entry.number

    def settled(self, call: Call) -> Any:
        """The outcome of a call that must not be applied now, or None."""
        if known := self._calls.get(call.key):
            return outcome_from_json(known[1])
        if call.stamp <= self.checkpoint.horizon or call.stamp > (time.time() + REMEMBERED_SECONDS) * 1000:
            return errors.FailedPrecondition(
                f"this write was named over {REMEMBERED_SECONDS} seconds from now, so it is not known whether it has "
                "been applied. Send it as a new write, and check the clocks of the client and the servers"
            )
        return None

    def draft(self, *, anew: bool) -> tuple[Checkpoint, dict[str, Any]]:
        """A checkpoint of this moment without its content, and the calls that it needs a new file for."""
        base, oldest = self.checkpoint, (time.time() - REMEMBERED_SECONDS) * 1000
        kept = {name: stamp for name, stamp in base.calls.items() if stamp > oldest}
        horizon = max([base.horizon, *(stamp for name, stamp in base.calls.items() if name not in kept)])
        newer = takewhile(lambda item: anew or item[1][2] > base.position, reversed(self._calls.items()))
        draft = Checkpoint(self.position, self.tag, base.number, self.notes, {} if anew else kept, horizon)
        return replace(draft, changed_at=self.changed_at), {key: call[:2] for key, call in reversed(list(newer))}
