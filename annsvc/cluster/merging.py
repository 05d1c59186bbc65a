"""Put the shards' answers together."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from statistics import fmean
from typing import Any

import numpy as np

from annsvc.types import CheckReport, CollectionInfo, Neighbors, Rows

_SUMMED = ("count", "fresh_rows", "dead_rows", "segments", "index_bytes", "disk_bytes")


def neighbors(parts: Sequence[Neighbors], k: int, partial: bool) -> Neighbors:
    """Distances are true ones, so they compare across shards whatever index found them."""
    distances, ids = np.hstack([part.distances for part in parts]), np.hstack([part.ids for part in parts])
    queries, best = np.arange(len(ids))[:, None], np.argsort(distances, axis=1, kind="stable")[:, :k]
    metadata = None
    if parts[0].metadata is not None:
        pooled = (list(chain(*each)) for each in zip(*(part.metadata or () for part in parts), strict=True))
        metadata = [[pool[at] for at in order] for pool, order in zip(pooled, best.tolist(), strict=True)]
    return Neighbors(ids[queries, best], distances[queries, best], metadata, partial)


def least(distances: Sequence[np.ndarray], k: int) -> np.ndarray:
    return np.sort(np.hstack(distances))[:, :k]


def _joined(parts: Sequence[Rows]) -> Rows:
    ids, vectors = np.concatenate([part.ids for part in parts]), np.vstack([part.vectors for part in parts])
    return Rows(ids, vectors, [fields for part in parts for fields in part.metadata])


def _taken(rows: Rows, positions: list[int]) -> Rows:
    return Rows(rows.ids[positions], rows.vectors[positions], [rows.metadata[at] for at in positions])


def in_order_asked(parts: Sequence[Rows], ids: np.ndarray) -> Rows:
    rows = _joined(parts)
    position = {found: at for at, found in enumerate(rows.ids.tolist())}
    return _taken(rows, [position[asked] for asked in ids.tolist() if asked in position])


def first_page(parts: Sequence[Rows], limit: int) -> Rows:
    rows = _joined(parts)
    return _taken(rows, np.argsort(rows.ids)[:limit].tolist())


def _by_shard(lines: Sequence[Sequence[str]]) -> tuple[str, ...]:
    return tuple(f"shard {number}: {line}" for number, own in enumerate(lines) for line in own if line)


def info(parts: Sequence[CollectionInfo]) -> CollectionInfo:
    """The index and the live recall are shard 0's, which describe the whole."""
    ratios = [part.drift_ratio for part in parts if part.drift_ratio is not None]
    sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in _SUMMED}
    return replace(
        parts[0],
        **sums,
        can_rollback=all(part.can_rollback for part in parts),
        drift=any(part.drift for part in parts),
        drift_ratio=fmean(ratios) if ratios else None,
        shards=len(parts),
        jobs=tuple(job for part in parts for job in part.jobs),
        problem="; ".join(_by_shard([[part.problem] for part in parts])),
    )


def check_report(parts: Sequence[CheckReport]) -> CheckReport:
    problems, repairs = _by_shard([part.problems for part in parts]), _by_shard([part.repairs for part in parts])
    return CheckReport(parts[0].collection, sum(part.rows for part in parts), problems, repairs)
