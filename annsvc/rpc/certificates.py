"""A server's TLS files, which can be read again while it runs. Connections that are open keep what they began with."""

import ssl
from typing import Any

import grpc

from annsvc.errors import InvalidArgument
from annsvc.rpc import network
from annsvc.rpc.network import File


class _Switch(ssl.SSLContext):
    """Hands each new connection of an event loop to the context that is `current`."""

    current: ssl.SSLContext

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*arguments, **options)


class Certificates:
    """`credentials` are for gRPC, and `context` is for HTTP."""

    def __init__(self, cert: File | None, key: File | None, client_ca: File | None = None) -> None:
        if cert is None and key is None:
            raise InvalidArgument("mutual TLS needs the server's own certificate and key as well")
        self._files, self.context = (cert, key, client_ca), _Switch(ssl.PROTOCOL_TLS_SERVER)
        self._unfetched: list[grpc.ServerCertificateConfiguration] = []
        self.reload()
        self.credentials = grpc.dynamic_ssl_server_credentials(self._fetch(), self._fetch, client_ca is not None)

    def reload(self) -> None:
        """If any file is bad, this raises and nothing changes."""
        cert, key, client_ca = self._files
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        identity, authority = network.identity(cert, key, context), network.authority(client_ca, context)
        context.verify_mode = ssl.CERT_NONE if client_ca is None else ssl.CERT_REQUIRED
        self._unfetched = [grpc.ssl_server_certificate_configuration([identity], authority)]
        self.context.current = context

    def _fetch(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake, and keeps what it has if it is given None."""
        try:
            return self._unfetched.pop()
        except IndexError:
            return None
