"""Files that are known but not read. Each is refused by name, with the line that converts it."""

import re
from collections.abc import Collection
from typing import NoReturn

from annsvc.formats.frame import BadFile
from annsvc.formats.text import Text

EXTENSIONS = ("pt", "pth", "faiss", "index", "mtx", "svmlight", "libsvm", "pkl", "pickle", "joblib")
PANDAS_HDF5 = (
    "it is a frame in pandas's own HDF5 layout; convert it with pandas.read_hdf(FILE).to_parquet('vectors.parquet')"
)


def _convert(what: str, matrix: str) -> str:
    return f"it is {what}; convert it with numpy.save('vectors.npy', {matrix})"


_PICKLE = "it is a pickle, which is never loaded because it can run code; save it as .npy"
_TORCH = _convert(
    "a PyTorch file, whose pickle is never loaded",
    "torch.load(FILE, map_location='cpu', weights_only=True).detach().float().numpy()",
)
_FAISS_HEAD = rb"[\s\S]{2}\0\0[\s\S]{5}\0{3}"  # After the type: a small dimension and a small count.
_SIGNATURES = {
    rb"BZh[1-9]1AY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf": "it is compressed, but not with gzip; unpack it first",
    rb"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46": _TORCH,
    rb"\x80[\x02-\x05][\x95c}\]]": _PICKLE,
    rb"IxM[p2]" + _FAISS_HEAD: (
        "it is a FAISS index with ids; if you trust it, convert it with index = faiss.read_index(FILE); numpy.savez("
        "'vectors.npz', ids=faiss.vector_to_array(index.id_map), vectors=index.index.reconstruct_n(0, index.ntotal))"
    ),
    rb"I[A-Za-z][A-Za-z0-9]{2}" + _FAISS_HEAD: _convert(
        "a FAISS index, which is unsafe to open unless you trust it", "faiss.read_index(FILE).reconstruct_n()"
    ),
    rb"(?i)%%MatrixMarket +matrix +array": _convert("a Matrix Market file", "scipy.io.mmread(FILE)"),
    rb"(?i)%%MatrixMarket": _convert("a sparse matrix in Matrix Market's format", "scipy.io.mmread(FILE).toarray()"),
    rb"PGDMP|PGCOPY\n|--\r?\n-- PostgreSQL database": (
        r"it is a PostgreSQL dump or binary copy; write the table with psql's \copy TABLE to 'rows.csv' csv header"
    ),
    rb"\xd0\xcf\x11\xe0": "it is a spreadsheet; save it as CSV",
    rb"\xba\x16\x4f\x2f": "it is a whole fastText model; give its .vec file",
    rb"version https://git-lfs": "it is a Git LFS pointer, not the data; run git lfs pull",
}
_SVMLIGHT_ROW = re.compile(r"(?:[-+0-9.e,]+|(?=\s))(?:\s+qid:[0-9]+)?((?:\s+[0-9]+:[-+0-9.eE]+)*)\s*(?:#.*)?")


def refuse_signed(head: bytes, extension: str) -> None:
    for signature, cause in _SIGNATURES.items():
        if re.match(signature, head):
            raise BadFile(cause)
    if extension in ("pkl", "pickle", "joblib"):
        raise BadFile(_PICKLE)


def refuse_zip(members: Collection[str]) -> NoReturn:
    if any(name.endswith("data.pkl") for name in members):
        raise BadFile(_TORCH)
    raise BadFile("it is a zip archive without .npy arrays; unpack it, or save a spreadsheet as CSV")


def refuse_sparse(arrays: Collection[str], format: str) -> None:
    """The parts of a sparse matrix can pass for a dense one: a matrix of diagonals, of blocks or of coordinates."""
    if {"data", "shape"} <= {*arrays} and not {"indptr", "offsets", "row", "coords"}.isdisjoint(arrays):
        loader = "scipy.sparse.load_npz(FILE)" if format == "npz" and "format" in arrays else "MATRIX"
        raise BadFile(_convert("a sparse matrix", f"{loader}.toarray()"))


def refuse_svmlight(text: Text) -> None:
    lines = text.head(1 << 16).splitlines()
    rows = [_SVMLIGHT_ROW.fullmatch(line) for line in lines[:-1][:20] or lines if line.strip() and line[0] != "#"]
    if all(rows) and any(row and row[1] for row in rows):
        loader = "sklearn.datasets.load_svmlight_file(FILE, multilabel=True)[0].toarray()"
        raise BadFile(_convert("a sparse matrix in SVMlight's format", loader))
