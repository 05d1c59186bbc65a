"""Clients that have only the .proto files."""

import json
import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path

import pytest
from google.protobuf import descriptor_pb2
from grpc_reflection.v1alpha import reflection_pb2

import annsvc
from annsvc.rpc import network
from annsvc.rpc.methods import METHODS, SERVICE_NAME
from tests.support.server import environment

ROOT = Path(__file__).parents[2]
ONE = {"ids": {"ints": [1]}, "vectors": {"values": [1, 2]}}
BAD = [
    ("CreateCollection", {"name": "../outside", "dim": 2}, "not a collection name"),
    ("CreateCollection", {"name": "no-dim"}, "dim must be"),
    ("Upsert", {**ONE, "vectors": {"values": [1, 2, 3, 4]}}, "row 0 has 4 values"),
    ("Upsert", {**ONE, "vectors": {"dim": 2, "values": [1, 2, 3]}}, "whole vectors"),
    ("Upsert", {**ONE, "vectors": {"packed": b"12345"}}, "4 bytes a value"),
    ("Upsert", {**ONE, "vectors": {"packed": bytes(8), "values": [1, 2]}}, "not as both"),
    ("Upsert", {**ONE, "vectors": {"values": [1, float("nan")]}}, "NaN"),
    ("Upsert", {**ONE, "vectors": None}, "1 ids for 0 vectors"),
    ("Upsert", {**ONE, "ids": {"strings": ["a"]}}, "integer ids"),
    ("Upsert", {**ONE, "ids": {"ints": [1], "strings": ["a"]}}, "not as both"),
    ("Upsert", {**ONE, "metadata": ["{"]}, "metadata of row 0 cannot be read as JSON"),
    ("Upsert", {**ONE, "metadata": ["[1]"]}, "must be a JSON object"),
    ("Upsert", {**ONE, "metadata": ['{"a": NaN}']}, "NaN"),
    ("Upsert", b"\xff\xff\xff", "not a valid Upsert message"),
    ("Query", b"\x0a\x7f", "not a valid Query message"),
    ("Query", {}, "either vectors or"),
    ("Query", {"vectors": ONE["vectors"], "k": 2**31}, "k must be"),
    ("Query", {"vectors": ONE["vectors"], "k": 0}, "k must be"),
    ("Count", {"where": "[" * 50_000}, "nested too deep"),
    ("Delete", {}, "either ids or a filter"),
    ("Delete", {"where": "null"}, "must be a JSON object"),
    ("Page", {"after": {"ints": [1, 2]}}, "not 2 ids"),
    ("Page", {"limit": 10_001}, "limit must be"),
    ("Scan", {"where": '{"$near": 1}'}, "unknown filter operator"),
    ("Reindex", {"method": "pca", "options": '{"wait": true}'}, "wait is not an option"),
    ("Reindex", {"model": {"method": "mine"}}, "the model has shape"),
    ("Sweep", {"methods": ["magic"]}, "method must be"),
]


def test_bad_requests_are_refused_by_name_and_store_nothing(database, small_messages, stub, refusal):
    items = database.create_collection("items", 2)
    for name, request, cause in BAD:
        named = request if isinstance(request, bytes) or "name" in request else {"collection": "items", **request}
        code, details = refusal(stub(small_messages.address, name), named)
        assert (code, cause in details) == ("INVALID_ARGUMENT", True), (name, details)
    assert (database.list_collections(), items.count()) == (["items"], 0)


def test_requests_that_are_too_large_or_imply_huge_work_are_refused(database, small_messages, stub, refusal):
    database.create_collection("items", 2)
    for name, request in [
        ("Upsert", {"vectors": {"packed": bytes(200_000)}}),
        ("Query", {"vectors": {"packed": bytes(200_000)}}),
        ("Get", {"ids": {"ints": [1] * 10_001}}),
        ("Query", {"ids": {"ints": [1] * 1000}, "k": 10_000}),
        ("Query", {"ids": {"ints": [1] * 2}, "k": 10_000, "include_metadata": True}),
        ("Sweep", {"methods": ["pca"] * 100, "dims": [1] * 100}),
    ]:
        assert (
            refusal(stub(small_messages.address, name), {"collection": "items", **request})[0] == "RESOURCE_EXHAUSTED"
        )


def test_a_request_typed_by_hand_gets_the_defaults(database, small_messages, stub):
    def call(name, /, **request):
        return stub(small_messages.address, name)(request)

    assert call("CreateCollection", name="items", dim=2).schema.metric == "l2"
    call("Upsert", collection="items", ids={"ints": range(12)}, vectors={"dim": 2, "values": range(24)})
    hits = call("Query", collection="items", vectors={"values": [0, 1]}, include_metadata=True)
    assert (hits.hits_per_query, list(hits.ids.ints), list(hits.metadata)) == (10, list(range(10)), [""] * 10)
    assert (
        call("Delete", collection="items", where="").deleted == call("Delete", collection="items", ids={}).deleted == 0
    )


def test_a_bulk_stream_names_its_collection_once_and_cannot_change_it(database, small_messages, stub, refusal):
    items = database.create_collection("items", 2)
    batches = [{**ONE, "collection": "items"}, {**ONE, "ids": {"ints": [2]}}, {**ONE, "collection": "other"}]
    assert refusal(stub(small_messages.address, "BulkIndex"), iter(batches))[0] == "INVALID_ARGUMENT"
    assert items.count() == 2


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection_lists_and_describes_the_service(small_messages, version):
    request, response = reflection_pb2.ServerReflectionRequest, reflection_pb2.ServerReflectionResponse
    path = f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo"
    with network.target(small_messages.address).channel() as channel:
        reflect = channel.stream_stream(path, request.SerializeToString, response.FromString)
        listed, described = reflect(iter([request(list_services=""), request(file_containing_symbol=SERVICE_NAME)]))
    assert SERVICE_NAME in [service.name for service in listed.list_services_response.service]
    assert b"BulkIndex" in b"".join(described.file_descriptor_response.file_descriptor_proto)


@pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed")
def test_the_node_example_works_over_tls_with_a_key(secured, pki):
    example = ROOT / "examples" / "node"
    if not (example / "node_modules").is_dir():
        subprocess.run(["npm", "install", "--no-audit", "--no-fund", "--ignore-scripts"], cwd=example, check=True)
    address = secured.address.replace("127.0.0.1", "localhost")  # Node takes no IP address as a TLS name.
    env = environment({"ANNSVC_API_KEY": "first-writer", "no_grpc_proxy": "localhost"})
    result = json.loads(subprocess.check_output(["node", example / "client.js", address, pki / "ca.pem"], env=env))
    assert result["nearest"][0] == {
        "id": "900000000000000007",
        "distance": pytest.approx(0, abs=1e-5),
        "row": 7,
        "colour": "red",
    }
    assert result["recall"] > 0.8
    with annsvc.connect(secured.address, api_key="only-reader", tls_ca=pki / "ca.pem") as database:
        assert database.collection("node-example").count({"colour": "red"}) == 1000


def test_the_protos_in_the_package_compile_by_themselves_to_the_service(tmp_path):
    shipped = resources.files("annsvc") / "protos"
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{shipped}", "--include_imports", f"-o{tmp_path / 'set'}"]
    subprocess.run([*protoc, "annsvc/v1/service.proto"], cwd=tmp_path, check=True)
    *_, service = descriptor_pb2.FileDescriptorSet.FromString((tmp_path / "set").read_bytes()).file
    assert [method.name for method in service.service[0].method] == list(METHODS)
