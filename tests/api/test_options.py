import numpy as np
import pytest

import annsvc
from tests.support.oracle import clustered, distances
from tests.support.retrieval import bm25, prose

LINE = [[float(at), 0] for at in range(10)]


def test_a_bound_pads_the_queries_that_have_fewer_hits(create):
    items = create(LINE, [{"at": at} for at in range(10)])
    hits = items.query([[5.1, 0], [-1, 0], [50, 0]], max_distance=1, include_metadata=True, include_vectors=True)
    assert (hits.ids.tolist(), hits.counts.tolist()) == ([[5, 6], [0, -1], [-1, -1]], [2, 1, 0])
    assert hits.distances[1].tolist() == [1, np.inf]
    assert hits.metadata == [[{"at": 5}, {"at": 6}], [{"at": 0}], []]
    assert hits.vectors[:, :, 0].tolist() == [[5, 6], [0, 0], [0, 0]]
    assert items.query([50, 0], max_distance=1).ids.shape == (0,)


def test_offsets_page_through_the_ranking(create):
    items = create(LINE)
    pages = [items.query(ids=9, k=4, offset=offset).ids.tolist() for offset in range(0, 16, 4)]
    assert pages == [[9, 8, 7, 6], [5, 4, 3, 2], [1, 0], []]


def test_groups_fill_up_past_a_document_that_owns_the_nearest_thousand_chunks(create):
    rng = np.random.default_rng(0)
    documents = np.repeat(np.arange(6), [1500, 1000, 300, 1, 20, 20])
    rows = rng.normal(size=(len(documents), 8)) + 10 * documents[:, None]
    items = create(rows, [{"source": {"document": int(document)}} for document in documents])
    hits = items.query(np.zeros(8), k=9, group_by="source.document", group_size=2, exact=True)
    assert documents[hits.ids].tolist() == [0, 0, 1, 1, 2, 2, 3, 4, 4] and hits.metadata is None
    assert len(items.query(np.zeros(8), k=100, group_by="source.document").ids) == 6


def test_a_row_is_in_a_group_for_each_value_and_in_none_without(create):
    tags = [1, 1.0, True, "1", ["x", "y"], "y", None, None, [], {"x": 1}]
    items = create(LINE, [{"tag": tag} for tag in tags])
    assert items.query([0, 0], group_by="tag").ids.tolist() == [0, 2, 3, 4, 6, 7, 8, 9]


@pytest.mark.parametrize("size", [1, 2])
def test_a_document_that_leads_both_rankings_by_different_chunks_leads_the_fusion(create, size):
    chunks = [("manual", "intro"), ("manual", "preface"), *((f"note {at}", "pump and more") for at in range(20))]
    chunks += [("manual", "pump pump pump"), ("manual", "pump pump")]
    items = create([[at, 0] for at in range(24)], [{"document": name, "body": body} for name, body in chunks])
    items.configure(text_field="body")
    hits = items.query([0, 0], k=4, text="pump", group_by="document", group_size=size)
    assert hits.ids.tolist() == ([22, 2, 3, 4] if size == 1 else [22, 0, 2, 3])
    assert hits.scores[[0, size]].tolist() == pytest.approx([2 / 61, 2 / (61 + size)])


def test_diversity_passes_over_copies(create):
    items = create([[1, 0.1]] * 20 + [[1, -0.3], [-1, 0]], metric="cosine")
    assert 20 not in items.query([1, 0], k=2).ids
    assert items.query([1, 0], k=2, diversity=0.5).ids[1] == 20
    assert items.query([1, 0], k=2, diversity=1).ids[1] == 21


def test_keywords_rank_by_bm25_over_the_whole_collection(create):
    rng, rows = np.random.default_rng(0), clustered(200, 8)
    bodies = {row: prose(rng) for row in range(200)} | {77: "error E1234"}
    items = create(rows, [{"body": body, "odd": row % 2} for row, body in bodies.items()])
    with pytest.raises(annsvc.FailedPrecondition, match="text_field"):
        items.query(text="w1")
    items.configure(text_field="body")
    hits = items.query(text=["w2 w9", "e1234", ""], where={"odd": 1})
    ids, scores = zip(*[hit for hit in bm25(bodies, "w2 w9") if hit[0] % 2][:10], strict=True)
    assert hits.ids[0].tolist() == list(ids) and hits.scores[0].tolist() == pytest.approx(scores)
    assert hits.counts.tolist() == [10, 1, 0] and np.isnan(hits.distances[0]).all()

    fused = items.query(rows[4], k=3, text="E1234", where={"$id": {"$in": [4, 77]}})
    assert fused.ids.tolist() == [77, 4] and fused.scores.tolist() == pytest.approx([1 / 61 + 1 / 62, 1 / 61])
    assert fused.distances == pytest.approx(distances(rows[4], rows[[77, 4]])[0], abs=1e-5)

    items.configure(text_field="title")
    items.update([5], {"title": "E1234"})
    assert (items.query(text="e1234").ids.tolist(), items.info().text_field) == ([5], "title")
    items.configure(text_field="")
    with pytest.raises(annsvc.FailedPrecondition, match="text_field"):
        items.query(text="w1")


@pytest.mark.parametrize("id_type", ["int", "str"])
def test_every_option_answers_for_no_rows_and_for_no_queries(create, id_type):
    items = create(2, id_type=id_type)
    items.configure(text_field="body")
    options = {"offset": 1, "group_by": "a", "diversity": 0.5, "max_distance": 1, "include_vectors": True}
    for count in (0, 2):
        hits = items.query(np.ones((count, 2)), text=["word"] * count, **options)
        assert (hits.ids.shape, hits.vectors.shape) == ((count, 0), (count, 0, 2))


def test_bad_values_and_senseless_combinations_are_refused_by_name(create):
    items = create(LINE)
    items.configure(text_field="body")
    bad = {
        "max_distance": [np.nan, -1, "near", True],
        "offset": [-1, 1.5, 10_000],
        "group_by": ["", "$id", 3],
        "group_size": [0, 2],
        "diversity": [-0.1, 1.1, np.nan],
        "text": [3, ["one", "two"], "\ud800", "x" * 20_000],
    }
    calls = [({"vectors": [0, 0], name: value}, name) for name, values in bad.items() for value in values]
    vector_only = {"max_distance": 1, "diversity": 0.5, "width": 20, "target_recall": 0.9}
    for options, name in [*calls, *(({"text": "word", name: value}, name) for name, value in vector_only.items())]:
        with pytest.raises(annsvc.InvalidArgument, match=name):
            items.query(**options)
