"""What the clients of 0.1.0 (v1) and 0.2.0 (v2) send and expect still holds. `record_release.py` ran their code."""

import base64
import json
from functools import partial
from pathlib import Path

import grpc
import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

from annsvc.rpc.methods import METHODS, SERVICE_NAME

FIXTURES = Path(__file__).parent / "fixtures"
FILES = {
    release: descriptor_pb2.FileDescriptorSet.FromString((FIXTURES / release / "protos.pb").read_bytes()).file
    for release in ("v1", "v2")
}


@pytest.mark.parametrize("released", [file for files in FILES.values() for file in files], ids=lambda file: file.name)
def test_the_protos_have_only_been_added_to(released):
    now = descriptor_pb2.FileDescriptorProto.FromString(
        descriptor_pool.Default().FindFileByName(released.name).serialized_pb
    )
    messages = {message.name: message for message in now.message_type}
    for message in released.message_type:
        assert [field for field in message.field if field not in messages[message.name].field] == []
    for service in released.service:
        assert [method for method in service.method if method not in now.service[0].method] == []


def essence(name, response):
    """A response, without what may differ from run to run or improve from release to release."""
    fields = json_format.MessageToDict(response)
    fields.pop("maxMessageBytes", None)
    if name == "Info":
        return {key: fields["info"][key] for key in ("name", "dim", "metric", "idType", "count", "autoRetune")}
    if "job" in fields:
        return fields["job"]["kind"], fields.keys(), fields.get("failure", {}).get("error")
    hits = fields.get("answer", fields)
    for measure in ("distances", "scores"):
        hits[measure] = [round(each, 2) if each != str(each) else each for each in hits.get(measure, ())]  # Or "NaN".
    return fields


@pytest.mark.parametrize("release", FILES)
def test_the_released_clients_calls_get_the_released_answers(database, small_messages, stub, release):
    pool = descriptor_pool.DescriptorPool()
    for file in FILES[release]:
        pool.Add(file)
    methods, job_id = pool.FindServiceByName(SERVICE_NAME).methods_by_name, ""
    calls = [json.loads(line) for line in (FIXTURES / release / "calls.jsonl").read_text().splitlines()]
    assert {call["method"] for call in calls} == set(methods)
    for number, call in enumerate(calls):
        name, method = call["method"], METHODS[call["method"]]
        request, response = map(message_factory.GetMessageClass, (methods[name].input_type, methods[name].output_type))
        sent = list(map(base64.b64decode, call["requests"]))
        if name in ("GetJob", "CancelJob"):
            sent[0] += request(job_id=job_id).SerializeToString()  # The later of two values counts.
        send = partial(stub(small_messages.address, name), metadata=list(map(tuple, call.get("headers", ()))))
        try:
            got = send(iter(sent) if method.streams_requests else sent[0])
            got, error = list(got) if method.streams_responses else [got], None
            while name == "GetJob" and not got[0].WhichOneof("outcome"):  # As the client does, on a slow machine.
                got = [send(sent[0])]
        except grpc.RpcError as failure:
            got, error = [], [failure.code().name, dict(failure.trailing_metadata())["annsvc-error"]]
        if got and hasattr(got[0], "job"):
            job_id = got[0].job.id
        seen = [essence(name, response.FromString(each.SerializeToString())) for each in got]
        expected = [essence(name, response.FromString(base64.b64decode(each))) for each in call["responses"]]
        assert error == call["error"], (number, name)
        assert error or seen == expected, (number, name)
