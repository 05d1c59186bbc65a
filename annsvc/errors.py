"""The errors that annsvc raises, the same embedded and remote. `status` names the gRPC status code."""


class Error(Exception):
    """The base of every annsvc error."""

    status = "INTERNAL"


class InvalidArgument(Error, ValueError):
    """The input is wrong, and nothing of the call was stored."""

    status = "INVALID_ARGUMENT"


class NotFound(Error, LookupError):
    """No such collection, row, job or file."""

    status = "NOT_FOUND"


class AlreadyExists(Error):
    """The name is taken."""

    status = "ALREADY_EXISTS"


class FailedPrecondition(Error):
    """The call is well formed, but the state of the collection, folder or installation rules it out."""

    status = "FAILED_PRECONDITION"


class TargetNotMet(FailedPrecondition):
    """No index within the given bounds reaches the recall. The message says what can be reached."""


class ResourceExhausted(Error):
    """The disk or a queue is full, or the request implies more work than the limits allow."""

    status = "RESOURCE_EXHAUSTED"


class DataLoss(Error):
    """Stored data is damaged."""

    status = "DATA_LOSS"


class Cancelled(Error):
    """The job or call was cancelled."""

    status = "CANCELLED"


class DeadlineExceeded(Error, TimeoutError):
    """Time ran out. A write may still have been stored; repeating it is safe."""

    status = "DEADLINE_EXCEEDED"


class Unavailable(Error):
    """The server or a shard cannot be reached."""

    status = "UNAVAILABLE"


class StaleWarning(UserWarning):
    """A replica could not reach its bucket, so what it answered may be older than `max_staleness`."""


class Unauthenticated(Error):
    """The API key is missing or wrong."""

    status = "UNAUTHENTICATED"


class PermissionDenied(Error):
    """The key, or the process, may not do this."""

    status = "PERMISSION_DENIED"
