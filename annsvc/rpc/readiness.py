"""Asking a server whether it serves, and waiting for one that is starting."""

import math
import time
from collections.abc import Callable

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from annsvc.errors import Error
from annsvc.rpc import status
from annsvc.rpc.network import Target

UNBOUND_SECONDS = 15.0  # A server that was started a moment ago has not taken its port yet.
_STARTING_SECONDS = 600.0
_STEP_SECONDS = 0.2
ASK_SECONDS = 3.0


def health(target: Target, timeout: float) -> str:
    """The server's own word: SERVING or NOT_SERVING."""
    with target.channel() as channel:
        try:
            response = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=timeout)
        except grpc.RpcError as failure:
            raise status.to_error(failure, target.address) from None
    return response.ServingStatus.Name(response.status)


def wait_for_start(target: Target, timeout: float | None, say: Callable[[str], object]) -> None:
    """Return once the server serves, or waiting cannot help. What is wrong is left for the first call to report."""
    started, said, most = time.monotonic(), "", timeout or math.inf
    while True:
        try:
            if health(target, min(most, ASK_SECONDS)) == "SERVING":
                return
            patience, reason = _STARTING_SECONDS, "which is starting"
        except Error as error:
            if "connection refused" not in str(error).lower():
                return
            patience, reason = UNBOUND_SECONDS, "where nothing listens yet"
        if time.monotonic() - started >= min(most, patience):
            return
        if reason != said:
            say(f"Waiting for the server at {target.address}, {(said := reason)}.")
        time.sleep(_STEP_SECONDS)
