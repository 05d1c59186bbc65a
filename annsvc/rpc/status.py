"""Errors as gRPC statuses and back, with their exact class."""

from typing import Any

import grpc

from annsvc import errors

_ERROR, _HINT = "annsvc-error", "annsvc-hint"
_NOT_STARTED, _SPLIT, _SCHEMA = "not-started", "split", "schema"
BROKEN_WRITE = "Internal error from Core"  # What `grpc.aio` says when a call ends under a write.
# A client drops a status whose trailers pass 8 KiB, and percent-encoding can triple the text.
_MAX_DETAIL_BYTES = 2000

_BY_NAME: dict[str, type[errors.Error]] = {
    name: kind for name, kind in vars(errors).items() if isinstance(kind, type) and issubclass(kind, errors.Error)
}
_BY_STATUS = {kind.status: kind for kind in reversed(_BY_NAME.values())}  # The base class wins.


class Overloaded(errors.ResourceExhausted):
    """Every slot is taken, so the call was not started."""


class NotServing(errors.Unavailable):
    """The server is starting or stopping, so the call was not started."""


class AnswerTooLarge(errors.ResourceExhausted):
    """The answer would not fit a message, though the answers to parts of the request might."""


class SchemaChanged(errors.NotFound):
    """The name stands for a collection with another schema than the client expects, so the call was not started."""


_HINTS = {Overloaded: _NOT_STARTED, NotServing: _NOT_STARTED, AnswerTooLarge: _SPLIT, SchemaChanged: _SCHEMA}


def name_of(error: errors.Error) -> str:
    """The name of the nearest public class."""
    return next(kind.__name__ for kind in type(error).__mro__ if _BY_NAME.get(kind.__name__) is kind)


def named(name: str, message: str) -> errors.Error:
    return _BY_NAME.get(name, errors.Error)(message)


def printable(error: errors.Error) -> str:
    """The error's message, which may quote a lone surrogate, as valid UTF-8."""
    return str(error).encode(errors="backslashreplace").decode()


def of(error: errors.Error) -> tuple[grpc.StatusCode, str, tuple[tuple[str, str], ...]]:
    """The code, details and trailers of a call that fails with this error."""
    details = printable(error)
    if len(raw := details.encode()) > _MAX_DETAIL_BYTES:
        details = raw[:_MAX_DETAIL_BYTES].decode(errors="ignore") + "..."
    trailers = [(_ERROR, name_of(error))]
    if hint := _HINTS.get(type(error)):
        trailers.append((_HINT, hint))
    return grpc.StatusCode[error.status], details, tuple(trailers)


def _trailers(failure: Any) -> dict[str, str]:
    return dict(tuple(failure.trailing_metadata() or ()))


def is_ours(failure: Any) -> bool:
    """Whether annsvc's server failed this call, as against gRPC, the network or a proxy."""
    return _ERROR in _trailers(failure)


def never_started(failure: Any) -> bool:
    """Whether it is certain that the server did nothing of this failed call."""
    if is_ours(failure):
        return _trailers(failure).get(_HINT) == _NOT_STARTED
    if failure.code() is grpc.StatusCode.UNAVAILABLE:
        return (failure.details() or "").startswith("failed to connect to all addresses")
    return failure.code() is grpc.StatusCode.RESOURCE_EXHAUSTED  # gRPC's own backlog was full.


def to_error(failure: Any, address: str) -> errors.Error:
    """The annsvc error for a `grpc.RpcError`."""
    trailers, details, code = _trailers(failure), failure.details() or "", failure.code().name
    if hinted := {_SPLIT: AnswerTooLarge, _SCHEMA: SchemaChanged}.get(trailers.get(_HINT, "")):
        return hinted(details)
    if trailers.get(_ERROR) in _BY_NAME:
        return named(trailers[_ERROR], details)
    if "status: 413" in details:
        return errors.ResourceExhausted(
            f"a proxy at {address} refused the request as too large; in nginx, set client_max_body_size 0"
        )
    if code == "INTERNAL" and "RST_STREAM" in details:
        return errors.Error(
            f"the call to {address} was cut off; if nginx stands between, set its client_max_body_size 0 ({details})"
        )
    if code == "INTERNAL" and details == BROKEN_WRITE:
        return errors.Unavailable(f"the call to {address} ended while a request was being sent, and the cause was lost")
    explanation = {
        "UNAVAILABLE": f"cannot reach the server at {address}; check that it runs, that this is its gRPC port "
        "and not its HTTP one, and that the TLS options match",
        "CANCELLED": f"the server at {address} ended the call: it is stopping, the key was revoked, or this client "
        "stalled for too long",
        "DEADLINE_EXCEEDED": f"the server at {address} did not answer in time",
        "UNIMPLEMENTED": f"the server at {address} does not know this call; it is not annsvc, or an older one",
    }.get(code, f"the call to {address} failed")
    return _BY_STATUS.get("UNAVAILABLE" if code == "CANCELLED" else code, errors.Error)(f"{explanation} ({details})")
