import pickle
from itertools import pairwise

import faiss
import numpy as np
import pytest

from annsvc import reduce
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder, rotated
from annsvc.index.layout import Index
from annsvc.index.linking import seen_bits
from annsvc.index.scope import Scope
from annsvc.index.space import Space
from annsvc.kernels import beam
from annsvc.kernels.graph import walk
from annsvc.types import DenseModel
from tests.support.filtering import selection_of
from tests.support.indexes import with_costs
from tests.support.oracle import clustered, distances, nearest, recall

ROWS, QUERIES = clustered(4000, 131), clustered(101, 131, seed=1)


def scope_of(rows=ROWS, metric="l2", dim=70, kind="graph", cuts=None, allowed=None, weight=0.5, bits=8):
    space, cuts = Space(rows, metric), cuts or (0, len(rows))
    encoder = Encoder(rotated(reduce.fit("pca", space.comparable(rows), dim), 0), metric, bits)
    index = Index(encoder, kind, weight)
    parts = [np.arange(start, stop, dtype=np.int32) for start, stop in pairwise(cuts)]
    index = index.with_segments([index.build_segment(space, part) for part in parts])
    return Scope(space, index, np.ones(len(rows), bool) if allowed is None else selection_of(allowed))


@pytest.mark.parametrize("bits", [8, 4])
def test_the_walk_finds_what_faiss_finds_in_the_same_index(bits):
    index = scope_of(dim=128, weight=0, bits=bits).index
    [segment] = index.segments
    graph, storage = (faiss.deserialize_index(segment.arrays()[name]) for name in ("graph", "codes"))
    graph.storage, graph.own_fields = storage.this, False
    assert np.shares_memory(segment.arrays()["codes"], segment.coded.codes)
    np.testing.assert_array_equal(faiss.vector_to_array(storage.codes), segment.coded.codes.ravel())
    assert segment.coded.codes.ctypes.data % 64 == 0
    reduced = index.encoder.queries(QUERIES)
    levels = reduced.vectors / segment.coded.step
    levels = levels.round().clip(-127, 127) if bits == 8 else levels
    theirs = graph.search(levels, 10, params=faiss.SearchParametersHNSW(efSearch=100))[1]
    linked = segment.graph.links, segment.graph.entries
    coded, asked = (
        segment.coded,
        (reduced.vectors, reduced.energy, np.full(101, -1, np.int32), np.full(101, beam.EMPTY)),
    )
    ours, _ = walk(coded.codes, coded.step, coded.bias, coded.rows, *linked, seen_bits(4000), *asked, 100, 0, 0)
    assert recall(beam.unpack(ours, 10)[0], theirs) >= 0.97


@pytest.mark.parametrize("dim, bits", [(17, 8), (64, 8), (65, 8), (131, 8), (65, 4), (131, 4)])
def test_any_reduced_dimension_works(dim, bits):
    hits = scope_of(dim=dim, bits=bits).search(QUERIES, 10, Effort(35, 35))
    assert recall(hits.rows, nearest(QUERIES, ROWS, 10)) >= 0.97


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("kind", ["graph", "ivf"])
def test_segments_and_unindexed_rows_give_one_result(metric, kind):
    scope = scope_of(metric=metric, kind=kind, cuts=(0, 3000, 3700, 3900))
    effort = Effort(28, 28) if kind == "graph" else Effort(60, 60)
    hits = scope.search(QUERIES, 10, effort)
    assert recall(hits.rows, nearest(QUERIES, ROWS, 10, metric)) >= 0.93
    true = np.take_along_axis(distances(QUERIES, ROWS, metric), hits.rows, 1)
    np.testing.assert_allclose(hits.distances, true, atol=1e-5)
    np.testing.assert_array_equal(scope.search(QUERIES[7:8], 10, effort).distances[0], hits.distances[7])


@pytest.mark.parametrize("kind", ["graph", "ivf"])
def test_a_search_widens_until_it_leaves_an_excluded_region(kind):
    allowed = distances(QUERIES[0], ROWS)[0].argsort().argsort() >= 1000
    queries = QUERIES[:1] + 0.01 * QUERIES
    hits, rows = scope_of(kind=kind, allowed=allowed).search(queries, 10, Effort(20, 20)), np.flatnonzero(allowed)
    assert recall(hits.rows, rows[nearest(queries, ROWS[rows], 10)]) >= 0.95


@pytest.mark.parametrize("kind", ["graph", "ivf"])
def test_a_skipped_row_is_never_found(kind):
    scope, skip = scope_of(kind=kind, cuts=(0, 3000, 3900)), np.arange(0, 4000, 37, dtype=np.int32)
    truth = nearest(ROWS[skip], ROWS, 6)[:, 1:]
    for effort in (None, Effort(25, 25), Effort(400, 400)):
        hits = scope.search(ROWS[skip], 5, effort, skip)
        assert not (hits.rows == skip[:, None]).any()
        assert recall(hits.rows, truth) >= 0.95


