"""Which reader a file needs."""

from pathlib import Path

from annsvc.formats import arrays
from annsvc.formats.files import File
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import Part


def is_data(path: Path) -> bool:
    return path.suffix == ".npy"


def read(file: File, options: ReadOptions) -> Part:
    return arrays.read_npy(file) if file.head(6) == b"\x93NUMPY" else arrays.read_idx(file)
