"""A shard's writes on their way to its log. Those that wait together share an entry."""

import threading
import time
import zlib
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial

from annsvc.bucket import effects
from annsvc.bucket.follower import Proposal
from annsvc.bucket.framing import Part
from annsvc.bucket.ledger import Call
from annsvc.bucket.objects import LARGE_BYTES
from annsvc.bucket.replica import Notes, Replica
from annsvc.errors import Error, InvalidArgument, NotFound, Unavailable
from annsvc.inputs.rows import to_json
from annsvc.runtime import consistency
from annsvc.shard.local import STALLED_SECONDS
from annsvc.shard.opener import Opener
from annsvc.shard.state import State
from annsvc.shard.write_queue import Waiting, WriteQueue
from annsvc.shard.writes import Resolution, Write

DROPPED, _LOAD = "dropped", "load/"  # Notes.
_SHARED_BYTES = 8 << 20
_GATHERING = 0.25  # The longest wait for company, as a share of the last commit's time.


def is_loading(notes: Notes) -> bool:
    return any(key.startswith(_LOAD) and time.time() - at < STALLED_SECONDS for key, at in notes.items())


class Writer:
    def __init__(self, name: str, replica: Replica, opener: Opener) -> None:
        self._name, self._replica, self._opener = name, replica, opener
        self._queue = WriteQueue[tuple[Call, Write]]()
        self._crowd, self._seconds = 0, 0.0  # How many were waiting when the last commit ended, and its time.

    def write(self, write: Write) -> int:
        name = demand.call if (demand := consistency.current.get()) else ""
        count = self._queue.submit((Call.of(name, name and _digest(write)), write), self._lead)
        self._replica.tell_position()
        return count

    def _lead(self, own: Waiting[tuple[Call, Write]]) -> None:
        # The callers of the last commit are about to write again. Without them, two half crowds would take turns.
        until = time.monotonic() + _GATHERING * self._seconds
        while len(self._queue.waiting) < self._crowd and time.monotonic() < until:
            time.sleep(0.001)
        group, room, started = [own], _SHARED_BYTES - own.content[1].nbytes, time.monotonic()
        for other in self._queue.others(own):
            if (room := room - other.content[1].nbytes) >= 0:
                group.append(other)
        writes = dict(waiting.content for waiting in group)
        try:
            with ExitStack() as after:
                outcomes = self._replica.commit(list(writes), partial(self._propose, writes, after))
        except Unavailable as error:  # Else each would wait as long again to learn the same.
            outcomes = {call: Unavailable(*error.args) for call in writes}
        for waiting in group:
            waiting.outcome = outcomes.get(waiting.content[0])
        self._crowd, self._seconds = len(self._queue.waiting), min(time.monotonic() - started, 1)

    def _propose(self, writes: dict[Call, Write], after: ExitStack, calls: list[Call]) -> Proposal:
        if DROPPED in self._replica.notes:
            return Proposal({call: NotFound(f'collection "{self._name}" was dropped') for call in calls})
        outcomes: dict[Call, int | Error] = {}
        with self._opener as state:
            resolution = Resolution(state.snapshot)
            for call in calls:
                try:
                    if (count := resolution.take(writes[call])) is not None:
                        outcomes[call] = count
                except InvalidArgument as error:
                    outcomes[call] = error
            # Once it is in the log, an entry that no replica can apply would stop them all.
            state.store.check_room(sum(len(writes[call].batch or ()) for call in outcomes))
            loads = {f"{_LOAD}{writes[call].load}": time.time() for call in outcomes if writes[call].load}
            parts = effects.parts_of(resolution)
            if parts and len(parts[0]) > LARGE_BYTES:  # The cache's disk then works while the bucket does.
                (thread := threading.Thread(target=_write_ahead, args=(state, parts), name="annsvc-cache")).start()
                after.callback(thread.join)
            return Proposal(outcomes, loads, parts)

    def end_load(self, load: str) -> None:
        def ended(notes: Notes) -> Notes:
            loads = {key: at for key, at in notes.items() if key.startswith(_LOAD)}
            return {key: None for key, at in loads.items() if key == _LOAD + load or not is_loading({key: at})}

        if _LOAD + load in self._replica.notes:
            self._replica.change_notes(ended)


def _write_ahead(state: State, parts: Sequence[Part]) -> None:
    with suppress(Error), state.writing() as store:  # The commit meets any failure again.
        store.write_ahead(effects.unpack_vectors(parts[0], state.schema))


def _digest(write: Write) -> int:
    """A name that is used again for other rows must not make them vanish."""
    rest = [None if write.ids is None else write.ids.tolist(), write.where, write.patches, write.settings]
    digest = zlib.crc32(to_json(rest).encode(errors="surrogatepass"))
    # The batches of a load are named by our own code, so their vectors need not be read.
    for part in effects.pack_batch(write.batch)[bool(write.load) :] if write.batch else ():
        digest = zlib.crc32(part, digest)
    return digest
