import http.client
import json
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from urllib.parse import urlsplit

import numpy as np
import pytest

import annsvc
from tests.rpc.conftest import pki  # noqa: F401
from tests.support.http_client import http_server
from tests.support.oracle import eventually
from tests.support.server import environment, untested

HEAD = "POST /v1/collections/items/{} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
HEALTH = "GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"


@pytest.fixture
def sent(server):
    """Opens a connection to the server, and sends this much."""
    with ExitStack() as stack:

        def send(text):
            address = urlsplit(server.url)
            connection = stack.enter_context(socket.create_connection((address.hostname, address.port), 120))
            connection.sendall(text.encode())
            return connection

        yield send


def answer(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, json.load(response)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "text/plain; application/json"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ({"Content-Type": None}, 415),
        ({"Content-Encoding": "br"}, 415),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:8080", "Origin": "http://localhost:3000", "Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "127.0.0.1.rebound.example"}, 403),
        ({"Host": "localhost:8080", "Origin": "http://localhost:8080"}, 200),
        ({"Host": "[::1]:8080", "Content-Type": "Application/JSON; charset=utf-8"}, 200),
        ({"Host": "vectors.example", "Origin": "https://vectors.example"}, 200),
        ({"Origin": "https://vectors.example", "Sec-Fetch-Site": "same-origin"}, 200),
    ],
)
def test_without_a_key_only_the_servers_own_pages_get_through(ask, items, headers, status):
    reply = ask("delete", {"ids": [1]}, headers=headers)
    assert (reply.status, items.count()) == (status, 2 if status == 200 else 3)
    assert "Access-Control-Allow-Origin" not in reply.headers


def test_another_site_may_link_to_the_console_but_not_read_or_frame(ask):
    page = ask("/", headers={"Sec-Fetch-Site": "cross-site"})
    policy = page.headers["Content-Security-Policy"]
    assert page.status == 200 and "frame-ancestors 'none'" in policy and "unsafe" not in policy
    assert ask("/", headers={"If-None-Match": page.headers["ETag"]}).status == 304
    assert ask("/v1/collections", headers={"Host": "rebound.example"}).status == 403
    assert ask("/v1/collections/items", verb="OPTIONS", headers={"Origin": "https://other.example"}).status == 403


@pytest.mark.parametrize("depth", [40, 450, 900, 990, 100_000])
def test_deep_nesting_is_refused(ask, items, depth):
    lists, nots = "[" * depth + "]" * depth, '{"$not":' * depth + "{}" + "}" * depth
    for path, body in [
        ("query", f'{{"vector": [1, 2], "where": {nots}}}'),
        ("query", f'{{"vector": [1, 2], "where": {{"$id": {lists}}}}}'),
        ("upsert", f'{{"ids": [9], "vectors": [[1, 2]], "metadata": [{{"a": {lists}}}]}}'),
        ("bulk_index", f'{{"id": 9, "vector": [1, 2], "metadata": {{"a": {lists}}}}}'),
    ]:
        assert ask(path, body).status == 400
    assert items.count() == 3


def test_an_oversized_request_is_refused_before_it_ends(sent, items):
    chunk = f"{1_100_000:x}\r\n" + " " * 1_100_000
    assert answer(sent(HEAD.format("query") + "Content-Length: 1000001\r\n\r\n"))[0] == 413
    for path, advice in (("query", "send less at once"), ("bulk_index", "each row on a line of its own")):
        status, refusal = answer(sent(HEAD.format(path) + f"Transfer-Encoding: chunked\r\n\r\n{chunk}"))
        assert status == 413 and advice in refusal["message"]
    assert answer(sent(HEAD.format("query") + "Filler: " + "x" * 66_000))[0] == 431


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("nonsense", "method"),
        ("CONNECT localhost:1 HTTP/1.1", "no proxy"),
        ("PRI * HTTP/2.0\r\n\r\nSM", "gRPC has a port"),
        ("GET /health HTTP/1.1\r\nContent-Length: many", "Content-Length"),
    ],
)
def test_what_is_no_plain_request_is_refused_with_its_own_cause(sent, start, cause):
    status, refusal = answer(sent(f"{start}\r\n\r\n"))
    assert status == 400 and cause in refusal["message"]
    assert ("gRPC" in refusal["message"]) == start.startswith("PRI")


def test_slow_requests_are_refused_while_others_are_served(sent, ask, items):
    silent, head, body = sent(""), sent(HEAD.format("query")), sent(HEAD.format("query") + "Content-Length: 9\r\n\r\n{")
    assert ask("count", {}).json == {"count": 3}
    assert [answer(connection)[0] for connection in (head, body)] == [408, 408]
    with pytest.raises(ConnectionError):
        answer(silent)


def test_idle_connections_cannot_lock_a_caller_out(sent, ask, items):
    first = sent(HEALTH)
    assert answer(first)[0] == 200
    for _ in range(520):
        assert answer(sent(HEALTH))[0] == 200
    assert ask("count", {}).json == {"count": 3}
    assert first.recv(1) == b""  # It times out long before an idle connection would be closed.


