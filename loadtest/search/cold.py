"""More rows than memory: what a cold start and a cold query read, and their speed beside LanceDB's. Linux only.

python -m loadtest.search.cold [--data generated] [--rows 200000] [--queries 500] [--folder DIR]

The folder must be on a disk. Before each cold query the originals are dropped from this process's maps and from the
page cache. annsvc keeps its index in memory and LanceDB its index cache, so both read only vectors.
"""

import argparse
import ctypes
import mmap
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import annsvc
from loadtest.support import datasets, measure
from loadtest.support.datasets import Dataset, recall
from loadtest.support.measure import check

_K, _TARGET = 10, 0.95
_PEER_EFFORTS = [(probes, refine) for probes in (4, 8, 16, 32, 64, 128) for refine in (1, 2, 4, 8)]
Search = Callable[[np.ndarray], np.ndarray]


def _bytes_read() -> int:
    return 512 * resource.getrusage(resource.RUSAGE_SELF).ru_inblock


def _evict(paths: list[Path]) -> None:
    """The system keeps any page that a process has mapped, so the maps must let go first."""
    names, madvise = {str(path.resolve()) for path in paths}, ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    for fields in map(str.split, Path("/proc/self/maps").read_text().splitlines()):
        if fields[-1] in names:
            start, stop = (int(address, 16) for address in fields[0].split("-"))
            madvise(start, stop - start, mmap.MADV_DONTNEED)
    for name in names:
        with open(name, "rb") as file:
            os.fdatasync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _files(folder: Path, pattern: str = "*") -> list[Path]:
    return [path for path in folder.rglob(pattern) if path.is_file()]


def _run(search: Search, data: Dataset, evicted: list[Path]) -> tuple[float, float, float]:
    """Queries a second, their recall, and the mean bytes that one reads."""
    found, seconds, read = [], 0.0, 0
    for query in data.queries:
        if evicted:
            _evict(evicted)
        before, start = _bytes_read(), time.perf_counter()
        found.append(search(query))
        seconds, read = seconds + time.perf_counter() - start, read + _bytes_read() - before
    return len(found) / seconds, recall(np.array(found), data.truth(_K)), read / len(found)


def _warm_and_cold(name: str, search: Search, data: Dataset, vectors: list[Path]) -> tuple[float, float, float]:
    _run(search, data, [])
    warm, _, _ = _run(search, data, [])
    cold, found, read = _run(search, data, vectors)
    print(f"{name}: {cold:,.0f} queries a second cold, reading {read / 1e3:,.0f} kB each; {warm:,.0f} warm")
    if not read:
        sys.exit("nothing was read, so eviction does not work in this folder: pass one on a disk as --folder")
    return cold, found, read


def _ours(folder: Path, data: Dataset) -> float:
    with annsvc.open(folder) as db:
        items = measure.fill(db, data.rows, data.metric)
        _evict(_files(folder, "originals.f32"))  # As they would be on a small machine, which the tuner allows for.
        index = items.reindex(target_recall=_TARGET)
        items.query(data.queries[0])  # Kernels are compiled, and are not counted among the reads below.
    print(f"annsvc chose {index.reduced_dim} dimensions in {index.code_bits} bits")
    _evict(_files(folder))
    before, start = _bytes_read(), time.perf_counter()
    with annsvc.open(folder) as db:
        items = db.collection("items")
        items.query(data.queries[0], _K)
        read, seconds = _bytes_read() - before, time.perf_counter() - start
        check(
            f"read before the first answer, in {seconds:.2f} s, over the originals", read / data.rows.nbytes, "≤", 0.2
        )
        cold, found, read = _warm_and_cold(
            "annsvc", lambda query: items.query(query, _K).ids, data, _files(folder, "originals.f32")
        )
    check("recall", found, "≥", _TARGET)
    check("kB read by a cold query", read / 1e3, "≤", 400)
    return cold


def _lancedb(folder: Path, data: Dataset) -> float:
    """IVF with 8-bit codes, at the least effort that meets the target on these very queries. It reranks, as we do."""
    import lancedb
    import pyarrow as pa
    from lancedb.index import IvfSq

    metric, (count, dim) = {"ip": "dot"}.get(data.metric, data.metric), data.rows.shape
    vectors = pa.FixedSizeListArray.from_arrays(np.ascontiguousarray(data.rows).reshape(-1), dim)
    table = lancedb.connect(folder).create_table("items", pa.table({"vector": vectors}))
    table.create_index("vector", config=IvfSq(distance_type=metric, num_partitions=round(count**0.5)))

    places = table.search().select([]).with_row_id(True).limit(count).to_arrow()["_rowid"].to_numpy()

    def search_with(probes: int, refine: int, query: np.ndarray) -> np.ndarray:
        asked = table.search(query).distance_type(metric).limit(_K).nprobes(probes).refine_factor(refine)
        return places.searchsorted(asked.select(["_distance"]).with_row_id(True).to_arrow()["_rowid"].to_numpy())

    for probes, refine in _PEER_EFFORTS:
        if _run(search := partial(search_with, probes, refine), data, [])[1] >= _TARGET:
            break
    name = f"LanceDB ({probes} probes, refining {refine} times k)"
    cold, found, _ = _warm_and_cold(name, search, data, _files(folder, "*.lance"))
    print(f"  its recall: {found:.3f}")
    return cold


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="generated")
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--queries", type=int, default=500)
    parser.add_argument("--folder", type=Path, default=datasets.CACHE)
    options = parser.parse_args()
    whole = datasets.load(options.data)
    data = Dataset(whole.name, whole.rows[: options.rows], whole.queries[: options.queries], whole.metric)
    print(f"{data.name}: {len(data.rows):,} x {data.rows.shape[1]}, {data.rows.nbytes / 1e6:,.0f} MB of originals")
    options.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        ours, theirs = _ours(Path(folder) / "annsvc", data), _lancedb(Path(folder) / "lancedb", data)
    check("cold speed over LanceDB's", ours / theirs, "≥", 1)
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
