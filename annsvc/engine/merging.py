"""Put the shards' answers together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from annsvc.errors import Error, NotFound, Unavailable
from annsvc.inputs.cursors import Cursor
from annsvc.inputs.documents import PageRequest
from annsvc.shard.snapshot import Page
from annsvc.storage.fields.facets import Counts
from annsvc.storage.fields.order import in_order
from annsvc.types import CheckReport, Metadata, Neighbors, Rows, joined


def neighbors(parts: Sequence[Neighbors], k: int, partial: bool) -> Neighbors:
    """Distances are true ones, so they compare across shards whatever index found them."""
    distances, ids = np.hstack([part.distances for part in parts]), np.hstack([part.ids for part in parts])
    queries, best = np.arange(len(ids))[:, None], np.argsort(distances, axis=1, kind="stable")[:, :k]
    metadata, vectors = None, [part.vectors for part in parts if part.vectors is not None]
    if parts[0].metadata is not None:
        pooled = (list(chain(*each)) for each in zip(*(part.metadata or () for part in parts), strict=True))
        metadata = [[pool[at] for at in order] for pool, order in zip(pooled, best.tolist(), strict=True)]
    kept = np.hstack(vectors)[queries, best] if vectors else None
    return Neighbors(ids[queries, best], distances[queries, best], metadata, partial, kept)


def insert(hits: Neighbors, query: int, row_id: Any, distance: float, fields: Metadata, vector: np.ndarray) -> None:
    """Put a row among one query's hits, ahead of any that are as near. The last hit drops out."""
    place = int(np.searchsorted(hits.distances[query], distance))
    for table, value in ((hits.ids, row_id), (hits.distances, distance), (hits.vectors, vector)):
        if table is not None:
            table[query, place + 1 :] = table[query, place:-1].copy()
            table[query, place] = value
    if hits.metadata is not None:
        hits.metadata[query][place:] = [fields, *hits.metadata[query][place:-1]]


def taken(rows: Rows, positions: list[int]) -> Rows:
    return Rows(rows.ids[positions], rows.vectors[positions], [rows.metadata[at] for at in positions])


def in_order_asked(parts: Sequence[Rows], ids: np.ndarray) -> Rows:
    if len(parts) == 1:
        return parts[0]
    rows = joined(parts)
    position = {found: at for at, found in enumerate(rows.ids.tolist())}
    return taken(rows, [position[asked] for asked in ids.tolist() if asked in position])


def first_page(pages: Sequence[Page], request: PageRequest) -> Rows:
    """With its cursor."""
    rows, keys = joined([page.rows for page in pages]), [key for page in pages for key in page.keys]
    if not len(rows):
        return rows
    last, is_time = len(rows) - 1, pages[0].is_time
    if len(pages) > 1:
        if any(page.is_time != is_time for page in pages):
            raise Unavailable("the shards do not yet agree on the time fields; try again")
        best = in_order(keys, rows.ids, request.order[1]) if request.order_by else np.argsort(rows.ids).tolist()
        rows, last = taken(rows, best[: request.limit]), best[: request.limit][-1]
    last_id = rows.ids[-1:].item()
    cursor = str(Cursor(request.order_by, is_time, keys[last], last_id)) if request.order_by else last_id
    return Rows(rows.ids, rows.vectors, rows.metadata, cursor)


def commonest(parts: Sequence[Counts], limit: int) -> Counts:
    counts = Counter[bytes]()
    for part in parts:
        counts.update(dict(part))
    return sorted(counts.items(), key=lambda each: (-each[1], each[0]))[:limit]


def by_shard(lines: Sequence[Sequence[str]]) -> tuple[str, ...]:
    label = "shard {}: " if len(lines) > 1 else ""
    return tuple(label.format(number) + line for number, own in enumerate(lines) for line in own if line)


def check_report(parts: Sequence[CheckReport]) -> CheckReport:
    problems, repairs = by_shard([part.problems for part in parts]), by_shard([part.repairs for part in parts])
    damaged = tuple(chain.from_iterable(part.damaged_ids for part in parts))
    return CheckReport(parts[0].collection, sum(part.rows for part in parts), problems, repairs, damaged)


def rows_written(outcomes: Mapping[int, int | Error], done: str) -> int:
    """The rows that a write reached, or its first error with what the other shards have done. `done` takes a count."""
    total = sum(outcome for outcome in outcomes.values() if not isinstance(outcome, Error))
    failed = {number: outcome for number, outcome in outcomes.items() if isinstance(outcome, Error)}
    if not failed:
        return total
    error, others = next(iter(failed.values())), [number for number in outcomes if number not in failed]
    if isinstance(error, NotFound):
        raise error
    confirmed = f"{done.format(total)}, on {_named(others)}; " if others else ""
    raise type(error)(
        f"{confirmed}{_named(list(failed))} did not confirm the write, and repeating it is safe. Cause: {error}"
    )


def _named(numbers: list[int]) -> str:
    return f"shard{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:20]))}{', ...' * (len(numbers) > 20)}"
