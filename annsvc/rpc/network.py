"""Addresses, TLS files and channels."""

import ipaddress
import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc

from annsvc.errors import InvalidArgument

File = str | os.PathLike[str]
PING_MS, PING_TIMEOUT_MS = 15_000, 10_000


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    bare = host.removeprefix("[").removesuffix("]")
    plain = bare and "/" not in bare and (":" not in bare or host == f"[{bare}]")
    if not (plain and port.isascii() and port.isdecimal() and len(port) <= 5 and int(port) <= 65_535):
        raise InvalidArgument(f"{address!r:.100} is not an address: use HOST:PORT, such as 127.0.0.1:50051")
    return bare, int(port)


def with_port(address: str, port: int) -> str:
    return f"{address.rpartition(':')[0]}:{port}"


def is_loopback(address: str) -> bool:
    """No name but localhost counts: what another resolves to can change."""
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


# gRPC takes a bad TLS file in silence and then fails every handshake, so OpenSSL reads each one first,
# into `context` if that is given.


def authority(ca: File | None, context: ssl.SSLContext | None = None) -> bytes | None:
    if ca is None:
        return None
    try:
        (context or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)).load_verify_locations(ca)
    except OSError as error:
        raise InvalidArgument(f"cannot read a PEM certificate authority from {ca}: {error}") from None
    return Path(ca).read_bytes()


def identity(cert: File | None, key: File | None, context: ssl.SSLContext | None = None) -> tuple[bytes, bytes]:
    if cert is None or key is None:
        raise InvalidArgument("a TLS certificate and its key go together: give both")
    try:
        (context or ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InvalidArgument(
            f"cannot read a PEM certificate from {cert} and its unencrypted key from {key}: {error}"
        ) from None
    return Path(key).read_bytes(), Path(cert).read_bytes()


@dataclass(frozen=True)
class Target:
    """How to reach a server."""

    address: str
    credentials: grpc.ChannelCredentials | None

    def channel(self, api: Any = grpc) -> Any:
        """A channel of `grpc` or `grpc.aio` that connects on first use."""
        options = [
            ("grpc.max_receive_message_length", -1),  # The server holds its answers to its own limit.
            ("grpc.enable_http_proxy", int(not is_loopback(self.address))),
            # With no policy given, gRPC repeats just the calls that no server took, as after a proxy's GOAWAY.
            ("grpc.enable_retries", 1),
            ("grpc.service_config_disable_resolution", 1),
            ("grpc.enable_channelz", 0),
            ("grpc.use_local_subchannel_pool", 1),  # Else a new client would inherit another's back-off.
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 1000),
            # Pings keep an idle connection through a firewall, and find a dead one before the next call does.
            ("grpc.keepalive_time_ms", PING_MS),
            ("grpc.keepalive_timeout_ms", PING_TIMEOUT_MS),
            ("grpc.http2.ping_timeout_ms", PING_TIMEOUT_MS),
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.max_pings_without_data", 0),
        ]
        if self.credentials is None:
            return api.insecure_channel(f"dns:///{self.address}", options)
        return api.secure_channel(f"dns:///{self.address}", self.credentials, options)


def target(
    address: str,
    tls: bool = False,
    tls_ca: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
) -> Target:
    """Any TLS file implies `tls`."""
    if not isinstance(address, str):
        raise InvalidArgument(f'the address is a string such as "127.0.0.1:50051", not {address!r:.60}')
    split_address(address)
    if not (tls or tls_ca or tls_cert or tls_key):
        return Target(address, None)
    key, cert = identity(tls_cert, tls_key) if tls_cert or tls_key else (None, None)
    return Target(address, grpc.ssl_channel_credentials(authority(tls_ca), key, cert))


def targets(addresses: str | Sequence[str], *tls: Any, **named: Any) -> list[Target]:
    """For a list of addresses, or one string with commas between them. The rest is as for `target`."""
    if isinstance(addresses, str):
        addresses = [address.strip() for address in addresses.split(",")]
    if not (isinstance(addresses, Sequence) and addresses):
        raise InvalidArgument(f'give an address such as "127.0.0.1:50051", or a list of them, not {addresses!r:.60}')
    return list({each.address: each for each in (target(address, *tls, **named) for address in addresses)}.values())
