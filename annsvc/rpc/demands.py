"""A `Consistency` on the wire: the headers in which a call states it, and those in which a replica answers."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType

from annsvc.errors import InvalidArgument
from annsvc.runtime.consistency import DEFAULT_STALENESS, Consistency

POSITION, MAX_STALENESS, CALL = "annsvc-position", "annsvc-max-staleness", "annsvc-call"
STALE, REPLICA = "annsvc-stale", "annsvc-replica"
MAX_LOGS = 32  # With names of the usual length, these stay within the 4 KiB that nginx allows an answer's headers.
_MAX_SECONDS = 1e9
_PLACE = re.compile(r"\s*([0-9a-z-]{1,128}):([0-9]{1,18})\s*")
_CALL = re.compile(r"[ -~]{1,255}")


@lru_cache(1024)
def read_position(text: str) -> Mapping[str, int]:
    places = [_PLACE.fullmatch(part) for part in text.split(",", MAX_LOGS)] if text else []
    if len(places) > MAX_LOGS or not all(places):
        raise InvalidArgument(
            f"{POSITION} takes up to {MAX_LOGS} of LOG:NUMBER with commas between, as a server sent them, "
            f"not {text!r:.100}"
        )
    return MappingProxyType(_highest([{place[1]: int(place[2])} for place in places if place]))


def write_position(position: Mapping[str, int]) -> str:
    return ",".join(f"{log}:{number}" for log, number in position.items())


def check_staleness(seconds: object, name: str) -> float:
    if isinstance(seconds, bool) or not (isinstance(seconds, int | float) and 0 <= seconds <= _MAX_SECONDS):
        raise InvalidArgument(f"{name} must be a number of seconds, 0 or more, not {seconds!r:.40}")
    return float(seconds)


def read(headers: Mapping[str, str]) -> Consistency:
    """What these headers demand, as of now."""
    seconds: object = DEFAULT_STALENESS
    if text := headers.get(MAX_STALENESS):
        try:
            seconds = float(text)
        except ValueError:
            seconds = text
    return Consistency(read_position(headers.get(POSITION, "")), check_staleness(seconds, MAX_STALENESS))


def check_call(name: str) -> str:
    if not _CALL.fullmatch(name):
        raise InvalidArgument(f"the name of a call must be 1 to 255 printable ASCII characters, not {name!r:.60}")
    return name


def position_after(consistency: Consistency) -> str:
    """What the caller should demand from now on, with the logs of this call last. Empty if nothing is new."""
    if not (reached := consistency.reached.copy()):
        return ""
    position = _highest([consistency.position, reached])
    return write_position({log: position[log] for log in sorted(position, key=reached.__contains__)[-MAX_LOGS:]})


def answer(consistency: Consistency | None) -> tuple[tuple[str, str], ...]:
    """The trailers of a call, or the headers of its answer. A plain server has none."""
    if consistency is None:
        return ()
    stale = f"{max(consistency.stale_seconds, 0.001):.3f}" if consistency.stale_seconds else ""
    told = {REPLICA: "1", POSITION: position_after(consistency), STALE: stale}
    return tuple((name, value) for name, value in told.items() if value)


def strictest(members: Sequence[Consistency]) -> Consistency:
    """A demand whose answer would satisfy each of these."""
    latest = max(members, key=lambda member: member.arrived_at - member.max_staleness)
    positions = {id(member.position): member.position for member in members}  # Equal texts were parsed once.
    return Consistency(_highest(list(positions.values())), latest.max_staleness, arrived_at=latest.arrived_at)


def share(answered: Consistency, members: Sequence[Consistency]) -> None:
    """Tell each member what the `strictest` of them learnt. What is too old for one may do for another."""
    for member in members:
        member.reached.update(answered.reached)
        if member.max_staleness <= max(answered.stale_seconds, answered.max_staleness):
            member.stale_seconds = answered.stale_seconds


def _highest(positions: Sequence[Mapping[str, int]]) -> dict[str, int]:
    highest: dict[str, int] = {}
    for position in positions:
        for log, number in position.items():
            if number > highest.get(log, -1):
                highest[log] = number
    return highest
