"""The turn to do a shard's long work. It is a note in the log, and only saves work: two holders do no harm."""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from annsvc.bucket.replica import Notes, Replica
from annsvc.errors import AlreadyExists, Error
from annsvc.runtime import limits, progress

LAPSE_SECONDS = limits.setting("LEASE_SECONDS", 20)
RENEW_SECONDS = LAPSE_SECONDS / 4
_NOTE = "lease"


def is_alive(note: Notes | None) -> bool:
    return bool(note and abs(time.time() - note["at"]) < LAPSE_SECONDS)


def is_taken(replica: Replica) -> bool:
    return is_alive(replica.notes.get(_NOTE))


@contextmanager
def held(replica: Replica) -> Iterator[bool]:
    """Whether it was free."""
    holder, done = secrets.token_hex(4), threading.Event()

    def claim(notes: Notes) -> Notes:
        if is_alive(note := notes.get(_NOTE)) and note and note["holder"] != holder:
            raise AlreadyExists("another server has the lease")
        return {_NOTE: {"holder": holder, "at": time.time()}}

    def renew() -> None:
        while not done.wait(RENEW_SECONDS):
            with suppress(Error):
                replica.change_notes(lambda notes: {} if done.is_set() else claim(notes))

    try:
        replica.change_notes(claim)
    except AlreadyExists:
        done.set()
    if done.is_set():
        yield False
        return
    threading.Thread(target=renew, name="annsvc-lease", daemon=True).start()
    try:
        yield True
    finally:
        done.set()
        with suppress(Error), progress.watched_by(None):
            replica.change_notes(lambda notes: {_NOTE: None} if notes.get(_NOTE, {}).get("holder") == holder else {})
