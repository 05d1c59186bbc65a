"""The client against a real server with a small message limit."""

import subprocess
import sys

import numpy as np
import pytest

import annsvc

ROWS, DIM = 3000, 24


@pytest.fixture(params=["int", "str"])
def filled(database, request):
    """Rows that take many messages, with metadata of very uneven size."""
    vectors = np.random.default_rng(0).normal(size=(ROWS, DIM)).astype(np.float32)
    ids = [2**62 + row if request.param == "int" else f"{row:05}-{'é' * 20}" for row in range(ROWS)]
    metadata = [{"n": 2**63 - row, "text": "語" * (5000 if row % 97 == 0 else 5)} for row in range(ROWS)]
    items = database.create_collection("items", DIM, id_type=request.param)
    items.upsert(ids, vectors, metadata)
    return items, ids, vectors, metadata


def test_reads_and_writes_larger_than_a_message_are_split(filled):
    items, ids, vectors, metadata = filled
    for parts in ([items.get(ids)], [items.page(limit=ROWS + 1)], list(items.scan())):
        assert [row_id for rows in parts for row_id in rows.ids] == ids
        assert np.array_equal(np.concatenate([rows.vectors for rows in parts]), vectors)
        assert [fields for rows in parts for fields in rows.metadata] == metadata
    assert list(items.page(after=ids[9], limit=2000).ids) == ids[10:2010]
    assert items.delete(ids * 5) == ROWS


def test_queries_larger_than_a_message_are_split(filled):
    items, ids, vectors, metadata = filled
    nearest = np.array([np.argsort(np.linalg.norm(vectors - query, axis=1))[:8] for query in vectors[:1200]])
    assert items.query(vectors[:1200], 8, exact=True).ids.tolist() == np.array(ids, object)[nearest].tolist()
    hits = items.query(ids=ids[:300], k=8, exact=True, include_metadata=True)
    assert hits.metadata == [[metadata[row] for row in rows] for rows in nearest[:300]]


def test_what_cannot_be_split_is_refused_by_name(filled):
    items, _, vectors, _ = filled
    with pytest.raises(annsvc.ResourceExhausted, match="the limit is 100,000") as caught:
        items.query(vectors[0], ROWS, include_metadata=True)
    assert type(caught.value) is annsvc.ResourceExhausted
    with pytest.raises(annsvc.ResourceExhausted, match="cannot be split"):
        items.audit(queries=vectors)


def test_a_bulk_load_is_split_acknowledged_and_kept_up_to_a_bad_batch(database):
    items, heard = database.create_collection("items", DIM), []
    good = [(range(start, start + 2000), np.ones((2000, DIM))) for start in (0, 2000)]
    with pytest.raises(annsvc.InvalidArgument, match="NaN"):
        items.bulk_upsert([*good, ([9000], np.full((1, DIM), np.nan)), ([9001], np.ones((1, DIM)))], heard.append)
    assert heard == sorted(heard)
    assert heard[-1] == items.count() == 4000
    assert items.bulk_upsert([]) == 0


def test_an_endless_bulk_load_ends_when_the_server_refuses_it(database):
    items = database.create_collection("items", DIM)
    database.drop_collection("items")
    with pytest.raises(annsvc.NotFound):
        items.bulk_upsert(iter(lambda: ([1], np.ones((1, DIM))), None))


def test_a_filter_with_a_lone_surrogate_arrives_intact(scripted):
    server = scripted()
    server.script.count.return_value = 0
    server.remote.count({"name": "\udc80", "n": {"$in": np.array([2**62 + 1])}})
    server.script.count.assert_called_with(where={"name": "\udc80", "n": {"$in": [2**62 + 1]}})


@pytest.mark.parametrize("address", ["localhost", "http://localhost:1", "::1:80", "localhost:99999", ":80", None])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(annsvc.InvalidArgument, match="address"):
        annsvc.connect(address)


def test_a_client_imports_neither_faiss_nor_numba(small_messages):
    script = "import annsvc, sys; annsvc.connect(sys.argv[1]).list_collections(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, small_messages.address], text=True).split()
    assert "grpc" in modules
    assert not {"faiss", "numba"} & set(modules)


@pytest.mark.parametrize(
    "options",
    [
        {"max_distance": 4.6, "include_vectors": True},
        {"max_distance": 4.6, "include_metadata": True},
        {"offset": 5, "diversity": 0.5, "include_vectors": True},
    ],
)
def test_split_queries_with_options_equal_single_ones(filled, options):
    items, _, vectors, _ = filled
    hits = items.query(vectors[:130], 8, exact=True, **options)
    assert hits.ids.shape[1] == hits.counts.max()
    for number in range(0, 130, 23):
        alone, among = items.query(vectors[number], 8, exact=True, **options), hits.of(number)
        assert among.ids[: among.counts].tolist() == alone.ids.tolist()
        assert among.metadata == alone.metadata
        assert alone.vectors is None or np.array_equal(among.vectors[: among.counts], alone.vectors)


def test_updates_larger_than_a_message_are_split(filled):
    items, ids, _, _ = filled
    assert items.update(ids + ids[:50] * 160, {"shared": "x" * 300, "text": None}) >= ROWS
    assert items.update(ids, [{"n": row, "shared": None, "pad": "x" * 100} for row in range(ROWS)]) == ROWS
    assert items.get(ids).metadata == [{"n": row, "pad": "x" * 100} for row in range(ROWS)]


def test_a_handle_never_reaches_a_collection_of_another_schema_under_its_name(database):
    stale = database.create_collection("items", 2)
    database.drop_collection("items")
    new = database.create_collection("items", 2, "cosine")
    new.upsert([1], [[1, 0]])
    for call in (
        lambda: stale.upsert([2], [[3, 4]]),
        lambda: stale.bulk_upsert([([2], [[3, 4]])]),
        lambda: stale.delete([1]),
        *[lambda: stale.query([1, 0])] * 2,  # As a call, and on a stream.
        stale.scan,
        stale.compact,
    ):
        with pytest.raises(annsvc.NotFound, match="was dropped") as caught:
            call()
        assert type(caught.value) is annsvc.NotFound
    assert new.page().ids.tolist() == [1]


def test_a_handle_by_alias_follows_it_to_any_schema_and_its_jobs_stay_behind(database):
    database.create_collection("old", 2).upsert([1], [[1, 0]])
    database.create_collection("turned", 2, "cosine").upsert([2], [[1, 0]])
    database.create_collection("wider", 3, id_type="str").upsert(["c"], [[1, 0, 0]])
    database.set_alias("live", "old")
    live = database.collection("live")
    job = live.check(wait=False)
    database.set_alias("live", "turned")
    assert (live.query([1, 0]).ids.tolist(), live.metric, job.wait().collection) == ([2], "cosine", "old")
    database.set_alias("live", "wider")
    assert (live.get(iter("c")).ids.tolist(), live.dim, live.name) == (["c"], 3, "live")
    with pytest.raises(annsvc.InvalidArgument, match="3-dimensional"):
        live.query([1, 0])
    database.delete_alias("live")
