"""A store in use: rows with UUIDs and metadata, and single queries that each bring a filter of their own."""

import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import faiss
import numpy as np

import annsvc
from loadtest.support import measure

K, TENANT_ROWS, WRITE_EVERY = 10, 100, 10
FILTERS = ("none", "tenant", "times", "tenant and times", "1%", "90%", "tags", "topic")
_TAGS, _TOPICS = 200, 20
_SETTLING_SECONDS = 40
_START, _SECONDS = np.datetime64("2020-01-01T00:00:00"), 5 * 365 * 86_400


def _moment(seconds: int) -> str:
    return f"{_START + seconds}Z"


@dataclass(frozen=True)
class Ask:
    vector: np.ndarray
    where: dict


class Workload:
    """The first `count` rows are loaded, and the others are upserted one by one between queries.

    The filters keep: one tenant, of 100 rows; a fifth of all times; both; a range of scores; rows with either of two
    tags; or one of 20 topics. A topic is a region of the vectors, and seldom the query's own.
    """

    def __init__(self, name: str, vectors: np.ndarray, count: int, queries: np.ndarray, earlier: np.ndarray) -> None:
        rng, total = np.random.default_rng(0), len(vectors)
        self.name, self.vectors, self.count, self.queries = name, vectors, count, queries
        self.collection = f"{name}-{count}"
        self.earlier = earlier  # Other queries of the same kind, as the traffic that came before.
        self.ids = [str(uuid.UUID(bytes=rng.bytes(16), version=4)) for _ in range(total)]
        self._tenants = rng.permutation(total) % (count // TENANT_ROWS)
        self._seconds, self._scores = rng.integers(_SECONDS, size=total), rng.random(total)
        self._tags = rng.integers(_TAGS, size=(total, 3))
        topics = faiss.Kmeans(vectors.shape[1], _TOPICS, seed=0)
        topics.train(vectors[:5000])
        self._topics = topics.assign(vectors)[1]

    def metadata(self, row: int) -> dict:
        return {
            "tenant": f"tenant-{self._tenants[row]}",
            "time": _moment(self._seconds[row]),
            "score": float(self._scores[row]),
            "tags": [f"tag-{tag}" for tag in self._tags[row]],
            "topic": int(self._topics[row]),
        }

    def batches(self) -> Iterator[tuple[list[str], np.ndarray, list[dict]]]:
        for first in range(0, self.count, 8192):
            part = slice(first, min(first + 8192, self.count))
            yield self.ids[part], self.vectors[part], [self.metadata(row) for row in range(part.start, part.stop)]

    def asks(self, kind: str) -> list[Ask]:
        rng = np.random.default_rng(FILTERS.index(kind))
        return [Ask(vector, self._filter(kind, rng)) for vector in self.queries]

    def _filter(self, kind: str, rng: np.random.Generator) -> dict:
        start, share = int(rng.integers(_SECONDS * 4 // 5)), 0.01 if kind == "1%" else 0.9
        low = rng.random() * (1 - share)
        tenant = {"tenant": f"tenant-{rng.integers(self.count // TENANT_ROWS)}"}
        times = {"time": {"$gte": _moment(start), "$lt": _moment(start + _SECONDS // 5)}}
        return {
            "none": {},
            "tenant": tenant,
            "times": times,
            "tenant and times": tenant | times,
            "tags": {"tags": {"$in": [f"tag-{tag}" for tag in rng.choice(_TAGS, 2, replace=False)]}},
            "topic": {"topic": int(rng.integers(_TOPICS))},
        }.get(kind, {"score": {"$gte": low, "$lt": low + share}})

    def _mask(self, field: str, condition) -> np.ndarray:
        if field == "tenant":
            return self._tenants == int(condition.removeprefix("tenant-"))
        if field == "tags":
            return np.isin(self._tags, [int(tag.removeprefix("tag-")) for tag in condition["$in"]]).any(axis=1)
        if field == "topic":
            return self._topics == condition
        values, low, high = self._scores, condition["$gte"], condition["$lt"]
        if field == "time":
            values, low, high = (
                self._seconds,
                *((np.datetime64(each[:-1]) - _START).astype(int) for each in (low, high)),
            )
        return (values >= low) & (values < high)

    @cached_property
    def _energy(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.vectors, self.vectors)

    def truths(self, asks: list[Ask], stored: list[int]) -> list[set[str]]:
        """By brute force, the ids that each should find among the rows `stored` at the time."""
        truths = []
        for first in range(0, len(asks), 50):
            part = asks[first : first + 50]
            scores = self._energy - 2 * np.stack([ask.vector for ask in part]) @ self.vectors.T
            for ask, count, score in zip(part, stored[first:], scores, strict=False):
                allowed = np.ones(len(score), bool)
                for field, condition in ask.where.items():
                    allowed &= self._mask(field, condition)
                rows = np.flatnonzero(allowed[:count])
                rows = rows[np.argpartition(score[rows], K)[:K]] if len(rows) > K else rows
                truths.append({self.ids[row] for row in rows})
        return truths


def recall(found: list[list], truths: list[set[str]]) -> float:
    hits = sum(len(truth.intersection(map(str, ids))) for ids, truth in zip(found, truths, strict=True))
    return hits / sum(map(len, truths))


class Ours:
    """annsvc at its default effort, told nothing about the fields."""

    def __init__(self, items: annsvc.Collection) -> None:
        self.items = items

    @classmethod
    def load(cls, db: annsvc.Database, work: Workload) -> "Ours":
        items = db.create_collection(work.collection, work.vectors.shape[1], id_type="str")
        items.bulk_upsert(work.batches())
        items.reindex(target_recall=0.95)
        return cls(items)

    def settle(self, work: Workload) -> int:
        """Have earlier traffic set its effort. Gives how many times those queries were asked, for a peer to match."""
        deadline, passes = time.monotonic() + _SETTLING_SECONDS, 0
        while self.items.info().live_queries < 0.8 * len(work.earlier) and time.monotonic() < deadline:
            self.items.query(work.earlier, K)
            passes += 1
            time.sleep(0.2)
        measure.wait_until_idle(self.items)
        return passes

    def query(self, ask: Ask) -> list[str]:
        return self.items.query(ask.vector, K, where=ask.where).ids.tolist()

    def upsert(self, row_id: str, vector: np.ndarray, metadata: dict) -> None:
        self.items.upsert(row_id, vector, metadata)


@contextmanager
def prepared(work: Workload, folder: Path | None = None) -> Iterator[Path]:
    """A copy of a data folder that holds the workload and has seen its earlier traffic. `folder` keeps the original."""
    with tempfile.TemporaryDirectory() as scratch:
        with annsvc.open(folder := folder or Path(scratch, "built")) as db:
            if work.collection not in db.list_collections():
                (ours := Ours.load(db, work)).settle(work)
                for kind in FILTERS:  # A field is indexed once a query has filtered on it.
                    ours.query(work.asks(kind)[0])
                measure.wait_until_idle(ours.items)
        yield shutil.copytree(folder, Path(scratch, "copy"))
