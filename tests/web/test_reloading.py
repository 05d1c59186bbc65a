"""SIGHUP reads keys and certificates again."""

import json
import queue
import shutil
import signal
import socket
import ssl
from contextlib import closing
from http.client import HTTPException

import grpc
import numpy as np
import pytest

import annsvc
from annsvc import web
from annsvc.rpc import keys, network, readiness
from annsvc.types import JobStatus, Rows
from tests.rpc.conftest import pki, scripted, stub  # noqa: F401
from tests.rpc.support import echo
from tests.support.http_client import connection_to, http_server
from tests.support.oracle import eventually


def test_sighup_takes_up_good_files_and_keeps_the_old_in_place_of_bad_ones(tmp_path, pki, ask_at):  # noqa: F811
    def install(name):
        for kind in ("pem", "key"):
            shutil.copy(pki / f"{name}.{kind}", tmp_path / f"tls.{kind}")

    def hang_up():
        """What the server then logs of the keys and of the certificates."""
        before = len(server.records())
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: any("certificates" in record["message"] for record in server.records()[before:]))
        return [record["message"].split()[0] for record in server.records()[before:] if " the " in record["message"]]

    def let_in(authority):
        """The keys that work, which must be the same on both ports."""
        context, found = ssl.create_default_context(cafile=pki / authority), set()
        for key in ("old", "new", None):
            headers = {"Authorization": key and f"Bearer {key}"}
            over_http = ask_at(server.url, "/v1/collections", headers=headers, context=context).status == 200
            with annsvc.connect(server.address, api_key=key, tls_ca=pki / authority) as db:
                try:
                    found.add((key, over_http, db.list_collections() == []))
                except annsvc.Unauthenticated:
                    assert not over_http
        assert all(over_http and over_grpc for _, over_http, over_grpc in found)
        return {key for key, _, _ in found}

    install("server")
    (file := tmp_path / "keys").write_text("old\n")
    flags = "--api-key-file", file, "--tls-cert", tmp_path / "tls.pem", "--tls-key", tmp_path / "tls.key"
    with http_server(tmp_path / "data", *flags) as server:
        assert let_in("ca.pem") == {"old"}
        file.write_text("new mine-*\n")
        shutil.copy(pki / "stranger.pem", tmp_path / "tls.pem")  # Its key has yet to follow.
        assert (hang_up(), let_in("ca.pem")) == (["reloaded", "kept"], {"new"})
        install("stranger")
        for spoil in (lambda: file.write_text("# none\n"), lambda: file.write_text("old hush/hush\n"), file.unlink):
            spoil()
            assert (hang_up(), let_in("stranger.pem")) == (["kept", "reloaded"], {"new"})
        with pytest.raises(annsvc.Unavailable):
            readiness.health(network.target(server.address, tls_ca=pki / "ca.pem"), 30)
        assert "hush" not in server.log()


def test_a_revoked_keys_streams_end_and_those_of_other_keys_go_on(scripted, stub):  # noqa: F811
    server = scripted(keys=keys.KeyRing(["gone", "stays", "narrowed"]), client={"api_key": "stays"})
    script, rows = server.script, Rows(np.arange(20_000), np.ones((20_000, 2), np.float32), [{}] * 20_000)
    script.query.side_effect, script.scan.side_effect = echo, lambda **_: iter(lambda: rows, None)
    script.bulk_upsert.side_effect = lambda batches, on_stored: [on_stored(1) for _ in batches]
    script.job.return_value.status.return_value = JobStatus("1", "audit", "running")
    script.job.return_value.wait.side_effect = lambda _: queue.SimpleQueue().get(timeout=0.05)
    query, outboxes = {"query": {"collection": "items", "vectors": {"values": [1, 2]}}}, []

    def opened(name, request, key="gone"):
        outboxes.append(outbox := queue.SimpleQueue())
        outbox.put(request)
        next(call := stub(server.address, name)(iter(outbox.get, None), metadata=keys.credentials(key)))
        return call

    with web.serving(server.gate, server.address, web.HttpOptions("127.0.0.1:0", 60)) as url:
        unread, load = connection_to(url), connection_to(url)
        headers = {"Authorization": "Bearer gone", "Content-Type": "application/json"}
        unread.request("POST", "/v1/collections/items/scan", "{}", headers)
        unread.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65_536)
        load.request("POST", "/v1/collections/items/bulk_index", None, headers | {"Content-Length": "100"})
        scan = stub(server.address, "Scan")({}, metadata=keys.credentials("gone"))
        wait = stub(server.address, "GetJob").future({"wait_seconds": 30}, metadata=keys.credentials("gone"))
        bulk, session = opened("BulkIndex", {"collection": "items"}), opened("QueryStream", query)
        narrowed, kept = opened("QueryStream", query, "narrowed"), opened("QueryStream", query, "stays")
        eventually(lambda: server.gate.slots["stream"].taken == 5)

        server.gate.keys.replace_with(keys.KeyRing(["stays", "narrowed other"]))
        for outbox in outboxes[2:]:
            outbox.put(query)
        assert list(next(kept).answer.ids.ints) == [1]
        eventually(lambda: (server.gate.slots["stream"].taken, server.gate.slots["session"].taken) == (0, 1))
        for call in (scan, bulk, session, narrowed):
            with pytest.raises(grpc.RpcError):
                list(call)
        assert wait.code() is grpc.StatusCode.UNAUTHENTICATED
        with closing(load), closing(unread):
            assert json.load(load.getresponse())["error"] == "Unauthenticated"
            with pytest.raises((HTTPException, ConnectionError)):
                unread.getresponse().read()
    for outbox in outboxes:
        outbox.put(None)
