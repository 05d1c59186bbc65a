"""The models that a sweep measured, kept for as long as its table is."""

import io
import tempfile
import threading
import weakref
from contextlib import suppress
from dataclasses import replace
from typing import IO

import numpy as np

from annsvc.storage.files import typed_errors
from annsvc.types import FittedModel

_MEMORY_BYTES = 4 << 20  # A collection remembers some dozens of jobs, each with its result.


class SweptModels:
    """Fitting again would give other models once the rows change. So large ones wait in a file that has no name."""

    def __init__(self, expected_bytes: int) -> None:
        self._file: IO[bytes] = io.BytesIO()
        if expected_bytes > _MEMORY_BYTES:
            with suppress(OSError):  # A container may have no temporary folder.
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock, self._places = threading.Lock(), dict[tuple[str, int], tuple[FittedModel, int]]()

    def add(self, model: FittedModel) -> None:
        with self._lock, typed_errors("keep the sweep's models in the temporary folder"):
            place = self._file.seek(0, io.SEEK_END)
            self._file.write(model.matrix.tobytes())
            self._file.flush()
            self._places[model.method, model.matrix.shape[1]] = replace(model, matrix=np.empty(0)), place

    def get(self, method: str, dim: int) -> FittedModel:
        model, place = self._places[method, dim]
        with self._lock, typed_errors("read the sweep's models from the temporary folder"):
            self._file.seek(place)
            values = bytearray(self._file.read(4 * len(model.mean) * dim))
        return replace(model, matrix=np.frombuffer(values, np.float32).reshape(-1, dim))
