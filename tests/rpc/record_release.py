"""Writes a release's protos, and a conversation of its client with its server, to a new folder of fixtures.

Run it from a checkout of that release, with that checkout first on PYTHONPATH: python THIS_FILE FOLDER
"""

import base64
import contextlib
import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np
from google.protobuf.descriptor_pb2 import FileDescriptorSet

import annsvc
from annsvc.rpc import link, network, operations
from annsvc.rpc.v1 import collections_pb2, jobs_pb2, reports_pb2, rows_pb2, service_pb2
from tests.support.server import running_server


class Recorder(grpc.GenericRpcHandler):
    """A proxy that notes each call's own headers, its bytes each way and its error."""

    def __init__(self, channel):
        self.calls, self._channel = [], channel

    def service(self, details):
        headers = [(name, value) for name, value in details.invocation_metadata if name.startswith("annsvc")]
        record = {"method": details.method.rpartition("/")[2], "headers": headers, "requests": [], "responses": []}
        self.calls.append(record)

        def noted(way, messages):
            for raw in messages:
                record[way].append(base64.b64encode(raw).decode())
                yield raw

        def relay(requests, context):
            record["error"], call = None, self._channel.stream_stream(details.method)
            try:
                yield from noted("responses", call(noted("requests", requests), metadata=headers))
            except grpc.RpcError as failure:
                if context.is_active():  # Else the client has closed its query stream.
                    record["error"] = [failure.code().name, dict(failure.trailing_metadata())["annsvc-error"]]
                    context.set_trailing_metadata(failure.trailing_metadata())
                    context.abort(failure.code(), failure.details())

        return grpc.stream_stream_rpc_method_handler(relay)


def converse(db):
    link.IDLE_SECONDS = -1  # No query stream until the end, since a replay cannot interleave it with other calls.
    vectors = np.random.default_rng(0).integers(0, 1000, (400, 4)).astype(np.float32)
    items, words = db.create_collection("items", 4), db.create_collection("words", 2, "cosine", "str")
    items.bulk_upsert([(range(400), vectors)])
    items.upsert([1, 2**62], vectors[:2] + 7, [{"colour": "red", "n": 2**60}, {"tags": ["é"]}])
    words.upsert(["a", "語", "c"], [[1, 0], [0, 1], [2, 1]], [{"body": "red kettle", "by": 1}, {"by": 2}, {"by": 1}])
    db.list_collections(), db.create_collection("items", 4, exist_ok=True).configure(auto_retune=True)
    items.get([2**62, -5, 1]), items.count({"n": {"$gt": 1}}), items.page(after=397), list(words.scan())
    items.query(vectors[5], 3), items.query(ids=[7, 8], k=2, exact=True), words.query([1, 0], 5, width=20)
    items.query(vectors[:2], where={"tags": "é"}, include_metadata=True, target_recall=0.9, allow_partial=True)
    items.query(vectors[8:10], 3, max_distance=150, include_vectors=True), items.query(vectors[9], 2, offset=2)
    items.query(vectors[9], 3, diversity=0.5, monitored=False), words.query([1, 0], group_by="by")
    words.configure(text_field="body", keep_queries=False), words.query(text="kettle")
    items.update([5, 6], [{"n": 5}, {"n": 6}]), items.update(where={"n": 5}, metadata={"n": None, "was": 5})
    items.sample(3, {"was": 5}, seed=1)
    db.set_alias("live", "words"), db.set_alias("spare", "items"), db.list_aliases(), db.collection("live").count()
    db.delete_alias("spare"), items.delete([3, 4]), items.delete(where={"colour": "red"})
    items.reindex("diffred", 3, k1=1, queries=vectors[:50]), items.reindex("pca", 4), items.rollback()
    items.audit(5), items.sweep(["pca"], [2]), items.compact(), items.info()
    (job := items.check(wait=False)).wait()
    db._transport.call(operations.CANCEL_JOB, {"collection": "items", "job_id": job.id})
    for refused in (lambda: db.collection("none"), lambda: db.create_collection("items", 1), words.rollback):
        with contextlib.suppress(annsvc.Error):
            refused()
    db.drop_collection("words"), db.create_collection("words", 3)
    with contextlib.suppress(annsvc.NotFound):
        words.count()  # A handle of the old schema.
    link.IDLE_SECONDS = 60
    items.query(vectors[10], 2, exact=True), items.query(vectors[11], 1, exact=True, include_vectors=True)


def record(folder):
    with (
        tempfile.TemporaryDirectory() as data,
        running_server(data) as server,
        network.target(server.address).channel() as channel,
    ):
        proxy = grpc.server(ThreadPoolExecutor(4), [recorder := Recorder(channel)])
        port = proxy.add_insecure_port("127.0.0.1:0")
        proxy.start()
        with annsvc.connect(f"127.0.0.1:{port}", timeout=240) as db:
            converse(db)
        proxy.stop(None).wait()
    described = FileDescriptorSet()
    for module in (rows_pb2, reports_pb2, collections_pb2, jobs_pb2, service_pb2):  # Each after those it imports.
        described.file.add().ParseFromString(module.DESCRIPTOR.serialized_pb)
    folder.mkdir()
    (folder / "protos.pb").write_bytes(described.SerializeToString())
    (folder / "calls.jsonl").write_text("".join(json.dumps(call) + "\n" for call in recorder.calls))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
