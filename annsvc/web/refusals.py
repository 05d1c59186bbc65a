"""Errors as HTTP statuses, and the checks that keep other sites' pages away from a server that has no key."""

import ipaddress
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from annsvc import errors
from annsvc.rpc import status

Headers = Mapping[bytes, bytes]
_JSON = (b"application/json",)
_JSON_LINES = (b"application/jsonl", b"application/x-ndjson", *_JSON)


class WrongMethod(errors.InvalidArgument):
    """The path exists, but not for this method."""

    def __init__(self, path: str, allowed: Iterable[str]) -> None:
        self.allowed = ", ".join(allowed)
        super().__init__(f"{path:.200} takes {self.allowed}")


class WrongContentType(errors.InvalidArgument):
    """The body is not declared as JSON, plain or gzipped."""


class TooLarge(errors.ResourceExhausted):
    """The request's body, or a line of it, is beyond the message limit."""


STATUSES: dict[type, int] = {
    errors.InvalidArgument: 400,
    errors.Unauthenticated: 401,
    errors.PermissionDenied: 403,
    errors.NotFound: 404,
    WrongMethod: 405,
    errors.DeadlineExceeded: 408,
    errors.AlreadyExists: 409,
    errors.FailedPrecondition: 409,
    TooLarge: 413,
    status.AnswerTooLarge: 413,
    WrongContentType: 415,
    errors.ResourceExhausted: 429,
    errors.Cancelled: 499,
    errors.Error: 500,
    errors.Unavailable: 503,
}


def status_of(error: errors.Error) -> int:
    return next(STATUSES[kind] for kind in type(error).__mro__ if kind in STATUSES)


def body_of(error: errors.Error) -> dict[str, Any]:
    return {"error": status.name_of(error), "message": status.printable(error)}


def headers_of(error: errors.Error) -> list[tuple[bytes, bytes]]:
    if isinstance(error, errors.Unauthenticated):
        return [(b"www-authenticate", b"Bearer")]
    if isinstance(error, status.Overloaded | status.NotServing):
        return [(b"retry-after", b"1")]
    return [(b"allow", error.allowed.encode())] if isinstance(error, WrongMethod) else []


def check_content_type(headers: Headers, lines: bool) -> None:
    """A browser sends these types to another site only if that site agrees, and this one never does."""
    accepted = _JSON_LINES if lines else _JSON
    given = headers.get(b"content-type", b"")
    if given not in accepted and given.partition(b";")[0].strip().lower() not in accepted:
        raise WrongContentType(f'send the header "Content-Type: {accepted[0].decode()}", even with no body')
    if (encoding := headers.get(b"content-encoding", b"").lower()) in (b"deflate", b"br", b"zstd"):
        raise WrongContentType(f"the body is compressed with {encoding.decode()}; use gzip, or send it uncompressed")


def check_site(headers: Headers, names: frozenset[str], is_page: bool) -> None:
    """Refuse what a page of another site makes a browser send. A link from there to one of our pages is harmless.

    Such a site can also point a name of its own at this server, which makes its requests look like the console's.
    It cannot do so with an address, or with one of `names`.
    """
    host, origin = headers.get(b"host", b""), headers.get(b"origin")
    if not _is_ours(host, names):
        raise errors.PermissionDenied(
            f"a server with no API key does not answer to the host {host_name(host)!r:.100}; "
            "if that name is yours, start it with --http-allow-host"
        )
    if origin is None:
        foreign = not is_page and headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
    else:  # Behind a proxy the Host may be rewritten, so then only the browser can vouch for the origin.
        site = origin.partition(b"://")[2]
        foreign = site != host and not (host_name(site) in names and headers.get(b"sec-fetch-site") == b"same-origin")
    if foreign:
        raise errors.PermissionDenied("a server with no API key does not answer pages of other sites")


def host_name(host: bytes) -> str:
    text = host.decode("latin-1").lower()
    return text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]


@lru_cache(64)
def _is_ours(host: bytes, names: frozenset[str]) -> bool:
    try:
        ipaddress.ip_address(host_name(host))
    except ValueError:
        return host_name(host) in names
    return True
