"""Writes fixtures/v1: the protos of release 0.1.0, and a conversation of its client with its server.

Run it from a checkout of that release, with that checkout first on PYTHONPATH: python THIS_FILE
"""

import base64
import contextlib
import json
import tempfile
from pathlib import Path

import grpc
import numpy as np
from google.protobuf.descriptor_pb2 import FileDescriptorSet

import annsvc
from annsvc.rpc import transport
from annsvc.rpc.v1 import collections_pb2, jobs_pb2, reports_pb2, rows_pb2, service_pb2
from tests.support.server import running_server

FOLDER = Path(__file__).parent / "fixtures" / "v1"
calls = []


def recording(channel, method):
    """As the release's `_stub`, noting the bytes each way and the error."""

    def call(request, *args, **kwargs):
        calls.append(record := {"method": method.name, "requests": [], "responses": [], "error": None})

        def noted(way, raw):
            record[way].append(base64.b64encode(raw).decode())
            return raw

        shape = "_".join("stream" if way else "unary" for way in (method.streams_requests, method.streams_responses))
        stub = getattr(channel, shape)(
            f"/{transport.SERVICE_NAME}/{method.name}",
            lambda raw: noted("requests", raw),
            lambda raw: method.response.FromString(noted("responses", raw)),
        )
        try:
            return stub(request, *args, **kwargs)
        except grpc.RpcError as failure:
            record["error"] = [failure.code().name, dict(failure.trailing_metadata())["annsvc-error"]]
            raise

    return call


def converse(db):
    vectors = np.random.default_rng(0).integers(0, 1000, (400, 4)).astype(np.float32)
    items, words = db.create_collection("items", 4), db.create_collection("words", 2, "cosine", "str")
    items.bulk_upsert([(range(400), vectors)])
    items.upsert([1, 2**62], vectors[:2] + 7, [{"colour": "red", "n": 2**60}, {"tags": ["é"]}])
    words.upsert(["a", "語"], [[1, 0], [0, 1]])
    db.list_collections(), db.collection("items").configure(auto_retune=True)
    items.get([2**62, -5, 1]), items.count({"n": {"$gt": 1}}), items.page(after=397), list(words.scan())
    items.query(vectors[5], 3), items.query(ids=[7, 8], k=2, exact=True), words.query([1, 0], 5, width=20)
    items.query(vectors[:2], where={"tags": "é"}, include_metadata=True, target_recall=0.9, allow_partial=True)
    items.delete([3, 4]), items.delete(where={"colour": "red"})
    items.reindex("diffred", 3, k1=1, queries=vectors[:50]), items.reindex("pca", 4), items.rollback()
    items.audit(5), items.sweep(["pca"], [2]), items.compact(), items.info()
    (job := items.check(wait=False)).wait()
    db._transport.call("CancelJob", collection="items", job_id=job.id)
    for refused in (lambda: db.collection("none"), lambda: db.create_collection("items", 1), words.rollback):
        with contextlib.suppress(annsvc.Error):
            refused()
    db.drop_collection("words")


if __name__ == "__main__":
    assert annsvc.__version__ == "0.1.0"
    transport._stub, described = recording, FileDescriptorSet()
    with tempfile.TemporaryDirectory() as data, running_server(data) as server, annsvc.connect(server.address) as db:
        converse(db)
    for module in (reports_pb2, rows_pb2, collections_pb2, jobs_pb2, service_pb2):
        described.file.add().ParseFromString(module.DESCRIPTOR.serialized_pb)
    (FOLDER / "protos.pb").write_bytes(described.SerializeToString())
    (FOLDER / "calls.jsonl").write_text("".join(json.dumps(call) + "\n" for call in calls))
