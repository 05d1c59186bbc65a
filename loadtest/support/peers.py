"""The libraries that annsvc is measured beside, behind one interface.

A peer builds an index into a folder, and opens it as one or more variants, each a function of
(queries, k, effort) that searches on one thread. Cosine data is given to all of them as unit vectors.
"""

import json
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from loadtest.support import datasets

Search = Callable[[np.ndarray, int, int], np.ndarray]


@dataclass(frozen=True)
class Peer:
    library: str
    settings: str
    build: Callable[[np.ndarray, str, Path, int], Callable[[], object]]  # Returns the function that saves.
    open: Callable[[np.ndarray, str, Path], dict[str, Search]]


@dataclass(frozen=True)
class Built:
    variants: dict[str, Search]
    build_seconds: float
    build_cpu_seconds: float
    stored_bytes: int
    cached: bool


def comparable(vectors: np.ndarray, metric: str) -> np.ndarray:
    return np.ascontiguousarray(datasets.unit(vectors) if metric == "cosine" else vectors)


def prepare(peer: Peer, data: datasets.Dataset, threads: int, *, rebuild: bool = False) -> Built:
    rows = comparable(data.rows, data.metric)
    metric = "ip" if data.metric == "ip" else "l2"
    folder = datasets.CACHE / "peers" / f"{data.name}-{len(rows)}" / f"{peer.library} {peer.settings}".replace(" ", "-")
    record = folder / "build-times.json"
    cached = record.exists() and not rebuild
    if not cached:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        start, cpu = time.perf_counter(), time.process_time()
        save = peer.build(rows, metric, folder, threads)
        seconds = time.perf_counter() - start, time.process_time() - cpu
        save()
        record.write_text(json.dumps(seconds))
    variants = {f"{peer.settings} {name}".strip(): search for name, search in peer.open(rows, metric, folder).items()}
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    return Built(variants, *json.loads(record.read_text()), size, cached)


def _build_symphony(rows: np.ndarray, metric: str, folder: Path, threads: int, **settings: int) -> Any:
    import rabitqlib

    index = rabitqlib.SymqgIndex(rows.shape[1], metric=metric, **settings)
    index.add(rows, num_threads=threads)
    return partial(index.save, folder / "index")


def _open_symphony(rows: np.ndarray, metric: str, folder: Path) -> dict[str, Search]:
    import rabitqlib

    index = rabitqlib.SymqgIndex.load(folder / "index")

    def search(queries: np.ndarray, k: int, effort: int) -> np.ndarray:
        return next(part for part in index.search(queries, k, effort, num_threads=1) if part.dtype.kind in "iu")

    return {"": search}


def _build_glass(rows: np.ndarray, metric: str, folder: Path, threads: int) -> Any:
    import glass

    glass.set_num_threads(threads)
    graph = glass.Index("HNSW", metric.upper(), "FP32", R=32, L=200).build(rows)
    return partial(graph.save, str(folder / "graph"))


def _open_glass(rows: np.ndarray, metric: str, folder: Path) -> dict[str, Search]:
    import glass

    def variant(quantiser: str) -> Search:
        searcher = glass.Searcher(glass.Graph(str(folder / "graph")), rows, metric.upper(), quantiser, "FP16")
        searcher.set_ef(32)
        searcher.optimize(1)

        def search(queries: np.ndarray, k: int, effort: int) -> np.ndarray:
            searcher.set_ef(effort)
            return searcher.batch_search(queries, k, 1)[0]

        return search

    return {quantiser: variant(quantiser) for quantiser in ("SQ4U", "SQ8U")}


@cache
def _zvec() -> Any:
    import zvec

    zvec.init(query_threads=1)
    return zvec


def _build_zvec(rows: np.ndarray, metric: str, folder: Path, threads: int) -> Any:
    zvec = _zvec()
    kind = zvec.MetricType.IP if metric == "ip" else zvec.MetricType.L2
    index = zvec.HnswIndexParam(kind, 16, 200, zvec.QuantizeType.INT8, use_contiguous_memory=True)
    vectors = zvec.VectorSchema("vector", zvec.DataType.VECTOR_FP32, rows.shape[1], index_param=index)
    collection = zvec.create_and_open(str(folder / "index"), zvec.CollectionSchema("rows", vectors=vectors))
    for first in range(0, len(rows), 1000):
        some = enumerate(rows[first : first + 1000].tolist(), first)
        collection.insert([zvec.Doc(id=str(at), vectors={"vector": row}) for at, row in some])
    collection.optimize(zvec.OptimizeOption(concurrency=threads))
    return collection.close


def _open_zvec(rows: np.ndarray, metric: str, folder: Path) -> dict[str, Search]:
    """It takes no batches. Its own numbers for the rows, which are quickest to get, follow the order of insertion."""
    zvec = _zvec()
    collection = zvec.open(str(folder / "index"), zvec.CollectionOption(read_only=True))

    def search(queries: np.ndarray, k: int, effort: int, refine: bool) -> np.ndarray:
        settings = zvec.HnswQueryParam(effort, is_using_refiner=refine)
        asked = (zvec.Query("vector", vector=query, param=settings) for query in queries)
        return np.array([collection.query_internal_ids(query, topk=k) for query in asked])

    return {"refining" * refine: partial(search, refine=refine) for refine in (False, True)}


