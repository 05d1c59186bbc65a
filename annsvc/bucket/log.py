"""The objects of one log, and the rule for believing them: read the floor afterwards."""

import math
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from annsvc.bucket import framing
from annsvc.bucket.bucket import Bucket
from annsvc.bucket.framing import BadObject, Part

_FIRST_WINDOW, _WINDOW = 4, 8  # How many entries are asked for at once.


class Behind(Exception):
    """The floor has passed what was being read or written, so that proves nothing."""


@dataclass(frozen=True)
class Root:
    floor: int = 0  # Entries up to this one may have been deleted, or created again since.
    checkpoint: int = 0  # The latest, unless its server stopped before saying so here.
    queue: Sequence[Sequence[Any]] = ()  # For each server that waits: its name, its position then, and its patience.


@dataclass(frozen=True)
class Checkpoint:
    """The state after entry `position`. With its defaults, it is the empty state that a log starts from."""

    position: int = 0
    tag: str = ""  # Of that entry.
    base: int = 0  # The `number` of the checkpoint before it.
    notes: Mapping[str, Any] = field(default_factory=dict)
    calls: Mapping[str, int] = field(default_factory=dict)  # Files of recent calls, each with its latest stamp.
    horizon: int = 0  # The latest stamp of any call that is forgotten.
    changed_at: int = 0  # The last entry that had parts.
    content: Mapping[str, Any] = field(default_factory=dict)  # Says what the machine is to load,
    files: Sequence[str] = ()  # from these.
    number: int = 0  # This and the time are those of the entry that lists it.
    time: float = 0.0


@dataclass(frozen=True)
class Entry:
    number: int
    time: float  # Since 1970, by its server's clock, but never before that of the entry before it.
    tag: str  # Its server's name, a dash, and a random part.
    parent: str  # The tag of the entry before it.
    calls: Mapping[str, Sequence[Any]]  # The stamp and the outcome of each.
    notes: Mapping[str, Any]  # None removes one.
    checkpoint: Checkpoint | None
    parts: Sequence[Part]  # For the machine.


class Log:
    def __init__(self, bucket: Bucket, name: str) -> None:
        self.bucket, self.name, self.folder = bucket, name, f"logs/{name}"
        self.last_root = Root()

    def entry_key(self, number: int) -> str:
        return f"{self.folder}/entries/{number:012d}"

    def _missing(self, key: str) -> BadObject:
        return BadObject(f"the object {self.bucket.url}/{key} is missing")

    def is_unused(self) -> bool:
        """A root that was lost must not be made anew, since its floor is not known."""
        return not (self.bucket.get(f"{self.folder}/root") or self.last_listed(0))

    def create(self) -> None:
        self.bucket.put_if(key := f"{self.folder}/root", framing.encode(key, asdict(Root())), None)

    def _versioned_root(self) -> tuple[Root, Any]:
        if (found := self.bucket.get(key := f"{self.folder}/root")) is None:
            raise self._missing(key)
        self.last_root = root = Root(**framing.decode(self.bucket.url, key, found.data)[0])
        return root, found.version

    def root(self) -> Root:
        return self._versioned_root()[0]

    def change_root(self, change: Callable[[Root], Root]) -> None:
        """A change that has been made must leave the root as it is, since a put may be taken for lost."""
        while True:
            root, version = self._versioned_root()
            new, key = change(root), f"{self.folder}/root"
            if new == root or self.bucket.put_if(key, framing.encode(key, asdict(new)), version):
                self.last_root = new
                return

    def check_floor(self, position: int) -> Root:
        """Vouch for whatever entries after `position` have been read or created so far."""
        if (root := self.root()).floor > position:
            raise Behind
        return root

    def append(self, entry: Entry) -> bool:
        """Whether this put created it. If not, an earlier one whose answer was lost may have."""
        header = {name: value for name, value in vars(entry).items() if name not in ("number", "parts")}
        header["checkpoint"], key = entry.checkpoint and vars(entry.checkpoint), self.entry_key(entry.number)
        if is_created := self.bucket.put_if(key, framing.encode(key, header, entry.parts), None):
            self.check_floor(entry.number - 1)
        return is_created

    def last_listed(self, after: int) -> int:
        return max(map(int, self.bucket.list(f"{self.folder}/entries", f"{after:012d}")), default=0)

    def entries(self, after: int, until: float = math.inf, known: float = 0, window: int = 0) -> Iterator[Entry]:
        """In order, up to `until` or the end of the log. Those up to `known` or `until` must exist."""
        known, window = known if math.isinf(until) else until, window or _FIRST_WINDOW
        while after < until:
            keys = [self.entry_key(number) for number in range(after + 1, int(min(after + window, until)) + 1)]
            found = [*self.bucket.map(self.bucket.get, keys), None]
            root, count = self.check_floor(after), found.index(None)
            if not count and after < known:
                raise self._missing(keys[0])
            known = max(known, root.checkpoint, *(after + at for at, each in enumerate(found, 1) if each))
            for key, each in zip(keys[:count], filter(None, found), strict=False):
                yield self._entry(after := after + 1, key, each.data)
            if count < len(keys) and after >= known:
                return
            window = min(2 * window, _WINDOW)

    def _entry(self, number: int, key: str, data: bytes) -> Entry:
        header, parts = framing.decode(self.bucket.url, key, data)
        return Entry(
            number, **header | {"checkpoint": header["checkpoint"] and Checkpoint(**header["checkpoint"])}, parts=parts
        )

    def checkpoint(self, number: int) -> Checkpoint:
        checkpoint = next(self.entries(number - 1, number)).checkpoint if number else Checkpoint()
        assert checkpoint
        return checkpoint

    def history(self) -> Iterator[Checkpoint]:
        """The checkpoints that are kept, from the latest back."""
        root = self.root()
        yield (checkpoint := self.checkpoint(root.checkpoint))
        while checkpoint.number and (checkpoint.base > root.floor or not root.floor):
            yield (checkpoint := self.checkpoint(checkpoint.base))

    def announce(self, checkpoint: int) -> None:
        self.change_root(lambda root: replace(root, checkpoint=max(root.checkpoint, checkpoint)))

    def upload(self, base: int, header: Any, parts: Sequence[Part] = ()) -> str:
        """A file for a checkpoint that is to follow `base`. Returns its name."""
        key = f"{self.folder}/files/{(name := f'{base:012d}-{secrets.token_hex(8)}')}"
        self.bucket.put(key, framing.encode(key, header, parts))
        return name

    def download(self, checkpoint: Checkpoint, name: str) -> tuple[Any, list[Part]]:
        if (found := self.bucket.get(key := f"{self.folder}/files/{name}")) is None:
            self.check_floor(checkpoint.position)
            raise self._missing(key)
        return framing.decode(self.bucket.url, key, found.data)
