"""What every use of FAISS needs: a thread limit, and indexes that view our memory in place."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from annsvc import threads
from annsvc.index.memory import placed

with threads.loading_openmp():
    import faiss


@contextmanager
def limited(count: int | None = None) -> Iterator[None]:
    """OpenMP's limit belongs to the calling thread, so it is set around each call."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(threads.for_openmp(count or threads.count()))
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def metric_of(metric: str) -> int:
    return faiss.METRIC_INNER_PRODUCT if metric == "ip" else faiss.METRIC_L2


def _viewing(serialised: np.ndarray) -> Any:
    index = faiss.read_index(faiss.ZeroCopyIOReader(faiss.swig_ptr(serialised), serialised.size))
    index.referenced_objects = [serialised]
    return index


def in_place(serialised: np.ndarray, payload: Callable[[Any], Any]) -> tuple[Any, np.ndarray, np.ndarray]:
    """A FAISS index that reads its arrays straight from a copy of `serialised`, that copy, and one array's bytes.

    FAISS's own allocations never start on a cache line, so the copy is placed for the `payload` to do so.
    """
    probe = _viewing(serialised)
    array = faiss.rev_swig_ptr(payload(probe).data(), payload(probe).size())
    start = array.ctypes.data - serialised.ctypes.data
    if payload(probe).is_owned:
        raise RuntimeError("this FAISS build copies an index that it should read in place")
    copy = placed(serialised, start)
    return _viewing(copy), copy, copy[start : start + array.nbytes]