def on_intel() -> bool:
    """SVS offers LeanVec on Intel processors only. Elsewhere its plain graph on float16 stands in."""
    return "GenuineIntel" in Path("/proc/cpuinfo").read_text()


def _build_svs(rows: np.ndarray, metric: str, folder: Path, threads: int, dim: int | None = None) -> Any:
    import svs

    source = folder / "rows.fvecs"
    if dim:
        svs.write_vecs(rows, str(source))
        data = svs.LeanVecLoader(svs.VectorDataLoader(str(source), svs.DataType.float32), dim)
    else:
        data = rows.astype(np.float16)
    parameters = svs.VamanaBuildParameters(graph_max_degree=32, window_size=100)
    index = svs.Vamana.build(parameters, data, _svs_distance(metric), num_threads=threads)
    source.unlink(missing_ok=True)
    return partial(index.save, *(str(folder / part) for part in ("config", "graph", "data")))


def _svs_distance(metric: str) -> Any:
    import svs

    return svs.DistanceType.MIP if metric == "ip" else svs.DistanceType.L2


def _open_svs(rows: np.ndarray, metric: str, folder: Path) -> dict[str, Search]:
    import svs

    graph = svs.GraphLoader(str(folder / "graph"))
    data = (svs.LeanVecLoader if on_intel() else svs.VectorDataLoader)(str(folder / "data"))
    index = svs.Vamana(str(folder / "config"), graph, data, _svs_distance(metric), num_threads=1)

    def search(queries: np.ndarray, k: int, effort: int) -> np.ndarray:
        index.search_window_size = effort
        return index.search(queries, k)[0]

    return {"": search}


def _build_hnswlib(rows: np.ndarray, metric: str, folder: Path, threads: int) -> Any:
    import hnswlib

    index = hnswlib.Index(metric, rows.shape[1])
    index.init_index(len(rows), M=16, ef_construction=200)
    index.add_items(rows, num_threads=threads)
    return partial(index.save_index, str(folder / "index"))


def _open_hnswlib(rows: np.ndarray, metric: str, folder: Path) -> dict[str, Search]:
    import hnswlib

    index = hnswlib.Index(metric, rows.shape[1])
    index.load_index(str(folder / "index"))

    def search(queries: np.ndarray, k: int, effort: int) -> np.ndarray:
        index.set_ef(effort)
        return index.knn_query(queries, k, num_threads=1)[0]

    return {"": search}


def _build_faiss(rows: np.ndarray, metric: str, folder: Path, threads: int, dim: int) -> Any:
    import faiss

    faiss.omp_set_num_threads(threads)
    recipe = f"PCAR{dim},HNSW16,SQ8,RFlat" if metric == "l2" else "HNSW16,SQ8,RFlat"  # Its PCA centres queries.
    index = faiss.index_factory(
        rows.shape[1], recipe, faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
    )
    faiss.ParameterSpace().set_index_parameter(index, "efConstruction", 100)
    index.train(rows[:: -(-len(rows) // 100_000)])
    index.add(rows)
    return partial(faiss.write_index, index, str(folder / "index"))


def _open_faiss(rows: np.ndarray, metric: str, folder: Path) -> dict[str, Search]:
    import faiss

    index = faiss.read_index(str(folder / "index"))

    def search(queries: np.ndarray, k: int, effort: int, share: float) -> np.ndarray:
        faiss.omp_set_num_threads(1)
        faiss.ParameterSpace().set_index_parameter(index, "efSearch", effort)
        index.k_factor = 1 + share * (effort - k) / k
        return index.search(queries, k)[1]

    return {f"refining {share:.0%}": partial(search, share=share) for share in (0.4, 1)}


_OPTIONAL = {"glass": "glass", "zvec": "zvec", "SVS": "svs", "LeanVec": "svs"}


def peers(data: datasets.Dataset) -> list[Peer]:
    """Every peer for this data that is installed. The first of each library has that library's usual settings."""
    dim = data.rows.shape[1]
    reduced = [d for d in (128, 192) if d < dim] or [dim]
    leanvec = [Peer("LeanVec", f"d {d}", partial(_build_svs, dim=d), _open_svs) for d in reduced]
    known = [
        *(
            Peer("SymphonyQG", f"degree {d}, {b}-bit", partial(_build_symphony, max_degree=d, nbits=b), _open_symphony)
            for d, b in ((32, 32), (64, 32), (32, 8))
        ),
        Peer("glass", "R 32, L 200", _build_glass, _open_glass),
        Peer("zvec", "M 16, 8-bit", _build_zvec, _open_zvec),
        *(leanvec if on_intel() else [Peer("SVS", "Vamana float16", _build_svs, _open_svs)]),
        Peer("hnswlib", "M 16", _build_hnswlib, _open_hnswlib),
        *(Peer("FAISS", f"PCA {d}", partial(_build_faiss, dim=d), _open_faiss) for d in reduced),
    ]
    absent = {library for library, module in _OPTIONAL.items() if find_spec(module) is None}
    if left_out := sorted({peer.library for peer in known} & absent):
        print(f"Not installed, so left out: {', '.join(left_out)}")
    return [peer for peer in known if peer.library not in absent]
