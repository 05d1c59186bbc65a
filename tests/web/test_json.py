"""What a person types, and what comes back. The shared API suite covers the operations themselves."""

import gzip
import json
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from openapi_spec_validator import validate

from annsvc.rpc.methods import METHODS
from tests.support.oracle import clustered, nearest

BIG = 2**53 + 1


def test_one_query_gets_flat_lists_and_several_get_unpadded_ones(ask, items):
    assert ask("query", {"vector": [0, 0], "k": 2, "where": {"colour": "red"}}).json == {
        "ids": [1, 3],
        "distances": [0, 10],
        "partial": False,
    }
    assert ask("query", {"id": 3, "k": 2, "width": None}).json["ids"] == [3, 2]
    several = ask("query", {"vectors": [[3, 4], [0, 0], [90, 90]], "max_distance": 5, "include_vectors": True}).json
    assert [sorted(ids) for ids in several["ids"]] == [[1, 2, 3], [1, 2], []]
    assert several["vectors"][1:] == [[[0, 0], [3, 4]], []]


def test_floats_come_back_as_typed_and_large_integers_in_metadata_keep_their_digits(ask, items):
    ask("upsert", {"ids": [9], "vectors": [[0.1, 1e-7]], "metadata": [{"n": 2**70 + 1}]})
    assert b'"vectors":[[0.1,1e-7]],"metadata":[{"n":1180591620717411303425}]' in ask("get", {"ids": [9]}).raw
    assert ask("count", {"where": {"n": 2**70 + 1}}).json == {"count": 1}
    assert ask("count", {"where": {"n": 2**70}}).json == {"count": 0}


def test_an_integer_id_may_be_a_string_wherever_an_id_goes(ask, db, items):
    ask("upsert", {"ids": [str(BIG), -BIG, BIG - 2], "vectors": [[50, 50], [60, 60], [70, 70]]})
    assert items.page().ids.tolist() == [-BIG, 1, 2, 3, BIG - 2, BIG]
    assert ask("query", {"id": str(BIG), "k": 3}).json["ids"] == [str(BIG), str(-BIG), BIG - 2]
    assert ask("page", {"after": str(BIG - 1)}).json["rows"]["ids"] == [str(BIG)]
    where = {"$or": [{"$id": {"$in": [str(BIG), 1]}}, {"$id": "2"}, {"colour": "3"}]}
    assert ask("query", {"vector": [0, 0], "where": where}).json["ids"] == [1, 2, str(BIG)]
    db.create_collection("words", 1, id_type="str").upsert(["7", "007"], [[0], [1]])
    assert ask("/v1/collections/words/get", {"ids": ["007", "7"]}).json["rows"]["ids"] == ["007", "7"]
    assert ask("/v1/collections/words/get", {"ids": [7]}).status == 400


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")
def test_a_64_bit_id_survives_javascript(server, items):
    items.upsert([2**63 - 1, 2**63 - 2], [[50, 50], [60, 60]])
    script = """
        const post = (path, body) => fetch(`${process.argv[1]}/v1/collections/items/${path}`,
            {method: "POST", headers: {"Content-Type": "application/json"}, body: JSON.stringify(body)});
        post("query", {vector: [60, 60], k: 1}).then((reply) => reply.json()).then(({ids}) => post("delete", {ids}));
    """
    subprocess.run(["node", "-e", script, server.url], check=True, timeout=120)
    assert items.page().ids.tolist() == [1, 2, 3, 2**63 - 1]


