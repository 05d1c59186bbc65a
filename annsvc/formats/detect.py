"""Which reader a file needs. A signature in its content counts first, then its name, then the look of its text."""

import dataclasses
import re
import struct
from pathlib import Path

from annsvc.formats import archives, arrays, words
from annsvc.formats.delimited import read_delimited
from annsvc.formats.files import File
from annsvc.formats.jsons import read_json
from annsvc.formats.options import FORMATS, ReadOptions
from annsvc.formats.part import EMPTY, BadFile, Part
from annsvc.formats.text import Text, decode

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"PAR1\x15": "parquet",
    b"ARROW1\0\0": "arrow",
}
_EXTENSIONS = {name: name for name in FORMATS} | {
    **dict.fromkeys(("h5", "hdf"), "hdf5"),
    **dict.fromkeys(("pq", "parq"), "parquet"),
    **dict.fromkeys(("feather", "arrows", "ipc"), "arrow"),
    **dict.fromkeys(("vec", "glove"), "words"),
    "ndjson": "jsonl",
    "tab": "tsv",
}
_UNREAD = {
    rb"BZh[1-9]1AY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf": "it is compressed, but not with gzip; unpack it first",
    rb"\x80[\x02-\x05][\x95c}\]]": "it is a pickle, which is never loaded because it can run code; save it as .npy",
    rb"\xd0\xcf\x11\xe0": "it is a spreadsheet; save it as CSV",
    rb"\xba\x16\x4f\x2f": "it is a whole fastText model; give its .vec file",
    rb"version https://git-lfs": "it is a Git LFS pointer, not the data; run git lfs pull",
}
_IDX_NAME = re.compile(r"idx[2-9]-\w+(\.gz)?$")
_NOT_DATA = re.compile(r"(readme|licen[cs]e|notice)\b.*|dataset_(info|infos|dict)\.json|state\.json")


def _extension(name: str) -> str:
    return Path(name.casefold().removesuffix(".gz")).suffix[1:]


def is_data(path: Path) -> bool:
    """Whether a file in a folder of shards is one of them."""
    name = path.name.casefold()
    known = _extension(name) in (*_EXTENSIONS, "txt", "bin") or bool(_IDX_NAME.search(name))
    return known and not _NOT_DATA.fullmatch(name)


def _format(file: File) -> str | None:
    """None for text that has to be looked at."""
    head, extension = file.head(64), _extension(file.name)
    named = _EXTENSIONS.get(extension)
    if named in arrays.VECS_TYPES or named in arrays.BIN_TYPES:
        return named  # These start with a count, which can look like any signature.
    for signature, format in _SIGNATURES.items():
        if head.startswith(signature):
            return format
    for signature, cause in _UNREAD.items():
        if re.match(signature, head):
            raise BadFile(cause)
    if named:
        return named
    if head.startswith(b"\xff\xff\xff\xff"):
        return "arrow"
    if extension == "bin":
        return "word2vec" if words.BINARY_HEADER.match(head) else _bin_format(file)
    if words.looks_like_word2vec(head):
        return "word2vec"
    return "idx" if len(head) > 4 and head[:2] == b"\0\0" and head[2] in arrays.IDX_TYPES else None


def _bin_format(file: File) -> str:
    rows, dim = struct.unpack("<II", file.head(8).ljust(8, b"\0"))
    if file.path().stat().st_size == 8 + 4 * rows * dim:
        return "fbin"
    raise BadFile("it is neither word2vec nor float32 after two counts; name its format, as with --format u8bin")


def _text_format(text: Text) -> str:
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|\[\s*-?[0-9][^\s,]*\s*,)', text.head(4096)):
        return "json"
    return "words" if words.looks_like_words(text) else "csv"


def read(file: File, options: ReadOptions) -> Part:
    if not file.head(1):
        return EMPTY
    format = options.format or _format(file)
    match format:
        case "npz":
            return archives.read_npz(file, options)
        case "hdf5":
            return archives.read_hdf5(file, options)
        case "parquet" | "arrow":
            from annsvc.formats.arrow import read_arrow  # It imports pyarrow, an extra.

            return read_arrow(file, format, options)
        case "word2vec":
            return _without_columns(words.read_word2vec(file, options.encoding), options)
        case "npy" | "idx":
            return _without_columns((arrays.read_npy if format == "npy" else arrays.read_idx)(file), options)
        case str() if format in arrays.VECS_TYPES:
            return _without_columns(arrays.read_vecs(file, format), options)
        case str() if format in arrays.BIN_TYPES:
            return _without_columns(arrays.read_bin(file, format), options)
    text = decode(file, options.encoding)
    match format or _text_format(text):
        case "json" | "jsonl":
            return read_json(text, options)
        case "words":
            return _without_columns(words.read_words(text), options)
    return read_delimited(text, options)


def _without_columns(part: Part, options: ReadOptions) -> Part:
    # Not an error: one command line may name columns for its data, and read queries from a plain matrix.
    if options.id_column is None and options.vector_column is None:
        return part
    return dataclasses.replace(part, notes=(*part.notes, "it has no named columns, so none is chosen"))
