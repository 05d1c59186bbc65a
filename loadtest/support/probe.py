"""Measure a stored collection in a process of its own, so that its memory and its kernels' CPU stand alone."""

import ctypes
import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import annsvc
from annsvc.kernels import warmup
from loadtest.support import measure


def _settled_memory() -> int:
    ctypes.CDLL(None).malloc_trim(0)  # What was freed does not count, though the allocator still holds it.
    return measure.anonymous_bytes()


def _serve(pipe: Any, folder: Path, queries: np.ndarray) -> None:
    warmup.compile_all()  # Numba and the kernels take about 40 MB, once, whatever the collections hold.
    with annsvc.open(folder) as db:
        before = _settled_memory()
        items = db.collection("items")
        items.query(queries)
        pipe.send(_settled_memory() - before)
        while pipe.recv():
            pipe.send(len(items.query(queries).ids))


class Probe:
    def __init__(self, pipe: Any) -> None:
        self._pipe = pipe
        self.memory: int = pipe.recv()  # The anonymous bytes that opening and querying the collection added.

    def query(self) -> None:
        self._pipe.send(True)
        self._pipe.recv()


@contextmanager
def probe(folder: Path, queries: np.ndarray, **environment: str) -> Iterator[Probe]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, folder, queries), daemon=True)
    with mock.patch.dict(os.environ, environment):  # Numba reads its variables as the child imports it.
        process.start()
    theirs.close()
    yield Probe(ours)
    ours.send(False)
    process.join()
