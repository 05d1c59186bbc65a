"""A bounded sample of live queries, in which a flood of one query counts once."""

import json
import random
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from typing import NamedTuple

import numpy as np

from annsvc.inputs import filters
from annsvc.inputs.queries import QueryRequest
from annsvc.inputs.rows import to_json
from annsvc.runtime import threads
from annsvc.shard.view import Probe
from annsvc.types import Filter, Neighbors, RecallPoint

AT_ONCE = 64
_LOOKS = 8 * AT_ONCE
_ALIKE = 3  # Queries that share so many nearest rows count as one, however their vectors differ.
_MAX_FILTER_BYTES = 16 << 10
_chance = random.Random()  # Not the shared one, which a program may have seeded.


class LiveQuery(NamedTuple):
    key: int
    probe: Probe
    seconds: float  # What it took to serve.
    recall: float = 0.0  # This and the rest are known once it is rechecked.
    width: int = 0
    nearest: float = 0.0  # The true distances of its first and last neighbour.
    farthest: float = 0.0
    shape: int = 0  # A hash of its filter's fields and operators, or 0 if it has no filter.
    changes: int = -1  # The sum of the shards' `Status.changes` when it was rechecked.
    truth: np.ndarray | None = None  # The true distances at that time, unless they are many. They are not stored.


# What is measured of a query. It tells nothing of the query itself.
RESULT = np.dtype(
    [(name, "i8") for name in ("k", "shape", "width", "changes")]
    + [(name, "f8") for name in ("recall", "nearest", "farthest", "seconds")]
)


def results_of(sample: Sequence[LiveQuery]) -> np.ndarray:
    rows = (
        (each.probe.k, each.shape, each.width, each.changes, each.recall, each.nearest, each.farthest, each.seconds)
        for each in threads.giving_way(sample)
    )
    return np.fromiter(rows, RESULT, len(sample))


@dataclass
class Traffic:
    """What is known of a collection's live queries."""

    sample: list[LiveQuery] = field(default_factory=list)  # Rechecked under the present effort, oldest first.
    unmeasured: list[LiveQuery] = field(default_factory=list)  # Sampled under another generation.
    history: list[RecallPoint] = field(default_factory=list)
    token: str | None = None  # Of the generation that the sample was rechecked under.
    reviewed: str | None = None  # Of the generation that was last held against the live queries.
    learned_from: int = 0  # The sample's size at the last adjustment,
    new: int = 0  # and its arrivals since.
    checked_at: float = 0.0
    drift: tuple[str, int] = ("", 0)  # The generation, and its new rows, when drift last emptied the sample.
    forgotten: np.ndarray = field(default_factory=lambda: np.empty(0, RESULT))  # Results whose queries were not kept.

    @property
    def results(self) -> np.ndarray:
        return np.concatenate([self.forgotten, results_of(self.sample)])

    def clear(self) -> None:
        self.sample, self.forgotten, self.learned_from, self.new = [], self.forgotten[:0], 0, 0


_NOTES = ("token", "reviewed", "learned_from", "new", "drift")


class Sampler:
    """On the query path, and nearly always a no-op under load. A race here only changes which queries are sampled."""

    def __init__(self) -> None:
        self._taken: dict[tuple[frozenset[object], int], tuple[np.ndarray, Filter | None, float]] = {}
        self._looks = _LOOKS

    def offer(self, request: QueryRequest, hits: Neighbors, seconds: float) -> None:
        if self._looks <= 0 or not (request.monitored and hits.ids.size) or hits.partial:
            return
        if request.exact or request.width or request.target_recall:
            return
        assert request.vectors is not None
        count, taken = len(hits.ids), self._taken
        for at in _chance.sample(range(count), AT_ONCE) if count > AT_ONCE else range(count):
            nearest = hits.ids[at, :_ALIKE].tolist()
            if len(nearest) < _ALIKE:
                nearest.append(f"{hits.distances[at, 0]:.2g}")
            taken[frozenset(nearest), request.k] = request.vectors[at].copy(), request.where, seconds / count
        self._looks = 0 if len(taken) >= AT_ONCE else self._looks - count

    def take(self) -> list[LiveQuery]:
        taken, self._taken, self._looks = self._taken.copy(), {}, _LOOKS
        return [
            LiveQuery(
                zlib.crc32(repr((sorted(map(str, nearest)), k)).encode()),
                Probe(vector, k, kept),
                seconds,
                shape=_shape(kept),
            )
            for (nearest, k), (vector, where, seconds) in threads.giving_way(taken.items())
            if not (kept := where) or (kept := _small_copy(where))
        ]


def _small_copy(where: Filter) -> Filter | None:
    """In plain values, so that it holds on to none of the caller's arrays. A long list is not worth its memory."""
    with suppress(TypeError, ValueError, RuntimeError):  # The caller may have changed it since, or be doing so.
        if len(text := to_json(where).encode(errors="surrogatepass")) <= _MAX_FILTER_BYTES:
            return filters.checked(json.loads(text))
    return None


def _shape(where: Filter | None) -> int:
    return hash(filters.checked(where).shape) | 1 if where else 0


def to_arrays(known: Traffic) -> dict[str, np.ndarray]:
    queries = ",".join(
        to_json(
            [
                query.key,
                query.probe.k,
                query.probe.where,
                query.seconds,
                query.recall,
                query.width,
                query.nearest,
                query.farthest,
            ]
        )
        for query in threads.giving_way(known.sample)
    )
    notes = {name: getattr(known, name) for name in _NOTES}
    rest = to_json({"history": list(map(astuple, known.history)), "notes": notes, "checked_at": known.checked_at})
    facts = f'{{"queries":[{queries}],{rest[1:]}'.encode(errors="surrogatepass")
    vectors = np.array([query.probe.vector for query in known.sample], np.float32)
    changes = np.array([query.changes for query in known.sample], np.int64)
    forgotten = known.forgotten.view(np.uint8)
    return {"vectors": vectors, "facts": np.frombuffer(facts, np.uint8), "changes": changes, "forgotten": forgotten}


def from_arrays(arrays: Mapping[str, np.ndarray] | None) -> Traffic:
    if arrays is None:
        return Traffic()
    stored = json.loads(arrays["facts"].tobytes())
    changes = arrays["changes"].tolist() if "changes" in arrays else [-1] * len(stored["queries"])
    queries = zip(arrays["vectors"], changes, stored["queries"], strict=True)
    sample = [
        LiveQuery(key, Probe(vector, k, where), *measured)._replace(shape=_shape(where), changes=changed)
        for vector, changed, (key, k, where, *measured) in threads.giving_way(queries)
        if not where or len(to_json(where)) <= _MAX_FILTER_BYTES  # Earlier releases let long arrays through.
    ]
    history = [RecallPoint(*point) for point in stored["history"]]
    notes = {"checked_at": stored.get("checked_at", history[-1].time if history else 0.0)} | stored["notes"]
    forgotten = arrays.get("forgotten", np.empty(0, np.uint8)).view(RESULT)
    return Traffic(sample, history=history, forgotten=forgotten, **notes)
