import subprocess
import sys

import pytest

import annsvc
from annsvc.rpc import keys, transport
from annsvc.rpc.certificates import Certificates
from annsvc.rpc.methods import METHODS
from annsvc.rpc.server import ServerOptions
from annsvc.types import JobStatus
from tests.support.cli import run
from tests.support.server import environment

RING = keys.KeyRing(["writer"], ["reader"])
WRITES = {"CreateCollection", "DropCollection", "Configure", "Upsert", "BulkIndex", "Update", "Delete"}
WRITES |= {"Reindex", "Rollback", "Compact", "Check", "SetAlias", "DeleteAlias", "Replace"}


@pytest.fixture(autouse=True)
def no_retries(monkeypatch):
    monkeypatch.setattr(transport, "BACKOFF_SECONDS", ())


def test_every_method_needs_a_key_and_every_write_a_read_write_one(scripted, stub, refusal):
    server = scripted(keys=RING, client={"api_key": "reader"})
    for method in (server.backend.collection, server.backend.list_collections, server.backend.list_aliases):
        method.side_effect = annsvc.NotFound("let in")

    def code(name, key):
        request = iter([{}]) if METHODS[name].streams_requests else {}
        return refusal(stub(server.address, name), request, metadata=keys.credentials(key))[0]

    for name in METHODS:
        assert {code(name, key) for key in (None, "write", "writer2")} == {"UNAUTHENTICATED"}
        assert code(name, "reader") == ("PERMISSION_DENIED" if name in WRITES else "NOT_FOUND")


def test_a_read_only_key_cancels_an_audit_but_not_a_reindex(scripted):
    server = scripted(keys=RING, client={"api_key": "reader"})
    job = server.script.job.return_value
    job.status.return_value = JobStatus("1", "reindex", "running")
    with pytest.raises(annsvc.PermissionDenied):
        server.remote.job("1").cancel()
    job.status.return_value = JobStatus("1", "audit", "running")
    server.remote.job("1").cancel()
    job.cancel.assert_called_once()


def test_keys_come_from_the_environment_and_files_and_never_reach_the_log(secured, pki):
    def connect(key):
        return annsvc.connect(secured.address, api_key=key, tls_ca=pki / "ca.pem")

    with connect("first-writer") as first, connect("second-writer") as second, connect("only-reader") as reader:
        first.create_collection("keyed", 2)
        second.collection("keyed").upsert([1], [[1, 2]])
        assert reader.collection("keyed").count() == 1
        with pytest.raises(annsvc.PermissionDenied):
            reader.drop_collection("keyed")
    with connect("mistyped-key") as stranger, pytest.raises(annsvc.Unauthenticated):
        stranger.list_collections()
    assert "UNAUTHENTICATED" in secured.log()
    assert not any(key in secured.log() for key in ("-writer", "only-reader", "mistyped-key"))


def test_a_key_file_that_would_protect_nothing_is_refused(tmp_path):
    for text, cause in (("# none yet\n", "holds no API key"), ("good\nkey a*b\n", "word 2 on line 2 of")):
        (tmp_path / "keys").write_text(text)
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            keys.read_keys(None, tmp_path / "keys")
    with pytest.raises(annsvc.InvalidArgument, match="both"):
        keys.KeyRing(["same"], ["same"])
    with pytest.raises(annsvc.InvalidArgument, match="different collections"):
        keys.KeyRing(["same", "same mine"])
    with pytest.raises(annsvc.InvalidArgument, match="without any"):
        keys.KeyRing(["last"]).replace_with(keys.KeyRing())


def test_mutual_tls_lets_in_only_a_trusted_client_that_trusts_the_server(scripted, pki):
    def identity(name):
        return {"tls_cert": pki / f"{name}.pem", "tls_key": pki / f"{name}.key"}

    trust = {"tls_ca": pki / "ca.pem"}
    credentials = Certificates(pki / "server.pem", pki / "server.key", pki / "ca.pem").credentials
    server = scripted(credentials=credentials, client=trust | identity("client"))
    assert server.remote.dim == 2
    for options in ({}, trust, trust | identity("stranger"), {"tls_ca": pki / "stranger.pem"} | identity("client")):
        with annsvc.connect(server.address, **options) as database, pytest.raises(annsvc.Unavailable, match="TLS"):
            database.collection("items")


def test_bad_tls_files_are_refused_by_name(pki):
    cert, key = pki / "server.pem", pki / "server.key"
    for files, cause in [
        ((cert, None, None), "go together"),
        ((cert, pki / "client.key", None), "client.key"),
        ((cert, key, key), "authority"),
        ((cert, key, pki / "missing.pem"), "missing.pem"),
        ((None, None, pki / "ca.pem"), "server's own certificate"),
    ]:
        with pytest.raises(annsvc.InvalidArgument, match=cause):
            Certificates(*files)


@pytest.mark.parametrize("listen", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "127.0.0.1.example:1"])
def test_settings_beyond_loopback_need_a_key_or_the_flag(listen):
    with pytest.raises(annsvc.InvalidArgument, match="--allow-unauthenticated"):
        ServerOptions(listen)
    with pytest.raises(annsvc.InvalidArgument, match="--allow-unauthenticated"):
        ServerOptions(http_listen=listen)
    assert ServerOptions(listen, RING).listen == ServerOptions(listen, allow_unauthenticated=True).listen == listen


def test_serve_refuses_to_listen_beyond_loopback_without_a_key(tmp_path):
    # The folder cannot be made and is opened first, so nothing would listen even if the guard were broken.
    (tmp_path / "file").touch()
    command = [sys.executable, "-m", "annsvc", "serve", "--data", tmp_path / "file" / "data", "--listen", "0.0.0.0:0"]
    result = subprocess.run(command, env=environment({"ANNSVC_API_KEY": ""}), capture_output=True, text=True)
    assert (result.returncode, "--allow-unauthenticated" in result.stderr) == (2, True)


def test_a_command_takes_the_file_of_keys_that_the_server_takes(secured, pki, tmp_path):
    (tmp_path / "keys").write_text("# Rotated in spring.\nsecond-writer mine-*\nretired\n")
    run("alias", "--server", secured.address, "--tls-ca", pki / "ca.pem", "--api-key-file", tmp_path / "keys")
