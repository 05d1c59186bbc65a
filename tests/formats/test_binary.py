import gzip
import io
import json
import pickle
import struct
import zipfile

import h5py
import numpy as np
import pytest

from annsvc.formats import read_queries, read_table

X = np.arange(24, dtype=np.float32).reshape(4, 6)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def vecs(dtype):
    return b"".join(struct.pack("<i", 6) + row.astype(dtype).tobytes() for row in X)


FILES = {
    "a.npy": npy(X),
    "fortran.npy": npy(np.asfortranarray(X)),
    "big-endian.npy": npy(X.astype(">f8")),
    "half.npy": npy(X.astype("f2")),
    "images.npy": npy(X.reshape(4, 2, 3)),
    "a.fvecs": vecs("<f4"),
    "a.bvecs": vecs("u1"),
    "a.ivecs": vecs("<i4"),
    "a.fbin": struct.pack("<II", 4, 6) + X.tobytes(),
    "a.bin": struct.pack("<II", 4, 6) + X.tobytes(),
    "a.u8bin": struct.pack("<II", 4, 6) + X.astype("u1").tobytes(),
    "a.i8bin": struct.pack("<II", 4, 6) + X.astype("i1").tobytes(),
    "train-images-idx3-ubyte": struct.pack(">HBBIII", 0, 8, 3, 4, 2, 3) + X.astype("u1").tobytes(),
    "floats.idx": struct.pack(">HBBII", 0, 13, 2, 4, 6) + X.astype(">f4").tobytes(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_matrix_reads_the_same_plain_or_gzipped(save, rows, name):
    assert rows(save(name, FILES[name])) == ([0, 1, 2, 3], X.tolist(), None)
    assert rows(save(name.upper() + ".GZ", gzip.compress(FILES[name])))[1] == X.tolist()


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_anywhere_is_refused(save, refusal, name):
    for end in (0, 3, 9, len(FILES[name]) - 1):
        assert name in refusal(save(name, FILES[name][:end]), skip_bad_rows=True)
    assert "cut short" in refusal(save(name + ".gz", gzip.compress(FILES[name])[:-9]))


HUGE_NPY = npy(X).replace(b"(4, 6), }" + b" " * 12, b"(4000000000000, 6), }")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.npy", HUGE_NPY),
        ("a.fbin", struct.pack("<II", 2**32 - 1, 2**32 - 1) + bytes(8)),
        ("a.fvecs", struct.pack("<i", 2**31 - 1) + bytes(8)),
        ("a.idx", struct.pack(">HBBII", 0, 8, 2, 2**31, 2**31)),
        ("a.bin", b"99999999999 300\nthe " + bytes(1200)),
        ("a.vec", b"99999999999 2\nthe 1 2\n"),
        ("a.vec", b"1 999999999\nthe 1 2\n"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_header_that_claims_too_much_is_refused(save, refusal, name, content):
    assert "claims" in refusal(save(name, content))


def test_archives_that_claim_too_much_are_refused(tmp_path, refusal):
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", HUGE_NPY)
    assert "claims" in refusal(tmp_path / "a.npz")
    for chunks in (None, (10, 6)):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("train", (10**12, 6), "f4", chunks=chunks)
        assert "claims" in refusal(tmp_path / "a.h5")


def test_a_table_maps_the_file_in_its_own_type(save):
    path = save("a.npy", npy(X.astype("i1")))
    vectors = read_table(path).vectors
    assert isinstance(vectors, np.memmap) and vectors.dtype == np.int8
    assert read_queries(path).dtype == np.float32


def test_vecs_rows_of_another_length_are_refused(save, refusal):
    content = struct.pack("<i2f", 2, 1, 2) + struct.pack("<i5f", 5, 1, 2, 3, 4, 5)
    assert "row 1 claims 5 values" in refusal(save("a.fvecs", content), skip_bad_rows=True)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the pickle was loaded",)


def test_pickles_are_never_loaded(save, tmp_path, rows, refusal):
    objects = np.array([Trap()] * 4)
    assert "pickle" in refusal(save("a.npy", npy(objects)))
    assert "pickle" in refusal(save("a.pkl", pickle.dumps(Trap())))
    np.savez(tmp_path / "ids.npz", vectors=X, ids=objects)
    assert "pickle" in refusal(tmp_path / "ids.npz")
    np.savez(tmp_path / "other.npz", vectors=X, extra=objects)
    assert rows(tmp_path / "other.npz")[1] == X.tolist()


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_npz_arrays_become_ids_vectors_and_metadata(tmp_path, rows, write):
    write(tmp_path / "a.npz", m=np.asfortranarray(X), ids=list("abcé"), label=[3, 4, 5, 6], version=2)
    assert rows(tmp_path / "a.npz") == (list("abcé"), X.tolist(), [{"label": n} for n in (3, 4, 5, 6)])


def test_two_matrices_need_a_choice(tmp_path, rows, refusal):
    np.savez(tmp_path / "a.npz", a=X, b=-X)
    assert "--vector-column" in refusal(tmp_path / "a.npz")
    assert rows(tmp_path / "a.npz", vector_column="b")[1] == (-X).tolist()


def test_a_flipped_bit_in_an_npz_file_is_found(tmp_path, save, refusal):
    np.savez(tmp_path / "a.npz", x=X)
    content = (tmp_path / "a.npz").read_bytes().replace(X[3].tobytes(), X[2].tobytes())
    assert "damaged" in refusal(save("b.npz", content))


@pytest.mark.parametrize(("distance", "metric"), [("angular", "cosine"), (b"euclidean", "l2"), ("hamming", None)])
def test_an_ann_benchmarks_file_gives_its_metric_and_queries(tmp_path, distance, metric):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.attrs["distance"] = distance
        file.update(train=X, test=X[:2] + 0.5, neighbors=np.zeros((2, 4), int), distances=np.zeros((2, 4)))
    table = read_table(tmp_path / "a.hdf5")
    assert (table.vectors.tolist(), table.metric, table.metadata) == (X.tolist(), metric, None)
    assert table.queries.tolist() == read_queries(tmp_path / "a.hdf5").tolist() == (X[:2] + 0.5).tolist()


def test_hdf5_strings_are_ids(tmp_path, save, rows, refusal):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("group/matrix", data=X, compression="gzip")
        file["id"] = list("abcé")
    assert rows(tmp_path / "a.h5") == (list("abcé"), X.tolist(), None)
    assert "cut short" in refusal(save("b.h5", (tmp_path / "a.h5").read_bytes()[:-20]))


def safetensors(**tensors):
    header, body = {"__metadata__": {"format": "pt"}}, b""
    for name, (dtype, array) in tensors.items():
        header[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": [len(body), len(body) + array.nbytes]}
        body += array.tobytes()
    text = json.dumps(header).encode()
    return struct.pack("<Q", len(text)) + text + body


@pytest.mark.parametrize(
    "matrix",
    [("F32", X), ("F16", X.astype("<f2")), ("BF16", (X.view("u4") >> 16).astype("<u2")), ("U8", X.astype("u1"))],
)
def test_safetensors_hold_ids_vectors_and_metadata(save, rows, matrix):
    content = safetensors(ids=("I64", np.arange(11, 15)), weight=matrix, ok=("BOOL", np.ones(4, bool)))
    assert rows(save("unnamed", content)) == ([11, 12, 13, 14], X.tolist(), [{"ok": True}] * 4)


def test_damaged_safetensors_are_refused(save, refusal):
    content = safetensors(x=("F32", X))
    for end in range(1, len(content), 5):
        assert "a.safetensors" in refusal(save("a.safetensors", content[:end]))
    assert "claims" in refusal(save("a.safetensors", content.replace(b"[4, 6]", b"[9, 9]")))
    assert "F8_E4M3" in refusal(save("a.safetensors", safetensors(x=("F8_E4M3", X.astype("u1")))))
