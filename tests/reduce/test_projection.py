import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from annsvc import DataLoss, FailedPrecondition, InvalidArgument, NotFound, reduce
from annsvc.reduce import modelfile
from annsvc.types import SERVED_METHODS

MODELS = Path(__file__).parents[1] / "fixtures" / "models" / "v1"
X = np.random.default_rng(0).normal(5, 1, (50, 12)).astype(np.float32)


@pytest.mark.parametrize("method", SERVED_METHODS)
def test_transform_is_the_centred_product_and_survives_a_file(tmp_path, method):
    projection = reduce.fit(method, X, 5)
    Y = projection.transform(X)
    assert (projection.method, projection.input_dim, projection.dim) == (method, 12, 5)
    assert Y.dtype == projection.mean.dtype == projection.matrix.dtype == np.float32
    assert_allclose(Y, (X - X.mean(axis=0)) @ projection.matrix, atol=1e-5)
    assert_allclose(projection.transform(X[3].tolist()), Y[3], atol=1e-5)
    assert projection.transform([]).shape == (0, 5)
    assert_allclose(projection.transform(projection.inverse_transform(Y)), Y, atol=1e-4)

    projection.save(tmp_path / "model")
    loaded = reduce.load(tmp_path / "model")
    assert_array_equal(loaded.transform(X), Y)
    assert (loaded.details, loaded.explained_variance) == (projection.details, projection.explained_variance)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_transform_refuses_rows_that_do_not_fit():
    projection = reduce.fit("truncate", X, 2)
    with pytest.raises(InvalidArgument, match="each row has 11 values, but the model takes 12"):
        projection.transform(X[:, 1:])
    with pytest.raises(InvalidArgument, match="row 0 has NaN at position 11"):
        projection.transform([0] * 11 + [np.nan])


@pytest.mark.parametrize("name", ["pca", "jl-fast", "sample"])
def test_version_1_files_still_give_the_same_embedding(name):
    with np.load(MODELS / "expected.npz") as expected:
        assert_allclose(reduce.load(MODELS / f"{name}.model").transform(expected["rows"]), expected[name], atol=1e-5)


def test_a_client_loads_a_model_with_numpy_alone():
    script = (
        "import sys, annsvc; annsvc.reduce.load(sys.argv[1]).matrix;"
        "print(*{'numba', 'faiss', 'scipy', 'sklearn'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script, MODELS / "jl-fast.model"]).strip()


def test_a_newer_version_is_refused_by_name(tmp_path):
    header, arrays = reduce.fit("jl", X, 2).to_parts()
    modelfile.write(tmp_path / "model", {**header, "version": 3}, arrays)
    with pytest.raises(FailedPrecondition, match="version 3"):
        reduce.load(tmp_path / "model")


def test_a_damaged_file_is_never_read_as_another_model(tmp_path):
    good, path = (MODELS / "pca.model").read_bytes(), tmp_path / "model"
    expected, refused = reduce.load(MODELS / "pca.model"), 0
    for at in range(len(good)):
        path.write_bytes(good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :])
        try:
            loaded = reduce.load(path)
        except (DataLoss, InvalidArgument):
            refused += 1
        else:  # The bit was in a field of the archive that nothing reads, such as a date.
            assert_array_equal(loaded.inverse_transform([1, 2]), expected.inverse_transform([1, 2]))
    assert refused > len(good) / 2
    path.write_bytes(good[:-30])
    with pytest.raises(DataLoss, match="damaged"):
        reduce.load(path)


def test_coordinates_out_of_range_never_reach_the_kernel(tmp_path):
    header, arrays = reduce.fit("jl-fast", X, 2).to_parts()
    modelfile.write(tmp_path / "model", header, {**arrays, "columns": np.array([0, 16])})
    with pytest.raises(DataLoss, match="do not exist"):
        reduce.load(tmp_path / "model")


def test_other_files_are_told_apart_from_projections(tmp_path):
    np.savez(tmp_path / "data.npz", X=X)
    np.save(tmp_path / "data.npy", X)
    for name in ("data.npz", "data.npy"):
        with pytest.raises(InvalidArgument, match="not an annsvc model"):
            reduce.load(tmp_path / name)
    with pytest.raises(NotFound):
        reduce.load(tmp_path / "absent")
    with pytest.raises(InvalidArgument, match="isomap model, which is not a linear projection"):
        reduce.load(MODELS / "isomap.model")
