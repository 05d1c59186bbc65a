import numpy as np
import pytest

from annsvc.kernels import beam
from annsvc.kernels.checksum import checksums
from annsvc.kernels.codes import quantise_rows, scan
from annsvc.kernels.jit import kernel
from annsvc.kernels.project import project, to_panels


@pytest.mark.parametrize("count, dim, reduced", [(1, 1, 1), (7, 33, 17), (100, 784, 128)])
def test_projection_matches_numpy_far_from_the_origin(count, dim, reduced):
    rng = np.random.default_rng(0)
    vectors, mean = rng.standard_normal((count, dim), "f") + 1e5, np.full(dim, 1e5, "f")
    matrix = rng.standard_normal((dim, reduced), "f")
    result, energy, _ = project(vectors, mean, to_panels(matrix))
    np.testing.assert_allclose(result[:, :reduced], (vectors - mean).astype(float) @ matrix, atol=1e-3)
    np.testing.assert_allclose(energy, ((vectors - mean) ** 2).sum(1), rtol=1e-5)
    assert not result[:, reduced:].any()


@pytest.mark.parametrize("size", [64, 192, 4096])
@pytest.mark.parametrize("width", [4, 64, 200])
@pytest.mark.parametrize("per_byte", [1, 2])
def test_code_scores_are_exact_and_sorted_even_at_the_extremes(size, width, per_byte):
    rng = np.random.default_rng(0)
    codes, queries = (
        rng.integers(256, size=(300, size), dtype="u1"),
        rng.integers(-63, 64, (4, size * per_byte)).astype("f"),
    )
    codes[0], codes[1], queries[0], queries[1], queries[:, 0] = 255, 0, 63, -63, 63
    nodes, found = np.arange(300, dtype="i"), beam.empty(4, width)
    scan(
        codes,
        0.5,
        np.zeros(300, "f"),
        nodes,
        nodes,
        queries,
        np.full(4, -1, "i"),
        nodes[:4],
        np.full(4, found.shape[1], "i"),
        found,
    )
    rows, scores = beam.unpack(found, width)
    values = codes - 128.0 if per_byte == 1 else np.dstack([codes & 15, codes >> 4]).reshape(300, -1) - 7.5
    expected = (-queries @ values.T).astype("f")
    np.testing.assert_array_equal(scores, np.sort(expected)[:, :width])
    np.testing.assert_array_equal(scores, np.take_along_axis(expected, rows, 1))


def test_a_key_keeps_its_row_and_score_and_sorts_by_score():
    rows, scores = np.array([[beam.MAX_ROWS - 1, 0, 5, 9, -1]]), np.array([[-3e38, -1e-40, 0, 1e-40, np.inf]], "f")
    keys = beam.pack(rows, scores)
    assert (np.diff(keys) > 0).all()
    for found, given in zip(beam.unpack(keys, 5), (rows, scores), strict=True):
        np.testing.assert_array_equal(found, given)


def test_a_checksum_notices_any_flipped_bit_and_a_swap():
    words = np.random.default_rng(0).integers(2**32, size=(1, 21), dtype="u4")
    bits = np.packbits(np.eye(21 * 32, dtype=bool), axis=1).view("u4")
    assert (checksums(np.vstack([words ^ bits, words[:, ::-1]])) != checksums(words)).all()


@kernel
def add_all(keys, best, scratch):
    waiting = 0
    for key in keys:
        waiting = beam.add(key, waiting, best, scratch)
    beam.flush(waiting, best, scratch)


@pytest.mark.parametrize("size", [4, 64, 65, 71, 500])
@pytest.mark.parametrize("count", [1, 32, 33, 2000])
def test_a_beam_keeps_the_least_keys_and_a_long_one_writes_nothing_past_its_end(size, count):
    keys, memory = np.random.default_rng(size).normal(size=(2, count)), np.append(np.full(size, beam.EMPTY), [7] * 16)
    for some in keys:
        add_all(some, memory[:size], np.empty(size + beam.SPARE))
    np.testing.assert_array_equal(memory, np.r_[np.sort(np.append(keys, [beam.EMPTY] * size))[:size], [7] * 16])


@pytest.mark.parametrize(("packed", "zero", "least", "most"), [(False, 128, 1, 255), (True, 7.5, 0, 15)])
def test_a_row_gets_the_nearest_code(packed, zero, least, most):
    rows = np.pad(np.random.default_rng(0).normal(0, most / 8, (50, 37)), ((0, 0), (0, 11))).astype("f")
    codes, lengths, errors = quantise_rows(rows, 37, 0.5, packed, 64)
    values = (np.stack([codes & 15, codes >> 4], axis=2).reshape(50, -1) if packed else codes)[:, :37]
    np.testing.assert_array_equal(values, np.rint(rows[:, :37] / 0.5 + zero).clip(least, most))
    decoded = (values - float(zero)) * 0.5
    np.testing.assert_allclose([lengths, errors], np.linalg.norm([decoded, rows[:, :37] - decoded], axis=2), rtol=1e-4)
