"""A small request cannot make the server build a large answer, nor a large one make it parse much."""

import json
import tracemalloc

import numpy as np
import pytest

import annsvc
from annsvc.rpc import answers, codec, framing
from annsvc.rpc.status import AnswerTooLarge
from annsvc.rpc.v1 import rows_pb2
from annsvc.runtime import limits

LIMIT, ROWS = 200_000, 1500


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    with annsvc.open(tmp_path_factory.mktemp("bounds")) as database:
        items = database.create_collection("items", 16, id_type="str")
        vectors = np.random.default_rng(0).normal(size=(ROWS, 16))
        ids = [f"{row:04}" for row in range(ROWS - 1)] + ["x" * 1000]
        items.upsert(ids, vectors, [{"row": row, "text": "x" * (10_000 if row >= 60 else 1)} for row in range(ROWS)])
        items.query(vectors[:2], where={"row": 1})
        yield items


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_MESSAGE_BYTES", LIMIT)
    monkeypatch.setattr(answers, "PART_ROWS", 20)


ONES = np.ones((900, 16), np.float32)


@pytest.mark.parametrize(
    "read",
    [
        lambda items: answers.get(items, ["0100"] * 2000),
        lambda items: answers.sample(items, 1500),
        lambda items: answers.query(items, {"vectors": ONES, "include_metadata": True}),
        lambda items: answers.query(items, {"ids": ["0100"] * 900, "include_metadata": True}),
        lambda items: answers.query(items, {"vectors": ONES[0], "k": 1500, "include_metadata": True}),
        lambda items: answers.query(items, {"vectors": ONES, "k": 200, "include_vectors": True}),
        lambda items: answers.query(items, {"vectors": ONES[:300], "where": {"row": ROWS - 1}}),
    ],
)
def test_too_large_an_answer_is_refused_before_it_is_built(items, read):
    tracemalloc.start()
    try:
        with pytest.raises(AnswerTooLarge):
            read(items)
        assert tracemalloc.get_traced_memory()[1] < 12 * LIMIT
    finally:
        tracemalloc.stop()


def test_pages_are_cut_to_fit_and_miss_nothing(items):
    found, after, cut = [], None, True
    while cut:
        rows, cut = answers.page(items, where={"row": {"$lt": 200}}, after=after, limit=10_000)
        assert rows_pb2.PageResponse(rows=codec.encode(rows)).ByteSize() <= LIMIT
        found, after = found + [fields["row"] for fields in rows.metadata], rows.ids[-1]
    assert found == list(range(200))


@pytest.mark.parametrize("k", [7, 50])
def test_an_answer_that_fits_is_the_same_when_it_is_read_in_parts(items, k):
    vectors = np.random.default_rng(1).normal(size=(9, 16)).astype(np.float32)
    arguments = {"vectors": vectors, "k": k, "where": {"row": {"$lt": 60}}, "include_metadata": True}
    hits, whole = answers.query(items, arguments), items.query(**arguments)
    assert (hits.ids.tolist(), hits.metadata) == (whole.ids.tolist(), whole.metadata)
    ids = [f"{row:04}" for row in range(59, 0, -1)]
    assert answers.get(items, ids).metadata == items.get(ids).metadata


def test_oversized_metadata_and_filters_are_refused_unparsed(items, monkeypatch):
    request = rows_pb2.UpsertRequest(ids={"strings": ["a"]}, vectors={"values": [1] * 16})
    request.metadata.append('{"a":[' + "{}," * 2_000_000 + "{}]}")
    loads = json.loads  # Maintenance parses short texts of its own meanwhile.
    monkeypatch.setattr(json, "loads", lambda text: pytest.fail("it was parsed") if len(text) > 10**6 else loads(text))
    with pytest.raises(annsvc.InvalidArgument, match="the metadata of row 0 takes 6,000,010 bytes"):
        items.upsert(**framing.read_batch(request.SerializeToString()))
    with pytest.raises(annsvc.ResourceExhausted, match="the filter holds more than"):
        codec.decode_arguments(rows_pb2.CountRequest(where=request.metadata[0]))
    with pytest.raises(annsvc.ResourceExhausted, match="has 100,000 items"):
        codec.decode_arguments(rows_pb2.UpsertRequest(metadata=[""] * 100_000))
