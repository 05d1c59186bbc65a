"""A bounded sample of live queries, in which a flood of one query counts once."""

import json
import random
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from annsvc import filters
from annsvc.inputs.rows import to_json
from annsvc.shard.protocol import Probe
from annsvc.storage import files
from annsvc.types import Filter, Neighbors, QueryRequest, RecallPoint

AT_ONCE = 64
_LOOKS = 8 * AT_ONCE
_ALIKE = 3  # Queries that share so many nearest rows count as one, however their vectors differ.
_MAX_FILTER_BYTES = 16 << 10
_chance = random.Random()  # Not the shared one, which a program may have seeded.


class Seen(NamedTuple):
    key: int
    probe: Probe
    seconds: float  # What it took to serve.
    recall: float = 0.0  # This and the rest are known once it is rechecked.
    width: int = 0
    nearest: float = 0.0  # The true distances of its first and last neighbour.
    farthest: float = 0.0


class Sampler:
    """On the query path, and nearly always a no-op under load. A race here only changes which queries are sampled."""

    def __init__(self) -> None:
        self._taken: dict[tuple[frozenset[object], int], tuple[np.ndarray, Filter | None, float]] = {}
        self._looks = _LOOKS

    def offer(self, request: QueryRequest, hits: Neighbors, seconds: float) -> None:
        if self._looks <= 0 or not (request.monitored and request.is_default_effort and hits.ids.size) or hits.partial:
            return
        assert request.vectors is not None
        count, taken = len(hits.ids), self._taken
        for at in _chance.sample(range(count), AT_ONCE) if count > AT_ONCE else range(count):
            nearest = hits.ids[at, :_ALIKE].tolist()
            if len(nearest) < _ALIKE:
                nearest.append(f"{hits.distances[at, 0]:.2g}")
            taken[frozenset(nearest), request.k] = request.vectors[at].copy(), request.where, seconds / count
        self._looks = 0 if len(taken) >= AT_ONCE else self._looks - count

    def take(self) -> list[Seen]:
        taken, self._taken, self._looks = self._taken.copy(), {}, _LOOKS
        return [
            Seen(zlib.crc32(repr((sorted(map(str, nearest)), k)).encode()), Probe(vector, k, kept), seconds)
            for (nearest, k), (vector, where, seconds) in taken.items()
            if not (kept := where) or (kept := _small_copy(where))
        ]


def _small_copy(where: Filter) -> Filter | None:
    """In plain values, so that it holds on to none of the caller's arrays. A long list is not worth its memory."""
    with suppress(TypeError, ValueError, RuntimeError):  # The caller may have changed it since, or be doing so.
        if len(text := to_json(where).encode(errors="surrogatepass")) <= _MAX_FILTER_BYTES:
            return filters.checked(json.loads(text))
    return None


def save(path: Path, sample: list[Seen], history: Iterable[RecallPoint], notes: Mapping[str, object]) -> None:
    facts = [
        (seen.key, seen.probe.k, seen.probe.where, seen.seconds, seen.recall, seen.width, seen.nearest, seen.farthest)
        for seen in sample
    ]
    text = to_json({"queries": facts, "history": [astuple(point) for point in history], "notes": notes})
    vectors = np.array([seen.probe.vector for seen in sample], np.float32)
    files.save_arrays(path, {"vectors": vectors, "facts": np.frombuffer(text.encode(errors="surrogatepass"), np.uint8)})


def load(path: Path) -> tuple[list[Seen], list[RecallPoint], dict[str, Any]]:
    arrays = files.load_arrays(path)
    stored = json.loads(arrays["facts"].tobytes())
    sample = [
        Seen(key, Probe(vector, k, where), *measured)
        for vector, (key, k, where, *measured) in zip(arrays["vectors"], stored["queries"], strict=True)
        if not where or len(to_json(where)) <= _MAX_FILTER_BYTES  # Earlier releases let long arrays through.
    ]
    return sample, [RecallPoint(*point) for point in stored["history"]], stored["notes"]
