"""What every use of FAISS needs: the library, a thread limit, and a view of the arrays in a serialised index."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from annsvc.index.memory import placed
from annsvc.runtime import threads

_MATCHED_BYTES = 256


@cache
def library() -> Any:
    """Imported on first use, because on macOS its OpenMP can crash a process that has PyTorch's too."""
    with threads.loading_openmp():
        import faiss
    return faiss


@contextmanager
def limited(count: int | None = None) -> Iterator[None]:
    """OpenMP's limit belongs to the calling thread, so it is set around each call."""
    faiss = library()
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(threads.for_openmp(count or threads.count()))
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def metric_of(metric: str) -> int:
    return library().METRIC_INNER_PRODUCT if metric == "ip" else library().METRIC_L2


def in_place(serialised: np.ndarray, payload: Callable[[Any], Any]) -> tuple[np.ndarray, np.ndarray]:
    """A copy of a serialised index, and within it the bytes of the `payload` array, which start on a cache line."""
    faiss = library()
    index = faiss.deserialize_index(serialised)
    values = faiss.rev_swig_ptr(payload(index).data(), payload(index).size())
    # FAISS writes an array as its length and then its values. Only a few bytes follow this one.
    array, slack = values.view(np.uint8), serialised.size - values.nbytes
    head = len(values).to_bytes(8, "little") + array[:_MATCHED_BYTES].tobytes()
    start = serialised[: slack + _MATCHED_BYTES].tobytes().rfind(head) + 8
    if start < 8 or not np.array_equal(
        serialised[start : start + array.size][-_MATCHED_BYTES:], array[-_MATCHED_BYTES:]
    ):
        raise RuntimeError(f"FAISS {faiss.__version__} lays out an index in a way that annsvc does not know")
    copy = placed(serialised, start)
    return copy, copy[start : start + array.size]
