"""Facets and pages in the order of a field: as a collection grows tenfold, and beside Qdrant's engine.

python -m loadtest.search.documents [--scale 0.1] [--calls 300] [--folder FOLDER]

The rows are those of `in_use`, where a tenant has 100 at either size. No vector index is built, on either side, since
none of these calls reads one. Every call has a filter of its own, and a row is written after every tenth. Qdrant is
timed with `exact` on and off, and the quicker counts, provided that its answers are right.
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import qdrant_edge as qdrant

import annsvc
from loadtest.search.in_use import generated
from loadtest.support import measure
from loadtest.support.measure import check
from loadtest.support.workload import TENANT_ROWS, WRITE_EVERY, Workload
from tests.support.workload import without_maintenance

_DIM, _LIMIT = 8, 20
_TENANTS = {"a tenant": 1, "20 tenants": 20, "no filter": 0}
_FIELDS = ("tags", "topic")  # A list of three among 200 values, and one value among 20.
Call = Callable[[list[str]], object]  # From the tenants of a filter.


def _where(tenants: list[str]) -> dict:
    return {"tenant": tenants[0] if len(tenants) == 1 else {"$in": tenants}} if tenants else {}


def _build_ours(folder: Path, work: Workload) -> None:
    with annsvc.open(folder) as db:
        items = db.create_collection("items", _DIM, id_type="str")
        items.bulk_upsert(work.batches())
        items.configure(time_fields=["time"])
        items.count({field: {"$exists": True} for field in ("tenant", "time", *_FIELDS)})


def _build_qdrant(folder: Path, work: Workload) -> None:
    config = qdrant.EdgeConfig(
        qdrant.EdgeVectorParams(_DIM, qdrant.Distance.Euclid, on_disk=False),
        on_disk_payload=False,
        hnsw_config=qdrant.HnswIndexConfig(m=0, ef_construct=4, full_scan_threshold=10_000, payload_m=0),
        optimizers=qdrant.EdgeOptimizersConfig(default_segment_number=1, indexing_threshold=1000),
    )
    shard, kinds = qdrant.EdgeShard.create(str(folder), config), qdrant.PayloadSchemaType
    indexes = {"tenant": qdrant.KeywordIndexParams(is_tenant=True), "tags": kinds.Keyword, "topic": kinds.Integer}
    for field, kind in indexes.items():
        shard.update(qdrant.UpdateOperation.create_field_index(field, kind))
    for ids, vectors, metadata in work.batches():
        shard.update(qdrant.UpdateOperation.upsert_points(list(map(qdrant.Point, ids, vectors.tolist(), metadata))))
    while shard.optimize():
        pass
    shard.close()


def _copy_of(built: Path, build: Callable[[Path], None], scratch: Path) -> Path:
    if not built.exists():
        (building := scratch / "building").mkdir()
        build(building)
        shutil.move(building, built)
    return shutil.copytree(built, scratch / f"copy-{built.name}")


def _qdrant_facets(shard: qdrant.EdgeShard, field: str, exact: bool, tenants: list[str]) -> list:
    match = qdrant.MatchValue(tenants[0]) if len(tenants) == 1 else qdrant.MatchAny(tenants)
    where = qdrant.Filter(must=[qdrant.FieldCondition("tenant", match=match)]) if tenants else None
    return [(hit.value, hit.count) for hit in shard.facet(qdrant.FacetRequest(field, _LIMIT, exact, where)).hits]


def _page(items: annsvc.Collection, order_by: str, cursors: dict, tenants: list[str]) -> annsvc.Rows:
    """Each call goes on from the page that its filter last had."""
    key, parts = tuple(tenants), {"fields": ["time"], "include_vectors": False}
    rows = items.page(_where(tenants), order_by=order_by, after=cursors.get(key), limit=_LIMIT, **parts)
    cursors[key] = rows.cursor
    return rows


class Race:
    """The two collections, with Qdrant holding the same rows as the larger."""

    def __init__(
        self, works: list[Workload], ours: list[annsvc.Collection], peer: qdrant.EdgeShard, calls: int
    ) -> None:
        self.works, self.ours, self.peer, self.calls = works, ours, peer, calls
        self._written, self._rng = 0, np.random.default_rng(0)

    def _write(self) -> None:
        for work, items in zip(self.works, self.ours, strict=True):
            row = work.count + self._written
            items.upsert(work.ids[row], work.vectors[row], work.metadata(row))
        point = qdrant.Point(work.ids[row], work.vectors[row].tolist(), work.metadata(row))
        self.peer.update(qdrant.UpdateOperation.upsert_points([point]))
        self._written += 1

    def run(self, sides: list[Call], tenants: int) -> tuple[list[float], list[list]]:
        """Each side's median milliseconds, and its answers. The first side is of the smaller collection."""
        times, answers = defaultdict(list), defaultdict(list)
        for side in sides:
            side(["tenant-0"] * min(tenants, 1))
        for _ in range(self.calls // WRITE_EVERY):
            small, large = (
                [
                    [f"tenant-{each}" for each in self._rng.choice(work.count // TENANT_ROWS, tenants, replace=False)]
                    for _ in range(WRITE_EVERY)
                ]
                for work in self.works
            )
            for number, side in enumerate(sides):
                for chosen in large if number else small:
                    start = time.perf_counter()
                    answers[number].append(side(chosen))
                    times[number].append(time.perf_counter() - start)
            self._write()
        return [1e3 * float(np.median(each)) for each in times.values()], list(answers.values())

    def facets(self, field: str, who: str) -> None:
        def ask(items: annsvc.Collection, tenants: list[str]) -> list:
            return items.facets(field, _where(tenants), limit=_LIMIT)

        sides = [partial(ask, items) for items in self.ours]
        sides += [
            partial(_qdrant_facets, self.peer, field, exact) for exact in (False, True)[: 1 + bool(_TENANTS[who])]
        ]
        (small, large, *theirs), (_, *answers) = self.run(sides, _TENANTS[who])
        own, *others = ([[count for _, count in answer] for answer in each] for each in answers)  # Ties may differ.
        right = [milliseconds for milliseconds, counts in zip(theirs, others, strict=True) if counts == own]
        if not right:
            raise RuntimeError(f"the facets of {field} for {who} differ from Qdrant's")
        check(f"facets of {field}, {who}: {small:.3f} ms, then {large:.3f}", large / small, "≤", 2)
        check(f"facets of {field}, {who}: speed over Qdrant's {min(right):.3f} ms", min(right) / large, "≥", 1)

    def pages(self, order_by: str, who: str) -> None:
        (small, large), _ = self.run([partial(_page, items, order_by, {}) for items in self.ours], _TENANTS[who])
        check(f"a page by {order_by}, {who}: {small:.3f} ms, then {large:.3f}", large / small, "≤", 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows")
    parser.add_argument("--calls", type=int, default=300, help="for each figure; 0 only fills --folder")
    parser.add_argument("--folder", type=Path, help="keep the filled stores here, for the next run")
    options = parser.parse_args()
    works = [generated(round(count * options.scale), _DIM, 1) for count in (100_000, 1_000_000)]
    with tempfile.TemporaryDirectory() as name, without_maintenance():
        scratch = Path(name)
        (kept := options.folder or scratch).mkdir(parents=True, exist_ok=True)
        folders = [_copy_of(kept / f"annsvc-{w.count}", partial(_build_ours, work=w), scratch) for w in works]
        theirs = _copy_of(kept / f"qdrant-{works[1].count}", partial(_build_qdrant, work=works[1]), scratch)
        if not options.calls:
            return 0
        print(f"From {works[0].count:,} to {works[1].count:,} rows, with Qdrant on the larger. Medians:")
        with annsvc.open(folders[0]) as small, annsvc.open(folders[1]) as large:
            peer = qdrant.EdgeShard.load(str(theirs))
            race = Race(works, [db.collection("items") for db in (small, large)], peer, options.calls)
            for who in _TENANTS:
                for field in _FIELDS:
                    race.facets(field, who)
                for order_by in ("-time", "topic"):
                    race.pages(order_by, who)
            peer.close()
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
