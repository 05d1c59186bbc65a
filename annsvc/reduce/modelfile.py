"""The model file: a NumPy .npz archive of plain arrays, with a versioned JSON header. Nothing is pickled."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from annsvc.errors import DataLoss, Error, FailedPrecondition, InvalidArgument, NotFound

VERSION = 2  # The newest. Version 2 added projections that first scale to unit length.
_FORMAT = "annsvc-model"
_HEADER = "header"
# What zipfile and NumPy raise for flipped bits in their headers, and a builder for parts that do not fit.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, LookupError, ValueError, TypeError)

Arrays = Mapping[str, np.ndarray]
Model = TypeVar("Model")


def write(path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Arrays, version: int = 1) -> None:
    """Replace the file in one step, so that a failed write leaves the old one.

    `version` is the oldest whose readers understand this model.
    """
    target = Path(path)
    if not target.parent.is_dir():
        raise NotFound(f"cannot write {target}: there is no folder {target.parent}")
    text = json.dumps({"format": _FORMAT, "version": version, **header})
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    partial = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with partial.open("wb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any], Arrays], Model]) -> Model:
    """The model that `build` makes of the header and arrays. It raises ValueError or KeyError if they do not fit."""
    if not Path(path).is_file():
        raise NotFound(f"there is no model file {path}")
    foreign = InvalidArgument(f"{path} is not an annsvc model; make one with `annsvc fit`")
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise foreign
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if damaged := archive.zip.testzip():
                    raise ValueError(f"wrong checksum for {damaged}")
                header = json.loads(archive[_HEADER].tobytes()) if _HEADER in archive else None
                if not isinstance(header, dict) or header.get("format") != _FORMAT:
                    raise foreign
                if header["version"] > VERSION:
                    raise FailedPrecondition(
                        f"{path} has model format version {header['version']}, but this annsvc reads up to "
                        f"version {VERSION}; upgrade annsvc"
                    )
                arrays = {name: archive[name] for name in archive if name != _HEADER}
            if not all(np.isfinite(array).all() for array in arrays.values()):
                raise ValueError("it holds NaN or infinity")
            return build(header, arrays)
        except Error:
            raise
        except _DAMAGE as error:
            raise DataLoss(f"the model file {path} is damaged ({error}); fit it again") from error