def test_a_load_that_is_cut_off_keeps_whole_lines_and_frees_its_slot(sent, ask, items):
    for number in range(10, 15):  # More than there are slots.
        lines = f'{{"id": {number}, "vector": [1, 1]}}\n{{"id": 99, "vector": [1, 1]}}'
        connection = sent(HEAD.format("bulk_index") + f"Content-Length: 999\r\n\r\n{lines}")
        eventually(lambda number=number: len(items.get([number])))
        connection.close()
    assert items.page().ids.tolist() == [1, 2, 3, 10, 11, 12, 13, 14]


@pytest.mark.parametrize("tested", [True, False], ids=["extended Uvicorn", "public Uvicorn"])
def test_stalled_and_idle_clients_are_let_go(tmp_path, ask_at, tested):
    with annsvc.open(tmp_path / "data") as db:  # More than the sockets' buffers take.
        db.create_collection("items", 1024).upsert(range(2500), np.full((2500, 1024), 1 / 3))
    flags = "--stall-seconds", 2, "--max-streams", 1, "--http-keep-alive-seconds", 1
    env = None if tested else untested("uvicorn", tmp_path)
    with http_server(tmp_path / "data", *flags, env=env) as server, ExitStack() as stack:
        assert ("not tested with uvicorn" in server.log()) != tested

        def send(text):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(server.url).port), 120))
            connection.sendall(text.encode())
            return connection

        idle, body = send(HEALTH), send(HEAD.format("count") + "Content-Length: 9\r\n\r\n{")
        assert answer(idle)[0] == 200
        assert answer(send(HEAD.format("bulk_index") + "Content-Length: 999\r\n\r\n"))[0] == 408
        assert send(HEAD.format("scan") + "\r\n").recv(12) == b"HTTP/1.1 200"
        eventually(lambda: ask_at(server.url, "bulk_index", b"").json == {"stored": 0})
        assert (answer(body)[0], idle.recv(1)) == (408, b"")
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert "Traceback" not in server.log()


def test_the_public_way_of_uvicorn_serves_streams_and_notices_a_client_that_leaves(tmp_path, ask_at):
    flags = "--max-streams", 1, "--http-allow-host", "https://Vectors.example:8443/"
    with http_server(tmp_path / "data", *flags, env=untested("uvicorn", tmp_path)) as server:
        ask = partial(ask_at, server.url)
        ask("/v1/collections", {"name": "items", "dim": 2}, headers={"Host": "vectors.example"})
        lines = [b'{"id":%d,"vector":[%d.0,0.0],"metadata":{}}\n' % (number, number) for number in range(3000)]
        assert ask("bulk_index", iter(lines)).json == {"stored": 3000}
        assert ask("scan", {}).raw == b"".join(lines)
        assert ask("query", {"vector": [7, 0], "k": 1}).json["ids"] == [7]
        with socket.create_connection(("127.0.0.1", urlsplit(server.url).port), 120) as load:
            load.sendall(
                f'{HEAD.format("bulk_index")}Content-Length: 999\r\n\r\n{{"id": -1, "vector": [1, 1]}}\n'.encode()
            )
            eventually(lambda: ask("count", {}).json == {"count": 3001})
            refused = ask("bulk_index", b"")
            assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
        eventually(lambda: ask("bulk_index", b"").status == 200)


def test_keys_and_mutual_tls_are_those_of_grpc_and_no_key_is_logged(tmp_path, ask_at, pki):  # noqa: F811
    tls = "--tls-cert", pki / "server.pem", "--tls-key", pki / "server.key", "--tls-client-ca", pki / "ca.pem"
    env = {"ANNSVC_API_KEY": "secret-writer", "ANNSVC_READ_ONLY_API_KEY": "secret-reader", "ANNSVC_LOG_LEVEL": "debug"}
    context = ssl.create_default_context(cafile=pki / "ca.pem")
    with http_server(tmp_path, *tls, env=env) as server:

        def status(key, path, body=None):
            headers = {"Authorization": key and f"Bearer secret-{key}", "Host": "any.example"}
            return ask_at(server.url, path, body, headers=headers, context=context).status

        with pytest.raises(OSError):
            status("writer", "/health")
        context.load_cert_chain(pki / "client.pem", pki / "client.key")
        schema, keys = {"name": "items", "dim": 2}, (None, "wrong", "reader", "writer")
        assert [status(key, "/v1/collections", schema) for key in keys] == [401, 401, 403, 200]
        assert [status(key, "/console/collections/items") for key in keys] == [401, 401, 200, 200]
        assert status("reader", "bulk_index", b"") == 403
        assert status(None, "/v1/collections?api_key=secret-writer") == 401
        assert status(None, "/health") == status(None, "/") == 200
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert "UNAUTHENTICATED" in server.log() and "secret-" not in server.log()


def test_a_listener_that_cannot_be_had_is_refused_by_name(tmp_path, server):
    def refusal(address):
        command = ["serve", "--data", tmp_path, "--listen", "127.0.0.1:0", "--http-listen", address]
        ended = subprocess.run(
            [sys.executable, "-m", "annsvc", *command], env=environment(), capture_output=True, text=True, timeout=240
        )
        assert ended.returncode == 2
        return ended.stderr

    assert "with no API key" in refusal("127.1:0")  # The check does not take it for loopback, though it is.
    assert "cannot serve HTTP on" in refusal(urlsplit(server.url).netloc)
