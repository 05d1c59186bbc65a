"""API keys: how a client presents one, and how the server checks it."""

import hashlib
import hmac
import re
from collections.abc import Iterable
from pathlib import Path

from annsvc.errors import InvalidArgument, Unauthenticated

HEADER = "authorization"


def _checked(key: object, source: str) -> str:
    if not isinstance(key, str) or not re.fullmatch(r"[!-~]{1,1024}", key):
        raise InvalidArgument(f"{source} must be 1 to 1,024 printable ASCII characters, without spaces")
    return key


def credentials(key: str | None) -> tuple[tuple[str, str], ...] | None:
    """The metadata of a call made with `key`."""
    return None if key is None else ((HEADER, f"Bearer {_checked(key, 'the API key')}"),)


def read_keys(from_environment: str | None, file: Path | None) -> tuple[str, ...]:
    """The one key of an environment variable, and those of a file: one a line, with # for comments."""
    keys = [_checked(from_environment.strip(), "the API key in the environment")] if from_environment else []
    if file is not None:
        lines = enumerate(map(str.strip, file.read_text("utf-8-sig", "replace").splitlines()), 1)
        found = [_checked(line, f"line {number} of {file}") for number, line in lines if line and line[0] != "#"]
        if not found:
            raise InvalidArgument(f"{file} holds no API key; put one on each line")
        keys += found
    return tuple(keys)


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="replace")).digest()


class KeyRing:
    """Compares digests, and always all of them, so that timing tells nothing of a key or its length."""

    def __init__(self, read_write: Iterable[str] = (), read_only: Iterable[str] = ()) -> None:
        self._may_write = dict.fromkeys(map(_digest, read_write), True)
        for digest in map(_digest, read_only):
            if self._may_write.setdefault(digest, False):
                raise InvalidArgument("one API key is given as both read-write and read-only")

    def __bool__(self) -> bool:
        return bool(self._may_write)

    def authenticate(self, authorization: str | None) -> bool:
        """Whether the call's key may write. Raises `Unauthenticated` unless it may at least read."""
        scheme, _, key = (authorization or "").partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthenticated(
                'this server needs an API key: send the header "Authorization: Bearer KEY"; '
                "in Python, give api_key= to connect; for a command, set ANNSVC_API_KEY"
            )
        given = _digest(key)
        matches = [may_write for digest, may_write in self._may_write.items() if hmac.compare_digest(given, digest)]
        if not matches:
            raise Unauthenticated("the API key is not one of this server's")
        return matches[0]
