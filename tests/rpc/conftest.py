import contextlib
import datetime
import ipaddress
from types import SimpleNamespace
from unittest import mock

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import annsvc
from annsvc.rpc import network, server
from annsvc.rpc.methods import METHODS, SERVICE_NAME
from annsvc.types import Schema
from tests.support.server import running_server


@pytest.fixture(scope="session")
def small_messages(tmp_path_factory):
    """A real server whose message limit, 100 kB, is easy to pass."""
    with running_server(tmp_path_factory.mktemp("data"), env={"ANNSVC_MAX_MESSAGE_BYTES": 100_000}) as running:
        yield running


@pytest.fixture
def database(small_messages):
    with annsvc.connect(small_messages.address) as connected:
        yield connected
        for name in connected.list_collections():
            connected.drop_collection(name)


@pytest.fixture
def stub():
    """Makes a client that has the messages alone, and none of our client's checks."""
    with contextlib.ExitStack() as stack:

        def make(address, name):
            method, channel = METHODS[name], stack.enter_context(network.target(address).channel())
            shape = (
                "stream" if method.streams_requests else "unary",
                "stream" if method.streams_responses else "unary",
            )
            return getattr(channel, "_".join(shape))(
                f"/{SERVICE_NAME}/{name}",
                lambda fields: fields if isinstance(fields, bytes) else method.request(**fields).SerializeToString(),
                method.response.FromString,
            )

        yield make


@pytest.fixture
def refusal():
    def code_and_details(call, *args, **kwargs):
        with pytest.raises(grpc.RpcError) as caught:
            list(call(*args, **kwargs))
        return caught.value.code().name, caught.value.details()

    return code_and_details


@pytest.fixture
def scripted():
    """Starts a server in this process, over a collection of two dimensions whose behaviour the test writes."""
    with contextlib.ExitStack() as stack:

        def start(warm_up=lambda: None, client=None, opened=(), replica=False, **settings):
            collection = mock.create_autospec(annsvc.Collection, instance=True)
            collection.configure_mock(**vars(Schema("items", 2)))
            backend = mock.create_autospec(annsvc.Database, instance=True)
            backend.collection.return_value = collection
            backend.list_aliases.return_value, backend.is_replica = {}, replica
            life = stack.enter_context(contextlib.ExitStack())
            settings = server.ServerOptions(**{"listen": "127.0.0.1:0", "drain_seconds": 1, **settings})
            gates = []
            fronts = {"gate": lambda gate, _: contextlib.nullcontext(gates.append(gate))}
            address = life.enter_context(server.serving(backend, settings, warm_up, fronts, lambda: opened))
            remote = stack.enter_context(annsvc.connect(address, **client or {})).collection("items")
            return SimpleNamespace(
                address=address, backend=backend, script=collection, remote=remote, gate=gates[0], stop=life.close
            )

        yield start


def _issue(folder, name, issuer=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_name, issuer_key = issuer or (subject, key)
    hosts = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    day = datetime.timedelta(1)
    usage = x509.KeyUsage(True, False, False, False, False, issuer is None, False, False, False)  # Signing.
    certificate = (
        x509.CertificateBuilder(
            issuer_name, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        .add_extension(x509.BasicConstraints(issuer is None, None), critical=True)
        .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        # Python 3.13 refuses a certificate without these.
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), critical=False)
        .sign(issuer_key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return subject, key


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    """A folder of NAME.pem and NAME.key: `ca` signed `server` and `client`, and `stranger` signed itself."""
    folder = tmp_path_factory.mktemp("pki")
    authority = _issue(folder, "ca")
    for name, issuer in (("server", authority), ("client", authority), ("stranger", None)):
        _issue(folder, name, issuer)
    return folder


@pytest.fixture(scope="session")
def secured(tmp_path_factory, pki):
    """A real server with TLS, keys, metrics and a health port, set up by flags and variables alike."""
    folder = tmp_path_factory.mktemp("secured")
    (folder / "keys").write_text("# Rotated in spring.\nsecond-writer\n\n")
    flags = ["--tls-cert", pki / "server.pem", "--api-key-file", folder / "keys", "--metrics-listen", "127.0.0.1:0"]
    env = {
        "ANNSVC_TLS_KEY": pki / "server.key",
        "ANNSVC_API_KEY": "first-writer",
        "ANNSVC_READ_ONLY_API_KEY": "only-reader",
        "ANNSVC_HEALTH_LISTEN": "127.0.0.1:0",
        "ANNSVC_LOG_LEVEL": "debug",
    }
    with running_server(folder / "data", *flags, env=env) as running:
        yield running
