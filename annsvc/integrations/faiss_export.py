"""Write a collection as one file that `faiss.read_index` opens, and measure what FAISS gets from that file.

The graph or lists are built anew from the live rows, under the live index's projection. The collection's own are cut
into shards and segments, hold dead rows, and lack the newest ones.
"""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from annsvc.api import Collection
from annsvc.audit.recall import interval
from annsvc.errors import FailedPrecondition
from annsvc.index import faiss_calls, ivf
from annsvc.inputs.requests import check_integer
from annsvc.inputs.rows import check_vectors
from annsvc.integrations.faiss_index import FaissIndex
from annsvc.integrations.faiss_recall import Calibrator, Samples
from annsvc.runtime import limits, progress
from annsvc.storage import files
from annsvc.types import CollectionInfo, Metric, QuerySource, Schema

Kind = Literal["graph", "ivf", "exact"]


@dataclass(frozen=True)
class Exported:
    rows: int
    metric: Metric
    kind: Kind
    reduced_dim: int  # That of the originals, if the index is exact.
    originals: bool
    k: int
    target_recall: float
    note: str  # Why it is not of the collection's kind, if it is not.
    ids_file: str | None  # A JSON list of the ids, in which a hit's label is the position.
    bytes: int
    parameters: dict[str, float] = field(default_factory=dict)
    recall: float | None = None  # Of the hardest kind of query that was tried. None if there are no rows.
    recall_low: float | None = None  # The 95% interval.
    recall_high: float | None = None
    query_source: QuerySource | None = None
    query_count: int = 0


def export(
    collection: Collection,
    path: Path,
    queries: Any,
    k: int | None,
    originals: bool,
    check_output: Callable[[Path], None],
) -> Exported:
    """Ids that FAISS cannot hold go in a second file, which `check_output` may refuse."""
    info = collection.info()
    k = check_integer("k", info.k if k is None else k, 1, limits.MAX_K)
    if queries is not None:
        queries = check_vectors(Schema(info.name, info.dim, info.metric, info.id_type), queries)[0]
    if not originals and not (info.index and info.count):
        raise FailedPrecondition(
            f'collection "{info.name}" has no index, so the originals are all that there is to export; '
            "keep them, or run `annsvc reindex` first"
        )
    with progress.stage("reading rows", 0.0, 0.1):
        ids, vectors = _rows(collection, info)
    labels, beside = ids, None
    if info.id_type == "str" or (ids == -1).any():  # In FAISS, -1 stands for a missing hit.
        labels, beside = np.arange(len(ids)), path.with_suffix(".ids.json")
        check_output(beside)
    calibrator = Calibrator(vectors, labels, info.metric, k, info.target_recall)
    with progress.stage("exact search", 0.1, 0.2):
        samples = calibrator.queries(queries) if len(ids) else Samples([], [])
    with faiss_calls.limited(), _partial(path) as partial, _partial(path) as partial_ids:
        index, kind, dim, note = _index(collection, info, vectors, labels, calibrator, samples, originals)
        with progress.stage("writing and measuring", 0.9, 1.0):
            faiss = faiss_calls.library()
            with _synced(partial) as file:
                faiss.write_index(index.whole, faiss.PyCallbackIOWriter(file.write))
            del index  # So that only one copy is in memory.
            with partial.open("rb") as file:
                index = FaissIndex(faiss.read_index(faiss.PyCallbackIOReader(file.read)))
            measured = [(calibrator.recalls(index, sample), sample) for sample in samples.measuring]
        if beside:
            with _synced(partial_ids) as file:
                file.write(json.dumps(ids.tolist()).encode())
            path.unlink(missing_ok=True)  # A crash must not leave the old index beside the new ids.
            files.rename(partial_ids, beside)
        files.rename(partial, path)
    what = len(ids), info.metric, kind, dim, originals, k, info.target_recall, note
    result = Exported(*what, str(beside) if beside else None, path.stat().st_size, index.parameters)
    if not measured:
        return result
    each, sample = min(measured, key=lambda pair: pair[0].mean())
    low, high = map(float, interval(each))
    result = replace(result, recall=float(each.mean()), recall_low=low, recall_high=high)
    return replace(result, query_source=sample.source, query_count=len(sample))


def _rows(collection: Collection, info: CollectionInfo) -> tuple[np.ndarray, np.ndarray]:
    ids = [np.empty(0, object if info.id_type == "str" else np.int64)]
    vectors, count = [np.empty((0, info.dim), np.float32)], 0
    for rows in collection.scan():
        assert rows.vectors is not None
        ids.append(rows.ids)
        vectors.append(rows.vectors)
        count += len(rows)
        progress.advance(count / max(count, info.count, 1))
    return np.concatenate(ids), np.concatenate(vectors)


def _index(
    collection: Collection,
    info: CollectionInfo,
    vectors: np.ndarray,
    labels: np.ndarray,
    calibrator: Calibrator,
    samples: Samples,
    originals: bool,
) -> tuple[FaissIndex, Kind, int, str]:
    """The calibrated index, its kind and dimension, and why it is not of the collection's kind."""
    if info.index is None or not len(vectors):
        note = "the collection has no index" if len(vectors) else "the collection is empty"
    elif originals and info.target_recall == 1:
        note = "only exact search can promise a recall of 1"
    else:
        model, kind, note = collection.projection(), info.index.kind, ""
        if kind == "ivf" and len(vectors) < ivf.MIN_ROWS:
            kind, note = "graph", f"inverted lists need {ivf.MIN_ROWS:,} rows"
        with progress.stage("building", 0.2, 0.7):
            index = FaissIndex.build(vectors, labels, model, kind, originals)
        with progress.stage("calibrating", 0.7, 0.9):
            if not originals:
                calibrator.calibrate_without_rerank(index, samples.calibrating)
            if not originals or calibrator.calibrate(index, samples.calibrating):
                return index, kind, model.dim, note
        del index
        note = f"in FAISS, no search of the {'graph' if kind == 'graph' else 'lists'} was shown to reach the target"
    return FaissIndex.exact(vectors, labels, info.metric), "exact", info.dim, note


@contextmanager
def _partial(path: Path) -> Iterator[Path]:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _synced(path: Path) -> Iterator[IO[bytes]]:
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
