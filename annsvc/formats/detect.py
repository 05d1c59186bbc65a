"""Which reader a file needs. A signature in its content counts first, then its name, then the look of its text."""

import re
import struct

from annsvc.formats import archives, arrays, foreign, words
from annsvc.formats.delimited import read_delimited
from annsvc.formats.files import File, extension
from annsvc.formats.frame import EMPTY, BadFile, Frame
from annsvc.formats.jsons import read_json
from annsvc.formats.options import FORMATS, ReadOptions
from annsvc.formats.text import Text, decode

_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"\x89HDF\r\n\x1a\n": "hdf5",
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0\0": "arrow",
    rb'[\s\S]{4}\0{4}\{"': "safetensors",
}
_EXTENSIONS = {name: name for name in FORMATS} | {
    **dict.fromkeys(("h5", "hdf"), "hdf5"),
    **dict.fromkeys(("pq", "parq"), "parquet"),
    **dict.fromkeys(("feather", "arrows", "ipc"), "arrow"),
    **dict.fromkeys(("vec", "glove"), "words"),
    **dict.fromkeys(("tab", "copy"), "tsv"),
    "ndjson": "jsonl",
    "eigenvec": "csv",
}
_IDX_NAME = re.compile(r"idx[2-9]-\w+(\.gz)?$")


def has_known_name(name: str) -> bool:
    return extension(name) in (*_EXTENSIONS, "txt", "bin") or bool(_IDX_NAME.search(name.casefold()))


def _format(file: File) -> str | None:
    """None for text that has to be looked at."""
    head, ending = file.head(64), extension(file.name)
    named = _EXTENSIONS.get(ending)
    if named in arrays.VECS_TYPES or named in arrays.BIN_TYPES:
        return named  # These start with a count, which can look like any signature.
    for signature, format in _SIGNATURES.items():
        if re.match(signature, head):
            return format
    foreign.refuse_signed(head, ending)
    if named:
        return named
    if head.startswith(b"\xff\xff\xff\xff"):
        return "arrow"
    if ending == "bin":
        return "word2vec" if words.BINARY_HEADER.match(head) else _bin_format(file)
    if words.looks_like_word2vec(head):
        return "word2vec"
    return "idx" if len(head) > 4 and head[:2] == b"\0\0" and head[2] in arrays.IDX_TYPES else None


def _bin_format(file: File) -> str:
    rows, dim = struct.unpack("<II", file.head(8).ljust(8, b"\0"))
    if file.path().stat().st_size == 8 + 4 * rows * dim:
        return "fbin"
    raise BadFile("it is neither word2vec nor float32 after two counts; name its format, as with --format u8bin")


def _text_format(text: Text, vectors: bool) -> str:
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|\[\s*-?[0-9][^\s,]*\s*,)', text.head(4096)):
        return "json"
    return "words" if vectors and words.looks_like_words(text) else "csv"


def read(file: File, options: ReadOptions, *, vectors: bool = True) -> Frame:
    """Without `vectors`, the file is the table of ids and metadata that goes with a matrix."""
    if not file.head(1):
        return EMPTY
    format = options.format or _format(file)
    match format:
        case "npy":
            return arrays.read_npy(file, vectors)
        case "idx":
            return arrays.read_idx(file)
        case str() if format in arrays.VECS_TYPES:
            return arrays.read_vecs(file, format)
        case str() if format in arrays.BIN_TYPES:
            return arrays.read_bin(file, format)
        case "npz":
            return archives.read_npz(file, options.encoding)
        case "hdf5":
            return archives.read_hdf5(file, options.encoding)
        case "safetensors":
            return archives.read_safetensors(file)
        case "word2vec":
            return words.read_word2vec(file, options.encoding)
        case "parquet" | "arrow":
            from annsvc.formats.arrow import read_arrow  # It imports pyarrow, an extra.

            return read_arrow(file, format)
    text = decode(file, options.encoding)
    if vectors:
        foreign.refuse_svmlight(text)
    match format or _text_format(text, vectors):
        case "json" | "jsonl":
            return read_json(text, vectors)
        case "words":
            return words.read_words(text)
    return read_delimited(text, options, vectors)