@pytest.mark.parametrize(
    ("path", "body", "status", "error", "cause"),
    [
        ("query", {"vector": [1, 2, 3]}, 400, "InvalidArgument", "has 3 values"),
        ("query", {"vector": [1, 1e300]}, 400, "InvalidArgument", "infinity at position 1"),
        ("query", {"vector": [1, "2"]}, 400, "InvalidArgument", "got `str` at `vector[1]`"),
        ("query", {"vector": []}, 400, "InvalidArgument", "at `vector`"),
        ("query", {"vectors": [1, 2]}, 400, "InvalidArgument", "and `vector` one"),
        ("query", {"vectors": [[1, 2], [1]]}, 400, "InvalidArgument", "row 1 has 1 values"),
        ("query", {"vector": [1, 2], "vectors": [[1, 2]]}, 400, "InvalidArgument", "not both"),
        ("query", {"vector": [1, 2], "limit": 3}, 400, "InvalidArgument", "`limit`; it takes vector, id, vectors"),
        ("query", {"vector": [1, 2], "k": True}, 400, "InvalidArgument", "at `k`"),
        ("query", {"vector": [1, 2], "k": 10**30}, 400, "InvalidArgument", "k must be"),
        ("query", {"vector": [1, 2], "where": {"a": {"$near": 1}}}, 400, "InvalidArgument", "$near"),
        ("query", {"id": 99}, 404, "NotFound", "99"),
        ("query", {"ids": [1] * 500, "k": 10_000}, 429, "ResourceExhausted", "queries × k"),
        ("query?k=3", {"id": 1}, 400, "InvalidArgument", "not in the URL"),
        ("query", b'{"vector": [1, NaN]}', 400, "InvalidArgument", "not valid JSON"),
        ("query", b"[]", 400, "InvalidArgument", "expected `object`"),
        ("get", b'{"ids": ["\xff"]}', 400, "InvalidArgument", "not valid JSON"),
        ("get", rb'{"ids": ["\ud800"]}', 400, "InvalidArgument", "not valid JSON"),
        ("get", {"ids": ["1.5"]}, 400, "InvalidArgument", "takes integer ids"),
        ("get", {"ids": [str(2**63)]}, 400, "InvalidArgument", "64-bit"),
        ("upsert", {"ids": [5]}, 400, "InvalidArgument", "1 ids for 0 vectors"),
        ("delete", b"", 400, "InvalidArgument", "either ids or a filter"),
        ("reindex", {"model": {"mean": [0, 0], "matrix": [[1], [1, 2]]}}, 400, "InvalidArgument", "model"),
        ("jobs/1?wait_seconds=soon", None, 400, "InvalidArgument", "wait_seconds"),
        ("query", None, 405, "InvalidArgument", "takes POST"),
        ("/v1/collections", {"name": "items", "dim": 2}, 409, "AlreadyExists", '"items"'),
        ("/v1/collections/absent/count", {}, 404, "NotFound", '"absent"'),
        ("/v1/collections/absent/scan", {}, 404, "NotFound", '"absent"'),
        ("/v1/collections/../info", None, 400, "InvalidArgument", "collection name"),
        ("/console/../__init__.py", None, 404, "NotFound", "/openapi.json"),
    ],
)
def test_an_error_has_its_status_and_names_its_cause(ask, items, path, body, status, error, cause):
    reply = ask(path, body)
    assert (reply.status, reply.json["error"]) == (status, error)
    assert cause in reply.json["message"]
    assert items.count() == 3


def test_queries_that_wait_together_each_get_their_own_hits_or_error(ask, db):
    rows, queries = clustered(500, 8), clustered(96, 8, seed=1)
    db.create_collection("items", 8).upsert(range(500), rows)
    queries[::7] = 1e30
    with ThreadPoolExecutor(16) as threads:
        replies = list(threads.map(lambda query: ask("query", {"vector": query.tolist(), "k": 3}), queries))
    assert [reply.status for reply in replies] == [200 if number % 7 else 400 for number in range(96)]
    good = np.arange(96) % 7 > 0
    assert [reply.json["ids"] for reply in replies if reply.status == 200] == nearest(queries[good], rows, 3).tolist()


def test_a_scan_feeds_a_load_that_is_larger_than_a_message_however_it_is_cut(ask, db):
    rows, ids = clustered(3000, 64), np.arange(3000) * BIG // 4
    metadata = [{"text": f"line\n{n} é"} if n % 2 else {} for n in range(3000)]
    db.create_collection("items", 64).upsert(ids, rows, metadata)
    copy, lines = db.create_collection("copy", 64), ask("scan", {}).raw
    assert len(lines) > 1_000_000
    pieces = (lines[at : at + 70_001] for at in range(0, len(lines), 70_001))
    assert ask("/v1/collections/copy/bulk_index", pieces).json == {"stored": 3000}
    assert np.array_equal(copy.get(ids).vectors, rows) and copy.get(ids).metadata == metadata


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"id": 9, "vector": [1]}', "line 4 has 1 values"),
        ('{"id": "x", "vector": [1, 1]}', "line 4 has the id 'x'"),
        ('{"id": 9, "vector": [1, 1], "colour": "red"}', "line 4 does not fit: object contains unknown field `colour`"),
        ('{"id": 9, "vec', "line 4 is not valid JSON"),
    ],
)
def test_a_load_keeps_the_rows_before_a_bad_line_and_names_it(ask, items, line, cause):
    good = [json.dumps({"id": number, "vector": [number, 1]}) for number in (7, 8, 10)]
    reply = ask("bulk_index", "\r\n".join([good[0], "", good[1], line, good[2]]))
    assert (reply.status, reply.json["stored"]) == (400, 2)
    assert cause in reply.json["message"]
    assert items.page().ids.tolist() == [1, 2, 3, 7, 8]


def test_the_description_is_valid_and_has_every_method(ask, server):
    description = ask("/openapi.json").json
    validate(description)
    assert server.described.operations.keys() == METHODS.keys() - {"QueryStream"}
    assert "10 unless set" in json.dumps(description["components"]["schemas"]["QueryRequest"]["properties"]["k"])


