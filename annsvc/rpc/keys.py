"""API keys: how a client presents one, and how the server checks it.

A line of a file of keys is a key, and after it the collections to which it is limited, if any: `KEY tenant-a shared-*`.
"""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from annsvc.errors import InvalidArgument, Unauthenticated

HEADER = "authorization"
# The mark of a restore keeps only the first 100 characters of a long name, so a longer prefix could not claim its own.
_PATTERN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}|([A-Za-z0-9][A-Za-z0-9_.-]{0,99})?\*")
_STAMPED = re.compile(r"([0-9]{13})-[0-9a-f]{16}")


class Grant(NamedTuple):
    """What a key may do."""

    may_write: bool = True
    patterns: frozenset[str] = frozenset()  # Names, and prefixes that end in "*". With none, it has every collection.
    digest: bytes = b""  # Of the key. A server without keys has none.

    def covers(self, other: "Grant") -> bool:
        reaches = not self.patterns or (bool(other.patterns) and other.patterns <= self.patterns)
        return reaches and self.may_write >= other.may_write

    def own_call(self, name: str) -> str:
        """The name of a call, made such that no other key can send it. One that tells its time still does."""
        if not self.patterns:
            return name
        own = hashlib.sha256(self.digest + name.encode()).hexdigest()
        return f"{stamped[1]}-{own[:16]}" if (stamped := _STAMPED.fullmatch(name)) else own[:32]


def _checked(key: object, source: str) -> str:
    if not isinstance(key, str) or not re.fullmatch(r"[!-~]{1,1024}", key):
        raise InvalidArgument(f"{source} must be 1 to 1,024 printable ASCII characters, without spaces")
    return key


def _checked_line(line: str, source: str) -> str:
    """An error quotes nothing, since any word may be a part of a key."""
    key, *patterns = line.split()
    _checked(key, f"the key on {source}")
    for number, pattern in enumerate(patterns, 2):
        if not _PATTERN.fullmatch(pattern):
            raise InvalidArgument(
                f"word {number} on {source} must be a collection's name, or up to 100 of its first characters and a *"
            )
    return line


def credentials(key: str | None) -> tuple[tuple[str, str], ...] | None:
    """The metadata of a call made with `key`."""
    return None if key is None else ((HEADER, f"Bearer {_checked(key, 'the API key')}"),)


def read_keys(from_environment: str | None, file: Path | None) -> tuple[str, ...]:
    """The one key of an environment variable, and the lines of a file, in which # starts a line of comment."""
    keys = [_checked(from_environment.strip(), "the API key in the environment")] if from_environment else []
    if file is not None:
        lines = enumerate(map(str.strip, file.read_text("utf-8-sig", "replace").splitlines()), 1)
        found = [_checked_line(line, f"line {number} of {file}") for number, line in lines if line and line[0] != "#"]
        if not found:
            raise InvalidArgument(f"{file} holds no API key; put one on each line")
        keys += found
    return tuple(keys)


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="replace")).digest()


class KeyRing:
    """Made from lines of keys. It looks up digests, so that timing tells nothing of a key or its length."""

    def __init__(self, read_write: Iterable[str] = (), read_only: Iterable[str] = ()) -> None:
        self.grants: dict[bytes, Grant] = {}
        for may_write, lines in ((True, read_write), (False, read_only)):
            for key, *patterns in map(str.split, lines):
                grant = Grant(may_write, frozenset(() if "*" in patterns else patterns), _digest(key))
                if (earlier := self.grants.setdefault(grant.digest, grant)).may_write != may_write:
                    raise InvalidArgument("one API key is given as both read-write and read-only")
                if earlier != grant:
                    raise InvalidArgument("one API key is given twice, with different collections; put all on one line")

    def __bool__(self) -> bool:
        return bool(self.grants)

    def replace_with(self, other: "KeyRing") -> None:
        if self and not other:
            raise InvalidArgument("a server that has API keys cannot be left without any")
        self.grants = other.grants

    def authenticate(self, authorization: str | None) -> Grant:
        """Raises `Unauthenticated` unless the call's key may at least read."""
        scheme, _, key = (authorization or "").partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthenticated(
                'this server needs an API key: send the header "Authorization: Bearer KEY"; '
                "in Python, give api_key= to connect; for a command, set ANNSVC_API_KEY"
            )
        if (grant := self.grants.get(_digest(key))) is None:
            raise Unauthenticated("the API key is not one of this server's")
        return grant