@pytest.mark.parametrize("metric, bits", [("l2", 8), ("l2", 4), ("cosine", 8), ("ip", 8)])
@pytest.mark.parametrize("shift, scale", [(0, 1), (1e4, 1), (0, 1e12), (0, 1e-12)])
def test_exact_search_by_the_bound_equals_brute_force(metric, bits, shift, scale, monkeypatch):
    rows, queries = ((part * np.float32(scale) + np.float32(shift)) for part in (ROWS.copy(), QUERIES))
    rows[:3] += 50 * (rows[:3] - rows[3:6])  # Outliers, whose codes are clipped.
    queries = np.vstack([queries, rows[:6]])
    scope = scope_of(rows, metric, bits=bits)
    expected = Scope(scope.space, None, scope.allowed).search(queries, 10, None)
    monkeypatch.delattr(Space, "compare_all")
    hits = scope.search(queries, 10, None)
    np.testing.assert_array_equal(hits.rows, expected.rows)
    np.testing.assert_array_equal(hits.distances, expected.distances)
    if metric == "l2":
        np.testing.assert_allclose(hits.distances[:101], np.sort(distances(queries[:101], rows))[:, :10], rtol=1e-5)


def test_identical_rows_fill_the_result():
    hits = scope_of(np.ones((3000, 8), np.float32), dim=8).search(np.ones((2, 8), np.float32), 10, Effort(12, 12))
    assert (hits.distances == 0).all()
    assert len(set(hits.rows[0])) == 10


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_scores_that_overflow_still_give_the_nearest_rows():
    rows, space = ROWS[:500] * np.float32(1e14), Space(ROWS[:500] * np.float32(1e14), "l2")
    index = Index(Encoder(DenseModel("huge", np.zeros(131), np.eye(131, 8) * 1e15), "l2"), "graph", 0)
    index = index.with_segments([index.build_segment(space, np.arange(500, dtype=np.int32))])
    hits = Scope(space, index, np.ones(500, bool)).search(rows[:9], 3, Effort(5, 5))
    np.testing.assert_array_equal(hits.rows, nearest(rows[:9], rows, 3))


@pytest.mark.parametrize("kind", ["graph", "ivf"])
@pytest.mark.parametrize("count", [1, 101])
def test_many_unindexed_rows_are_compared_in_steps_beside_the_index(kind, count, monkeypatch):
    scope, compared, compare_all = scope_of(kind=kind, cuts=(0, 1800)), set(), Space.compare_all
    scope = Scope(scope.space, with_costs(scope.index, row=1e4), scope.selection)
    monkeypatch.setattr(Space, "compare_all", lambda *given: compared.update(given[1].tolist()) or compare_all(*given))
    hits = scope.search(QUERIES[:count], 10, Effort(60, 60))
    assert compared == set(range(1800, 4000))
    assert (np.diff(np.sort(hits.rows)) > 0).all()
    assert recall(hits.rows, nearest(QUERIES[:count], ROWS, 10)) >= 0.97


@pytest.mark.parametrize("kind", ["graph", "ivf"])
def test_an_effort_below_k_is_raised_to_it(kind):
    hits = scope_of(kind=kind, cuts=(0, 3000, 3900)).search(QUERIES, 50, Effort(3, 1))
    assert hits.rows.shape == (101, 50)
    assert (np.diff(np.sort(hits.rows)) > 0).all()


@pytest.mark.parametrize("kind", ["graph", "ivf"])
def test_an_index_that_was_pickled_points_only_at_its_own_read_only_arrays(kind):
    scope, buffers = scope_of(kind=kind, cuts=(0, 3000, 3900)), []
    expected, space = scope.search(QUERIES, 10, Effort(30, 30)), scope.space
    data = pickle.dumps(scope.index, 5, buffer_callback=buffers.append)
    copy = pickle.loads(data, buffers=[buffer.raw().tobytes() for buffer in buffers])
    for segment in scope.index.segments:
        segment.rows[:] = 0
    hits = Scope(space, copy, scope.allowed).search(QUERIES, 10, Effort(30, 30))
    np.testing.assert_array_equal(hits.rows, expected.rows)


def test_a_selection_of_other_rows_is_refused_before_a_kernel_reads_past_them():
    scope = scope_of()
    for size in (3999, 4001):
        with pytest.raises(ValueError, match="a selection must cover"):
            Scope(scope.space, scope.index, np.ones(size, bool))
