"""What a sweep reports is what its models give elsewhere."""

import pickle

import numpy as np
import pytest

import annsvc
from tests.support import elsewhere
from tests.support.oracle import clustered, distances, nearest, recall

RNG = np.random.default_rng(0)
ROWS, QUERIES = ((clustered(n, 24) + 0.1) * RNG.uniform(0.5, 3, (n, 1)).astype(np.float32) for n in (600, 80))
# Graded, with a row that is judged irrelevant and an id that no row has. Every tenth query has no labels.
LABELS = [
    dict(zip([*RNG.choice(near, 4, replace=False).tolist(), 9000 + at % 3], (3, 1, 1, 0, 2), strict=True))
    if at % 10
    else {}
    for at, near in enumerate(nearest(QUERIES, ROWS, 25, "cosine"))
]


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_each_cell_is_what_numpy_gets_from_its_model(create, tmp_path, metric):
    items, shuffled = create(24, metric=metric), np.random.default_rng(1).permutation(600)
    items.upsert(shuffled, ROWS[shuffled])
    asked = {"queries": QUERIES, "rerank": 30, "bits": [32, 16, 8, 1], "relevant": LABELS}
    table = items.sweep(["pca", "jl-fast", "truncate"], [10], **asked)
    items.delete(range(300))  # The models are those that were measured, and not fitted anew.
    true, truth = distances(QUERIES, ROWS, metric), nearest(QUERIES, ROWS, 10, metric)
    full, labels = elsewhere.relevance(truth, LABELS), table.labels
    assert (labels.queries, labels.unlabelled_queries, labels.unknown_ids) == (72, 8, 3)
    assert (labels.hit_rate, labels.mrr, labels.ndcg) == pytest.approx(full.mean(axis=0))
    assert [cell.bytes_per_vector for cell in table.cells] == [40, 20, 10, 2] * 3
    for cell in table.cells:
        if cell.bits == 32:
            (model := table.model(cell.method, cell.dim)).save(tmp_path / "model")
        ranked = elsewhere.ranking(tmp_path / "model", model.metric, ROWS, QUERIES, cell.bits)
        uses = (
            (cell.without_originals, ranked[:, :10]),
            (cell.with_originals, elsewhere.reranked(ranked[:, :30], true, 10)),
        )
        for quality, hits in uses:
            each, scores = elsewhere.relevance(hits, LABELS), (quality.hit_rate, quality.mrr, quality.ndcg)
            assert quality.recall == pytest.approx(recall(hits, truth), abs=0.005)
            assert [score.value for score in scores] == pytest.approx(each.mean(axis=0), abs=0.005)
            assert [score.change for score in scores] == pytest.approx((each - full).mean(axis=0), abs=0.005)
        assert (cell.recall, cell.ndcg) == (cell.with_originals.recall, cell.with_originals.ndcg.value)


def test_without_a_rerank_the_figures_are_the_reduced_vectors_own_and_both_uses_are_still_measured(create):
    items, names = create(24, id_type="str"), [f"row {number}" for number in range(600)]
    items.upsert(names, ROWS)
    relevant = [[names[row] for row in near] for near in nearest(QUERIES, ROWS, 2)]
    usual, table = (items.sweep("pca", 4, queries=QUERIES, relevant=relevant, rerank=depth) for depth in (None, 0))
    [cell], [reranked] = table.cells, usual.cells
    assert (usual.rerank_depth, table.rerank_depth, table.depth_with_originals, table.labels.ndcg) == (100, 0, 100, 1)
    assert cell.recall == reranked.recall_before_rerank < reranked.recall == cell.with_originals.recall
    assert cell.mrr == cell.without_originals.mrr.value < reranked.mrr
    with pytest.raises(annsvc.InvalidArgument, match="no cell for 'pca' at 5: it has pca at 4"):
        table.model("pca", 5)
    copy = pickle.loads(pickle.dumps(table))
    assert copy == table
    with pytest.raises(annsvc.FailedPrecondition, match="a copy of a table has no models"):
        copy.model("pca", 4)
    with pytest.raises(annsvc.InvalidArgument, match="no row has any of the relevant ids, such as 'doc'"):
        items.sweep(queries=QUERIES[:1], relevant=[["doc"]])


def test_the_live_index_gives_its_projection(create):
    items = create(ROWS, metric="cosine")
    fitted = annsvc.reduce.fit("pca", ROWS, 8, metric="cosine")
    with pytest.raises(annsvc.FailedPrecondition, match="has no index"):
        create(24).projection()
    items.reindex(model=fitted)
    model = items.projection()
    assert (model.method, model.dim, model.metric) == ("pca", 8, "l2")
    found, expected = (distances(each.transform(QUERIES), each.transform(ROWS)) for each in (model, fitted))
    np.testing.assert_allclose(found, expected, atol=1e-4)  # The index may rotate it.