def test_the_description_gives_generated_clients_wide_integers_and_required_bodies(ask):
    integers, bodies = [], []

    def note(part):
        integers.extend([part.get("format")] * (part.get("type") == "integer"))
        bodies.extend([part["requestBody"].get("required")] if "requestBody" in part else [])
        return part

    json.loads(ask("/openapi.json").raw, object_hook=note)
    assert (set(integers), set(bodies)) == ({"int64"}, {True})


def test_a_missing_field_is_called_missing(ask, items):
    assert "missing required field `dim`" in ask("/v1/collections", {"name": "other"}).json["message"]
    assert "missing required field `name`" in ask("/v1/aliases/live", {}, "PUT").json["message"]


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("query", b'{"vector": [1, NaN]}', "must be finite"),
        ("query", b'{"vector": [1, -Infinity]}', "must be finite"),
        ("count", "{}".encode("utf-8-sig"), "byte order mark"),
        ("count", "{}".encode("utf-16"), "byte order mark"),
        ("bulk_index", json.dumps({"id": 9, "vector": [1, 2]}, indent=1), "one whole object on each line"),
        ("bulk_index", json.dumps([{"id": 9, "vector": [1, 2]}]), "one whole object on each line"),
    ],
)
def test_what_common_tools_take_for_json_is_refused_with_its_cause(ask, items, path, body, cause):
    assert cause in ask(path, body).json["message"]


def test_a_drop_answers_with_the_aliases_that_went(ask, db, items):
    db.set_alias("live", "items")
    assert ask("/v1/collections/items", verb="DELETE").json == {"aliases": ["live"]}


def test_calls_show_in_the_metrics_under_their_grpc_names(ask, server, items):
    ask("sample", {"count": 1}), ask("sample", {"count": 0})
    address = server.wait_for("serving")["metrics"]
    with build_opener(ProxyHandler({})).open(f"http://{address}/metrics") as response:
        text = response.read().decode()
    for code in ("OK", "INVALID_ARGUMENT"):
        assert f'annsvc_call_seconds_count{{code="{code}",method="Sample"}} 1.0' in text


def test_only_monitored_queries_count_as_live_traffic(ask, db):
    items, queries = db.create_collection("items", 8), clustered(60, 8, seed=1).tolist()
    items.upsert(range(5000), clustered(5000, 8))
    items.reindex("pca", 4)
    for query in queries[1:]:
        ask("query", {"vector": query, "monitored": False})
    deadline = time.monotonic() + 120
    while not items.info().live_queries and time.monotonic() < deadline:
        ask("query", {"vector": queries[0]})  # However often it is asked, it is one query of the sample.
        time.sleep(0.1)
    assert items.info().live_queries == 1


@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_to_upgrade_as_java_makes_is_declined_and_its_body_kept(ask, items, chunked):
    headers = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
    body = b'{"where": {"colour": "red"}}'
    assert ask("count", iter([body[:9], body[9:]]) if chunked else body, headers=headers).json == {"count": 2}


GZIP = {"Content-Encoding": "gzip"}


def test_a_gzipped_body_is_read_as_the_plain_one_is(ask, items):
    body = json.dumps({"ids": [4], "vectors": [[1, 1]], "metadata": [{"text": "語" * 9}]}).encode() + b" " * 600_000
    assert ask("upsert", gzip.compress(body[:20]) + gzip.compress(body[20:]), headers=GZIP).status == 200
    assert items.get([4]).metadata == [{"text": "語" * 9}]
    lines = "".join(json.dumps({"id": row, "vector": [row, 0]}) + " " * 500 + "\n" for row in range(3000))
    assert ask("bulk_index", gzip.compress(lines.encode()), headers=GZIP).json == {"stored": 3000}
    assert items.get(range(3000)).vectors[:, 0].tolist() == list(range(3000))


def test_a_gzipped_body_that_is_broken_or_too_large_once_unpacked_stores_nothing(ask, items):
    whole, huge = gzip.compress(b'{"ids": [4], "vectors": [[1, 1]]}'), gzip.compress(b" " * 20_000_000)
    for path, body, status, cause in [
        ("upsert", whole[:-3], 400, "cut short"),
        ("upsert", whole[:-8] + bytes(8), 400, "cannot be unpacked"),
        ("upsert", whole + b"more", 400, "cannot be unpacked"),
        ("upsert", gzip.decompress(whole), 400, "cannot be unpacked"),
        ("upsert", whole + huge, 413, "the request is beyond the limit"),
        ("bulk_index", huge, 413, "a line of the load is beyond the limit"),
    ]:
        reply = ask(path, body, headers=GZIP)
        assert (reply.status, cause in reply.json["message"]) == (status, True), reply.json
    assert items.count() == 3
