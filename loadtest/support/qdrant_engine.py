"""Qdrant's own engine in this process, with payload indexes and 8-bit codes, on a `Workload`."""

import shutil
from pathlib import Path

import numpy as np
import qdrant_edge as qdrant

from loadtest.support.datasets import CACHE
from loadtest.support.workload import Ask, K, Workload, recall

_KINDS = qdrant.PayloadSchemaType
_FIELDS = {
    "tenant": qdrant.KeywordIndexParams(is_tenant=True),
    "time": _KINDS.Datetime,
    "score": _KINDS.Float,
    "tags": _KINDS.Keyword,
    "topic": _KINDS.Integer,
}
_WIDTHS = (10, 12, 14, 17, 20, 24, 28, 34, 40, 48, 58, 70, 85, 100, 128, 160, 200, 256, 384, 512, 1024)


def _build(folder: Path, work: Workload) -> None:
    config = qdrant.EdgeConfig(
        qdrant.EdgeVectorParams(work.vectors.shape[1], qdrant.Distance.Euclid, on_disk=False),
        on_disk_payload=False,
        quantization_config=qdrant.ScalarQuantizationConfig(qdrant.ScalarType.Int8, 0.99, always_ram=True),
        optimizers=qdrant.EdgeOptimizersConfig(default_segment_number=1, indexing_threshold=1000),
    )
    folder.mkdir(parents=True)
    shard = qdrant.EdgeShard.create(str(folder), config)
    for field, kind in _FIELDS.items():
        shard.update(qdrant.UpdateOperation.create_field_index(field, kind))
    for ids, vectors, metadata in work.batches():
        shard.update(qdrant.UpdateOperation.upsert_points(list(map(qdrant.Point, ids, vectors.tolist(), metadata))))
    while shard.optimize():
        pass
    if shard.info().indexed_vectors_count < work.count:
        raise RuntimeError("Qdrant left rows out of its graph, so the comparison would flatter annsvc")
    shard.close()


def _condition(field: str, condition) -> qdrant.FieldCondition:
    if not isinstance(condition, dict):
        return qdrant.FieldCondition(field, match=qdrant.MatchValue(condition))
    if "$in" in condition:
        return qdrant.FieldCondition(field, match=qdrant.MatchAny(condition["$in"]))
    kind = qdrant.RangeDateTime if field == "time" else qdrant.RangeFloat
    return qdrant.FieldCondition(field, range=kind(gte=condition["$gte"], lt=condition["$lt"]))


class Qdrant:
    def __init__(self, work: Workload, folder: Path, rebuild: bool = False) -> None:
        """Its build is slow, so it is cached, and each run writes to a copy in `folder`."""
        built = CACHE / f"qdrant-edge-{work.name}-{work.count}-{len(work.vectors)}"
        if rebuild or not built.exists():
            _build(folder / "building", work)
            shutil.rmtree(built, ignore_errors=True)
            CACHE.mkdir(parents=True, exist_ok=True)
            shutil.move(folder / "building", built)
        self._shard = qdrant.EdgeShard.load(str(shutil.copytree(built, folder / "qdrant")))
        self._params, self.setting = qdrant.SearchParams(), ""

    def tune(self, asks: list[Ask], truths: list[set[str]], target: float) -> None:
        """Take the least effort that meets the target on these very queries, which annsvc never gets to see."""
        for width in _WIDTHS:
            for rescore, oversampling in ((False, None), (True, min(width / K, 3))):
                codes = qdrant.QuantizationSearchParams(rescore=rescore, oversampling=oversampling)
                self._params = qdrant.SearchParams(hnsw_ef=width, quantization=codes)
                self.setting = f"ef {width}" + ", rescored" * rescore
                if recall([self.query(ask) for ask in asks], truths) >= target:
                    return

    def query(self, ask: Ask) -> list:
        where = qdrant.Filter(must=[_condition(*each) for each in ask.where.items()]) if ask.where else None
        nearest = qdrant.Query.Nearest(ask.vector.tolist())
        request = qdrant.SearchRequest(nearest, K, filter=where, params=self._params, with_payload=False)
        return [hit.id for hit in self._shard.search(request)]

    def upsert(self, row_id: str, vector: np.ndarray, metadata: dict) -> None:
        self._shard.update(qdrant.UpdateOperation.upsert_points([qdrant.Point(row_id, vector.tolist(), metadata)]))

    def close(self) -> None:
        self._shard.close()
