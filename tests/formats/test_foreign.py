"""Files that are refused by name. The line that each refusal prints is run, and has to give the rows."""

import zipfile

import faiss
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sklearn.datasets

from tests.formats.samples import VECTORS, X


def write_faiss(description):
    def write(path):
        index = faiss.index_factory(4, description)
        index.train(np.tile(X, (10, 1)))
        index.add_with_ids(X, np.arange(4)) if "IDMap" in description else index.add(X)
        faiss.write_index(index, str(path))

    return write


def write_sparse(layout):
    return lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(X).asformat(layout))


def write_svmlight(**options):
    return lambda path: sklearn.datasets.dump_svmlight_file(X, [1, 0, -1, 1], str(path), **options)


WRITERS = {
    **{f"{layout}.npz": ("sparse", write_sparse(layout)) for layout in ("csr", "csc", "coo", "bsr", "dia")},
    "sparse.mtx": ("sparse", lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(X))),
    "dense.mtx": ("Matrix Market", lambda path: scipy.io.mmwrite(path, X)),
    "a.svmlight": ("sparse", write_svmlight()),
    "ranking.txt": ("sparse", write_svmlight(zero_based=False, query_id=[1, 1, 2, 2], comment="made up")),
    "flat.faiss": ("FAISS", write_faiss("Flat")),
    "graph.index": ("FAISS", write_faiss("HNSW4")),
    "lists.bin": ("FAISS", write_faiss("IVF1,Flat")),
    "ids.faiss": ("FAISS", write_faiss("IDMap,Flat")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_line_in_the_refusal_converts_the_file(tmp_path, monkeypatch, rows, refusal, name):
    monkeypatch.chdir(tmp_path)
    kind, write = WRITERS[name]
    write(tmp_path / name)
    cause, line = refusal(name).split("convert it with ")
    assert kind in cause.removeprefix(name)
    exec(line, {"numpy": np, "scipy": scipy, "sklearn": sklearn, "faiss": faiss, "FILE": name})
    assert rows(next(tmp_path.glob("vectors.np?"))) == ([0, 1, 2, 3], VECTORS, None)


def test_pytorch_files_are_named_and_never_unpickled(tmp_path, save, refusal):
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.writestr("a/data.pkl", b"cpytest\nfail\n(tR.")
    assert "torch.load" in refusal(tmp_path)
    assert "torch.load" in refusal(save("old.bin", b"\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19."))
    assert "pickle" in refusal(save("a.pkl", b"cpytest\nfail\n(tR."))


def test_a_postgres_dump_is_named(save, refusal):
    assert "\\copy" in refusal(save("a.sql", "--\n-- PostgreSQL database dump\n--\n"))


@pytest.mark.parametrize(
    ("names", "is_read"), [([b"e0", b"e1", b"e2", b"e3"], True), ([b"e0", b"e1", b"e2", b"n"], False)]
)
def test_a_block_of_pandas_columns_is_the_vectors_only_if_they_are_one_family(tmp_path, rows, refusal, names, is_read):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        frame = file.create_group("df")
        frame.attrs.update(pandas_type="frame", nblocks=1)
        frame.update(axis0=np.array(names), axis1=np.arange(4), block0_values=X)
    assert rows(tmp_path)[1] == VECTORS if is_read else "read_hdf" in refusal(tmp_path)
