"""What a call asks of a replica, and what it learns from one. A plain data folder reads none of it.

Whoever receives a call makes it `current`. A log is known by its name, and a position in it is an entry's number.
"""

import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

DEFAULT_STALENESS = 1.0


@dataclass(eq=False, slots=True)
class Consistency:
    position: Mapping[str, int] = field(default_factory=dict)  # The caller's own writes, which it must see.
    max_staleness: float = DEFAULT_STALENESS  # Others' writes may be missed for so many seconds before it arrived.
    call: str = ""  # Names a write, which is then applied once however often it is sent.
    arrived_at: float = field(default_factory=time.monotonic)
    reached: dict[str, int] = field(default_factory=dict)  # The answer: where the call's writes lie,
    stale_seconds: float = 0.0  # and the age of what it read, if that is more than it allowed.


current: ContextVar[Consistency | None] = ContextVar("consistency", default=None)


def new_call() -> str:
    """A name for a write: the milliseconds since 1970, and 64 random bits."""
    return f"{time.time_ns() // 1_000_000:013d}-{secrets.token_hex(8)}"


@contextmanager
def demanding(consistency: Consistency | None) -> Iterator[None]:
    token = current.set(consistency)
    try:
        yield
    finally:
        current.reset(token)
