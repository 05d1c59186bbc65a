"""What services answer and dump, in the shapes that their references give."""

import json

import pytest

from tests.formats.samples import IDS, TITLED, VECTORS, in_base64, lines

ROWS = list(zip(IDS, VECTORS, TITLED, strict=True))
POINTS = [{"id": name, "payload": fields, "vector": vector} for name, vector, fields in ROWS]
RECORDS = [{"id": name, "values": vector, "metadata": fields} for name, vector, fields in ROWS]
HITS = [
    {"_index": "shop", "_id": name, "_score": 1.0, "_source": fields | {"e": vector}} for name, vector, fields in ROWS
]


def scroll(points):
    return {"result": {"points": points, "next_page_offset": None}, "status": "ok", "time": 0.002}


def search(hits):
    return {"took": 3, "timed_out": False, "hits": {"total": {"value": len(hits)}, "max_score": 1.0, "hits": hits}}


def batch_line(name, *vectors):
    data = [{"object": "embedding", "index": at, "embedding": vector} for at, vector in enumerate(vectors)]
    response = {"status_code": 200, "request_id": "r", "body": {"object": "list", "data": data, "model": "m"}}
    return {"id": f"batch_req_{name}", "custom_id": name, "response": response, "error": None}


SHAPES = {
    "Qdrant scroll": json.dumps(scroll(POINTS), indent=2),
    "Qdrant pages": lines([scroll(POINTS[:3]), scroll(POINTS[3:]), scroll([])]),
    "Qdrant pages in an array": json.dumps([scroll(POINTS[:1]), scroll(POINTS[1:])]),
    "Qdrant retrieve": json.dumps({"result": POINTS, "status": "ok", "time": 0.1}),
    "Qdrant named vector": json.dumps(scroll([each | {"vector": {"text": each["vector"]}} for each in POINTS])),
    "Qdrant batch": json.dumps({"batch": {"ids": IDS, "vectors": VECTORS, "payloads": TITLED}}),
    "Pinecone fetch": json.dumps({"vectors": dict(zip(IDS, RECORDS, strict=True)), "namespace": "", "usage": {}}),
    "Pinecone query": json.dumps({"results": [], "matches": RECORDS, "namespace": ""}),
    "Pinecone upserts": lines([{"vectors": RECORDS[:2]}, {"vectors": RECORDS[2:]}]),
    "Elasticsearch search": json.dumps(search(HITS)),
    "Elasticsearch scroll": lines([{"_scroll_id": "x"} | search(HITS[:2]), search(HITS[2:]), search([])]),
    "Elasticsearch dump": lines(HITS),
    "Elasticsearch mget": json.dumps({"docs": [hit | {"found": True} for hit in HITS]}),
    "Elasticsearch bulk": lines(line for hit in HITS for line in ({"index": {"_id": hit["_id"]}}, hit["_source"])),
    "Elasticsearch fields": lines({"_id": name, "_source": fields, "fields": {"v": v}} for name, v, fields in ROWS),
    "GraphQL": json.dumps(
        {"data": {"Get": {"Item": [f | {"_additional": {"id": n, "vector": v}} for n, v, f in ROWS]}}}
    ),
    "MongoDB": lines({"_id": {"$oid": name}, "plot_embedding": vector} | fields for name, vector, fields in ROWS),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_reply_needs_no_flag(save, rows, shape):
    assert rows(save("a.json", SHAPES[shape])) == (IDS, VECTORS, TITLED)


@pytest.mark.parametrize("write", [list, in_base64])
@pytest.mark.parametrize("count", [1, 4])
def test_openai_batch_output_is_keyed_by_custom_id(save, rows, write, count):
    path = save("a.jsonl", lines(batch_line(name, write(vector)) for name, vector, _ in ROWS[:count]))
    assert rows(path) == (IDS[:count], VECTORS[:count], None)
    assert rows(path, id_column="custom_id", vector_column="response.body.data.0.embedding") == rows(path)


def test_a_failed_request_is_a_bad_row_with_its_cause(save, rows, refusal):
    failed = {"id": "x", "custom_id": "z", "response": {"status_code": 400, "body": {"error": {"message": "too long"}}}}
    expired = {"id": "y", "custom_id": "y", "response": None, "error": {"code": "batch_expired", "message": "late"}}
    path = save("a.jsonl", lines([failed, batch_line("a", VECTORS[0]), expired]))
    assert "line 1: the request 'z' failed: too long" in refusal(path)
    assert rows(path, skip_bad_rows=True) == (["a"], VECTORS[:1], None)


def test_a_request_of_several_inputs_loses_none(save, rows):
    path = save("a.jsonl", lines([batch_line("a", *VECTORS[:3]), batch_line("b", VECTORS[3])]))
    metadata = [*({"custom_id": "a", "index": at} for at in range(3)), {"custom_id": "b"}]
    assert rows(path) == ([0, 1, 2, 3], VECTORS, metadata)


def test_an_openai_reply_in_base64(save, rows):
    assert rows(save("a.json", json.dumps(batch_line("a", *map(in_base64, VECTORS))["response"]["body"])))[1] == VECTORS


def test_the_id_of_a_hit_comes_before_one_in_its_document(save, rows):
    hits = [hit | {"_source": {"id": 7, "embedding": vector}} for hit, vector in zip(HITS, VECTORS, strict=True)]
    assert rows(save("a.json", json.dumps(search(hits)))) == (IDS, VECTORS, [{"id": 7}] * 4)


def test_two_named_vectors_need_a_choice_and_a_sparse_one_does_not(save, rows, refusal):
    def saved(other):
        return save(
            "a.json", json.dumps(scroll([p | {"vector": {"text": p["vector"], "other": other}} for p in POINTS]))
        )

    assert "--vector-column vector.text" in refusal(saved([0.5] * 4))
    assert rows(saved([0.5] * 4), vector_column="vector.text")[1] == VECTORS
    assert rows(saved({"indices": [1, 5, 6, 7], "values": [0.5] * 4}))[1] == VECTORS


@pytest.mark.parametrize(
    "reply",
    [
        {"result": [{"id": 1, "version": 3, "score": 0.5, "payload": {"n": 1}}], "status": "ok"},
        scroll([{"id": 1, "payload": {"price": 0.5, "rating": 1.5}, "vector": None}]),
        {"matches": [{"id": "a", "score": 0.5, "values": []}], "namespace": ""},
        search([{"_id": "a", "_source": dict.fromkeys(["price", "rating", "weight", "height"], 0.5)}]),
    ],
)
def test_a_reply_without_vectors_is_refused(save, refusal, reply):
    assert "vectors" in refusal(save("a.json", json.dumps(reply)))


def test_a_row_with_a_field_called_like_a_wrapper_stays_a_row(save, rows):
    fields = {"result": [{"id": 5, "vector": [9.5, 9]}], "hits": 3}
    assert rows(save("a.jsonl", lines([{"id": "a", "vector": [0.5, 1]} | fields]))) == (["a"], [[0.5, 1]], [fields])
