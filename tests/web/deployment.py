"""The console of a database in this process: plain, with TLS, or below the path prefix of a proxy."""

import ssl
import threading
from contextlib import ExitStack, closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from annsvc import web
from annsvc.rpc.certificates import Certificates
from annsvc.rpc.keys import KeyRing
from annsvc.rpc.server import ServerOptions, serving
from tests.support.http_client import connection_to

PREFIX = "/tools/vectors"


@contextmanager
def console_of(database, pki=None, proxied=False):
    """Gives the `url`, the `db` and the server's `gate`. With `pki`, the server and the proxy both speak TLS."""
    site, tls = SimpleNamespace(db=database), Certificates(pki / "server.pem", pki / "server.key") if pki else None

    @contextmanager
    def front(gate, grpc_address):
        with web.serving(gate, grpc_address, web.HttpOptions("127.0.0.1:0", 60, (), tls)) as site.url:
            site.gate = gate
            yield site.url

    with ExitStack() as stack:
        options = ServerOptions("127.0.0.1:0", KeyRing(["the-writer"]))
        stack.enter_context(serving(database, options, lambda: None, {"http": front}))
        if proxied:
            site.url = stack.enter_context(_proxy(site.url, pki))
        yield site


@contextmanager
def _proxy(upstream, pki):
    """It passes on only what lies below the prefix, which it strips, and it rewrites the Host."""
    trust, own = ssl.create_default_context(cafile=pki / "ca.pem"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    own.load_cert_chain(pki / "server.pem", pki / "server.key")

    class Forward(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_GET(self):
            if not self.path.startswith(f"{PREFIX}/"):
                return self.send_error(404)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {name: value for name, value in self.headers.items() if name.lower() != "host"}
            with closing(connection_to(upstream, trust)) as connection:
                connection.request(self.command, self.path.removeprefix(PREFIX), body or None, headers)
                answer = connection.getresponse()
                self.send_response_only(answer.status)
                for header in answer.getheaders():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(answer.read())

        do_POST = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Forward) as server:
        server.socket = own.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"https://127.0.0.1:{server.server_port}{PREFIX}"
        finally:
            server.shutdown()
