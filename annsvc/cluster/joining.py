"""Join a Ray cluster as a front."""

import logging
import os
import socket

import ray
from ray.exceptions import AuthenticationError, RayError

from annsvc.cluster.calls import PATIENCE_SECONDS
from annsvc.errors import FailedPrecondition, InvalidArgument, Unauthenticated, Unavailable

log = logging.getLogger("annsvc")


def join(address: str, place: object) -> None:
    """Fronts that name the same place, a folder or a bucket, find the same actors."""
    if address != "auto":
        _check_reachable(address)
    try:
        ray.init(address, namespace=f"annsvc:{place}", log_to_driver=False, configure_logging=False)
    except AuthenticationError as error:
        raise Unauthenticated(f"Ray at {address} refused this server: {error}") from None
    except (ConnectionError, RuntimeError, ValueError, RayError) as error:
        raise FailedPrecondition(
            f"cannot join Ray at {address}: {error} (this machine must be a node of that cluster)"
        ) from None
    if os.environ.get("RAY_AUTH_MODE", "").lower() != "token":
        log.warning("RAY_AUTH_MODE is not token: without it, anyone who reaches Ray's ports can run code there")


def _check_reachable(address: str) -> None:
    """Ray itself would keep trying for minutes."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65_535:
        raise InvalidArgument(f'give the HOST:PORT of a running Ray head, or "auto", not {address!r}')
    try:
        socket.create_connection((host.strip("[]"), int(port)), PATIENCE_SECONDS).close()
    except OSError as error:
        raise Unavailable(f"no Ray head answers at {address} ({error}); start one with ray start --head") from None
