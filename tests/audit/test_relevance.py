import numpy as np
import pytest
from sklearn.metrics import ndcg_score

import annsvc
from annsvc.audit.relevance import Judge, compared
from annsvc.audit.sweep import sweep_vectors
from annsvc.audit.swept_models import SweptModels
from annsvc.inputs.requests import check_sweep
from annsvc.types import FittedModel, Schema
from tests.support.oracle import nearest


def request(dim=3, methods=None, dims=None, queries=((1, 2, 3),), **more):
    return check_sweep(Schema("items", dim), methods, dims, 10, queries, 0, **more)


def test_graded_ndcg_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    grades, scores = rng.integers(4, size=(50, 40)) * (rng.random((50, 40)) < 0.3), rng.random((50, 40))
    judge = Judge([dict(enumerate(each)) for each in grades.tolist()], np.arange(40), 5)
    assert judge.each(np.argsort(-scores)[:, :5])[2].mean() == pytest.approx(ndcg_score(grades, scores, k=5))


@pytest.mark.parametrize("queries", [10, 200])
def test_the_interval_of_a_change_covers_the_true_one(queries):
    rng = np.random.default_rng(0)
    full = rng.random((1000, queries)) < 0.5
    reduced = full & (rng.random(full.shape) < 0.8)
    scores = list(map(compared, reduced.astype(float), full.astype(float)))
    assert np.mean([each.change_low <= -0.1 <= each.change_high for each in scores]) >= 0.93
    widths = [each.change_high - each.change_low for each in scores]
    assert np.mean(widths) < (1 + 12 / queries) * 2 * 1.96 * np.sqrt(0.1 * 0.9 / queries)


def test_ties_go_by_id_across_blocks_of_rows():
    rng = np.random.default_rng(0)
    rows, ids = rng.choice(np.float32([-1, 1]), (40_000, 128)), rng.permutation(40_000)
    first = nearest(rows[:20, :10], rows[:, :10], 10)  # About 40 rows share each query's first ten signs.
    asked = request(128, ["truncate"], [10], rows[:20], bits=[1], rerank=0, relevant=first)
    assert sweep_vectors(rows[ids], "l2", asked, ids=ids).cells[0].ndcg == pytest.approx(1)


def test_large_models_come_back_from_their_file_unchanged():
    models, matrices = SweptModels(1 << 30), np.random.default_rng(0).random((2, 6, 3), np.float32)
    for method, matrix in zip(("pca", "jl"), matrices, strict=True):
        models.add(FittedModel(method, np.zeros(6, np.float32), matrix, "l2", "l2", False))
    assert np.array_equal([models.get(method, 3).matrix for method in ("pca", "jl")], matrices)


def test_with_bits_the_defaults_include_rounding_alone():
    plain, rounding = request(384, queries=None), request(384, queries=None, bits=[1, 8, 1])
    assert (plain.methods, plain.dims[-1], plain.bits) == (("jl", "pca", "diffred"), 256, (32,))
    assert (rounding.methods[-1], rounding.dims[-1], rounding.bits) == ("truncate", 384, (8, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rerank": 3}, "0, for none, or at least k"),
        ({"bits": [4]}, "one or more of 32, 16, 8, 1"),
        ({"bits": []}, "one or more of"),
        ({"relevant": [[1]], "queries": None}, "give queries as well"),
        ({"relevant": [[1], [2]]}, "1 queries, but relevant has 2"),
        ({"relevant": {0: [1]}}, "a list with an item for each query"),
        ({"relevant": [["a"]]}, "labels of query 0.*takes integer ids"),
        ({"relevant": [{1: float("nan")}]}, "a grade must be a number"),
        ({"relevant": [{1: 0}]}, "no id with a grade above 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(annsvc.InvalidArgument, match=message):
        request(**arguments)
